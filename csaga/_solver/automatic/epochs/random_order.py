"""Epochs in random order, on one shard."""

import math

import numpy as np

from csaga._base.types import Array, cached
from csaga._matrix.quantiles import typical_size
from csaga._model.evaluation import NOISE, Evaluation, evaluate, null_loss
from csaga._native.epochs.between_epochs import activities, due_rows, renew_slacks, travel_from
from csaga._proof.certificate import can_use_gradient
from csaga._proof.gap import Guess
from csaga._solver import settings
from csaga._solver.automatic.epochs.column_steps import ColumnSteps
from csaga._solver.automatic.epochs.descent import Descent
from csaga._solver.automatic.epochs.read_ahead import reads_ahead
from csaga._solver.automatic.epochs.shrinking import longest_wait
from csaga._solver.automatic.epochs.step_sizes import Steps
from csaga._solver.automatic.epochs.team import Share, Team
from csaga._storage.sharded import Executor, Sharded


def adapted(step_factor: float, travel_ratio: float) -> float:
    """The step's next factor.

    Short steps hold the point back and long steps the table. The best step moves both equally far.
    """
    change = min(max(travel_ratio**settings.ADAPTATION_POWER, 1 / settings.MOST_ADAPTATION), settings.MOST_ADAPTATION)
    return min(max(step_factor * change, settings.STEP_FACTORS[0]), settings.STEP_FACTORS[1])


class RandomOrder(Descent):
    """Plain epochs, with the step adapted between them. The table doubles as the certificate's dual point."""

    def __init__(self, start: Evaluation, steps: Steps, step_factor: float, table: Sharded | None) -> None:
        super().__init__(start, steps, step_factor)
        self._shard = self.problem.shard
        self._kernel = steps.new_kernel(self._shard)
        self._table = self.problem.shards.like(self._kernel.table)  # each epoch overwrites it
        self._slacks: Array | None = getattr(self._kernel, "slacks", None)
        self._largest_factor = math.inf
        # At a kink the table never settles, which is no reason for shorter steps.
        self._least_factor = 0.0 if self.problem.loss.is_smooth else 1.0
        self._is_evaluated = True
        # At a kink the objective follows the margins' errors in full, so it may well bounce without any harm.
        self._first_objective = max(start.objective, null_loss(self.problem))
        self._restart(table)

    def _restart(self, table: Sharded | None) -> None:
        best, point = self._best, self._best.sparse_point.at(None)  # a null point is not kept whole
        if table is None:
            self.steps.load(self._kernel, point)
        else:
            gradient = best.gradient if table is best.derivatives else self.problem.mean_gradient(table)
            self.steps.load(self._kernel, point, table.whole, gradient)
        self._last_coef = point[:-1].copy() if self.steps.adapts else None
        if self._slacks is not None:
            self._slacks[:] = 0
        self._has_table, self._lowest_signal, self._age, self.signal = table is not None, math.inf, 0, math.inf

    def point(self) -> Array:
        return self.steps.point_of(self._kernel)

    def table(self) -> tuple[Sharded, Array]:
        return self._table, self.steps.gradient_of(self._kernel)

    def epoch(self, number: int) -> int:
        steps, kernel, penalty = self.steps, self._kernel, self.problem.penalty
        steps.set(self.step_factor * steps.suggested())
        intercept, had_table = kernel.intercept.copy(), self._has_table
        rows = self._shard.order.rows(number, self._due_rows(number))
        assert rows is not None
        self.signal, table_travel = self._run(rows)
        self._has_table, self._is_evaluated, self._age = True, False, self._age + 1
        may_bounce = self.signal < math.inf and not self.problem.loss.is_smooth
        if self.signal <= settings.BLOW_UP * self._lowest_signal or may_bounce:
            self._lowest_signal = min(self._lowest_signal, self.signal + 1e-30)
            self._adapt(intercept, table_travel * had_table)
        else:
            self._lowest_signal = math.inf
            self.measure()
        if penalty.is_nearly_l1:
            self.complementarity = penalty.complementarity(kernel.coef, kernel.mean_gradient)
        return len(rows)

    def _run(self, rows: Array) -> tuple[float, float]:
        return self.steps.run(self._kernel, rows, self.signal, self._reader(rows))

    def _reader(self, rows: Array) -> Share | None:
        """A team of one, if the rows must be read ahead."""
        is_needed = self.steps.can_share and reads_ahead(self.problem)
        return Team(Executor()).reading(self.problem, rows) if is_needed else None

    def _adapt(self, old_intercept: Array, table_travel: float) -> None:
        if self._last_coef is None:
            return
        shift = math.dist(self._kernel.intercept, old_intercept)
        if self.steps.boosts is None:
            travel = travel_from(self._last_coef, self._kernel.coef, self.steps.inverse)
        else:
            self.steps.boosts.follow(move := self._kernel.coef - self._last_coef)
            self._last_coef, travel = self._kernel.coef.copy(), float(np.vdot(move, move * self.steps.inverse))
        travel += shift * shift / (self.steps.intercept_step or 1)
        if 0 < travel < math.inf and table_travel > 0:
            wanted = adapted(self.step_factor, travel / table_travel)
            self.step_factor = min(max(wanted, self._least_factor), self._largest_factor)

    def _due_rows(self, number: int) -> Array | None:
        """The rows that are due, or None for all: see shrinking.py.

        It starts once the table has settled, except for rows of weight 0.
        """
        longest = longest_wait(self.problem, self.steps)
        is_short = self.steps.relative < settings.LEAST_STEP_TO_WAIT and self.problem.loss.is_smooth
        is_short &= self.steps.boosts is None
        if self._age < 1 or (self._slacks is None and (self._age < 2 or is_short)):
            return self._weighted_rows
        is_shared = not isinstance(self.steps, ColumnSteps)
        sizes, step = (self._row_sizes, self.steps.typical_step) if is_shared else (self._kernel.leverages, 1.0)
        own = activities(self._shard.view, self._kernel.table, sizes)
        rows = due_rows(own, number, longest, step, self._slacks, settings.SLACK_SAFETY * self.steps.margin_move)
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
        return sizes + self.problem.penalty.fit_intercept * settings.INTERCEPT_SHARE * typical

    def measure(self) -> tuple[Evaluation, Guess]:
        """Evaluates the point. If the epochs have blown up, they go back to the best point with a shorter step."""
        if not self._is_evaluated:
            now, self._is_evaluated = evaluate(self.problem, self.point()), True
            if self._slacks is not None:
                renew_slacks(self._shard.view, now.margins.whole, self._kernel.table, self._slacks)
            ceiling = 2 * (self._best.objective if self.problem.loss.is_smooth else self._first_objective)
            if now.objective <= self._best.objective * (1 + NOISE):
                self._best = now
            elif not now.objective <= ceiling:
                self._back_off()
        is_useful = self.steps.has_exact_gradient and can_use_gradient(self.problem)
        return self._best, Guess(self._table, self.steps.gradient_of(self._kernel) if is_useful else None)

    def _back_off(self) -> None:
        self.step_factor = self._largest_factor = self.step_factor / settings.STEP_CUT
        if self.steps.boosts is not None:
            self.steps.boosts.forget()
        self._restart(self._best.derivatives)
