"""What the loop asks of epochs and of Newton steps alike."""

from abc import ABC, abstractmethod

from csaga._problem.gap import Checked
from csaga._solver.automatic.extrapolation import Extrapolation
from csaga._solver.automatic.working_set import WorkingSet
from csaga._solver.trace import Step


class Stepper(ABC):
    """Runs one phase. `best` is the loop's last checked point, and no check returns a worse one."""

    @abstractmethod
    def take_over(self, best: Checked) -> None:
        """From the other phase, or at another alpha."""

    @abstractmethod
    def select(self, working: WorkingSet, best: Checked) -> WorkingSet:
        """The working set for the next steps."""

    @abstractmethod
    def step(
        self, working: WorkingSet, best: Checked, number: int, allowance: float, extrapolation: Extrapolation | None
    ) -> Step:
        """One iteration, with about this much work if it can choose. `number` seeds its rows."""

    @property
    @abstractmethod
    def is_check_due(self) -> bool: ...

    @abstractmethod
    def check(self, working: WorkingSet, best: Checked) -> Checked:
        """Of the whole problem, after one step or more."""

    @abstractmethod
    def estimated_gap(self, best: Checked) -> float:
        """As far as it knows, proved or not."""

    @abstractmethod
    def release(self) -> None:
        """Lets go of its copies of X."""
