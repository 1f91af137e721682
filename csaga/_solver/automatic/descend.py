"""The second stage: SAGA epochs, in the user's order. This file has the random orders; rounds.py has the rest."""

import math
from abc import ABC, abstractmethod

import numpy as np

from csaga._base.types import Array, cached
from csaga._native.between_epochs import activities, due_rows, travel_from
from csaga._problem.columns import typical_size
from csaga._problem.evaluation import Evaluation, evaluate
from csaga._problem.spread import Spread
from csaga._solver.automatic.steps import INTERCEPT_SHARE, SharedStep, Steps

NOISE = 1e-13  # a relative rise of the objective that rounding can explain
_BLOW_UP = 100.0  # a signal this many times its lowest calls for a look at the objective
_CUT = 4.0  # divides the step if the objective has then doubled
# The ratio of the two travels swings with about the fifth power of the step, and lags it by some epochs.
_ADAPTATION_POWER, _MOST_ADAPTATION = 0.08, 1.3
_STEP_FACTORS = (1e-3, 100.0)  # how far adaptation may take the step from the suggested one
RESTING_STEP = 0.8  # below this relative step a fit is so short that a stale table entry would hold it back


def adapted(step_factor: float, travel_ratio: float) -> float:
    """Short steps hold the point back and long steps the table. The best step moves both equally far."""
    change = min(max(travel_ratio**_ADAPTATION_POWER, 1 / _MOST_ADAPTATION), _MOST_ADAPTATION)
    return min(max(step_factor * change, _STEP_FACTORS[0]), _STEP_FACTORS[1])


class Descent(ABC):
    """Never answers with a point that is worse than its start."""

    signal = math.inf  # costs no pass, and falls roughly in proportion to the suboptimality

    def __init__(self, start: Evaluation, steps: Steps, step_factor: float) -> None:
        self.problem, self.steps, self._best = start.problem, steps, start
        self.step_factor = step_factor  # what experience has done to the suggested step

    @abstractmethod
    def epoch(self, number: int) -> None: ...

    @abstractmethod
    def point(self) -> Array: ...

    @abstractmethod
    def evaluate(self) -> Evaluation: ...

    def table(self) -> Spread | None:
        return None


class RandomOrder(Descent):
    """Plain epochs, with the step adapted between them. The table doubles as the certificate's dual point."""

    def __init__(self, start: Evaluation, steps: Steps, step_factor: float, is_cold: bool) -> None:
        super().__init__(start, steps, step_factor)
        self._shard = self.problem.shard
        self._kernel = steps.new_kernel(self._shard)
        self._largest_factor = math.inf
        self._is_evaluated = True
        self._restart(fills_table=not is_cold)

    def _restart(self, fills_table: bool) -> None:
        best = self._best
        self.steps.load(self._kernel, best.point, *((best.derivatives.parts[0], best.gradient) if fills_table else ()))
        self._last_coef = best.point[:-1].copy()
        self._has_table, self._lowest_signal, self._age = fills_table, math.inf, 0

    def point(self) -> Array:
        return self.steps.point_of(self._kernel)

    def table(self) -> Spread | None:
        return Spread(self.problem.shards.home, [self._kernel.table.copy()]) if self._has_table else None

    def epoch(self, number: int) -> None:
        steps, kernel = self.steps, self._kernel
        steps.set(self.step_factor * steps.suggested())
        intercept, had_table = kernel.intercept.copy(), self._has_table
        self.signal, table_travel = steps.run(kernel, self._shard.order.rows(number, self._due_rows(number)))
        self._has_table, self._is_evaluated, self._age = True, False, self._age + 1
        if not self.signal <= _BLOW_UP * self._lowest_signal:
            self._lowest_signal = math.inf
            self.evaluate()
            return
        self._lowest_signal = min(self._lowest_signal, self.signal + 1e-30)
        travel = travel_from(self._last_coef, kernel.coef, steps.inverse)
        shift = math.dist(kernel.intercept, intercept)
        travel += shift * shift / (steps.intercept_step or 1)
        if had_table and 0 < travel < math.inf and table_travel > 0:
            self.step_factor = min(adapted(self.step_factor, travel / table_travel), self._largest_factor)

    def _due_rows(self, number: int) -> Array | None:
        """Rows where the loss is flat rest, once the table has settled. Rows of weight 0 always do."""
        longest = self.problem.loss.longest_wait
        if not isinstance(self.steps, SharedStep):
            return None
        if self._age < 2 or longest == 1 or (self.steps.relative < RESTING_STEP and self.problem.loss.is_smooth):
            return self._weighted_rows
        rows = due_rows(activities(self._shard.view, self._kernel.table, self._row_sizes), number, longest)
        return rows if len(rows) else None

    @cached
    def _weighted_rows(self) -> Array | None:
        weight = self._shard.weight
        return None if weight is None or weight.all() else np.flatnonzero(weight)

    @cached
    def _row_sizes(self) -> Array:
        weight = 1.0 if self._shard.weight is None else self._shard.weight
        sizes = self._shard.design.squared_norms
        typical = typical_size(sizes * weight if self._weighted_rows is None else (sizes * weight)[self._weighted_rows])
        return sizes + self.problem.penalty.fit_intercept * INTERCEPT_SHARE * typical

    def evaluate(self) -> Evaluation:
        if self._is_evaluated:
            return self._best
        self._is_evaluated = True
        now = evaluate(self.problem, self.point())
        if now.objective <= self._best.objective * (1 + NOISE):
            self._best = now
        elif not now.objective <= 2 * self._best.objective:
            self.step_factor = self._largest_factor = self.step_factor / _CUT
            self._restart(fills_table=True)
        table = Spread(self.problem.shards.home, [self._kernel.table.copy()])
        self._best.offer(table, self.steps.gradient_of(self._kernel))
        return self._best
