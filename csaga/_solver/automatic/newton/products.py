"""The two ways to multiply by a Hessian that is never formed."""

from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._model.problem import Shard
from csaga._native.newton import by_columns, by_rows
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.newton.cg import Iterative
from csaga._solver.automatic.newton.model import Goal, Model
from csaga._solver.automatic.working_set import WorkingSet
from csaga._storage.sharded import Sharded, divisible


class ByRows(Iterative):
    """Reads X where it lies, so it works in any store and copies nothing."""

    def __init__(self, working: WorkingSet, curvatures: Sharded, meter: costs.Meter) -> None:
        super().__init__(working, curvatures, meter)
        problem = working.problem
        meter.work += self._price
        moments = problem.shards.map(_row_moments, curvatures) / problem.data.n_rows
        self._means, self.diagonal = moments[self._places, :, self._outputs].T
        self._common_stiffness = settings.CG_SHIFT_STIFFNESS * moments[:, 1].max(axis=1, keepdims=True)

    def _product_on(self, move: Array, face: Array) -> Array:
        problem, whole = self._problem, np.zeros(self._problem.shape)
        whole.ravel()[self._entries] = move
        self._charge(1)
        image = problem.shards.map(_row_product, self.curvatures, whole) / problem.data.n_rows
        if problem.loss.hessian.ignores_common_shift:
            image += self._common_stiffness * whole.sum(axis=1, keepdims=True)
        return image.ravel()[self._entries] * face


class ByColumns(Iterative):
    """Works on a copy that is stored by columns, where coordinate descent finds the support far sooner."""

    name = "cg by columns"

    def __init__(
        self, working: WorkingSet, curvatures: Sharded, meter: costs.Meter, copy: tuple[Sharded, Array], rng: Any
    ) -> None:
        super().__init__(working, curvatures, meter)
        problem, self._rng = working.problem, rng
        meter.work += costs.copy(problem)
        self._columns, (self._means, self.diagonal) = copy
        self._held = np.zeros(len(self._entries))  # the move that the shards hold

    def _product_on(self, move: Array, face: Array) -> Array:
        wanted, result = np.flatnonzero(face), np.zeros(len(move))
        is_held = np.array_equal(move, self._held)
        self._charge((face.any() + (not is_held)) / 2)
        result[wanted] = self._columns.map(_column_product, None if is_held else move, wanted)
        self._held = move.copy()
        return result / self._problem.data.n_rows

    def _find_support(self, model: Model, x: Array, slope: Array, goal: Goal) -> tuple[Array, Array]:
        x = x.copy()
        self._product_on(x - model.start, np.zeros(len(x), bool))
        swept = np.flatnonzero(model.nonsmooth.face(x) | (model.violations(x, slope / settings.SWEPT_THRESHOLD) != 0))
        first = model.size(violations := model.violations(x, slope))
        for _ in range(settings.MOST_SWEEPS):
            # In a fixed order, correlated columns converge many times more slowly.
            order = self._rng.permutation(swept)
            flips, progress = by_columns.sweep(
                self._columns.parts, order, x, model.packed, 1 / self._problem.data.n_rows
            )
            self._charge(1)
            if flips <= settings.SETTLED_SUPPORT * np.count_nonzero(x) or goal(
                violations * np.sqrt(progress / (first + 1e-300)) / 2
            ):
                break
        self._held = x - model.start
        return x, model.slope(x)


@divisible
def _row_moments(shard: Shard, curvatures: Array) -> Array:
    return by_rows.moments(shard.view, shard.loss.hessian.diagonals(curvatures))


@divisible
def _row_product(shard: Shard, curvatures: Array, move: Array) -> Array:
    return by_rows.hessian_product(shard.view, curvatures, move)


def _column_product(columns: by_columns.Columns, move: Array | None, wanted: Array) -> Array:
    if move is not None:
        columns.set_move(move)
    return columns.slopes(wanted)
