"""What a fit needs from a method, and the loop of those that only run epochs."""

import math
from abc import ABC, abstractmethod
from typing import Any

from csaga._base.types import Array
from csaga._model.evaluation import Evaluation, evaluate
from csaga._model.problem import Problem
from csaga._proof.gap import Checked, Guess, check
from csaga._solver.automatic import costs
from csaga._solver.check_schedule import CheckSchedule
from csaga._solver.monitor import Observer
from csaga._solver.result import State
from csaga._solver.trace import Step


class Solver(ABC):
    method: Any
    step_size: Any
    is_stalled: Any = False  # more iterations cannot help
    is_at_rounding: Any = False  # and that is because the point is as good as it can be
    epochs = 0  # iterations, over all the fits that resumed each other; their count chooses the next one's rows

    @abstractmethod
    def check(self) -> Checked:
        """The answer, if the fit ended now."""

    @abstractmethod
    def run(self, monitor: Observer) -> Checked:
        """Iterates until the gap is met, the monitor allows no more, or nothing helps."""

    def state(self) -> State:
        """What a later fit needs to go on exactly, besides the point."""
        return State(epochs=self.epochs)


class Runner(Solver):
    """A method that is one recurrence."""

    signal = math.inf  # costs no pass, and falls roughly in proportion to the gap

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol

    @abstractmethod
    def advance(self, number: int) -> None:
        """Runs one epoch."""

    @abstractmethod
    def point(self) -> Array:
        """A copy that later epochs leave alone."""

    def evaluate(self) -> Evaluation:
        return evaluate(self.problem, self.point())

    def guess(self) -> Guess | None:
        """A guess at the dual point, if the point's own derivatives will not do."""
        return None

    def check(self) -> Checked:
        return check(self.evaluate(), self.guess())

    def run(self, monitor: Observer) -> Checked:
        problem, schedule, checked = self.problem, CheckSchedule(self.tol), None
        while not monitor.is_over:
            self.advance(self.epochs)
            self.epochs += 1
            schedule.note_epoch(self.signal)
            checked = self.check() if schedule.is_due() or monitor.needs_check else None
            work = costs.PRODUCTS_IN_A_PASS * (1 + (checked is not None))
            step = Step("epoch", self.method, problem.n_weights, problem.data.n_rows, self.step_size, work=work)
            monitor.report(step, checked, self.point, schedule.predicted_gap)
            if checked is not None:
                if checked.gap <= self.tol and self.tol > 0:
                    break
                schedule.note_check(checked.gap)
        return checked or self.check()


class BestSoFar(Runner):
    """A runner that evaluates each epoch, and answers with the lowest point."""

    _best: Evaluation

    def point(self) -> Array:
        return self._best.point

    def evaluate(self) -> Evaluation:
        return self._best
