"""step_size="auto" for SAGA and Point-SAGA: one runner for random orders, one for fixed cycles."""

import math

import numpy as np

from csaga import _passes
from csaga._anderson import Anderson
from csaga._certificate import Evaluation
from csaga._problem import Problem
from csaga._result import State
from csaga._runner import Runner
from csaga._scaled import ScaledKernel
from csaga._steps import Steps, T
from csaga._types import Array

_NOISE = 1e-13  # a relative rise of the objective that rounding can explain


class _Automatic(Runner):
    """The kernel works on centred columns, so its intercept and mean gradient are converted on the way in and out."""

    def __init__(self, problem: Problem, method: str, start: State) -> None:
        self.problem, self.method = problem, method
        self._statistics = statistics = problem.data.statistics(problem.fit_intercept)
        self._centre, factor = statistics.centre, problem.factor
        if self._centre is None and factor is not None:
            self._centre = np.zeros(problem.data.n_columns)
        elif self._centre is not None and factor is None:
            factor = np.ones(problem.data.n_columns)
        self._kernel = ScaledKernel(problem.view, self._centre, factor)
        self._steps = Steps(problem, self._kernel)
        self._daring = 1.0  # what experience has done to the suggested boldness
        self._curvature = problem.curvature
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
        self.signal, curvature = self._kernel.epoch(rows, self._steps.intercept_step)
        curvature /= self._statistics.total_weight if False else 1
        if math.isfinite(curvature):
            self._curvature = max(curvature, self._curvature / 4, 1e-6 * self.problem.curvature)

    def _boldness(self) -> float:
        suggested = T.get("mul", 1) * self._steps.suggested_boldness(self._curvature)
        return self._daring * min(max(suggested, T.get("lo", 0.3)), T.get("hi", 2))


class RandomOrder(_Automatic):
    def __init__(self, problem: Problem, method: str, start: State, is_cold: bool) -> None:
        super().__init__(problem, method, start)
        self._start = start
        self._best = None if is_cold else Evaluation(problem, start.coef, start.intercept)
        self._has_table = not is_cold
        if start.table is not None and start.mean_gradient is not None:
            self._fill_table(start.table, start.mean_gradient)
        elif self._best is not None:
            self._fill_table(self._best.derivatives, self._best.gradient)
        self._position = self._flat_point()
        self._last_move: Array | None = None
        self._lowest_signal = math.inf
        self._metric = np.sqrt(np.append(self._statistics.mean_square, 1.0))[:, None]
        if method == "auto":
            self.method = "point-saga" if self._steps.suggested_boldness(problem.curvature) > 1 / 3 else "saga"

    def _flat_point(self) -> Array:
        return np.vstack([self._kernel.coef, self._kernel.intercept])

    def epoch(self, rows: Array | None) -> None:
        steps, boldness = self._steps, self._boldness()
        changed = self._has_table and self.problem.l1 > 0
        if changed:
            steps.working = steps.wanted_columns(T.get("slack", 0.9))
        if changed or not _is_near(boldness, steps.boldness, 1.1) or not _is_near(self._curvature, steps.curvature, 1.2):
            steps.apply(boldness, self._curvature)
        self._run_kernel(rows)
        self._has_table = True
        if not self.signal <= 100 * self._lowest_signal or not math.isfinite(self.signal):
            self.evaluate()
            self._lowest_signal = math.inf
            return
        self._lowest_signal = min(self._lowest_signal, self.signal)
        self._adapt()

    def _adapt(self) -> None:
        """Epochs that move the same way call for longer steps; epochs that undo each other, for shorter ones."""
        position = self._flat_point()
        move, self._position = (position - self._position).ravel(), position
        move = move * np.sqrt(np.append(1 / np.maximum(self._kernel.step, 1e-300) * (self._kernel.step > 0), 0)).repeat(self.problem.n_outputs)
        length = math.sqrt(np.einsum("i,i", move, move))
        if not 0 < length < math.inf:
            return
        move /= length
        if self._last_move is not None:
            cosine = float(np.einsum("i,i", move, self._last_move))
            if T.get("v"): print(f"cos {cosine:.2f} Q {self._steps.boldness:.2f} sig {self.signal:.2e} c {self._curvature:.3g}")
            self._daring = min(self._daring * math.exp(T.get("gain", 0.7) * (cosine - T.get("aim", 0.3))), 1e3)
            self._daring = max(self._daring, 0.05 / 2**self.setbacks)
        self._last_move = move

    def evaluate(self) -> Evaluation:
        with np.errstate(over="ignore", invalid="ignore"):
            now = super().evaluate()
        lowest = self.problem.null_model[1] if self._best is None else self._best.objective
        if now.objective <= lowest * (1 + _NOISE):
            self._best = now
            return now
        if self._best is None:
            self._best = Evaluation(self.problem, self._start.coef, self._start.intercept)
        if not now.objective <= 2 * lowest:
            self.setbacks += 1
            self._daring /= 4
            self._move_to(self._best.coef, self._best.intercept)
            self._fill_table(self._best.derivatives, self._best.gradient)
            self._position, self._last_move = self._flat_point(), None
        return self._best

    def state(self) -> State:
        return State(*self.point())


class FixedCycle(_Automatic):
    def __init__(self, problem: Problem, method: str, start: State) -> None:
        super().__init__(problem, "saga" if method == "auto" else method, start)
        self._current = Evaluation(problem, start.coef, start.intercept)
        self._anderson: Anderson | None = None
        self._columns = np.empty(0, np.intp)
        self._daring = T.get("cyc", 1)

    def point(self) -> tuple[Array, Array]:
        return self._current.coef, self._current.intercept

    def evaluate(self) -> Evaluation:
        return self._current

    def state(self) -> State:
        return State(*self.point())

    def epoch(self, rows: Array | None) -> None:
        current, kernel = self._current, self._kernel
        self._move_to(current.coef, current.intercept)
        self._fill_table(current.derivatives, current.gradient)
        anderson = self._retune()
        before = self._working_point()
        self._run_kernel(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            image = self._working_point()
            guess = anderson.extrapolate(before, image)
            if guess is not None and (self.problem.l1 > 0 or self.problem.positive):
                size = len(guess) - self.problem.n_outputs
                guess[:size] *= guess[:size] * image[:size] > 0  # keep the epoch's zeros and signs
            for candidate in (guess, image):
                if candidate is None:
                    continue
                block = candidate.reshape(-1, self.problem.n_outputs)
                kernel.coef[self._columns], kernel.intercept[:] = block[:-1], block[-1]
                trial = Evaluation(self.problem, *super().point())
                if T.get("v"): print("guess" if candidate is guess else "image", trial.objective, f"Q {self._steps.boldness:.3f} c {self._steps.curvature:.3g} cols {len(self._columns)} gap {trial.gap:.2e}")
                if trial.objective <= current.objective * (1 + _NOISE):
                    self._current = trial
                    return
                if T.get("forget", 0): anderson.forget()
        self.setbacks += 1
        self._daring = max(self._daring / 2, 1e-12)
        self._anderson = None

    def _working_point(self) -> Array:
        return np.append(self._kernel.coef[self._columns], self._kernel.intercept)

    def _retune(self) -> Anderson:
        """New steps make a new map, and so cost the extrapolation its memory: change them only for a good reason."""
        steps = self._steps
        outgrown = self.problem.l1 > 0 and (
            (steps.wanted_columns(1.0) & ~steps.working).any()
            or 2 * steps.wanted_columns(0.8).sum() < len(self._columns)
        )
        if self._anderson is None or outgrown or not _is_near(self._curvature, steps.curvature, T.get("near", 2)):
            steps.working = steps.wanted_columns(0.8)
            steps.apply(self._boldness(), self._curvature)
            self._columns = np.flatnonzero(steps.working)
            metric = np.append(self._kernel.step[self._columns], steps.intercept_step or 1.0) ** -0.5
            self._anderson = Anderson(int(T.get("mem", 6)), metric.repeat(self.problem.n_outputs))
        return self._anderson


def _is_near(a: float, b: float, ratio: float) -> bool:
    return a <= ratio * b and b <= ratio * a
