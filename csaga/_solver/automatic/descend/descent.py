"""What the two kinds of epoch share."""

import math
from abc import ABC, abstractmethod

from csaga._base.types import Array
from csaga._problem.evaluation import Evaluation
from csaga._problem.spread import Spread
from csaga._solver.automatic.descend.steps import Steps


class Descent(ABC):
    """Epochs on one problem. Never answers with a point that is worse than its start."""

    signal = math.inf  # costs no pass, and falls roughly in proportion to the suboptimality
    slackness = (math.inf, math.inf)  # with L1: see duality.slackness

    def __init__(self, start: Evaluation, steps: Steps, step_factor: float) -> None:
        self.problem, self.steps, self._best = start.problem, steps, start
        self.step_factor = step_factor  # what experience has done to the suggested step

    @abstractmethod
    def epoch(self, number: int) -> float:
        """Returns its work."""

    @abstractmethod
    def point(self) -> Array: ...

    @abstractmethod
    def evaluate(self) -> Evaluation:
        """With the table on offer as its dual point."""

    @abstractmethod
    def table(self) -> tuple[Spread, Array] | None:
        """With its mean gradient, as the kernel has summed it."""
