"""The automatic mode's steps: what the three kinds have in common.

Their common factor is the *relative step*: the mean over the rows of step * curvature * |x|^2. SAGA's usual step has
1/3; Point-SAGA's grows with the square root of the condition number (Defazio 2016, theorem 5).
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._model.problem import Problem, Shard
from csaga._solver import settings
from csaga._solver.automatic.epochs.boosts import Boosts


class Steps(ABC):
    """The step sizes of a kernel. It holds nothing with an entry for each row, so it can travel to the shards.

    A kernel works on centred columns, so its intercept and mean gradient are converted on the way in and out.
    """

    name: str  # of its method, for the trace
    centre: Array | None = None
    boosts: Boosts | None = None
    relative = intercept_step = typical_step = 0.0
    may_skip_rows = False  # whether a round may leave some out
    has_exact_gradient = True  # whether the kernel's running mean gradient is good enough for a proof
    can_share = False  # whether threads may share an epoch
    adapts = True  # whether the step should follow the travels
    margin_move = math.inf  # a typical one between two visits, in the last epoch
    inverse: Array  # 1 / step in the last epoch, for each weight or column, or one value for all
    smoothness: float  # of the mean row, in the scaled columns

    def __init__(self, problem: Problem) -> None:
        self._penalty, self.n_rows, self._curvature = problem.penalty, problem.data.n_rows, problem.curvature
        self.intercept_share = settings.INTERCEPT_SHARE

    @abstractmethod
    def new_kernel(self, shard: Shard) -> Any: ...

    @abstractmethod
    def set(self, relative: float) -> None: ...

    @abstractmethod
    def run(
        self, kernel: Any, rows: Array | None, staleness: float = math.inf, team: Any = None
    ) -> tuple[float, float]:
        """Runs one epoch. Returns the Signals of losses.pxd, the first of which is the next epoch's `staleness`.

        A `team` of threads may share it, if `can_share`: see lock_free.py.
        """

    def suggested(self) -> float:
        """Point-SAGA's published relative step, for the mean row."""
        convexity = self.n_rows * self._penalty.alpha
        published = math.sqrt(0.25 + self.smoothness / max(convexity, 1e-12 * self.smoothness, 1e-300)) - 0.5
        least = settings.FIRST_L1_STEP if self._penalty.is_nearly_l1 else settings.FIRST_STEPS[0]
        return min(max(published, least), settings.FIRST_STEPS[1])

    def _share_with_intercept(self, relative: float) -> float:
        """Gives the intercept its share of the step, and returns what is left for the columns."""
        self.relative = relative
        intercept_share = self.intercept_share * self._penalty.fit_intercept
        relative /= 1 + intercept_share
        self.intercept_step = relative * intercept_share / self._curvature
        return relative

    def load(self, kernel: Any, point: Array, table: Array | None = None, gradient: Array | None = None) -> None:
        kernel.coef[:] = point[:-1]
        kernel.intercept[:] = point[-1] + (0 if self.centre is None else self.centre @ point[:-1])
        if table is not None and gradient is not None:
            kernel.table[:], kernel.mean_gradient[:] = table, gradient[:-1]
            kernel.intercept_gradient[:] = gradient[-1]
            if self.centre is not None:
                kernel.mean_gradient[:] -= np.outer(self.centre, gradient[-1])

    def point_of(self, kernel: Any) -> Array:
        point = np.concatenate([kernel.coef, kernel.intercept[None]])
        if self.centre is not None:
            point[-1] -= self.centre @ point[:-1]
        return point

    def gradient_of(self, kernel: Any) -> Array:
        """The table's mean gradient, as the kernel has summed it."""
        gradient = np.concatenate([kernel.mean_gradient, kernel.intercept_gradient[None]])
        if self.centre is not None:
            gradient[:-1] += np.outer(self.centre, gradient[-1])
        return gradient


def n_drifts(problem: Problem) -> int:
    per_column = problem.data.n_entries // (problem.data.n_shards * problem.shape[0])
    return min(max(per_column // settings.ENTRIES_FOR_A_DRIFT, 1), settings.MOST_DRIFTS)
