"""Runs the three stages, and hands over from each to the next."""

import math

from csaga._base.types import Array
from csaga._problem.evaluation import Evaluation, evaluate, evaluate_null
from csaga._problem.problem import Problem
from csaga._solver.automatic import costs
from csaga._solver.automatic.descend import Descent, RandomOrder
from csaga._solver.automatic.finish import Finish
from csaga._solver.automatic.handover import Forecast, skips_epochs
from csaga._solver.automatic.reduce import WorkingSet, select
from csaga._solver.automatic.rounds import Rounds
from csaga._solver.automatic.steps import is_explicit, make_steps
from csaga._solver.runner import Runner

_NEWTON_GROWTH = 2.5  # of the working set in one step; epochs take every column that is near its threshold
_SELECTION_WAIT = 4  # epochs between two choices of the working set, once the first few are over


class Automatic(Runner):
    """Never answers with a point that is worse than its start, or than the null model."""

    def __init__(self, problem: Problem, method: str, start: Array | None, tol: float) -> None:
        super().__init__(problem, tol)
        self._method, self._finish = method, Finish()
        self._current, self._is_cold = evaluate_null(problem), True
        if start is not None and (given := evaluate(problem, start, True)).objective <= self._current.objective:
            self._current, self._is_cold = given, False
        self._working = WorkingSet(problem, problem)
        self._last_answer: Evaluation | None = None
        self._step_factor, self._step_size = 1.0, math.nan
        self._begin(is_finishing=False)

    def _begin(self, is_finishing: bool) -> None:
        self.is_finishing = self.tol > 0 and (is_finishing or skips_epochs(self.problem))
        self._descent: Descent | None = None
        self._forecast, self._epochs, self._next_selection, self._is_current = Forecast(self.schedule), 0, 0, True

    def retarget(self, problem: Problem) -> None:
        """Go on to another alpha, with the margins, gradient, working set and factorisation of this one."""
        old = self.evaluate()
        super().__init__(problem, self.tol)
        self._current, self._is_cold = old.on(problem), False
        self._current.accept(old.proof.on(problem))
        self._working = self._working.retargeted(problem)
        self._begin(self.is_finishing and problem.penalty.l1 > 0)
        self._finish.restart(_trend(self._last_answer, old, problem) if self.is_finishing else None)
        self._last_answer = old

    @property
    def method(self) -> str:
        if self._method != "auto":
            return self._method
        return "saga" if is_explicit(self.problem, self._method) else "point-saga"

    @property
    def step_size(self) -> float:
        if math.isnan(self._step_size):
            self._step_size = make_steps(self._working.problem, self._method).typical_step
        return self._step_size

    @property
    def is_stalled(self) -> bool:
        return self._finish.is_stalled

    @property
    def wants_more(self) -> bool:
        """Where steps cost next to nothing they go on to rounding error, so that the order leaves no trace."""
        return self.stage == "newton" and not self._finish.is_polished and costs.is_tiny(self.problem)

    def point(self) -> Array:
        return self._current.point if self._descent is None else self._working.whole_point(self._descent.point())

    def evaluate(self) -> Evaluation:
        if self._descent is not None and not self._is_current:
            inner, bound = self._descent.evaluate(), self._current.bound
            self._current, self._is_current = self._working.expand(inner), True
            self._current.bound = max(self._current.bound, bound)
            if self._current is not inner and (table := self._descent.table()) is not None:
                self._current.offer(table)
        return self._current

    def is_check_due(self, epoch: int) -> bool:
        return self.is_finishing or super().is_check_due(epoch)

    def missed(self, epoch: int, gap: float) -> None:
        super().missed(epoch, gap)
        if self.problem.penalty.l1 == 0:  # an L1 gap says little of the error
            self._forecast.note_gap(epoch, gap)

    def advance(self, number: int) -> None:
        if not self.is_finishing:
            if self.problem.penalty.l1 > 0 and self._epochs >= self._next_selection:
                self._select_for_epochs()
            if self.tol > 0 and self._forecast.favours_newton(self._working, self._finish.systems, self.tol):
                self.evaluate()
                self.is_finishing, self._descent = True, None
        if not self.is_finishing:
            self._descend(number)
        elif self.problem.loss.is_smooth:  # otherwise multipliers.py takes over
            self._working = select(self._working, self._current, _NEWTON_GROWTH)
            self._current, self.stage = self._finish.step(self._working, self._current, self.tol), "newton"
        self._is_cold = False

    def _select_for_epochs(self) -> None:
        if self._descent is not None:
            self.evaluate().gap  # noqa: B018 (it leaves the table's gradient, the best guide to the columns)
        working = select(self._working, self._current, math.inf)
        if working is not self._working:
            self._working, self._descent = working, None
        self._next_selection = self._epochs + min(max(self._epochs, 1), _SELECTION_WAIT + self._epochs // 4)

    def _descend(self, number: int) -> None:
        if self._descent is None:
            working, data = self._working, self._working.problem.data
            kind = RandomOrder if data.is_whole and not data.has_fixed_order else Rounds
            steps = make_steps(working.problem, self._method, working.movable)
            self._descent = kind(working.restrict(self._current), steps, self._step_factor, self._is_cold)
        self._descent.epoch(number)
        self._epochs, self._is_current, self.stage, self.signal = self._epochs + 1, False, "epoch", self._descent.signal
        self._step_factor, self._step_size = self._descent.step_factor, self._descent.steps.typical_step
        self._forecast.note_signal(self.signal)


def _trend(before: Evaluation | None, last: Evaluation, problem: Problem) -> Array | None:
    """The move to the next answer if the path is linear in alpha, as a lasso's is between changes of its support."""
    if before is None:
        return None
    first, second, third = (each.penalty.l1 + each.penalty.l2 for each in (before.problem, last.problem, problem))
    return None if first == second else (last.point - before.point) * ((third - second) / (second - first))
