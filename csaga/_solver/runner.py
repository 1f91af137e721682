"""What the solve loop needs from a method."""

from abc import ABC, abstractmethod

from csaga._base.types import Array
from csaga._problem.certificate import Evaluation
from csaga._problem.problem import Problem
from csaga._solver.result import State


class Runner(ABC):
    problem: Problem
    method: str
    step_size: float
    signal: float  # costs no pass, and falls roughly in proportion to the gap
    setbacks = 0  # times that the objective rose and the step was cut

    def rows(self, epoch: int) -> Array | None:
        return self.problem.data.order.rows(epoch)

    @abstractmethod
    def epoch(self, rows: Array | None) -> None: ...

    @abstractmethod
    def point(self) -> tuple[Array, Array]:
        """The current coefficients and intercept; possibly views that the next epoch changes."""

    @abstractmethod
    def state(self) -> State: ...

    def evaluate(self) -> Evaluation:
        """The point to return if the fit ended now."""
        return Evaluation(self.problem, *self.point())


class BestSoFar(Runner):
    """A runner that evaluates each epoch, and answers with the lowest point."""

    _best: Evaluation

    def point(self) -> tuple[Array, Array]:
        return self._best.coef, self._best.intercept

    def evaluate(self) -> Evaluation:
        return self._best

    def state(self) -> State:
        return State(*self.point())
