"""One step for all columns, under a plain L2 penalty. Its kernels are about twice as fast as the general one."""

import math
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._kernels import LaggedKernel
from csaga._model.problem import Problem, Shard
from csaga._native.core.views import ProblemView
from csaga._native.epochs.ridge import RidgeKernel
from csaga._solver import settings
from csaga._solver.automatic.epochs.step_sizes import Steps, n_drifts


class SharedStep(Steps):
    """The step of the paper's lagged kernel, which serves rounds."""

    name, may_skip_rows = "point-saga", True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.smoothness = problem.mean_smoothness

    def new_kernel(self, shard: Shard) -> Any:
        return LaggedKernel(ProblemView(shard, self._penalty), "saga", 0.0)

    def set(self, relative: float) -> None:
        l2, relative = self._penalty.l2, self._share_with_intercept(relative)
        inverse = max(self.smoothness / relative, self.n_rows * l2 / settings.MOST_DECAY, 1e-300) + l2
        self.typical_step, self.inverse = 1 / inverse, np.array([inverse])

    def run(
        self, kernel: Any, rows: Array | None, staleness: float = math.inf, team: Any = None
    ) -> tuple[float, float]:
        """Runs one epoch. Each step also takes the drift of the rows that are left out."""
        share, l2 = 1.0 if rows is None else len(rows) / len(kernel.table), self._penalty.l2
        column_step = 1 / (share * (self.inverse[0] - l2) + l2)
        kernel.set_steps(column_step, self.intercept_step / share, share, True)
        return kernel.epoch(rows)


class RidgeStep(Steps):
    """The step of the ridge kernel, which serves random orders. `relative` counts the penalty's share."""

    can_share = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.smoothness, self.n_parts = problem.mean_smoothness or 1e-300, n_drifts(problem)
        self._condition = self.smoothness / (self.n_rows * self._penalty.l2)
        self.has_exact_gradient = self._condition < 1e6
        self._is_wide = problem.data.n_columns > settings.LOPSIDED * self.n_rows
        self._is_sdca = self._condition <= (settings.WIDE_SDCA_CONDITION if self._is_wide else settings.SDCA_CONDITION)
        self.name, self.adapts = "sdca" if self._is_sdca else "point-saga", not self._is_sdca
        self._is_tall = self.n_rows > settings.LOPSIDED * problem.data.n_columns
        self._loss, self._null_curvature = problem.loss, problem.loss.null_curvature(problem.totals)

    def new_kernel(self, shard: Shard) -> Any:
        slacks = np.zeros(len(shard.y)) if self._loss.has_straight_parts else None
        return RidgeKernel(ProblemView(shard, self._penalty), slacks)

    def suggested(self) -> float:
        if self._is_sdca:  # it is Point-SAGA with an infinite step
            return math.inf
        if self._is_wide and self._loss.is_smooth:
            return settings.WIDE_STEP * self._condition
        # On tall data the loss itself is strongly convex, which the penalty does not show.
        return min(settings.PROX_STEP * super().suggested(), settings.FIRST_STEPS[1] if self._is_tall else math.inf)

    def set(self, relative: float) -> None:
        """Sets the gains from the relative size of the prox centre's step, T."""
        self.kept = 1 / (1 + relative / self._condition)
        if self.kept < 0.5:
            self.gain = (1 - self.kept) / self._penalty.l2
        else:  # the same, without the cancellation
            self.gain = self.kept * self.n_rows * relative / self.smoothness
        self.relative, self.typical_step = self.gain * self.smoothness / self.n_rows, self.gain / self.n_rows
        self.inverse = np.array([1 / self.typical_step])
        self.intercept_step = self.intercept_gain(self._null_curvature) / self.n_rows

    def intercept_gain(self, null_curvature: float) -> float:
        usual = self.n_rows * self.relative * self.intercept_share / 2 / self._curvature
        least = settings.INTERCEPT_STIFFNESS / max(null_curvature, 1 / self.n_rows)
        return max(usual, least) * self._penalty.fit_intercept

    def load(self, kernel: Any, point: Array, table: Array | None = None, gradient: Array | None = None) -> None:
        kernel.load(point, table, gradient, self.gain, self.intercept_step * self.n_rows)

    def point_of(self, kernel: Any) -> Array:
        return kernel.point.copy()

    def gradient_of(self, kernel: Any) -> Array:
        return kernel.gradient()

    def run(
        self, kernel: Any, rows: Array | None, staleness: float = math.inf, team: Any = None
    ) -> tuple[float, float]:
        gains = self.gain, self.kept, self.intercept_step * self.n_rows
        staleness, travel, self.margin_move = kernel.epoch(rows, *gains, self.n_parts, team)
        return staleness, travel
