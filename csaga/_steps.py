"""The automatic mode's per-column steps and working set.

Columns of similar size share one step: unequal steps would excite the directions that only the penalty holds.
A column far larger or smaller than the typical entry gets a step in inverse proportion to its curvature.
The common factor is the `boldness`: the mean, over rows, of step * curvature * |x|^2. SAGA's usual step is a
boldness of 1/3; Point-SAGA's grows with the square root of the condition number.
"""

import math

import numpy as np

from csaga._problem import Problem
from csaga._scaled import ScaledKernel
from csaga._types import Array

_LARGE = 8.0  # a column whose mean square passes this many typical squared entries is scaled down
_SMALL = 30.0  # one whose squared entries are this many times below that is scaled up
_INTERCEPT_SHARE = 0.25  # of the columns' boldness; large, since it stands in for centring sparse columns


class Steps:
    def __init__(self, problem: Problem, kernel: ScaledKernel) -> None:
        self._problem, self._kernel = problem, kernel
        statistics = problem.data.statistics(problem.fit_intercept)
        self._factor = 1.0 if problem.factor is None else problem.factor
        self.live = self.working = statistics.mean_square > 0
        self.boldness = self.intercept_step = self.typical_step = 0.0
        self._interval = problem.data.n_rows / np.maximum(statistics.count, 1)  # steps between two touches
        self._intercept_curvature = problem.curvature * statistics.total_weight
        own = problem.curvature * statistics.mean_square
        entry = own * self._interval + 1e-300
        counts = statistics.count * self.live
        self._typical = _LARGE * math.exp(np.einsum("i,i", counts, np.log(entry)) / max(counts.sum(), 1))
        shared = np.maximum(np.minimum(self._typical, _SMALL * entry), 10 * problem.l2 * self._factor)
        self.stiffness = np.maximum(own, shared)
        self._shares = own / self.stiffness

    def suggested_boldness(self) -> float:
        """Point-SAGA's published step, for the mean row of the scaled columns."""
        problem = self._problem
        smoothness = self._typical * self._total_share()
        convexity = problem.data.n_rows * (problem.l2 + problem.l1)
        return math.sqrt(0.25 + smoothness / max(convexity, 1e-12 * smoothness, 1e-300)) - 0.5

    def wanted_columns(self, slack: float) -> Array:
        """Columns in use, or whose mean gradient is within `slack` of moving them."""
        problem, kernel = self._problem, self._kernel
        if problem.l1 == 0:
            return self.live
        pull = -kernel.mean_gradient if problem.positive else np.abs(kernel.mean_gradient)
        threshold = slack * problem.l1 * np.reshape(self._factor, (-1, 1))
        return self.live & ((pull >= threshold) | (kernel.coef != 0)).any(axis=1)

    def apply(self, boldness: float) -> None:
        """Write the steps into the kernel. Columns outside the working set get none, and stay at zero."""
        problem, kernel = self._problem, self._kernel
        self.boldness = boldness
        intercept_share = _INTERCEPT_SHARE * problem.fit_intercept
        boldness /= 1 + intercept_share
        unit = boldness / max(self._total_share(), 1e-6)
        step = self.working * unit / self.stiffness
        step /= 1 + step * self._interval * (problem.l2 * self._factor)  # takes the L2 term implicitly
        kernel.step[:] = step
        self.inverse = self.working / (step + 1e-300)
        np.multiply(step, self._interval, out=kernel.drift)
        self.intercept_step = boldness * intercept_share / self._intercept_curvature
        self.typical_step = unit / self._typical

    def _total_share(self) -> float:
        return float(np.einsum("i,i", self._shares, self.working))
