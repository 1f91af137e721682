"""Methods that run a textbook recurrence with one step size."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from csaga._base.checks import DivergenceError
from csaga._base.types import Array
from csaga._kernels import LaggedKernel
from csaga._native import passes
from csaga._native.finito import FinitoKernel
from csaga._problem.certificate import Evaluation
from csaga._problem.problem import Problem
from csaga._solver.result import State
from csaga._solver.runner import BestSoFar, Runner

_BLOW_UP = 1e6  # times the starting objective


class Textbook(Runner):
    """Raises when the iterates blow up."""

    def __init__(self, problem: Problem, method: str, step_size: float, start: State | None) -> None:
        self.problem, self.method, self.step_size = problem, method, step_size
        self._start = start
        if method != "point-saga" and method != "finito" and step_size * problem.largest_l2 > 2:
            raise self._diverged("step_size * alpha * (1 - l1_ratio) is above 2")

    @abstractmethod
    def advance(self, rows: Array | None) -> float:
        """Run an epoch, and return the signal."""

    def epoch(self, rows: Array | None) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            self.signal = self.advance(rows)
        if not math.isfinite(self.signal):
            raise self._diverged("the coefficients overflowed")

    def evaluate(self) -> Evaluation:
        evaluation = super().evaluate()
        self.refuse_growth(evaluation, _BLOW_UP)
        return evaluation

    def refuse_growth(self, evaluation: Evaluation, factor: float) -> None:
        problem = self.problem
        if not evaluation.objective <= factor * problem.null_model[1]:
            zero = State(np.zeros_like(evaluation.coef), np.zeros(problem.n_outputs))
            first = max(Evaluation(problem, s.coef, s.intercept).objective for s in (zero, self._start or zero))
            if not evaluation.objective <= factor * first:
                raise self._diverged(f"the objective grew from {first:.3g} to {evaluation.objective:.3g}")

    def _diverged(self, symptom: str) -> DivergenceError:
        return DivergenceError(
            f"The fit diverged with step_size={self.step_size:g}: {symptom}. Use a smaller step_size, or 'auto'."
        )


class Lagged(Textbook):
    """SAGA, SAG and Point-SAGA."""

    def __init__(self, problem: Problem, method: str, step_size: float, start: State | None) -> None:
        super().__init__(problem, method, step_size, start)
        self._kernel = kernel = LaggedKernel(problem.view, method, step_size)
        if start is not None:
            kernel.coef[:], kernel.intercept[:] = start.coef, start.intercept
            if start.table is not None:
                kernel.table[:], kernel.mean_gradient[:] = start.table, start.mean_gradient
                kernel.intercept_gradient[:] = start.table.mean(axis=0) * problem.fit_intercept

    def advance(self, rows: Array | None) -> float:
        return self._kernel.epoch(rows)[0]

    def point(self) -> tuple[Array, Array]:
        return self._kernel.coef, self._kernel.intercept

    def state(self) -> State:
        kernel = self._kernel
        return State(kernel.coef.copy(), kernel.intercept.copy(), kernel.table.copy(), kernel.mean_gradient.copy())


class Finito(Textbook):
    """Finito, which is DIAG on a fixed cycle."""

    def __init__(self, problem: Problem, step_size: float, start: State | None) -> None:
        super().__init__(problem, "finito", step_size, start)
        self._kernel = kernel = FinitoKernel(problem.view, step_size)
        self._settings = (step_size, problem.l1, problem.l2, problem.positive, problem.factor_column.tobytes())
        if start is None:
            return
        if start.table is not None and start.extra is not None and start.extra[0] == self._settings:
            kernel.table[:], kernel.points[:], kernel.mean[:] = start.table, start.extra[1], start.extra[2]
        else:
            kernel.mean[:-1] = start.coef + step_size * problem.l1 * problem.factor_column * np.sign(start.coef)
            kernel.mean[-1] = start.intercept
            kernel.points[:] = kernel.mean[: kernel.points.shape[1]]

    def advance(self, rows: Array | None) -> float:
        before = self._kernel.mean.copy()
        self._kernel.epoch(rows)
        return float(np.sum((self._kernel.mean - before) ** 2))

    def point(self) -> tuple[Array, Array]:
        return self.problem.shrink(self._kernel.mean[:-1], self.step_size), self._kernel.mean[-1]

    def state(self) -> State:
        kernel = self._kernel
        mean_gradient = passes.mean_gradient(self.problem.view, kernel.table)
        return State(*self.point(), kernel.table, mean_gradient, extra=(self._settings, kernel.points, kernel.mean))


class FullGradient(Textbook):
    """One proximal gradient step an epoch."""

    def __init__(self, problem: Problem, step_size: float, start: State | None) -> None:
        super().__init__(problem, "gd", step_size, start)
        self._coef = np.zeros((problem.data.n_columns, problem.n_outputs)) if start is None else start.coef.copy()
        self._intercept = np.zeros(problem.n_outputs) if start is None else start.intercept

    def advance(self, rows: Array | None) -> float:
        problem, step, before = self.problem, self.step_size, self._coef
        _, derivatives, gradient = passes.objective(problem.view, self._coef, self._intercept, True)
        gradient += problem.l2 * problem.factor_column * self._coef
        self._coef = problem.shrink(self._coef - step * gradient, step)
        self._intercept = self._intercept - step * problem.fit_intercept * derivatives.mean(axis=0)
        return float(np.sum((self._coef - before) ** 2))

    def point(self) -> tuple[Array, Array]:
        return self._coef, self._intercept

    def state(self) -> State:
        return State(*self.point())


class Backtracking(BestSoFar):
    """step_size="auto" for a textbook method: whenever it falls behind its best point, go back and halve the step."""

    def __init__(self, build: Callable[[float, State | None], Textbook], step_size: float, start: State) -> None:
        self._build = build
        self._inner = build(step_size, start)
        self.problem, self.method, self.step_size = self._inner.problem, self._inner.method, step_size
        self._best = self._inner.evaluate()
        self._epochs_behind = 0

    def epoch(self, rows: Array | None) -> None:
        try:
            self._inner.epoch(rows)
            now = self._inner.evaluate()
            self.signal = self._inner.signal
            if now.objective <= self._best.objective * (1 + 1e-14):
                self._best, self._epochs_behind = now, 0
            else:
                self._epochs_behind += 1
            if self._epochs_behind < 8:  # these methods are not monotone even when they converge
                return
        except DivergenceError:
            self.signal = math.inf
        self.step_size /= 2
        self.setbacks += 1
        self._epochs_behind = 0
        best = self._best
        del self._inner  # two dense tables may not fit
        self._inner = self._build(self.step_size, State(best.coef, best.intercept, best.derivatives, best.gradient))
