"""Methods that run a textbook recurrence with one step size."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from csaga._base.checks import DivergenceError
from csaga._base.types import Array
from csaga._kernels import LaggedKernel
from csaga._model.evaluation import Evaluation, evaluate, null_loss
from csaga._model.problem import Problem
from csaga._native.core.views import ProblemView
from csaga._native.proof import passes
from csaga._native.textbook.finito import FinitoKernel
from csaga._proof.gap import Guess
from csaga._solver.result import Start, State, fingerprint
from csaga._solver.runner import BestSoFar, Runner

_BLOW_UP = 1e6  # times the starting objective
_MOST_EPOCHS_BEHIND = 8  # these methods are not monotone even when they converge


class Textbook(Runner):
    """A textbook method, which raises when the iterates blow up."""

    def __init__(self, problem: Problem, method: str, step_size: float, start: Start | None, tol: float) -> None:
        super().__init__(problem, tol)
        self.method, self.step_size = method, step_size
        self._first_point = problem.penalty.nearest(np.zeros(problem.shape)) if start is None else start.point
        if method != "point-saga" and method != "finito" and step_size * problem.penalty.largest_l2 > 2:
            raise self._diverged("step_size * alpha * (1 - l1_ratio) is above 2")

    @abstractmethod
    def epoch(self, rows: Array | None) -> float:
        """Runs one epoch, and returns the signal."""

    def advance(self, number: int) -> None:
        self.signal = self.epoch(self.problem.shard.order.rows(number))
        if not math.isfinite(self.signal):
            raise self._diverged("the coefficients overflowed")

    def evaluate(self) -> Evaluation:
        evaluation = super().evaluate()
        self.refuse_growth(evaluation, _BLOW_UP)
        return evaluation

    def refuse_growth(self, evaluation: Evaluation, factor: float) -> None:
        problem = self.problem
        if not evaluation.objective <= factor * null_loss(problem):
            first = max(evaluate(problem, point).objective for point in (np.zeros(problem.shape), self._first_point))
            if not evaluation.objective <= factor * first:
                raise self._diverged(f"the objective grew from {first:.3g} to {evaluation.objective:.3g}")

    def _diverged(self, symptom: str) -> DivergenceError:
        return DivergenceError(
            f"The fit diverged with step_size={self.step_size:g}: {symptom}. Use a smaller step_size, or 'auto'."
        )


class Lagged(Textbook):
    """SAGA, SAG and Point-SAGA."""

    def __init__(self, problem: Problem, method: str, step_size: float, start: Start | None, tol: float) -> None:
        super().__init__(problem, method, step_size, start, tol)
        self._kernel = kernel = LaggedKernel(ProblemView(problem.shard, problem.penalty), method, step_size)
        kernel.coef[:], kernel.intercept[:] = self._first_point[:-1], self._first_point[-1]
        if start is not None and start.state.table is not None:
            kernel.table[:], kernel.mean_gradient[:] = start.state.table, start.state.mean_gradient
            kernel.intercept_gradient[:] = start.state.table.mean(axis=0) * problem.penalty.fit_intercept

    def epoch(self, rows: Array | None) -> float:
        return self._kernel.epoch(rows)[0]

    def point(self) -> Array:
        return np.concatenate([self._kernel.coef, self._kernel.intercept[None]])

    def guess(self) -> Guess | None:
        """The table, if the loss has a kink. At a kink, only the table knows which slope is the right one."""
        is_smooth = self.problem.loss.is_smooth
        return None if is_smooth else Guess(self.problem.shards.like(self._kernel.table.copy()))

    def state(self) -> State:
        return State(
            self._kernel.table.copy(), self._kernel.mean_gradient.copy(), self.epochs, fingerprint(self.problem)
        )


class Finito(Textbook):
    """Finito, which is DIAG on a fixed cycle."""

    def __init__(self, problem: Problem, step_size: float, start: Start | None, tol: float) -> None:
        super().__init__(problem, "finito", step_size, start, tol)
        penalty = problem.penalty
        self._kernel = kernel = FinitoKernel(ProblemView(problem.shard, penalty), step_size)
        factor = np.ones(1) if penalty.factor is None else penalty.factor
        self._settings = (step_size, penalty.l1, penalty.l2, penalty.positive, factor.tobytes())
        if start is None:
            return
        old, point = start.state, start.point
        if old.table is not None and old.extra is not None and old.extra[0] == self._settings:
            kernel.table[:], kernel.points[:], kernel.mean[:] = old.table, old.extra[1], old.extra[2]
        else:
            kernel.mean[:] = point + step_size * penalty.l1 * penalty.factors(len(point) - 1) * np.sign(point)
            kernel.points[:] = kernel.mean[: kernel.points.shape[1]]

    def epoch(self, rows: Array | None) -> float:
        before = self._kernel.mean.copy()
        self._kernel.epoch(rows)
        return float(np.sum((self._kernel.mean - before) ** 2))

    def point(self) -> Array:
        return self.problem.penalty.shrink(self._kernel.mean.copy(), self.step_size)

    def state(self) -> State:
        problem, kernel = self.problem, self._kernel
        mean_gradient = passes.transposed_product(problem.shard.view, kernel.table)[:-1] / problem.data.n_rows
        extra = (self._settings, kernel.points, kernel.mean)
        return State(kernel.table, mean_gradient, self.epochs, fingerprint(problem), extra)


class FullGradient(Textbook):
    """One proximal gradient step an epoch."""

    def __init__(self, problem: Problem, step_size: float, start: Start | None, tol: float) -> None:
        super().__init__(problem, "gd", step_size, start, tol)
        self._point = self._first_point

    def epoch(self, rows: Array | None) -> float:
        penalty, before = self.problem.penalty, self._point
        gradient = penalty.smooth_gradient(before, evaluate(self.problem, before, with_gradient=True).gradient)
        self._point = penalty.shrink(before - self.step_size * gradient, self.step_size)
        return float(np.sum((self._point - before) ** 2))

    def point(self) -> Array:
        return self._point


class Backtracking(BestSoFar):
    """step_size="auto" for a textbook method: whenever it falls behind its best point, go back and halve the step."""

    def __init__(self, build: Callable[[float, Start], Textbook], step_size: float, start: Start) -> None:
        self._build = build
        self._inner = build(step_size, start)
        super().__init__(self._inner.problem, self._inner.tol)
        self.method, self.step_size = self._inner.method, step_size
        self._best = self._inner.evaluate()
        self._epochs_behind = 0

    def advance(self, number: int) -> None:
        try:
            self._inner.advance(number)
            now = self._inner.evaluate()
            self.signal = self._inner.signal
            if now.objective <= self._best.objective * (1 + 1e-14):
                self._best, self._epochs_behind = now, 0
            else:
                self._epochs_behind += 1
            if self._epochs_behind < _MOST_EPOCHS_BEHIND:
                return
        except DivergenceError:
            self.signal = math.inf
        self.step_size /= 2
        self._epochs_behind = 0
        best = self._best
        del self._inner  # two dense tables may not fit
        self._inner = self._build(self.step_size, Start(best.point, State(best.derivatives.whole, best.gradient[:-1])))
