"""step_size="auto" for the full gradient: Barzilai and Borwein's step, halved until the objective is low enough."""

import math
from collections import deque

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import evaluate
from csaga._model.problem import Problem
from csaga._solver.runner import BestSoFar

_MEMORY = 10  # objectives, the highest of which a step must beat: insisting on descent would spoil these steps


class Spectral(BestSoFar):
    def __init__(self, problem: Problem, start: Array, tol: float) -> None:
        super().__init__(problem, tol)
        self.method, self.step_size = "gd", 1 / (problem.smoothness or 1.0)
        self._longest_step = 1e30 * self.step_size
        self._safe_step = self.step_size * (1 if problem.loss.curvature < math.inf else 1e-30)
        self._now = self._best = evaluate(problem, start, with_gradient=True)
        self._recent = deque([self._now.objective], maxlen=_MEMORY)

    def advance(self, number: int) -> None:
        now, penalty = self._now, self.problem.penalty
        slope = penalty.smooth_gradient(now.point, now.gradient)
        while True:
            step = self.step_size
            trial = evaluate(self.problem, penalty.shrink(now.point - step * slope, step), with_gradient=True)
            if trial.objective < max(self._recent) or step <= self._safe_step:
                break
            self.step_size = max(step / 2, self._safe_step)
        move = trial.point - now.point
        curvature = float(np.sum(move * (penalty.smooth_gradient(trial.point, trial.gradient) - slope)))
        squared = float(np.sum(move * move))
        self.signal = squared / step / step
        self.step_size = min(squared / curvature if curvature > 0 else 2 * step, self._longest_step)
        self._now = trial
        self._recent.append(trial.objective)
        if trial.objective <= self._best.objective * (1 + 1e-14):
            self._best = trial
