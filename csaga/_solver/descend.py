"""step_size="auto" for SAGA and Point-SAGA: one runner for random orders, one for fixed cycles."""

import math

import numpy as np

from csaga._base.types import Array
from csaga._native.between_epochs import travel_from
from csaga._problem.certificate import Evaluation
from csaga._problem.problem import Problem
from csaga._solver.anderson import Anderson
from csaga._solver.result import State
from csaga._solver.runner import Runner
from csaga._solver.steps import make_steps

_NOISE = 1e-13  # a relative rise of the objective that rounding can explain
_FIRST_RELATIVE_STEP = (0.3, 4.0)  # the penalty alone is a poor guide outside this range
_CLOSING_VISITS = 16
_ANDERSON_MEMORY = 8
_BACKTRACKS = (0.3, 0.05)


class _Automatic(Runner):
    """The kernel works on centred columns, so its intercept and mean gradient are converted on the way in and out."""

    def __init__(self, problem: Problem, method: str, start: State) -> None:
        self.problem, self._steps = problem, make_steps(problem, method)
        self.method = method if method != "auto" else "point-saga" if self._steps.is_implicit else "saga"
        self._kernel, self._centre = self._steps.kernel, self._steps.centre
        self._huge = self._steps.huge_rows
        self._step_factor = 1.0  # what experience has done to the suggested relative_step
        self._move_to(start.coef, start.intercept)

    @property
    def step_size(self) -> float:  # type: ignore[override]
        return self._steps.typical_step

    def point(self) -> tuple[Array, Array]:
        kernel = self._kernel
        return kernel.coef, kernel.intercept - self._offset(kernel.coef)

    def _offset(self, coef: Array) -> Array | float:
        return 0.0 if self._centre is None else np.einsum("j,jk->k", self._centre, coef)

    def _move_to(self, coef: Array, intercept: Array) -> None:
        self._kernel.intercept[:] = intercept + self._offset(coef)
        np.multiply(coef, self._steps.live[:, None], out=self._kernel.coef)

    def _fill_table(self, table: Array, mean_gradient: Array) -> None:
        kernel = self._kernel
        kernel.table[:], kernel.mean_gradient[:] = table, mean_gradient
        if self.problem.fit_intercept:
            kernel.intercept_gradient[:] = table.mean(axis=0)
        if self._centre is not None:
            kernel.mean_gradient[:] -= np.outer(self._centre, kernel.intercept_gradient)

    def _run_kernel(self, rows: Array | None) -> None:
        self.signal, self._table_travel = self._steps.run(rows)

    def _closed_by_huge_rows(self, rows: Array | None) -> Array | None:
        """Any move of the point swings a huge row's loss, so such rows are visited again at the end of an epoch.

        They are visited several times, since L1's threshold can swallow most of one step.
        """
        n_rows = self.problem.data.n_rows
        if len(self._huge) == 0:
            return rows
        closing = np.tile(self._huge[::-1], min(_CLOSING_VISITS, 1 + n_rows // (2 * len(self._huge))))
        return np.concatenate([np.arange(n_rows) if rows is None else rows, closing])

    def _offer_table(self, evaluation: Evaluation) -> None:
        evaluation.offer(self._kernel.table, self._kernel.mean_gradient if self._centre is None else None)

    def _relative_step(self) -> float:
        low, high = _FIRST_RELATIVE_STEP
        return self._step_factor * min(max(self._steps.suggested_relative_step(), low), high)

    def state(self) -> State:
        best = self.evaluate()
        return State(best.coef, best.intercept)


class RandomOrder(_Automatic):
    """Plain epochs, with the step adapted between them. The table doubles as the certificate's dual point."""

    def __init__(self, problem: Problem, method: str, start: State, is_cold: bool) -> None:
        super().__init__(problem, method, start)
        self._start = start
        self._is_evaluated = self._has_table = not is_cold
        self._lowest_signal = math.inf
        self._epochs_since_restart = 0
        self._last_coef = np.array(self._kernel.coef, order="C")
        self._restart_objective = 0.0
        self._best = None if is_cold else Evaluation(problem, start.coef, start.intercept, with_gradient=True)
        if self._best is not None:
            self._restart_at(self._best)

    def _restart_at(self, point: Evaluation) -> None:
        self._move_to(point.coef, point.intercept)
        self._fill_table(point.derivatives, point.gradient)
        self._last_coef[:] = self._kernel.coef
        self._restart_objective, self._epochs_since_restart = point.objective, 0

    def rows(self, epoch: int) -> Array | None:
        self._epochs_since_restart += 1
        due = self._steps.due_rows(epoch) if self._epochs_since_restart > 2 else None
        return self._closed_by_huge_rows(self.problem.data.order.rows(epoch, due))

    def epoch(self, rows: Array | None) -> None:
        steps = self._steps
        has_working_set = self._has_table and self.problem.l1 > 0
        if has_working_set:
            steps.working = steps.wanted_columns(0.9)
        relative_step = self._relative_step()
        if has_working_set or not relative_step / 1.1 < steps.relative_step < relative_step * 1.1:
            steps.apply(relative_step)
        intercept, had_table = self._kernel.intercept.copy(), self._has_table
        self._run_kernel(rows)
        travel = travel_from(self._last_coef, self._kernel.coef, steps.inverse)
        shift = math.dist(self._kernel.intercept, intercept)
        travel += shift * shift / (steps.intercept_step or 1)
        self._has_table, self._is_evaluated = True, False
        if not self.signal < 100 * self._lowest_signal + 1e-30:
            self._lowest_signal = math.inf
            self.evaluate()
            return
        if had_table:
            self._adapt(travel)
        self._lowest_signal = min(self._lowest_signal, self.signal)

    def _adapt(self, travel: float) -> None:
        """Short steps hold the point back and long steps the table. The best step moves both equally far."""
        if 0 < travel < math.inf and self._table_travel > 0:
            # The ratio swings with about the fifth power of the step, and lags it by some epochs.
            change = min(max((travel / self._table_travel) ** 0.08, 1 / 1.3), 1.3)
            self._step_factor = min(max(self._step_factor * change, 1e-3 / 4**self.setbacks), 100 / 2**self.setbacks)

    def evaluate(self) -> Evaluation:
        if self._is_evaluated and self._best is not None:
            return self._best
        self._is_evaluated = True
        with np.errstate(over="ignore", invalid="ignore"):
            now = Evaluation(self.problem, *self.point())
        if self._has_table:
            self._offer_table(now)
        lowest = self.problem.null_model[1] if self._best is None else self._best.objective
        if now.objective <= lowest * (1 + _NOISE):
            self._best = now
            if self._restart_objective > 1e4 * max(now.objective, self.problem.null_model[1]):
                self._restart_at(now)  # the running mean gradient still holds the rounding errors of a far start
            return now
        if self._best is None:
            self._best = Evaluation(self.problem, self._start.coef, self._start.intercept)
        if now.objective <= max(2 * lowest, self.problem.null_model[1]):
            self._offer_table(self._best)
        else:
            self.setbacks = min(self.setbacks + 1, 20)
            self._step_factor /= 4
            self._restart_at(self._best)
        return self._best


class FixedCycle(_Automatic):
    """Refills the table before each epoch, which makes the epoch a fixed map of the point, and extrapolates it.

    A new point is taken only if the objective does not rise.
    """

    def __init__(self, problem: Problem, method: str, start: State) -> None:
        super().__init__(problem, method, start)
        self._current = Evaluation(problem, start.coef, start.intercept, with_gradient=True)
        self._anderson: Anderson | None = None
        self._columns = np.empty(0, np.intp)
        self._retunes = self._age = self._failures = 0
        self._cycle = self._closed_by_huge_rows(problem.data.order.cycle)
        self._huge_block = problem.data.design.matrix[self._huge].T if len(self._huge) else None

    def rows(self, epoch: int) -> Array | None:
        return self._cycle

    def point(self) -> tuple[Array, Array]:
        return self._current.coef, self._current.intercept

    def evaluate(self) -> Evaluation:
        return self._current

    def epoch(self, rows: Array | None) -> None:
        current = self._current
        self._move_to(current.coef, current.intercept)
        self._refill(current.derivatives, current.gradient)
        anderson = self._retune()
        before = self._working_point()
        self._run_kernel(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            image = self._working_point()
            guess = anderson.extrapolate(before, image)
            if guess is not None and (self.problem.l1 > 0 or self.problem.positive):
                size = len(guess) - self.problem.n_outputs
                guess[:size] *= guess[:size] * image[:size] > 0  # keep the epoch's zeros and signs
            if (guess is not None and self._accepts(guess)) or self._accepts(image):
                self._failures = max(self._failures - 1, 0)
            elif any(self._accepts(before + share * (image - before)) for share in _BACKTRACKS):
                self._failures += 2
            else:
                self._failures += 6
        self._offer_table(self._current)
        if self._failures >= 6:
            self.setbacks += 1
            self._step_factor = max(self._step_factor / 2, 1e-12)
            self._anderson, self._failures = None, 0
        elif self._step_factor < 1 and self._failures == 0 and self._age >= 15:
            self._step_factor *= 2  # what called for short steps far from the optimum may be gone
            self._anderson = None

    def _refill(self, table: Array, gradient: Array) -> None:
        """Huge rows keep their entries: their derivatives swing too wildly with the point."""
        if self._huge_block is not None:
            changes = self._kernel.table[self._huge] - table[self._huge]
            if np.isfinite(changes).all():
                table, gradient = table.copy(), gradient + self._huge_block @ changes / len(table)
                table[self._huge] += changes
        self._fill_table(table, gradient)

    def _accepts(self, working_point: Array) -> bool:
        block = working_point.reshape(-1, self.problem.n_outputs)
        self._kernel.coef[self._columns], self._kernel.intercept[:] = block[:-1], block[-1]
        trial = Evaluation(self.problem, *super().point(), with_gradient=True)
        is_no_worse = trial.objective <= self._current.objective * (1 + _NOISE)
        if is_no_worse:
            self._current = trial
        return is_no_worse

    def _working_point(self) -> Array:
        return np.append(self._kernel.coef[self._columns], self._kernel.intercept)

    def _retune(self) -> Anderson:
        """New steps make a new map, which costs the extrapolation its memory. So they change ever more rarely."""
        steps = self._steps
        self._age += 1
        if self.problem.l1 > 0 and self._age >= min(self._retunes, 20):
            is_outgrown = (steps.wanted_columns(1.0) & ~steps.working).any()
            if is_outgrown or 2 * steps.wanted_columns(0.8).sum() < len(self._columns):
                self._anderson = None
        if self._anderson is None:
            steps.working = steps.wanted_columns(0.8)
            steps.apply(steps.cycle_share * self._relative_step())
            self._columns = np.flatnonzero(steps.working)
            inverse = np.broadcast_to(steps.inverse, steps.working.shape)[self._columns]
            metric = np.sqrt(np.append(inverse, 1 / (steps.intercept_step or 1.0)))
            self._anderson = Anderson(_ANDERSON_MEMORY, metric.repeat(self.problem.n_outputs))
            self._retunes, self._age = self._retunes + 1, 0
        return self._anderson
