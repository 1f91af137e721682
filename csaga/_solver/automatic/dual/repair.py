"""Makes a dual point nearly feasible under L1, column by column.

The certificate shrinks a whole dual point until its worst column fits, so the gap follows the largest violation, which
can be hundreds of times the typical one. Each violating column is first projected back on its own, by the relaxation
method for linear inequalities (Agmon 1954; Motzkin and Schoenberg 1954). The result is only a better guess.
"""

import numpy as np

from csaga._base.types import Array
from csaga._native.newton import by_columns
from csaga._native.proof import passes
from csaga._problem.certificate import loss_conjugate
from csaga._problem.evaluation import Evaluation
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Kept, Spread
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.columns import copy_columns, may_copy_columns
from csaga._solver.automatic.working_set import WorkingSet


def may_repair(working: WorkingSet) -> bool:
    problem = working.problem
    if working.n_entries_by_weight > settings.LARGEST_REPAIR * working.whole.data.n_entries:
        return False
    return problem.penalty.is_elastic_net and may_copy_columns(problem, working.entries // problem.n_outputs)


def repaired(at: Evaluation, dual: Spread, gradient: Array, tol: float) -> tuple[Spread, float]:
    """`gradient` is the dual point's own. Returns a better point, or the same, and the work that this took."""
    problem, nonsmooth, allowed = at.problem, at.objective - at.loss, tol * at.objective
    if not problem.penalty.is_elastic_net:
        return dual, 0.0
    own = problem.penalty.nonsmooth(gradient.shape)
    high = np.broadcast_to(own.high, gradient.shape)
    shares = own.pull(gradient) / np.where(high > 0, high, np.inf)
    worst = shares.max() - 1
    least = at.objective + loss_conjugate(problem, dual) + worst * nonsmooth  # about the gap, not relative
    if not (worst > 0 and least > 0.9 * allowed):
        return dual, 0.0
    is_near = (shares > 1 - 4 * worst) | (high == 0)
    is_near[-1] = problem.penalty.fit_intercept
    places, outputs = np.divmod(np.flatnonzero(is_near), problem.n_outputs)
    if not may_copy_columns(problem, places):
        return dual, 0.0

    relaxation = Relaxation(problem, dual, gradient, places, outputs)
    for overshoot in settings.OVERSHOOTS:
        worst = relaxation.sweep(overshoot)
        found = relaxation.dual()
        floor = at.objective + loss_conjugate(problem, found)  # the gap if nothing were left to shrink
        if floor + worst * nonsmooth < least:
            dual, least = found, floor + worst * nonsmooth
        if least <= allowed or floor > max(allowed, worst * nonsmooth):
            break
    return dual, costs.repair(problem, relaxation.n_sweeps)


class Relaxation:
    """On some coefficients, of which any intercepts are the last."""

    def __init__(self, problem: Problem, dual: Spread, gradient: Array, places: Array, outputs: Array) -> None:
        self._problem, self._rng, penalty = problem, np.random.default_rng(0), problem.penalty
        self._first, self._room = problem.shards.map(_room, dual)
        self._columns, (sums, squares), self._lease = copy_columns(problem, self._room, places, outputs)
        is_coefficient = places < len(gradient) - 1
        self._n_coefficients, self._imbalance = np.count_nonzero(is_coefficient), float(gradient[-1, 0])
        self._sizes, self.n_sweeps = np.append(problem.data.counts, problem.data.n_rows)[places] * 1.0, 0.0
        self._sizes /= max(self._sizes.sum(), 1)
        centres = np.zeros(len(places))
        if penalty.fit_intercept and problem.n_outputs == 1:  # a softmax's move would unbalance every class
            centres = is_coefficient * sums / max(squares[-1], 1e-300)
        diagonal = np.maximum(squares - centres * sums, 1e-6 * squares)  # entries have seven digits
        nonsmooth = penalty.nonsmooth(problem.shape).take(places * problem.n_outputs + outputs, problem.shape)
        low, high, first = (
            np.where(nonsmooth.lower == 0, -np.inf, -nonsmooth.high),
            nonsmooth.high,
            gradient[places, outputs],
        )
        self._packed = np.array([first, low, high, diagonal, first, sums, centres])

    def sweep(self, overshoot: float) -> float:
        """All the columns, and then again those that it moved, which are the likeliest to be pushed back out.

        Returns the largest violation that it met, as a share of its column's threshold.
        """
        violations = self._relax(np.arange(self._n_coefficients), overshoot)
        worst = float(violations.max())
        for _ in range(settings.PARTIAL_SWEEPS):
            violations = self._relax(np.flatnonzero(violations[: self._n_coefficients]), overshoot)
        return worst

    def _relax(self, coefficients: Array, overshoot: float) -> Array:
        _, low, high, _, met, _, _ = self._packed
        order = np.append(self._rng.permutation(coefficients), np.arange(self._n_coefficients, len(met)))
        inverse_n = 1 / self._problem.data.n_rows
        by_columns.relax(self._columns.parts, order, self._packed, self._imbalance, inverse_n, overshoot)
        self._imbalance, self.n_sweeps = 0.0, self.n_sweeps + self._sizes[order].sum()
        return np.abs(met + np.clip(-met, low, high)) / np.where(high > 0, high, np.inf)

    def dual(self) -> Spread:
        return self._problem.shards.map(_moved, self._first, self._room, self._columns)


def _room(shard: Shard, dual: Array) -> tuple[Kept, Kept]:
    """A row moves in proportion to its distance from the edge of its range, so it seldom leaves that.

    One that would hardly move gets no room, and so no place in the copy.
    """
    dual = passes.within_range(shard.view, dual)
    room = shard.loss.dual_room(shard.y, shard.weight_column, dual)
    return Kept(dual), Kept(room * (room >= settings.REPAIR_FLAT * room.mean()))


def _moved(shard: Shard, dual: Array, room: Array, columns: by_columns.Columns) -> Kept:
    return Kept(passes.within_range(shard.view, dual + np.sqrt(room) * columns.felt().T))
