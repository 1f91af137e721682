"""Lets epochs and Newton steps take turns on one fit, or on the fits of a path."""

import math
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._problem.evaluation import Evaluation, evaluate, evaluate_at_rest, is_progress
from csaga._problem.problem import Problem
from csaga._problem.spread import Spread
from csaga._solver.automatic import costs
from csaga._solver.automatic.choice import Choice, Outlook
from csaga._solver.automatic.descend.choose_steps import is_explicit
from csaga._solver.automatic.descend.epochs import Epochs
from csaga._solver.automatic.finish.newton import Newton
from csaga._solver.automatic.reduce import WorkingSet
from csaga._solver.automatic.search import between
from csaga._solver.automatic.way import Finish, Trend, Way
from csaga._solver.runner import Runner


class Answer(NamedTuple):
    """What the next alphas need of this one."""

    alpha: float
    point: Array
    dual: Spread | None

    def trend(self, before: "Answer", alpha: float) -> Trend | None:
        if before.alpha == self.alpha:
            return None
        share = (alpha - self.alpha) / (self.alpha - before.alpha)
        table = None if self.dual is None or before.dual is None else self.dual.map(between, before.dual, -share)
        return Trend((self.point - before.point) * share, table)


class Automatic(Runner):
    """Never answers with a point that is worse than its start, or than the null model."""

    def __init__(
        self, problem: Problem, method: str, start: Array | None, tol: float, choice: Choice | None = None
    ) -> None:
        super().__init__(problem, tol)
        current, is_cold = evaluate_at_rest(problem), True
        to_beat = np.nan_to_num(current.objective, nan=math.inf)
        if start is not None and (given := evaluate(problem, start, True)).objective <= to_beat:
            current, is_cold = given, False
        self._method, self._epochs = method, Epochs(method, tol, is_cold)
        self._finish = self._make_finish()
        self._choice = choice or Choice()
        self._choice.is_finishing |= self._needs_finish()
        self._last_answer: Answer | None = None
        self._spent = 0.0
        self._begin(WorkingSet(problem, problem), current)

    def _make_finish(self) -> Finish:
        return Newton(self.tol)

    def _needs_finish(self) -> bool:
        """Whether epochs have no place here. Where steps cost next to nothing they go on to rounding error."""
        return self.tol > 0 and costs.is_tiny(self.problem)

    def _begin(self, working: WorkingSet, current: Evaluation, trend: Trend | None = None) -> None:
        self._stalled_at: Evaluation | None = None
        self._is_stalled, self._is_finishing_only = False, self._needs_finish()
        self._first_gap, self._first_work, self._has_switched = current.known_gap, self.work, False
        self._taken_at = _log_error(current.known_gap, current.objective, self.tol)
        self._finish.restart()
        self._way.take_over(working, current, trend)

    def retarget(self, problem: Problem) -> None:
        """Go on to another alpha, with the margins, table, working set and factorisation of this one."""
        old, working = self.evaluate(), self._way.working
        if self.tol > 0:
            gained = math.log(max(self._first_gap / self.tol, 1.0))
            self._choice.next_fit(gained, None if self._has_switched else self.work - self._first_work)
        answer = Answer(self.problem.penalty.alpha, old.point, old.proof.dual)
        trend = None if self._last_answer is None else answer.trend(self._last_answer, problem.penalty.alpha)
        super().__init__(problem, self.tol)
        current, self._last_answer = old.on(problem), answer
        current.accept(old.proof.on(problem))
        self._choice.is_finishing |= self._needs_finish()
        self._begin(working.retargeted(problem), current, trend if problem.penalty.is_sparse else None)

    def release(self) -> None:
        """Let go of the copies of X and of the Hessian. The point, the table and the paces stay."""
        _, current, _ = self._way.leave()
        work, self._finish = self._finish.work, self._make_finish()
        self._finish.work = work
        self._way.take_over(WorkingSet(self.problem, self.problem), current)

    @property
    def _way(self) -> Way:
        return self._finish if self._choice.is_finishing else self._epochs

    @property
    def work(self) -> float:
        return self._epochs.work + self._finish.work

    @property
    def method(self) -> str:
        if self._method != "auto":
            return self._method
        return "saga" if is_explicit(self.problem, self._method) else "point-saga"

    @property
    def step_size(self) -> float:
        return self._epochs.step_size(self._way.working)

    @property
    def is_stalled(self) -> bool:
        return self._is_stalled

    @property
    def is_at_rounding(self) -> bool:
        return self._finish.is_at_rounding

    @property
    def wants_more(self) -> bool:
        """A tiny problem is polished, so that the order leaves no trace."""
        return self.stage == "newton" and self._is_finishing_only and not self._finish.is_polished

    def point(self) -> Array:
        return self._way.point()

    def evaluate(self) -> Evaluation:
        return self._way.evaluate()

    def predicted_gap(self) -> float:
        return self._epochs.predicted_gap() if self._way is self._epochs else 1.0

    def is_check_due(self, epoch: int) -> bool:
        return self._way.is_check_due()

    def missed(self, epoch: int, gap: float) -> None:
        if self._way is self._epochs:
            self._epochs.missed(gap)

    def advance(self, number: int) -> None:
        if self.tol > 0:
            self._choose()
        way, choice = self._way, self._choice
        distance = self._distance()
        way.advance(number, choice.allowance)
        choice.spend(self.work - self._spent, distance - self._distance())
        self.stage, self._spent = way.stage, self.work
        if self._stalled_at is not None and choice.has_had_a_turn:
            self._is_stalled, self._stalled_at = not is_progress(self._stalled_at, self.evaluate()), None
            if not self._is_stalled:
                self._finish.restart()

    def _choose(self) -> None:
        choice, epochs, finish = self._choice, self._epochs, self._finish
        if choice.is_finishing and (finish.is_stalled or choice.allowance <= 0):
            outlook = self._outlook(finish.distance())
            if finish.is_stalled:
                self._stalled_at = finish.evaluate()  # epochs must now show a gain, or the fit has stalled
            if (choice.favours_epochs(outlook) and not self._is_finishing_only) or finish.is_stalled:
                self._switch(outlook)
        elif not choice.is_finishing and self._stalled_at is None:
            epochs.prepare()
            outlook = self._outlook(epochs.predicted_gap())
            if self._is_finishing_only or choice.favours_finish(epochs.pace.recent(), outlook):
                self._switch(outlook)

    def _outlook(self, gap: float) -> Outlook:
        way, gap = self._way, min(max(gap, self.tol), 1.0)
        problem, quote = way.working.problem, self._finish.quote(way.working, gap, way.trend is not None)
        setup = 2 * costs.check(self.problem, problem) + costs.copy(problem)
        return Outlook(math.log(gap / self.tol), costs.epoch(problem), setup, quote)

    def _switch(self, outlook: Outlook) -> None:
        working, current, trend = self._way.leave()
        has_begun = trend is None
        is_compared = has_begun and (self._finish.work > 0 or not outlook.finish.is_sure)  # which is worth a proof
        distance = _log_error(current.gap if is_compared else current.known_gap, current.objective, self.tol)
        self._choice.switch(outlook, self._taken_at - distance if is_compared else math.inf)
        self._taken_at, self._has_switched = distance, has_begun
        self._way.take_over(working, current, trend)

    def _distance(self) -> float:
        finish = self._finish
        return _log_error(finish.distance(), finish.objective, self.tol) if self._choice.is_finishing else 0.0


def _log_error(gap: float, objective: float, tol: float) -> float:
    """The error is absolute, so that a fall of the objective counts before any proof."""
    return math.log(max(gap, tol) * objective + 1e-300)
