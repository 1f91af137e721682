"""When epochs should check their gap."""

import math

from csaga._solver import settings


class CheckSchedule:
    """Says when to check the gap.

    A check costs half an epoch or more. So predict the gap from a free signal, and check when it should be met.
    """

    def __init__(self, tol: float, first_gap: float = 1.0, gap_per_signal: float | None = None) -> None:
        self._tol, self._first_gap, self.gap_per_signal = tol, first_gap, gap_per_signal
        self._signal = math.inf
        self._n_epochs, self._earliest, self._n_checks = 0, 1, 0
        self._work, self._latest = 0.0, float(settings.FIRST_CHECK)  # in whole epochs

    @property
    def predicted_gap(self) -> float:
        """The gap that the signal predicts, or NaN if there is no signal to go by."""
        return self._signal * self.gap_per_signal if self._has_signal and self.gap_per_signal is not None else math.nan

    @property
    def _has_signal(self) -> bool:
        return 0 < self._signal < math.inf

    def is_due(self, caution: float = 1.0) -> bool:
        """Whether a check is worth its cost. `caution` multiplies the predicted gap."""
        is_likely_met = self._n_epochs >= self._earliest and not self.predicted_gap * caution > self._tol
        return self._tol > 0 and (is_likely_met or self._work >= self._latest)

    def note_epoch(self, signal: float, share: float = 1.0) -> None:
        """Notes an epoch that did this share of a whole epoch's work."""
        self._signal, self._n_epochs, self._work = signal, self._n_epochs + 1, self._work + share
        if self.gap_per_signal is None and self._has_signal:
            self.gap_per_signal = settings.GAP_AFTER_ONE_EPOCH * self._first_gap / signal

    def note_check(self, gap: float) -> None:
        """Notes a check that missed `tol`. Later ones come ever less often, so they stay a small share of the work."""
        self._n_checks += 1
        if self._has_signal:
            self.gap_per_signal = gap / self._signal
        self._earliest = self._n_epochs + 1 + (self._n_epochs // 8 if self._n_checks > 1 else 0)
        self._latest = self._work + max(settings.SHORTEST_CHECK_WAIT, self._work // 2)
