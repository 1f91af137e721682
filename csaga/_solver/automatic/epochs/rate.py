"""How fast the epochs of one fit make progress. Their free signal leads; checked gaps keep it honest."""

import math

import numpy as np

Reading = tuple[float, float]  # the work so far, and a signal or a gap


class Rate:
    def __init__(self, work: float, gap: float) -> None:
        self._signals: list[Reading] = []
        self._last_check, self._checked = (work, gap), math.inf

    def note_signal(self, work: float, signal: float) -> None:
        self._signals.append((work, signal))

    def note_check(self, work: float, gap: float) -> None:
        self._checked, self._last_check = _between(self._last_check, (work, gap)), (work, gap)

    @property
    def recent(self) -> float | None:
        """The rate over the last third of the epochs. It is never zero, since a few noisy signals prove no stall."""
        signals = self._signals
        if len(signals) < 3:
            return None
        window = min(len(signals) - 2, max(3, len(signals) // 3))
        least = 1 / (2 * (signals[-1][0] - signals[0][0]))
        # A round's signal can swing severalfold, so the slope is fitted.
        work, sizes = np.array(signals[-1 - window :]).T
        work -= work.mean()
        slope = -float(work @ np.log(sizes) / (work @ work))
        return max(min(slope if math.isfinite(slope) else 0.0, self._checked), least)


def _between(then: Reading, now: Reading) -> float:
    is_measured = now[0] > then[0] and 0 < then[1] < math.inf and 0 < now[1] < math.inf
    return (math.log(then[1]) - math.log(now[1])) / (now[0] - then[0]) if is_measured else 0.0
