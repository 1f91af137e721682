"""What the two kinds of epoch share."""

import math
from abc import ABC, abstractmethod

from csaga._base.types import Array
from csaga._model.evaluation import Evaluation
from csaga._proof.gap import Guess
from csaga._solver.automatic.epochs.step_sizes import Steps
from csaga._storage.sharded import Sharded


class Descent(ABC):
    """Epochs on one problem. Never answers with a point that is worse than its start."""

    objective = math.nan  # after the last epoch, if that is known without a pass
    signal = math.inf  # costs no pass, and falls roughly in proportion to the suboptimality
    complementarity = (math.inf, math.inf)  # with L1: see duality.complementarity
    reason = ""  # for the trace, if the last epoch did anything unusual
    extra_work = 0.0  # beside its epochs and checks, that has not been counted yet

    def __init__(self, start: Evaluation, steps: Steps, step_factor: float) -> None:
        self.problem, self.steps, self._best = start.problem, steps, start
        self.step_factor = step_factor  # what experience has done to the suggested step

    @property
    def name(self) -> str:
        """The method's name, for the trace."""
        return self.steps.name

    @abstractmethod
    def epoch(self, number: int) -> int:
        """Returns how many rows it visited."""

    @abstractmethod
    def point(self) -> Array: ...

    @abstractmethod
    def measure(self) -> tuple[Evaluation, Guess | None]:
        """Makes a pass for the objective. Returns the best point, and the table as a guess at its dual point."""

    @abstractmethod
    def table(self) -> tuple[Sharded, Array] | None:
        """The table, with its mean gradient, as the kernel has summed it."""
