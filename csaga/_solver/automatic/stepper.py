"""What the loop asks of epochs, Newton steps and a panel's lanes alike."""

from abc import ABC, abstractmethod

from csaga._proof.gap import Checked
from csaga._solver.automatic.extrapolation import Extrapolation
from csaga._solver.automatic.working_set import WorkingSet
from csaga._solver.trace import Step


class Stepper(ABC):
    """Runs one phase. `best` is the loop's last checked point, and no check returns a worse one."""

    def take_over(self, best: Checked) -> None:  # noqa: B027
        """Begins a turn, after another phase or at another alpha."""

    def select(self, working: WorkingSet, best: Checked) -> WorkingSet:
        """The working set for the next steps."""
        return working

    @abstractmethod
    def step(
        self, working: WorkingSet, best: Checked, number: int, allowance: float, extrapolation: Extrapolation | None
    ) -> Step:
        """Runs one iteration, with about this much work if it can choose. `number` seeds its rows."""

    @property
    @abstractmethod
    def is_check_due(self) -> bool: ...

    @abstractmethod
    def check(self, working: WorkingSet, best: Checked) -> Checked:
        """Checks the whole problem, after one step or more."""

    @abstractmethod
    def estimated_gap(self, best: Checked) -> float:
        """The gap as far as it knows, proved or not."""

    def release(self) -> None:  # noqa: B027
        """Lets go of its copies of X."""
