"""When to check the gap, and what a fit reports while it runs."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga._base.quiet import quietly
from csaga._base.types import Array

HISTORY_FIELDS = [("epoch", "i8"), ("seconds", "f8"), ("objective", "f8"), ("gap", "f8"), ("stage", "U6")]
_AFTER_ONE_EPOCH = 0.2  # the share of the gap that is usually left
_FIRST_CHECK = 12  # whole epochs' work, after which the prediction is tested, whatever it says
_SHORTEST_WAIT = 6


class CheckSchedule:
    """A check costs half an epoch or more. So predict the gap from a free signal, and check when it should be met."""

    def __init__(self, tol: float, first_gap: float = 1.0, gap_per_signal: float | None = None) -> None:
        self._tol, self._first_gap = tol, first_gap
        self.gap_per_signal = gap_per_signal
        self._earliest, self._latest = 1, float(_FIRST_CHECK)
        self._checks, self._work = 0, 0.0

    def spend(self, share: float = 1.0) -> None:
        """An epoch has done this share of a whole one's work."""
        self._work += share

    def predicted_gap(self, signal: float) -> float:
        if self.gap_per_signal is None and 0 < signal < math.inf:
            self.gap_per_signal = _AFTER_ONE_EPOCH * self._first_gap / signal
        return signal * (self.gap_per_signal or 0.0)

    def is_due(self, epoch: int, signal: float) -> bool:
        predicted = self.predicted_gap(signal)
        return (self._work or epoch) >= self._latest or (epoch >= self._earliest and not predicted > self._tol)

    def missed(self, epoch: int, signal: float, gap: float) -> None:
        self._checks += 1
        if 0 < signal < math.inf:
            self.gap_per_signal = gap / signal
        self._earliest = epoch + 1 + (epoch // 8 if self._checks > 1 else 0)
        self._latest = (done := self._work or epoch) + max(_SHORTEST_WAIT, done // 2)


@dataclass(repr=False, eq=False)
class Progress:
    """What a callback receives. `objective` and `gap` cost passes over the data, and join the history if read."""

    epoch: int
    coef: Array
    intercept: Any
    _evaluate: Callable[[], Any]
    _evaluation: Any = None

    def _evaluated(self) -> Any:
        self._evaluation = self._evaluation or self._evaluate()
        return self._evaluation

    @property
    def objective(self) -> float:
        with quietly():
            return self._evaluated().objective

    @property
    def gap(self) -> float:
        with quietly():
            return self._evaluated().gap


class Bar:
    """One progress bar for all the fits of a call. Each fit fills its share as the digits of its gap near `tol`."""

    def __init__(self, n_fits: int, verbose: int, title: str = "csaga") -> None:
        self._bar, self._lock, self._filled = None, threading.Lock(), 0.0
        self.expect(n_fits)
        if verbose:
            from tqdm import tqdm

            self._bar = tqdm(total=1000, desc=title, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Bar, (1, 0)  # another process has no terminal of its own

    def expect(self, n_fits: float) -> None:
        """Shares what is left of the bar among this many more fits."""
        self._per_fit = max(1 - self._filled, 0.0) / n_fits

    def fill(self, share_of_one_fit: float, **figures: str) -> None:
        """It is full only when the call ends."""
        if self._bar is not None:
            with self._lock:
                self._filled += share_of_one_fit * self._per_fit
                if figures:
                    self._bar.set_postfix(refresh=False, **figures)
                self._bar.update(min(round(1000 * self._filled), 990) - self._bar.n)

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if self._bar is not None:
            if error is None:
                self._bar.update(1000 - self._bar.n)
            self._bar.close()


class Log:
    """One fit's history, and its share of a progress bar."""

    def __init__(self, max_iter: int, tol: float, bar: Bar) -> None:
        self._began, self._max_iter, self._tol, self._bar = time.perf_counter(), max_iter, tol, bar
        self._rows: dict[int, tuple[int, float, float, float, str]] = {}
        self._filled = 0.0

    def tick(self, epoch: int, gap: float, /, **figures: str) -> None:
        """The gap may be a prediction."""
        digits = math.log(gap) / math.log(self._tol) if 0 < self._tol < 1 and 0 < gap < 1 else 0.0
        self._fill(min(max(epoch / max(self._max_iter, 1), digits), 0.99), **figures)

    def record(self, epoch: int, stage: str, objective: float, gap: float) -> None:
        self._rows[epoch] = (epoch, time.perf_counter() - self._began, objective, gap, stage)
        self.tick(epoch, gap, objective=f"{objective:.8g}", gap=f"{gap:.2e}")

    def close(self) -> Array:
        self._fill(1.0)
        return np.array(list(self._rows.values()), dtype=HISTORY_FIELDS)

    def _fill(self, share: float, **figures: str) -> None:
        share = max(share, self._filled)
        self._bar.fill(share - self._filled, **figures)
        self._filled = share
