"""What the solve loop needs from a method."""

import math
from abc import ABC, abstractmethod
from typing import Any

from csaga._base.types import Array
from csaga._problem.evaluation import Evaluation, evaluate
from csaga._problem.problem import Problem
from csaga._solver.monitor import CheckSchedule
from csaga._solver.result import State


class Runner(ABC):
    method: Any
    step_size: Any
    stage = "epoch"  # what the last iteration was
    signal = math.inf  # costs no pass, and falls roughly in proportion to the gap
    is_stalled: Any = False  # more iterations cannot help
    is_at_rounding: Any = False  # and that is because the point is as good as it can be
    wants_more: Any = False  # even though the gap is met

    def __init__(self, problem: Problem, tol: float = 0.0) -> None:
        self.problem, self.tol, self.schedule = problem, tol, CheckSchedule(tol)

    @abstractmethod
    def advance(self, number: int) -> None:
        """One iteration. Its number, counted over all the fits that resumed each other, chooses the rows."""

    @abstractmethod
    def point(self) -> Array:
        """A copy that later iterations leave alone."""

    def evaluate(self) -> Evaluation:
        """The point to return if the fit ended now."""
        return evaluate(self.problem, self.point())

    def predicted_gap(self) -> float:
        return self.schedule.predicted_gap(self.signal)

    def is_check_due(self, epoch: int) -> bool:
        return self.schedule.is_due(epoch, self.signal)

    def missed(self, epoch: int, gap: float) -> None:
        self.schedule.missed(epoch, self.signal, gap)

    def state(self) -> State:
        """What a later fit needs to go on exactly, besides the point."""
        return State()


class BestSoFar(Runner):
    """A runner that evaluates each epoch, and answers with the lowest point."""

    _best: Evaluation

    def point(self) -> Array:
        return self._best.point

    def evaluate(self) -> Evaluation:
        return self._best
