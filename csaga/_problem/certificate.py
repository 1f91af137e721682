"""The proof: any guess at the rows' derivatives, once made feasible, gives a lower bound on the optimum.

With g = X'd / n, Fenchel's inequality gives  F* >= -mean(loss*(d)) - penalty*(-g),  if d is in the loss's range and
g is zero wherever there is no penalty. The bound holds for all rows and all columns of the problem that is passed.
"""

import math
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._native.proof import duality, passes
from csaga._problem.pinning import fits_budget, pin
from csaga._problem.points import Rows
from csaga._problem.problem import Problem, Shard
from csaga._problem.sifting import Summary, summary
from csaga._problem.spread import Kept, Spread

# If X'd is known, only every 13th row makes up the intercept's balance, so that correcting X'd costs little.
_BALANCING_STRIDE = 13
_CHEAP_PINNING = 2**27  # multiply-adds in each check
_MOST_STRAIN = 0.01  # the share by which those rows may shrink


class Bound(NamedTuple):
    value: float
    dual: Spread | None = None  # the feasible point, if one was found
    gradient: Array | Summary | None = None  # its own
    allowance: float = 0.0  # what has been taken off for rounding

    def less(self, allowance: float) -> "Bound":
        return self._replace(value=self.value - allowance, allowance=self.allowance + allowance)

    def on(self, problem: Problem) -> "Bound":
        """From the same dual point, for another alpha or another smoothing of the loss."""
        if self.dual is None or self.gradient is None:
            return Bound(0.0)
        return dual_value(problem, self.dual, self.gradient).less(self.allowance)


def gap_kind(problem: Problem) -> str:
    free, data = problem.free_columns, problem.data
    n_free = 0 if free is None else int(np.count_nonzero(free))
    is_provable = n_free == 0 or fits_budget(problem, n_free)
    if n_free == data.n_columns and problem.loss.is_smooth and not problem.is_smoothed:
        # Without a kink the residual is a fair guide, so a proof must be cheap.
        is_provable &= n_free < data.n_rows - 1 and data.n_rows * (n_free * problem.n_outputs) ** 2 <= _CHEAP_PINNING
    return "duality" if is_provable else "residual"


def can_use_gradient(problem: Problem) -> bool:
    """Whether a guess's known gradient saves a pass. Balancing several classes changes every row."""
    return problem.n_outputs == 1


def lower_bound(
    problem: Problem, point: Rows, guess: Spread, gradient: Array | None = None, pinned: Array | None = None
) -> Bound:
    """`gradient` is the guess's own, if known. `pinned` marks columns whose penalty cannot absorb their rounding."""
    if (free := problem.free_columns) is not None:
        pinned = free if pinned is None else pinned | free
    if pinned is not None and pinned.any():
        if (found := pin(problem, point.whole, guess, np.flatnonzero(pinned))) is None:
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


def dual_value(problem: Problem, dual: Spread, gradient: Array | Summary, point: Rows | None = None) -> Bound:
    """For a point that is already feasible."""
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


def loss_conjugate(problem: Problem, dual: Spread, scale: float = 1.0) -> float:
    return problem.shards.map(_conjugates, dual, scale) / problem.data.n_rows


def balanced(problem: Problem, guess: Spread, sparingly: bool = False) -> Spread:
    """A dual point in range, which sums to zero if there is an intercept. `sparingly` changes few rows, if it can."""
    shards = problem.shards
    if not problem.penalty.fit_intercept:
        return shards.map(_in_range, guess, None)
    if problem.n_outputs > 1:
        return shards.map(_in_range, guess, _stationary(shards.map(_class_flows, guess)))
    dual = shards.map(_in_range, guess, None)
    if sparingly:
        excess, positive, negative = sums = dual.map(duality.sign_sums, _BALANCING_STRIDE)
        if abs(excess) <= _MOST_STRAIN * (positive if excess > 0 else negative):
            return dual.map(_balance_signs, _BALANCING_STRIDE, sums)
    return dual.map(_balance_signs, 1, dual.map(duality.sign_sums, 1))


def _in_range(shard: Shard, guess: Array, class_scales: Array | None) -> Kept:
    return Kept(passes.within_range(shard.view, guess, class_scales))


def _class_flows(shard: Shard, guess: Array) -> Array:
    return passes.class_flows(shard.view, guess)


def _balance_signs(dual: Array, stride: int, sums: Array) -> Kept:
    dual = dual.copy()
    duality.balance(dual, stride, *sums)
    return Kept(dual)


def _gradient_change(shard: Shard, dual: Array, old: Array) -> Array:
    return passes.transposed_product(shard.view, dual - old)  # it skips the zeros


def _conjugates(shard: Shard, dual: Array, scale: float) -> float:
    return passes.conjugates(shard.view, dual, scale)


def _stationary(flows: Array) -> Array:
    """Class scales t in [0, 1] with t @ flows = 0, by Grassmann, Taksar and Heyman's subtraction-free elimination."""
    # A class without weight has no outflow; any scale suits it, and the rest must not be scaled to zero for it.
    live = np.flatnonzero(np.diag(flows) < 0)
    scales = np.ones(len(flows))
    rates = flows[np.ix_(live, live)] + 1e-150
    for k in range(len(live) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, len(live)):
        scales[live[k]] = scales[live[:k]] @ rates[:k, k]
        scales[live[: k + 1]] /= scales[live[: k + 1]].max()
    return scales if np.all(np.abs(scales @ flows) <= 1e-12 * np.abs(flows).sum()) else np.zeros(len(flows))
