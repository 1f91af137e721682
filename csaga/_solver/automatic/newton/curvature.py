"""The rows' curvatures as a Newton step should see them, which is not always as they are."""

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import NOISE, Evaluation
from csaga._model.problem import Shard
from csaga._native.proof import passes
from csaga._solver import settings
from csaga._storage.sharded import Kept, Sharded


class Curvatures:
    """The rows' curvatures, with floors.

    A flat row offers a model no resistance, however steep its loss is a little further on. So after a step that
    overshot, each row that it misjudged keeps the curvature that it turned out to have, as a floor that fades.
    """

    def __init__(self) -> None:
        self._floors: Sharded | None = None
        self._age, self._left = 0, 1.0  # the second: of the latest floors

    def at(self, point: Evaluation, flat: float) -> tuple[Sharded, int]:
        """The curvatures at a point, and how many rows have any.

        A row is left out if its curvature is below the share `flat` of the mean, and also below the penalty's.
        """
        problem = point.problem
        curvatures, total = problem.shards.map(_curvatures, point.margins, point.derivatives, self._floors)
        if not flat or problem.loss.is_quadratic:
            return curvatures, problem.data.n_rows
        penalty = problem.data.n_rows * problem.penalty.alpha * problem.penalty.factor_range[0]
        mean = total / (problem.data.n_rows * problem.n_outputs)
        return problem.shards.map(_without_flat, curvatures, flat * mean, penalty)

    def learn(self, start: Evaluation, curvatures: Sharded, moves: Sharded, length: float, decrease: float) -> None:
        """Updates the floors after a step that the line search gave this length."""
        if length <= settings.FULL_STEP:
            # A little beyond the best length, the rows that were to blame have shown themselves.
            arguments = start.margins, start.derivatives, curvatures, moves, min(1.0, 4 * length), self._floors
            self._floors, self._left = start.problem.shards.defer(_secants, *arguments), 1.0
        elif self._floors is not None:
            # They fade faster towards the end, since a proof needs the true curvatures.
            self._left *= (share := min(settings.FLOOR_FADING, max(decrease, 0) ** 0.5))
            self._floors = self._floors.defer(_faded, share) if decrease > NOISE and self._left > NOISE else None
        self._age = 0 if self._floors is None else self._age + 1
        if self._age > start.problem.data.store.longest_history:
            self._floors, self._age = None, 0


def _curvatures(shard: Shard, margins: Array, derivatives: Array, floors: Array | None) -> tuple[Kept, float]:
    curvatures = passes.curvatures(shard.view, margins, derivatives, settings.LEAST_CURVATURE)
    if floors is not None:
        np.maximum(curvatures, floors, out=curvatures)
    return Kept(curvatures), shard.loss.hessian.diagonals(curvatures).sum()


def _without_flat(shard: Shard, curvatures: Array, flat: float, penalty: float) -> tuple[Kept, int]:
    own = shard.loss.hessian.diagonals(curvatures)
    if not own.min() < flat:  # as is usual on tall data
        return Kept(curvatures), len(own)
    is_curved = (own >= flat) | (own * shard.design.squared_norms[:, None] >= penalty)
    return Kept(curvatures * is_curved), int(np.count_nonzero(is_curved.any(axis=1)))


def _secants(
    shard: Shard, margins: Array, derivatives: Array, curvatures: Array, moves: Array, length: float, old: Array | None
) -> Kept:
    moves = length * moves
    changes = passes.evaluate(shard.view, None, margins + moves, False)[3] - derivatives
    secants = np.nan_to_num(np.abs(changes) / np.abs(shard.loss.hessian.felt(curvatures, moves)), nan=0, posinf=0)
    secants = np.minimum(secants, 1e6 * curvatures.max()) * (secants > 2 * curvatures)
    secants = shard.loss.hessian.bounded(secants, changes)
    return Kept(secants if old is None else np.maximum(secants, old))


def _faded(floors: Array, share: float) -> Kept:
    return Kept(floors * share)
