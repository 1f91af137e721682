"""A step for each column, under any penalty."""

import math
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._model.problem import Shard
from csaga._native.epochs.dual_averaging import TILE_SIZE
from csaga._solver import settings
from csaga._solver.automatic.epochs.boosts import Boosts
from csaga._solver.automatic.epochs.kernels import column_kernel, has_tiles
from csaga._solver.automatic.epochs.step_sizes import Steps, n_drifts
from csaga._solver.automatic.working_set import WorkingSet


class ColumnSteps(Steps):
    """A step for each column.

    A column far larger or smaller than the typical entry gets a step in inverse proportion to its curvature.

    With L2 the rest share one: unequal steps would excite the directions that only the penalty holds. L1 holds those at
    zero, so there a column's step also falls with the root of its frequency.
    """

    has_exact_gradient = False

    def __init__(self, working: WorkingSet, earlier: Boosts | None) -> None:
        super().__init__(problem := working.problem)
        penalty, statistics = problem.penalty, problem.data.statistics.columns(problem.penalty.fit_intercept)
        self.centre, self.name = statistics.centre, "column-saga" if penalty.is_separable else "group-saga"
        self._is_gradual, self.can_share = problem.data.needs_rounds, penalty.is_separable
        self._n_parts = n_drifts(problem)
        self._l2 = penalty.ridge(problem.data.n_columns)[:-1]

        interval = problem.data.n_rows / np.maximum(problem.data.counts, 1)  # steps between two touches
        own = problem.curvature * statistics.mean_square
        entry, counts = own * interval + 1e-300, problem.data.counts * (statistics.mean_square > 0)
        self._typical = settings.LARGE_COLUMN * math.exp(counts @ np.log(entry) / max(counts.sum(), 1))
        stiffness = np.maximum(own, np.minimum(self._typical, settings.SMALL_COLUMN * entry))
        if penalty.is_sparse:
            frequency = np.log(np.maximum(problem.data.counts, 1))
            stiffness *= np.exp((frequency - counts @ frequency / max(counts.sum(), 1)) / 2)
        self._stiffness = penalty.pooled(stiffness, counts + 1e-9)[:, None]
        self._live = penalty.pooled(statistics.mean_square > 0, counts + 1e-9)[:, None] > 0

        # Only the weights that are likely to move make a row stiff, however many others the kernel reads.
        may_move = self._live if working.movable is None else self._live & working.movable
        self._total_share = float((own @ (may_move / self._stiffness)).max())
        self.smoothness = self._typical * self._total_share
        self._tiles = working.tiles
        if self._tiles is None and has_tiles(problem):
            self._tiles = np.ones((problem.data.n_columns, math.ceil(problem.n_outputs / TILE_SIZE)), bool)
        # A round's search already stretches what is steady.
        if penalty.is_sparse and penalty.is_separable and not problem.data.needs_rounds:
            self.boosts = Boosts(working, earlier)

    def suggested(self) -> float:
        has_classes = self._tiles is not None and self.boosts is not None  # which make up for a short start
        return super().suggested() * (settings.CLASSES_STEP if has_classes else 1.0)

    def are_nearly_equal(self) -> bool:
        ratios = self._stiffness[self._live] / self._typical
        return self.centre is None and bool(
            np.all((ratios > settings.NEARLY_EQUAL_COLUMNS[0]) & (ratios < settings.NEARLY_EQUAL_COLUMNS[1]))
        )

    def new_kernel(self, shard: Shard) -> Any:
        return column_kernel(shard, self._penalty, self.centre, self._is_gradual, self._tiles)

    def load(self, kernel: Any, point: Array, table: Array | None = None, gradient: Array | None = None) -> None:
        super().load(kernel, point, table, gradient)
        if self._tiles is not None:  # the kernel would never renew the others
            kernel.mean_gradient[:] *= np.repeat(self._tiles, TILE_SIZE, axis=1)[:, : point.shape[1]]

    def set(self, relative: float) -> None:
        self._unit = self._share_with_intercept(relative) / max(self._total_share, 1e-6)
        self.typical_step = self._unit / self._typical

    def run(
        self, kernel: Any, rows: Array | None, staleness: float = math.inf, team: Any = None
    ) -> tuple[float, float]:
        boosted = self._unit if self.boosts is None else self._unit * self.boosts.factors
        self.inverse = self._stiffness / boosted + self.n_rows * self._l2
        gain = kernel.gain.reshape(len(kernel.gain), -1)
        np.divide(self.n_rows * self._live, self.inverse, out=gain[:-1])
        gain[-1] = self.n_rows * self.intercept_step
        likely_change = min(settings.LIKELY_TABLE_CHANGE * math.sqrt(staleness), 1e100)
        return kernel.epoch(rows, self._n_parts, likely_change, *([] if team is None else [team]))
