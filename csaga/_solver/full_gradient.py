"""step_size="auto" for the full gradient: Barzilai and Borwein's step, halved until the objective is low enough."""

from collections import deque

import numpy as np

from csaga._base.types import Array
from csaga._problem.certificate import Evaluation
from csaga._problem.problem import Problem
from csaga._solver.result import State
from csaga._solver.runner import BestSoFar


class Descent(BestSoFar):
    def __init__(self, problem: Problem, start: State) -> None:
        self.problem, self.method = problem, "gd"
        self.step_size = self._safe_step = 1 / (problem.smoothness or 1.0)
        self._now = self._best = Evaluation(problem, start.coef, start.intercept, with_gradient=True)
        self._recent = deque([self._now.objective], maxlen=10)  # insisting on descent would spoil these steps

    def epoch(self, rows: Array | None) -> None:
        now, slope = self._now, self._slope(self._now)
        with np.errstate(over="ignore", invalid="ignore"):
            while True:
                step = self.step_size
                coef = self.problem.shrink(now.coef - step * slope[:-1], step)
                trial = Evaluation(self.problem, coef, now.intercept - step * slope[-1], with_gradient=True)
                if trial.objective < max(self._recent) or step <= self._safe_step:
                    break
                self.step_size = max(step / 2, self._safe_step)
        move = np.vstack([trial.coef - now.coef, trial.intercept - now.intercept])
        squared, bend = float(np.sum(move * move)), float(np.sum(move * (self._slope(trial) - slope)))
        self.signal = squared / step / step
        self.step_size = min(squared / bend if bend > 0 else 2 * step, 1e30 * self._safe_step)
        self._now = trial
        self._recent.append(trial.objective)
        if trial.objective <= self._best.objective * (1 + 1e-14):
            self._best = trial

    def _slope(self, point: Evaluation) -> Array:
        problem = self.problem
        of_coef = point.gradient + problem.l2 * problem.factor_column * point.coef
        return np.vstack([of_coef, point.derivatives.mean(axis=0) * problem.fit_intercept])
