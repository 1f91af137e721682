"""Makes a dual point nearly feasible under L1, column by column.

The certificate shrinks a whole dual point until its worst column fits, so the gap follows the largest violation, which
can be hundreds of times the typical one. Each violating column is first projected back on its own, by the relaxation
method for linear inequalities (Agmon 1954; Motzkin and Schoenberg 1954). The result is only a better guess.
"""

import numpy as np

from csaga._base.types import Array
from csaga._native.finish import by_columns
from csaga._native.proof import passes
from csaga._problem.certificate import loss_conjugate
from csaga._problem.evaluation import Evaluation
from csaga._problem.problem import Shard
from csaga._problem.spread import Kept, Spread
from csaga._solver.automatic import costs
from csaga._solver.automatic.finish.products import may_copy_columns, weighted_columns

AFTER_REPAIR = 3.0  # times the slackness of duality.pyx: the gap that a few sweeps leave
_OVERSHOOT = 1.25  # leaves room for the next columns' moves
_MOST_SWEEPS = 32


def repaired(at: Evaluation, dual: Spread, gradient: Array, tol: float) -> tuple[Spread, float]:
    """`gradient` is the dual point's own. Returns a better point, or the same, and the work that this took."""
    problem, penalty, n_rows = at.problem, at.problem.penalty, at.problem.data.n_rows
    high = np.broadcast_to(penalty.l1 * penalty.factors(len(gradient) - 1), gradient.shape)
    shares = penalty.pull(gradient) / np.where(high > 0, high, np.inf)
    worst, kinks, allowed = shares.max() - 1, at.objective - at.loss, tol * at.objective
    floor = at.objective + loss_conjugate(problem, dual)
    if not (worst > 0 and floor + worst * kinks > 0.9 * allowed):
        return dual, 0.0
    is_near = (shares > 1 - 4 * worst) | (high == 0)
    is_near[-1] = penalty.fit_intercept
    places, outputs = np.divmod(np.flatnonzero(is_near), problem.n_outputs)
    if not may_copy_columns(problem, places):
        return dual, 0.0

    dual, room = problem.shards.map(_room, dual)
    columns, moments = problem.shards.map(weighted_columns, room, places, outputs)
    is_coefficient = places < len(gradient) - 1
    high = high[places, outputs]
    low = np.where(is_coefficient & penalty.positive, -np.inf, -high)
    table = np.array([gradient[places, outputs], low, high, moments[1] / n_rows, np.zeros(len(places))])
    scale, intercepts, rng = (
        1 / np.where(high > 0, high, np.inf),
        np.flatnonzero(~is_coefficient),
        np.random.default_rng(0),
    )
    for n_sweeps in range(2, _MOST_SWEEPS + 1, 2):  # noqa: B007 (it counts the work)
        for _ in range(2):
            order = np.append(rng.permutation(len(places) - len(intercepts)), intercepts)
            by_columns.relax(columns.parts, order, table, 1 / n_rows, _OVERSHOOT)
        found = problem.shards.map(_moved, dual, room, columns)
        floor = at.objective + loss_conjugate(problem, found)
        shrinking = kinks * np.max(np.abs(table[4] + np.clip(-table[4], low, high)) * scale)
        if floor + shrinking <= allowed or (floor > allowed and shrinking < floor):
            break
    return found, costs.repair(problem, n_sweeps)


def _room(shard: Shard, dual: Array) -> tuple[Kept, Kept]:
    """A row moves in proportion to its distance from the edge of its range, so it seldom leaves that."""
    dual = passes.within_range(shard.view, dual)
    return Kept(dual), Kept(shard.loss.slack(shard.y, shard.weight_column, dual))


def _moved(shard: Shard, dual: Array, room: Array, columns: by_columns.Columns) -> Kept:
    return Kept(passes.within_range(shard.view, dual + np.sqrt(room) * columns.felt().T))
