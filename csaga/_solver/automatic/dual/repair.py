"""Makes a dual point nearly feasible under L1, column by column.

The certificate shrinks a whole dual point until its worst column fits, so the gap follows the largest violation, which
can be hundreds of times the typical one. Each violating column is first projected back on its own, by the relaxation
method for linear inequalities (Agmon 1954; Motzkin and Schoenberg 1954). The result is only a better guess.

Each shard mends its own share of every violation, with its own rows. If all succeed, so does their sum.
"""

from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._matrix.design import ByColumns, Empty
from csaga._model.evaluation import Evaluation
from csaga._model.problem import Shard
from csaga._native.newton import by_columns, by_rows
from csaga._native.proof import passes
from csaga._proof.certificate import loss_conjugate
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.columns import map_with_columns, may_copy_columns, weighted_columns
from csaga._solver.automatic.working_set import WorkingSet
from csaga._storage.sharded import Kept, Sharded


class _Gap(NamedTuple):
    """What a dual point would leave, roughly, and not relative to the objective."""

    floor: float  # if it did not have to shrink
    worst: float  # violation, as a share of its threshold
    nonsmooth: float  # the L1 term, of which shrinking loses that share

    @property
    def whole(self) -> float:
        return self.floor + self.worst * self.nonsmooth


class Limits(NamedTuple):
    """What `by_columns.relax` knows of each coefficient."""

    gradient: Array  # before any move
    low: Array  # the bounds of minus the gradient
    high: Array
    diagonal: Array  # of the Hessian
    sums: Array  # of the column, over the rows
    centres: Array  # its mean, over the curvatures


class _Job(NamedTuple):
    """The coefficients to mend, of which any intercepts are the last."""

    places: Array
    outputs: Array
    limits: Array  # their gradients, and the lower and upper bounds of minus those
    imbalance: float  # the intercept's gradient
    totals: Array | None  # of all the shards' `_curvatures_at`, if there are several
    n_rows: int
    is_centred: bool


def may_repair(working: WorkingSet) -> bool:
    problem = working.problem
    if working.n_entries_by_weight > settings.LARGEST_REPAIR * working.whole.data.n_entries:
        return False
    return problem.penalty.is_elastic_net and may_copy_columns(problem, working.entries // problem.n_outputs)


def repaired(at: Evaluation, dual: Sharded, gradient: Array, tol: float) -> tuple[Sharded, float]:
    """A better dual point, or the same, and the work that this took. `gradient` is the dual point's own."""
    problem, nonsmooth, allowed = at.problem, at.objective - at.loss, tol * at.objective
    if not problem.penalty.is_elastic_net:
        return dual, 0.0
    own = problem.penalty.nonsmooth(gradient.shape)
    thresholds = np.broadcast_to(own.threshold, gradient.shape)
    shares = own.kkt_scores(gradient) / np.where(thresholds > 0, thresholds, np.inf)
    worst = shares.max() - 1
    floor = at.objective + loss_conjugate(problem, dual)
    gap = _Gap(floor, worst, nonsmooth)
    if not (worst > 0 and gap.whole > 0.9 * allowed):
        return dual, 0.0
    is_near = (shares > 1 - 4 * worst) | (thresholds == 0)
    is_near[-1] = problem.penalty.fit_intercept
    places, outputs = np.divmod(np.flatnonzero(is_near), problem.n_outputs)
    if not may_copy_columns(problem, places):
        return dual, 0.0

    first, distances = problem.shards.map(_distances, dual)
    curvatures = totals = None
    if problem.data.n_shards > 1:
        curvatures, totals = problem.shards.map(_curvatures_at, distances, places, outputs)
    near = own.take(places * problem.n_outputs + outputs, problem.shape)
    low = np.where(near.lower == 0, -np.inf, -near.threshold)
    # With several outputs, a move could unbalance them all.
    is_centred = problem.penalty.fit_intercept and problem.n_outputs == 1
    limits = np.array([gradient[places, outputs], low, near.threshold])

    job = _Job(places, outputs, limits, float(gradient[-1, 0]), totals, problem.data.n_rows, is_centred)
    found = map_with_columns(problem, places, _repair, first, distances, curvatures, job, gap, allowed)
    dual, n_sweeps = found or (dual, 0.0)
    return dual, costs.repair(problem, n_sweeps / problem.data.n_shards)


def _repair(
    shard: Shard, source: ByColumns | None, empty: Empty, first: Array, distances: Array, curvatures: Array | None,
    job: _Job, gap: _Gap, allowed: float,
) -> tuple[Kept, float]:  # fmt: skip
    """Repairs one shard's part. It foresees the gap as if the other shards fared as this one does."""
    shares = np.ones(len(job.places)) if job.totals is None else curvatures / np.maximum(job.totals, 1e-300)
    columns = weighted_columns(shard, source, empty, distances, job.places, job.outputs)
    relaxation, best, least = Relaxation(shard, columns, first, distances, shares, job), first, gap.whole
    others = gap.floor - passes.conjugates(shard.view, first, 1.0) / len(first)
    for overshoot in settings.OVERSHOOTS:
        worst = relaxation.sweep(overshoot)
        found = relaxation.dual()
        gap = _Gap(others + passes.conjugates(shard.view, found, 1.0) / len(first), worst, gap.nonsmooth)
        if gap.whole < least:
            best, least = found, gap.whole
        if least <= allowed or gap.floor > max(allowed, worst * gap.nonsmooth):
            break
    return Kept(best), relaxation.n_sweeps


class Relaxation:
    """The sweeps of one shard."""

    def __init__(
        self, shard: Shard, columns: by_columns.Columns, first: Array, distances: Array, shares: Array, job: _Job
    ) -> None:
        self._shard, self._first, self._distances, self._n_rows = shard, first, distances, job.n_rows
        self._rng, places = np.random.default_rng(0), job.places
        self._columns = columns
        sums, squares = self._columns.moments / job.n_rows
        is_coefficient = places < shard.design.shape[1]
        self._n_coefficients, self._imbalance = np.count_nonzero(is_coefficient), job.imbalance * shares[-1]
        self._sizes, self.n_sweeps = np.append(shard.design.counts, np.float64(len(first)))[places], 0.0
        self._sizes /= max(self._sizes.sum(), 1)
        centres = is_coefficient * sums / max(squares[-1], 1e-300) if job.is_centred else np.zeros(len(places))
        diagonal = np.maximum(squares - centres * sums, 1e-6 * squares)  # entries have seven digits
        gradient, low, high = np.where(shares > 0, job.limits * shares, [[0.0], [-np.inf], [np.inf]])
        self._limits, self._met = Limits(gradient, low, high, diagonal, sums, centres), gradient.copy()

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
        low, high, met = self._limits.low, self._limits.high, self._met
        order = np.append(self._rng.permutation(coefficients), np.arange(self._n_coefficients, len(met)))
        by_columns.relax(self._columns, order, self._limits, met, self._imbalance, 1 / self._n_rows, overshoot)
        self._imbalance, self.n_sweeps = 0.0, self.n_sweeps + self._sizes[order].sum()
        return np.abs(met + np.clip(-met, low, high)) / np.where(high > 0, high, np.inf)

    def dual(self) -> Array:
        return passes.within_range(self._shard.view, self._first + np.sqrt(self._distances) * self._columns.felt().T)


def _distances(shard: Shard, dual: Array) -> tuple[Kept, Kept]:
    """The dual point, and how far each entry is from the ends of its range.

    A row moves in proportion to its distance from the edge of its range, so it seldom leaves that.

    One that would hardly move gets a distance of 0, and so no place in the copy.
    """
    dual = passes.within_range(shard.view, dual)
    distances = shard.loss.dual_distances(shard.y, shard.weight_column, dual)
    return Kept(dual), Kept(distances * (distances >= settings.REPAIR_FLAT * distances.mean()))


def _curvatures_at(shard: Shard, distances: Array, places: Array, outputs: Array) -> tuple[Kept, Array]:
    """How far a shard can move each coefficient's gradient, and so its share. One copy stays, and one is summed."""
    curvatures = by_rows.moments(shard.view, shard.loss.hessian.diagonals(distances))[places, 1, outputs]
    return Kept(curvatures), curvatures.copy()
