"""What an outer loop puts between its inner solver and the monitor."""

import math
from collections.abc import Callable

from csaga._base.types import Array
from csaga._proof.gap import Checked
from csaga._solver.monitor import Observer
from csaga._solver.trace import Step


class Relay(Observer):
    """Passes on the reports of a fit of a stand-in problem as reports of the true one.

    `translate` turns a check of the stand-in into one of the true problem, and says whether the inner fit should end.
    That fit is checked after every `period` iterations, and has at most `longest`.
    """

    def __init__(
        self, monitor: Observer, translate: Callable[[Checked], tuple[Checked, bool]], period: float = math.inf,
        longest: float = math.inf,
    ) -> None:  # fmt: skip
        self._monitor, self._translate, self._period, self._longest = monitor, translate, period, longest
        self.n_iter, self._is_ended = 0, False

    @property
    def is_over(self) -> bool:
        return self._monitor.is_over or self._is_ended or self.n_iter >= self._longest

    @property
    def needs_check(self) -> bool:
        return self._monitor.needs_check or (self.n_iter + 1) % self._period == 0

    def report(self, step: Step, checked: Checked | None, point: Callable[[], Array], predicted_gap: float) -> None:
        self.n_iter += 1
        true = None if checked is None else self._translated(checked)
        self._monitor.report(step._replace(objective=math.nan), true, point, math.nan)

    def report_check(self, checked: Checked) -> None:
        self._monitor.report_check(self._translated(checked))

    def _translated(self, checked: Checked) -> Checked:
        true, self._is_ended = self._translate(checked)
        return true
