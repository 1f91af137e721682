"""A step for each column, under any penalty."""

import math
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._problem.problem import Problem, Shard
from csaga._solver import settings
from csaga._solver.automatic.epochs.step_sizes import Steps, n_drifts


class ColumnSteps(Steps):
    """A column far larger or smaller than the typical entry gets a step in inverse proportion to its curvature.

    With L2 the rest share one: unequal steps would excite the directions that only the penalty holds. L1 holds those
    at zero, so there a column's step also falls with the root of its frequency.
    """

    has_exact_gradient = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        statistics = problem.data.statistics(problem.penalty.fit_intercept)
        self.centre, self.name = statistics.centre, "column-saga" if problem.penalty.groups is None else "group-saga"
        self._is_gradual = problem.data.needs_rounds
        self._n_parts = n_drifts(problem)
        self._l2 = problem.penalty.ridge(problem.data.n_columns)[:-1, 0]
        self._live = statistics.mean_square > 0
        interval = problem.data.n_rows / np.maximum(statistics.count, 1)  # steps between two touches
        own = problem.curvature * statistics.mean_square
        entry = own * interval + 1e-300
        counts = statistics.count * self._live
        self._typical = settings.LARGE_COLUMN * math.exp(counts @ np.log(entry) / max(counts.sum(), 1))
        self._stiffness = np.maximum(own, np.minimum(self._typical, settings.SMALL_COLUMN * entry))
        if problem.penalty.is_sparse:
            frequency = np.log(np.maximum(statistics.count, 1))
            self._stiffness *= np.exp((frequency - counts @ frequency / max(counts.sum(), 1)) / 2)
        self._stiffness = problem.penalty.pooled(self._stiffness, counts + 1e-9)
        self._live = problem.penalty.pooled(self._live, counts + 1e-9) > 0
        self._total_share = float((own / self._stiffness) @ self._live)
        self.smoothness = self._typical * self._total_share

    def are_nearly_equal(self) -> bool:
        ratios = self._stiffness[self._live] / self._typical
        return self.centre is None and bool(
            np.all((ratios > settings.NEARLY_EQUAL_COLUMNS[0]) & (ratios < settings.NEARLY_EQUAL_COLUMNS[1]))
        )

    def new_kernel(self, shard: Shard) -> Any:
        return self._penalty.new_kernel(shard, self.centre, self._is_gradual)

    def set(self, relative: float) -> None:
        unit = self._share_with_intercept(relative) / max(self._total_share, 1e-6)
        self.inverse = self._stiffness / unit + self._n_rows * self._l2
        self.typical_step = unit / self._typical

    def run(self, kernel: Any, rows: Array | None, staleness: float = math.inf) -> tuple[float, float]:
        np.divide(self._n_rows * self._live, self.inverse, out=kernel.gain[:-1])
        kernel.gain[-1] = self._n_rows * self.intercept_step
        return kernel.epoch(rows, self._n_parts, min(settings.LIKELY_TABLE_CHANGE * math.sqrt(staleness), 1e100))
