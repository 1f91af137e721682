"""When to check the gap, and what a fit reports while it runs."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._problem.certificate import Evaluation

HISTORY_FIELDS = [("epoch", np.int64), ("seconds", np.float64), ("objective", np.float64), ("gap", np.float64)]


class CheckSchedule:
    """A check costs half an epoch or more. So predict the gap from a free signal, and check when it should be met."""

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._gap_per_signal: float | None = None
        self._earliest, self._latest = 1, 12
        self._checks = 0

    def is_due(self, epoch: int, signal: float) -> bool:
        if self._gap_per_signal is None and 0 < signal < math.inf:
            self._gap_per_signal = 0.2 / signal
        predicted = signal * (self._gap_per_signal or 0.0)
        return epoch >= self._latest or (epoch >= self._earliest and not predicted > self._tol)

    def missed(self, epoch: int, signal: float, gap: float) -> None:
        self._checks += 1
        if 0 < signal < math.inf:
            self._gap_per_signal = gap / signal
        self._earliest = epoch + 1 + (epoch // 8 if self._checks > 1 else 0)
        self._latest = epoch + max(6, epoch // 2)


@dataclass(repr=False, eq=False)
class Progress:
    """What a callback receives. `objective` and `gap` cost passes over the data, and join the history if read."""

    epoch: int
    coef: Array
    intercept: Any
    _evaluate: Callable[[], Evaluation]
    _evaluation: Evaluation | None = None

    def _evaluated(self) -> Evaluation:
        self._evaluation = self._evaluation or self._evaluate()
        return self._evaluation

    @property
    def objective(self) -> float:
        return self._evaluated().objective

    @property
    def gap(self) -> float:
        return self._evaluated().gap


class Log:
    """The history, and the progress bar that shows it."""

    def __init__(self, max_iter: int, verbose: int) -> None:
        self._began = time.perf_counter()
        self._rows: dict[int, tuple[int, float, float, float]] = {}
        self._bar = None
        if verbose:
            from tqdm import tqdm

            self._bar = tqdm(total=max_iter, unit="epoch", desc="csaga")

    def tick(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def record(self, epoch: int, evaluation: Evaluation) -> None:
        gap = evaluation.gap
        self._rows[epoch] = (epoch, time.perf_counter() - self._began, evaluation.objective, gap)
        if self._bar is not None:
            self._bar.set_postfix(objective=f"{evaluation.objective:.8g}", gap=f"{gap:.2e}", refresh=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def history(self) -> Array:
        return np.array(list(self._rows.values()), dtype=HISTORY_FIELDS)
