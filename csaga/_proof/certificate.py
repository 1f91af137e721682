"""The proof: any guess at the rows' derivatives, once made feasible, gives a lower bound on the optimum.

With g = X'd / n, Fenchel's inequality gives  F* >= -mean(loss*(d)) - penalty*(-g),  if d is in the loss's range and
g is zero wherever there is no penalty. The bound holds for all rows and all columns of the problem that is passed.
"""

import math
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._model.losses.balancing import in_range
from csaga._model.points import SparsePoint
from csaga._model.problem import Problem, Shard
from csaga._native.proof import passes
from csaga._proof.projection import can_project, project
from csaga._proof.sifting import Summary, summary
from csaga._storage.sharded import Sharded

_CHEAP_PROJECTION = 2**27  # multiply-adds in each check


class Bound(NamedTuple):
    value: float
    dual: Sharded | None = None  # the feasible point, if one was found
    gradient: Array | Summary | None = None  # its own
    allowance: float = 0.0  # what has been taken off for rounding

    def less(self, allowance: float) -> "Bound":
        return self._replace(value=self.value - allowance, allowance=self.allowance + allowance)

    def on(self, problem: Problem) -> "Bound":
        """The bound from the same dual point, for another alpha or another smoothing of the loss."""
        if self.dual is None or self.gradient is None:
            return Bound(0.0)
        return dual_value(problem, self.dual, self.gradient).less(self.allowance)


def gap_kind(problem: Problem) -> str:
    free, data = problem.free_columns, problem.data
    n_free = 0 if free is None else int(np.count_nonzero(free))
    is_provable = n_free == 0 or can_project(problem, n_free)
    if n_free == data.n_columns and problem.loss.is_smooth and not problem.is_smoothed:
        # Without a kink the residual is a fair guide, so a proof must be cheap.
        is_provable &= n_free < data.n_rows - 1 and data.n_rows * (n_free * problem.n_outputs) ** 2 <= _CHEAP_PROJECTION
    return "duality" if is_provable else "residual"


def can_use_gradient(problem: Problem) -> bool:
    """Whether a guess's known gradient saves a pass. It does unless balancing changes every row."""
    return problem.loss.balances_sparingly


def lower_bound(
    problem: Problem, point: SparsePoint, guess: Sharded, gradient: Array | None = None, projected: Array | None = None
) -> Bound:
    """The bound that a guess gives. `gradient` is the guess's own, if known.

    `projected` marks columns whose penalty cannot absorb their rounding.
    """
    if (free := problem.free_columns) is not None:
        projected = free if projected is None else projected | free
    if projected is not None and projected.any():
        if (found := project(problem, point.whole, guess, np.flatnonzero(projected))) is None:
            return Bound(0.0)
        dual, gradient, allowance = found
        return dual_value(problem, dual, gradient, point).less(allowance)
    gradient = gradient if can_use_gradient(problem) else None
    dual = balanced(problem, guess, sparingly=gradient is not None)
    if (enough := summary(problem, dual, point)) is not None:
        return dual_value(problem, dual, enough)
    if gradient is None:
        return dual_value(problem, dual, problem.mean_gradient(dual), point)
    change = problem.shards.map(_gradient_change, dual, guess)
    change /= problem.data.n_rows
    return dual_value(problem, dual, np.add(gradient, change, out=change), point)


def dual_value(problem: Problem, dual: Sharded, gradient: Array | Summary, point: SparsePoint | None = None) -> Bound:
    """The bound of a dual point that is already feasible."""
    if isinstance(gradient, Summary):
        conjugates = gradient.conjugates(problem) if math.isfinite(gradient.largest) else None
    else:
        conjugates = problem.penalty.conjugates(gradient, point) if math.isfinite(gradient.sum()) else None
    if conjugates is None:
        return Bound(0.0)
    bound = 0.0  # no loss is negative
    for scale, conjugate in conjugates:
        bound = max(bound, -loss_conjugate(problem, dual, scale) - conjugate)
    return Bound(bound, dual, gradient)


def loss_conjugate(problem: Problem, dual: Sharded, scale: float = 1.0) -> float:
    return problem.shards.map(_conjugates, dual, scale) / problem.data.n_rows


def balanced(problem: Problem, guess: Sharded, sparingly: bool = False) -> Sharded:
    """A dual point in range, which sums to zero if there is an intercept. `sparingly` changes few rows, if it can."""
    if not problem.penalty.fit_intercept:
        return in_range(problem.shards, guess)
    return problem.loss.balanced(problem.shards, guess, sparingly)


def _gradient_change(shard: Shard, dual: Array, old: Array) -> Array:
    return passes.transposed_product(shard.view, dual - old)  # it skips the zeros


def _conjugates(shard: Shard, dual: Array, scale: float) -> float:
    return passes.conjugates(shard.view, dual, scale)
