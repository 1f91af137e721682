"""The automatic mode's per-column steps and working set.

Column j's step is proportional to 1 / (its curvature + the penalty's), which makes it blind to the column's scale.
The common factor is set through `boldness`: the mean, over rows, of step * curvature * |x|^2. SAGA's usual step is
a boldness of 1/3; Point-SAGA's grows with the square root of the condition number.
"""

import math
import os

import numpy as np

from csaga._problem import Problem
from csaga._scaled import ScaledKernel
from csaga._types import Array

T = {k: float(v) for k, v in (p.split("=") for p in os.environ.get("TUNE", "").split(",") if p)}


class Steps:
    def __init__(self, problem: Problem, kernel: ScaledKernel) -> None:
        self._problem, self._kernel = problem, kernel
        statistics = problem.data.statistics(problem.fit_intercept)
        self._mean_square = statistics.mean_square
        self._total_weight = statistics.total_weight
        self._interval = problem.data.n_rows / np.maximum(statistics.count, 1)  # steps between two touches
        self._factor = 1.0 if problem.factor is None else problem.factor
        self.live = statistics.mean_square > 0
        self.working = self.live
        self.curvature = problem.curvature
        self.boldness = self.intercept_step = self.typical_step = 0.0

    def suggested_boldness(self, curvature: float) -> float:
        """Point-SAGA's published step, with the mean curvature of the rows in place of the worst."""
        problem = self._problem
        # No column counts for much more than a typical one: its step is scaled down to match.
        squares = self._mean_square[self.working]
        trace = curvature * float(squares.sum())
        ratio = trace / max(problem.data.n_rows * (problem.l2 + T.get("l1mu", 1) * problem.l1), 1e-300 * trace, 1e-300)
        return math.sqrt(0.25 + ratio) - 0.5

    def wanted_columns(self, slack: float) -> Array:
        """Columns in use, or whose mean gradient is within `slack` of moving them."""
        problem, kernel = self._problem, self._kernel
        if problem.l1 == 0:
            return self.live
        pull = -kernel.mean_gradient if problem.positive else np.abs(kernel.mean_gradient)
        return self.live & ((pull.max(axis=1) >= slack * problem.l1 * self._factor) | kernel.coef.any(axis=1))

    def apply(self, boldness: float, curvature: float) -> None:
        problem, kernel = self._problem, self._kernel
        self.boldness, self.curvature = boldness, curvature
        columns = slice(None) if self.working.all() else np.flatnonzero(self.working)
        own = curvature * self._mean_square[columns]
        interval = self._interval[columns]
        l2 = problem.l2 * (1.0 if problem.factor is None else problem.factor[columns])
        stiffness = own + T.get("tau", 10) * l2
        shares = own / stiffness
        share = boldness / max(float(shares.sum()) + problem.fit_intercept, 1.0)
        # The second term keeps a rare column from taking the whole of its rows' steps.
        step = 1 / (stiffness / share + own * interval / (T.get("cap", 0.5) * boldness))
        drift = step * interval
        implicit_l2 = 1 / (1 + drift * l2)
        kernel.step[:] = kernel.drift[:] = 0
        kernel.step[columns] = step * (implicit_l2 if T.get("imp", 1) else 1)
        kernel.drift[columns] = drift * implicit_l2
        self.intercept_step = share / (curvature * self._total_weight) * problem.fit_intercept
        self.typical_step = float(np.einsum("i,i", step, own) / own.sum()) if own.size else share / curvature
