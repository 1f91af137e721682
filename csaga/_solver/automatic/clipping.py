"""A fit with outliers among its targets runs on the clipped problem of outliers.py, and is proved on the true one."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from csaga._base.types import Array
from csaga._model.evaluation import evaluate
from csaga._model.outliers import clipped, farthest_margin
from csaga._model.problem import Problem
from csaga._proof.gap import Checked, gap_kind_at, relative_gap, with_bound
from csaga._solver import settings
from csaga._solver.automatic.driver import Automatic
from csaga._solver.automatic.relay import Relay
from csaga._solver.monitor import Observer


class Clipping(Automatic):
    """The outer loop of a fit with outliers. `make(problem, start, tol)` gives the solver of a clipped problem."""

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
            translate = partial(_on_true_problem, problem=self.problem, cap=self._cap)
            period = settings.INNER_EPOCHS if self._tol == 0 else math.inf  # nothing else would look at the margins
            self._inner.epochs = self.epochs
            found = self._inner.run(Relay(monitor, translate, period))
            self.epochs, (answer, nears_cap) = self._inner.epochs, translate(found)
            self.is_stalled, self.is_at_rounding = self._inner.is_stalled, self._inner.is_at_rounding
            if monitor.is_over or (self._tol > 0 and answer.gap <= self._tol and not nears_cap):
                return answer
            if nears_cap:  # a column explains an outlier after all. The cap's growth speeds up.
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
    """The same check on the true problem, and whether a margin nears the cap. If not, they differ by a constant."""
    at = evaluate(problem, found.at.point, margins=found.at.margins)
    true = with_bound(at, found.bound.on(problem), found.dual_gradient)
    if farthest_margin(at, cap) > cap / 2:
        return true, True
    if gap_kind_at(at) == "residual":
        return true, False
    return replace(true, gap=min(true.gap, max(found.gap, relative_gap(at, true.bound.value)))), False
