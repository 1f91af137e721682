"""A fit with outliers among its targets runs on the clipped problem of outliers.py, and is proved on the true one."""

import math
from collections.abc import Callable
from dataclasses import replace

from csaga._base.types import Array
from csaga._problem.evaluation import evaluate
from csaga._problem.gap import Checked, gap_kind_at, relative_gap, with_bound
from csaga._problem.outliers import clipped, farthest_margin
from csaga._problem.problem import Problem
from csaga._solver import settings
from csaga._solver.automatic.driver import Automatic
from csaga._solver.monitor import Observer
from csaga._solver.trace import Step


class Clipping(Automatic):
    """`make(problem, start, tol)` gives the solver of a clipped problem."""

    def __init__(
        self,
        problem: Problem,
        make: Callable[[Problem, Array | None, float], Automatic],
        start: Array | None,
        tol: float,
    ) -> None:
        assert problem.outliers is not None
        self.problem, self._make, self._tol = problem, make, tol
        self._first_cap = self._cap = problem.outliers.cap
        self._restart(start, tol)

    def _restart(self, start: Array | None, tol: float) -> None:
        self._clipped, self._inner_tol = clipped(self.problem, self._cap), tol
        self._inner = self._make(self._clipped, start, tol)

    def run(self, monitor: Observer) -> Checked:
        while True:
            observer = _ClippedObserver(monitor, self.problem, self._cap, self._tol)
            self._inner.epochs = self.epochs
            found = self._inner.run(observer)
            self.epochs, answer = self._inner.epochs, observer.on_true_problem(found)
            self.is_stalled, self.is_at_rounding = self._inner.is_stalled, self._inner.is_at_rounding
            if monitor.is_over or (self._tol > 0 and answer.gap <= self._tol and not observer.nears_cap):
                return answer
            if observer.nears_cap:  # a column explains an outlier after all. The cap's growth speeds up.
                self._cap *= settings.CAP_GROWTH * self._cap / self._first_cap
                self._restart(found.at.point, self._inner_tol)
            elif self.is_stalled:
                return answer
            else:  # the dual point is a little off at an outlier, which costs the true gap more than the clipped one
                self._restart(found.at.point, max(found.gap, 1e-16) * self._tol / answer.gap / 2)

    def check(self) -> Checked:
        return _on_true_problem(self._inner.check(), self.problem, self._cap)[0]

    def retarget(self, problem: Problem) -> None:
        self.problem, self._clipped = problem, replace(self._clipped, penalty=problem.penalty)
        self._inner.retarget(self._clipped)

    def release(self) -> None:
        self._inner.release()

    @property
    def method(self) -> str:
        return self._inner.method

    @property
    def step_size(self) -> float:
        return self._inner.step_size


def _on_true_problem(found: Checked, problem: Problem, cap: float) -> tuple[Checked, bool]:
    """Also returns whether a margin nears the cap. If none does, the two problems differ only by a constant."""
    at = evaluate(problem, found.at.point, margins=found.at.margins)
    true = with_bound(at, found.bound.on(problem), found.dual_gradient)
    if farthest_margin(at, cap) > cap / 2:
        return true, True
    if gap_kind_at(at) == "residual":
        return true, False
    return replace(true, gap=min(true.gap, max(found.gap, relative_gap(at, true.bound.value)))), False


class _ClippedObserver(Observer):
    """Reports checks of the true problem, and ends the run if the cap is in the way."""

    def __init__(self, monitor: Observer, problem: Problem, cap: float, tol: float) -> None:
        self._monitor, self._problem, self._cap, self._tol = monitor, problem, cap, tol
        self._n_iter, self.nears_cap = 0, False

    @property
    def is_over(self) -> bool:
        return self._monitor.is_over or self.nears_cap

    @property
    def needs_check(self) -> bool:
        """With tol=0 nothing else would look at the margins."""
        return self._monitor.needs_check or (self._tol == 0 and (self._n_iter + 1) % settings.INNER_EPOCHS == 0)

    def report(self, step: Step, checked: Checked | None, point: Callable[[], Array], predicted_gap: float) -> None:
        self._n_iter += 1
        true = None if checked is None else self.on_true_problem(checked)
        self._monitor.report(step._replace(objective=math.nan), true, point, predicted_gap)

    def report_check(self, checked: Checked) -> None:
        self._monitor.report_check(self.on_true_problem(checked))

    def on_true_problem(self, checked: Checked) -> Checked:
        true, self.nears_cap = _on_true_problem(checked, self._problem, self._cap)
        return true
