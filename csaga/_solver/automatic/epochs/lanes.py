"""The phase in which several outputs share a panel's epochs. Each has a driver of its own, whose stepper is a lane.

The drivers take turns, an iteration each. The first to ask for a step or a check has it made for all of them.
"""

import math
from collections.abc import Sequence

from csaga._base.types import Array
from csaga._model.problem import Problem
from csaga._proof.gap import Checked, with_bound
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.panel import Panel
from csaga._solver.automatic.extrapolation import Extrapolation
from csaga._solver.automatic.stepper import Stepper
from csaga._solver.automatic.working_set import WorkingSet
from csaga._solver.check_schedule import CheckSchedule
from csaga._solver.trace import Step


class SharedEpochs:
    """A panel's epochs at one alpha. It knows which lanes are still unproved, and when they are worth a check."""

    def __init__(self, panel: Panel, problem: Problem, tol: float, gaps_per_signal: list[float | None]) -> None:
        """`gaps_per_signal` has what each lane's checks have shown at earlier alphas. It is kept up to date."""
        self.panel, self._problem, self._tol, self._gaps_per_signal = panel, problem, tol, gaps_per_signal
        first_gaps = [1.0 if start is None else start.gap for start in panel.starts]
        caution = tol / settings.PANEL_CAUTION
        self.schedules = [CheckSchedule(caution, *each) for each in zip(first_gaps, gaps_per_signal, strict=True)]
        self.lanes = list(range(len(first_gaps)))  # in the last epoch
        self.n_epochs, self.is_check_due, self.is_over = 0, False, False
        self._passes, self._share = 0.0, 1.0  # of a whole epoch's work: in all, and in the last
        self._epoch_cost = costs.epoch(problem)
        self._checked: dict[int, Checked] = {}  # since the last epoch

    def run_epoch(self, number: int) -> None:
        self.lanes, self._checked = self._unproved(), {}
        signals = self.panel.epoch(number, self.lanes)
        self._share = share = settings.PANEL_OVERHEAD + self.panel.n_visits / self._problem.data.n_rows
        self.n_epochs, self._passes = self.n_epochs + 1, self._passes + share
        for lane in self.lanes:
            self.schedules[lane].note_epoch(signals[lane], share)
        # A cheap epoch is a cheap way to be sure.
        is_due = all(self.schedules[lane].is_due(caution=share**-2) for lane in self.lanes)
        self.is_check_due = (is_due and not self.panel.is_settling) or self._passes >= settings.MOST_PANEL_EPOCHS

    def checked(self, lane: int) -> Checked:
        if not self._checked:
            self._checked = dict(zip(self.lanes, self.panel.check(self.lanes), strict=True))
            for each, answer in self._checked.items():
                self.schedules[each].note_check(answer.gap)
                self._gaps_per_signal[each] = self.schedules[each].gap_per_signal
            is_spent = self._passes >= settings.MOST_PANEL_EPOCHS
            self.is_over = is_spent or _are_better_alone([self._checked[each] for each in self._unproved()], self._tol)
        return self._checked[lane]

    def work_of_lane(self, is_check: bool) -> float:
        """One lane's part of the last epoch, or of a check."""
        return settings.FEWEST_LANES * (1.0 if is_check else self._share) * self._epoch_cost / len(self.lanes)

    def _unproved(self) -> list[int]:
        return [lane for lane in self.lanes if not (lane in self._checked and self._checked[lane].gap <= self._tol)]


class Lane(Stepper):
    """One output's view of the shared epochs."""

    def __init__(self, shared: SharedEpochs, lane: int) -> None:
        self._shared, self._lane, self._n_epochs = shared, lane, 0
        self.meter, self.start = costs.Meter(), shared.panel.starts[lane]
        self.is_over = False  # the panel has ended, so an output that is not proved must go on alone

    def step(
        self, working: WorkingSet, best: Checked, number: int, allowance: float, extrapolation: Extrapolation | None
    ) -> Step:
        shared, self._n_epochs = self._shared, self._n_epochs + 1
        if shared.n_epochs < self._n_epochs:
            shared.run_epoch(number)
        self.meter.work += shared.work_of_lane(is_check=False)
        return Step("epoch", "panel", working.size, shared.panel.n_visits, shared.panel.step_size)

    @property
    def is_check_due(self) -> bool:
        return self._shared.is_check_due

    def check(self, working: WorkingSet, best: Checked) -> Checked:
        checked = self._shared.checked(self._lane)
        self.meter.work, self.is_over = self.meter.work + self._shared.work_of_lane(is_check=True), self._shared.is_over
        return checked if checked.objective <= best.objective else with_bound(best.at, checked.bound)

    def estimated_gap(self, best: Checked) -> float:
        predicted = self._shared.schedules[self._lane].predicted_gap
        return best.gap if math.isnan(predicted) else predicted

    def point(self, working: WorkingSet) -> Array:
        return self._shared.panel.point(self._lane)

    def step_size(self, working: WorkingSet) -> float:
        return self._shared.panel.step_size


def _are_better_alone(unproved: Sequence[Checked], tol: float) -> bool:
    """Whether only a few are left and far from done, or single precision has overflowed."""
    is_distant = any(answer.gap > settings.STRAGGLER * tol for answer in unproved)
    has_overflowed = not all(math.isfinite(answer.objective) for answer in unproved)
    return has_overflowed or (is_distant and len(unproved) < settings.FEWEST_LANES)
