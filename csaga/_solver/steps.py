"""The automatic mode's steps, and the kernel that suits them.

Their common factor is the `relative_step`: the mean over rows of step * curvature * |x|^2. SAGA's usual step is a
relative_step of 1/3; Point-SAGA's grows with the square root of the condition number.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._kernels import LaggedKernel
from csaga._native.between_epochs import due_rows
from csaga._native.scaled import ScaledKernel
from csaga._problem.columns import ColumnStatistics, huge_rows, typical_size
from csaga._problem.problem import Problem

_LARGE = 8.0  # a column whose mean square passes this many typical squared entries is scaled down
_SMALL = 30.0  # one whose squared entries are this many times below that is scaled up
_INTERCEPT_SHARE = 0.25  # of the columns' relative_step; large, since it stands in for centring sparse columns
_WELL_CONDITIONED = 8.0  # L / (n l2) up to which one step is quick, however the columns are scaled
_EXPLICIT = 0.1  # L / (n l2) up to which SAGA takes no more epochs than Point-SAGA, and each is cheaper
_MOST_DECAY = 8.0  # n * step * l2: more gains nothing, and would make the lagged kernel fold its scale
_RESTING_RELATIVE_STEP = 0.8  # below this a fit takes so few epochs that a stale table entry would hold it back


class Steps(ABC):
    kernel: Any
    centre: Array | None = None  # subtracted from the columns as the kernel reads them
    live: Array  # columns with any entries, as far as is known
    working: Array  # those that get a step; the others stay at zero
    relative_step = intercept_step = typical_step = 0.0
    is_implicit = True  # Point-SAGA's loss step rather than SAGA's
    cycle_share = 1.0  # the share of the relative_step that suits a fixed cycle
    inverse: Array  # 1 / step for each working column, or one value for all

    def __init__(self, problem: Problem, total_weight: float) -> None:
        self._problem = problem
        self.huge_rows = huge_rows(problem.data.design, problem.weight)
        self._intercept_curvature = problem.curvature * total_weight

    @abstractmethod
    def _smoothness(self) -> float:
        """Of the mean row, in the scaled working columns."""

    @abstractmethod
    def _write(self, relative_step: float) -> None: ...

    def run(self, rows: Array | None) -> tuple[float, float]:
        """One epoch. Returns the signals of losses.pxd."""
        return self.kernel.epoch(rows)

    def due_rows(self, epoch: int) -> Array | None:
        """The rows that a random order should visit, or None for all."""
        return None

    def suggested_relative_step(self) -> float:
        """Point-SAGA's published step, for the mean row."""
        problem, smoothness = self._problem, self._smoothness()
        convexity = problem.data.n_rows * (problem.l2 + problem.l1)
        return math.sqrt(0.25 + smoothness / max(convexity, 1e-12 * smoothness, 1e-300)) - 0.5

    def wanted_columns(self, slack: float) -> Array:
        """Columns in use, or whose mean gradient is within `slack` of moving them."""
        problem, kernel = self._problem, self.kernel
        if problem.l1 == 0:
            return self.live
        slope = -kernel.mean_gradient if problem.positive else np.abs(kernel.mean_gradient)
        is_wanted = ((slope >= slack * problem.l1 * problem.factor_column) | (kernel.coef != 0)).any(axis=1)
        return self.live & (is_wanted | self._huge_columns)

    @cached_property
    def _huge_columns(self) -> Array:
        """Always in the working set: without them a huge row's step would not be implicit, and its entry would leap."""
        return np.asarray(abs(self._problem.data.design.matrix[self.huge_rows]).sum(axis=0)) > 0

    def apply(self, relative_step: float) -> None:
        self.relative_step = relative_step
        intercept_share = _INTERCEPT_SHARE * self._problem.fit_intercept
        relative_step /= 1 + intercept_share
        self.intercept_step = relative_step * intercept_share / self._intercept_curvature
        self._write(relative_step)


class SharedStep(Steps):
    """One step for all columns and a plain L2 penalty: the lagged kernel, which is about twice as fast."""

    cycle_share = 0.35

    def __init__(self, problem: Problem, smoothness: float, total_weight: float) -> None:
        super().__init__(problem, total_weight)
        self.kernel = LaggedKernel(problem.view, "saga", 0.0)
        self.live = self.working = np.ones(problem.data.n_columns, dtype=bool)
        self._mean_smoothness = smoothness

    def _smoothness(self) -> float:
        return self._mean_smoothness

    def _write(self, relative_step: float) -> None:
        l2 = self._problem.l2
        inverse = max(self._mean_smoothness / relative_step, self._problem.data.n_rows * l2 / _MOST_DECAY, 1e-300) + l2
        self.typical_step, self.inverse = 1 / inverse, np.array([inverse])

    def due_rows(self, epoch: int) -> Array | None:
        if self.relative_step < _RESTING_RELATIVE_STEP or self._problem.loss.longest_wait == 1:
            return None
        rows = due_rows(self._problem.view, self.kernel.table, self._row_sizes, epoch, self._problem.loss.longest_wait)
        return rows if len(rows) else None

    @cached_property
    def _row_sizes(self) -> Array:
        """Capped, or a few huge rows or weights would raise the mean curvature and send all the others to rest."""
        problem = self._problem
        weight = 1.0 if problem.weight is None else problem.weight + 1e-20
        sizes = problem.data.design.squared_norms
        typical = typical_size(sizes * weight)
        return np.minimum(sizes + problem.fit_intercept * _INTERCEPT_SHARE * typical, 10 * typical / weight)

    def run(self, rows: Array | None) -> tuple[float, float]:
        # While rows rest, each step also takes their share of the drift along the mean gradient.
        share = 1.0 if rows is None else min(len(rows) / self._problem.data.n_rows, 1.0)
        l2 = self._problem.l2
        self.kernel.set_steps(
            1 / (share * (self.inverse[0] - l2) + l2), self.intercept_step / share, share, self.is_implicit
        )
        return super().run(rows)


class ColumnSteps(Steps):
    """A column far larger or smaller than the typical entry gets a step in inverse proportion to its curvature.

    The rest share one: unequal steps would excite the directions that only the penalty holds.
    """

    def __init__(self, problem: Problem, statistics: ColumnStatistics) -> None:
        super().__init__(problem, statistics.total_weight)
        self.centre = statistics.centre
        self._l2 = problem.l2 * problem.factor_column[:, 0]
        self.live = self.working = statistics.mean_square > 0
        self._interval = problem.data.n_rows / np.maximum(statistics.count, 1)  # steps between two touches
        own = problem.curvature * statistics.mean_square
        entry = own * self._interval + 1e-300
        counts = statistics.count * self.live
        self._typical = _LARGE * math.exp(np.einsum("i,i", counts, np.log(entry)) / max(counts.sum(), 1))
        self._stiffness = np.maximum(own, np.maximum(np.minimum(self._typical, _SMALL * entry), 10 * self._l2))
        self._shares = own / self._stiffness

    def are_nearly_equal(self) -> bool:
        ratios = self._stiffness[self.live] / self._typical
        return self.centre is None and bool(np.all((ratios > 1 / 16) & (ratios < 2)))

    def with_kernel(self) -> "ColumnSteps":
        centre, factor = self.centre, self._problem.factor
        if centre is not None or factor is not None:  # the kernel takes both or neither
            centre = np.zeros(len(self.live)) if centre is None else centre
            factor = np.ones(len(self.live)) if factor is None else factor
        self.kernel = ScaledKernel(self._problem.view, centre, factor)
        return self

    def _smoothness(self) -> float:
        return self._typical * self._total_share()

    def _write(self, relative_step: float) -> None:
        unit = relative_step / max(self._total_share(), 1e-6)
        self.inverse = self._stiffness / unit + self._interval * self._l2  # takes the L2 term implicitly
        np.divide(self.working, self.inverse, out=self.kernel.step)
        np.multiply(self.kernel.step, self._interval, out=self.kernel.drift)
        self.kernel.set_intercept_step(self.intercept_step)
        self.typical_step = unit / self._typical

    def _total_share(self) -> float:
        return float(np.einsum("i,i", self._shares, self.working))


def make_steps(problem: Problem, method: str) -> Steps:
    is_plain = problem.l2 > 0 and problem.l1 == 0 and problem.factor is None and not problem.positive
    if is_plain and problem.mean_smoothness <= _WELL_CONDITIONED * problem.data.n_rows * problem.l2:
        shared = SharedStep(problem, problem.mean_smoothness, 1.0)
        is_easy = problem.smoothness <= _EXPLICIT * problem.data.n_rows * problem.l2
        has_heavy_rows = problem.weight is not None and problem.weight.max() > 8  # they would upset the intercept
        shared.is_implicit = method == "point-saga" or has_heavy_rows or not is_easy
        return shared
    statistics = problem.data.statistics(problem.fit_intercept)
    steps = ColumnSteps(problem, statistics)
    if is_plain and steps.are_nearly_equal():
        return SharedStep(problem, problem.curvature * float(statistics.mean_square.sum()), statistics.total_weight)
    return steps.with_kernel()
