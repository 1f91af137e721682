"""What a fit reports while it runs: to its history and trace, to the terminal, and to the user's callback."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga._base.quiet import as_the_caller, quietly
from csaga._base.threads import check_cancelled
from csaga._base.types import Array
from csaga._model.evaluation import evaluate
from csaga._model.points import SparsePoint
from csaga._model.problem import Problem
from csaga._proof.gap import Checked, check
from csaga._solver import trace
from csaga._solver.result import public_point
from csaga._solver.trace import Step

HISTORY_FIELDS = [("epoch", "i8"), ("seconds", "f8"), ("objective", "f8"), ("gap", "f8"), ("stage", "U6")]


@dataclass(repr=False, eq=False)
class Progress:
    """What a callback receives. `objective` and `gap` cost passes over the data, and join the history if read."""

    epoch: int
    coef: Array
    intercept: Any
    _problem: Problem
    _point: Array
    _checked: Checked | None

    def _check(self) -> Checked:
        """Checks the point apart from the fit, which reading it must not change."""
        if self._checked is None:
            with quietly():
                self._checked = check(evaluate(self._problem, self._point))
        return self._checked

    @property
    def objective(self) -> float:
        return self._check().objective

    @property
    def gap(self) -> float:
        return self._check().gap


class Bar:
    """One progress bar for all the fits of a call. Each fit fills its share as the digits of its gap near `tol`.

    From verbose=2 on, the fits print their traces in its place.
    """

    def __init__(self, n_fits: int, verbose: int, title: str = "csaga") -> None:
        self._bar, self._lock, self._filled = None, threading.Lock(), 0.0
        self.expect(n_fits)
        self.prints_trace = verbose >= 2
        if self.prints_trace:
            trace.print_heading()
        elif verbose:
            from tqdm import tqdm

            self._bar = tqdm(total=1000, desc=title, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}")

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process can print rows, but not share a bar."""
        return Bar, (1, 0), {"prints_trace": self.prints_trace}

    def expect(self, n_fits: float) -> None:
        """Shares what is left of the bar among this many more fits."""
        self._per_fit = max(1 - self._filled, 0.0) / n_fits

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def fill(self, share_of_one_fit: float, **figures: str) -> None:
        """Advances the bar. It is full only when the call ends."""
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


class Observer(ABC):
    """What a solver reports to, and which says when it must stop."""

    @property
    @abstractmethod
    def is_over(self) -> bool: ...

    @property
    @abstractmethod
    def needs_check(self) -> bool:
        """Whether the iteration that is under way does, as the last one will."""

    @abstractmethod
    def report(self, step: Step, checked: Checked | None, point: Callable[[], Array], predicted_gap: float) -> None:
        """Takes each iteration's report. `point` is asked for only if there is a callback, and no check."""

    @abstractmethod
    def report_check(self, checked: Checked) -> None:
        """Takes a check of the last iteration's point, or of the start."""


class Monitor(Observer):
    """Follows one fit. It counts the iterations, and says when there may be no more."""

    def __init__(
        self, problem: Problem, max_iter: int, tol: float = 0.0, bar: Bar | None = None,
        callback: Callable[[Progress], object] | None = None, name: str = "",
    ) -> None:  # fmt: skip
        self._problem, self._max_iter, self._tol, self._callback = problem, max_iter, tol, callback
        self._bar, self._filled = bar or Bar(1, 0), 0.0
        self._name = f"alpha={problem.penalty.alpha:.4g} {name}".rstrip()
        self._began, self._work = time.perf_counter(), 0.0
        self._history: dict[int, tuple[int, float, float, float, str]] = {}
        self._trace: list[dict[str, Any]] = []
        self.n_iter, self.is_stopped = 0, False

    @property
    def is_over(self) -> bool:
        return self.is_stopped or self.n_iter >= self._max_iter

    @property
    def needs_check(self) -> bool:
        return self.n_iter + 1 >= self._max_iter

    def report(self, step: Step, checked: Checked | None, point: Callable[[], Array], predicted_gap: float) -> None:
        self.n_iter, self._work = self.n_iter + 1, self._work + step.work
        row = step._asdict() | {
            "iteration": self.n_iter,
            "work": self._work,
            "seconds": self._seconds(),
            "gap": math.nan,
        }
        self._trace.append(row)
        if checked is None:
            self._show_progress(predicted_gap)
        else:
            self.report_check(checked)
        if self._bar.prints_trace:
            trace.print_row(row, self._name)
        if self._callback is not None:
            self._call_back(self._callback, point() if checked is None else checked.at.point, checked)
        check_cancelled()

    def report_check(self, checked: Checked) -> None:
        if self._trace:
            self._trace[-1] |= {"objective": checked.objective, "gap": checked.gap}
        self._add_to_history(checked)

    def close(self) -> tuple[Array, Array]:
        """Returns the history and the trace."""
        self._fill(1.0)
        return np.array(list(self._history.values()), dtype=HISTORY_FIELDS), trace.as_array(self._trace)

    def _call_back(self, callback: Callable[[Progress], object], point: Array, checked: Checked | None) -> None:
        problem = self._problem
        progress = Progress(
            self.n_iter, *public_point(*problem.to_callers(SparsePoint(point))), problem, point, checked
        )
        with as_the_caller():
            self.is_stopped = bool(callback(progress))
        if progress._checked is not None:
            self._add_to_history(progress._checked)

    def _add_to_history(self, checked: Checked) -> None:
        stage, objective, gap = self._trace[-1]["stage"] if self._trace else "start", checked.objective, checked.gap
        self._history[self.n_iter] = (self.n_iter, self._seconds(), objective, gap, stage)
        self._show_progress(gap, objective=f"{objective:.8g}", gap=f"{gap:.2e}")

    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    def _show_progress(self, gap: float, /, **figures: str) -> None:
        if not self._bar.is_shown:
            return
        digits = math.log(gap) / math.log(self._tol) if 0 < self._tol < 1 and 0 < gap < 1 else 0.0
        self._fill(min(max(self.n_iter / max(self._max_iter, 1), digits), 0.99), **figures)

    def _fill(self, share: float, **figures: str) -> None:
        share = max(share, self._filled)
        self._bar.fill(share - self._filled, **figures)
        self._filled = share
