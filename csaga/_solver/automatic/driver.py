"""The loop of an automatic fit. Read `Driver.run` first."""

import math
from abc import abstractmethod

from csaga._base.types import Array
from csaga._problem.evaluation import NOISE, evaluate, evaluate_cold
from csaga._problem.free_columns import has_no_optimum
from csaga._problem.gap import NO_BOUND, Checked, check, retargeted, with_bound
from csaga._problem.intercept import with_exact_intercept
from csaga._problem.problem import Problem
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.choose_steps import method_for
from csaga._solver.automatic.epochs.step import Epochs
from csaga._solver.automatic.extrapolation import Answer, Extrapolation
from csaga._solver.automatic.newton.step import Newton
from csaga._solver.automatic.schedule import Forecast, Phase, Reason, Schedule
from csaga._solver.automatic.stepper import Stepper
from csaga._solver.automatic.working_set import WorkingSet
from csaga._solver.monitor import Observer
from csaga._solver.runner import Solver
from csaga._solver.trace import Step


class Automatic(Solver):
    """Never answers with a point that is worse than its start, or than the null model."""

    @abstractmethod
    def retarget(self, problem: Problem) -> None:
        """Goes on to another alpha, with the margins, table, working set and factorisation of this one."""

    @abstractmethod
    def release(self) -> None:
        """Lets go of the copies of X and of the Hessian. The point, the table and the rates stay."""


class Driver(Automatic):
    """Epochs and Newton steps take turns on a working set of the weights. Only a check looks at the whole problem.

    A subproblem is given the `schedule` of those before it.
    """

    best: Checked  # the last checked point, with its proof
    _working: WorkingSet
    _extrapolation: Extrapolation | None  # for the first step at a new alpha

    def __init__(
        self, problem: Problem, method: str, start: Array | None, tol: float, schedule: Schedule | None = None
    ) -> None:
        self._method, self.tol, self._is_subproblem = method, tol, schedule is not None
        self._schedule = schedule or first_schedule(problem, tol)
        self._meter = self._schedule.meter
        self._last_answer: Answer | None = None
        first, is_cold = evaluate_cold(problem), True
        if start is not None:
            given = evaluate(problem, start, with_gradient=True)
            if given.objective <= first.objective or math.isnan(first.objective):
                first, is_cold = given, False
        self._epochs, self._newton = Epochs(method, tol, self._meter, is_cold), Newton(tol, self._meter)
        may_be_done = start is not None and tol > 0 and not self._is_subproblem
        self._begin(WorkingSet(problem, problem), check(first) if may_be_done else with_bound(first), None)

    def run(self, monitor: Observer) -> Checked:
        is_checked = True
        while not monitor.is_over:
            work_before = self._meter.work

            if is_checked:  # only then is there a gradient to choose columns by, and a point to hand over
                self._select_working_set()
                if reason := self._reason_to_switch():
                    if not self.problem.loss.is_smooth:
                        break  # Newton steps need derivatives, so the augmented Lagrangian takes over
                    self._switch(reason)
                    self._select_working_set()

            step = self._step()

            is_checked = (
                self._stepper.is_check_due
                or monitor.needs_check
                or self._is_last_resort_over()
                or self._reason_to_switch() is not None
            )
            if is_checked:
                self._check()
            self._report(monitor, step, self._meter.work - work_before, is_checked)
            if is_checked and (self._is_done() or self.is_stalled):
                break

        if not is_checked:  # a callback has stopped the fit
            self._check()
            monitor.report_check(self.best)
        return self.check()

    # What the loop does.

    def _select_working_set(self) -> None:
        self._working = self._stepper.select(self._working, self.best)

    def _switch(self, reason: Reason) -> None:
        """The one place where the phase changes."""
        self._schedule.switch(reason, self._forecast())
        self._epochs.release()
        self._hand_over()

    def _hand_over(self) -> None:
        self._stepper.take_over(self.best)
        self._handed_over, self._last_error = (self.best.objective, self.best.gap), self._log_error()

    def _step(self) -> Step:
        schedule = self._schedule
        if self.tol > 0 and schedule.allowance <= 0:
            schedule.start_lap(self._forecast())
        step = self._stepper.step(self._working, self.best, self.epochs, schedule.allowance, self._extrapolation)
        self.epochs, self._extrapolation = self.epochs + 1, None
        schedule.note_iteration()
        return step

    def _check(self) -> None:
        self.best = best = self._stepper.check(self._working, self.best)
        error = self._log_error()
        self._schedule.turn.progress += self._last_error - error
        self._last_error = error
        if not self.problem.loss.reaches_zero and best.objective < self.tol / self.problem.data.n_rows:
            # Every row is classified almost surely. Without a penalty that goes on for ever.
            self.is_stalled = has_no_optimum(best.at)
        if self._is_last_resort_over():
            objective, gap = self._handed_over
            self.is_stalled = not (best.objective < objective * (1 - NOISE) or best.gap < settings.PROGRESS * gap)

    def _report(self, monitor: Observer, step: Step, work: float, is_checked: bool) -> None:
        turn = self._schedule.turn
        reason = "no room" if self._working.lacks_room else ""
        if turn.n_iterations == 1:
            reason = turn.reason.value
        step = step._replace(reason=reason, work=work / costs.product(self.problem))
        gap = self._stepper.estimated_gap(self.best)
        monitor.report(step, self.best if is_checked else None, lambda: self._epochs.point(self._working), gap)

    # What the loop asks. None of these changes anything.

    @property
    def _stepper(self) -> Stepper:
        return self._newton if self._schedule.turn.phase is Phase.NEWTON else self._epochs

    def _is_done(self) -> bool:
        """A tiny problem is solved to the last digits, since that costs next to nothing."""
        is_polishing = self._is_tiny and self._stepper is self._newton and not self._newton.is_polished
        return self.tol > 0 and self.best.gap <= self.tol and (self._is_subproblem or not is_polishing)

    def _is_last_resort_over(self) -> bool:
        """Where Newton steps stall, epochs get one turn to do better."""
        turn = self._schedule.turn
        return turn.reason is Reason.STALLED and turn.n_iterations == settings.TURN

    def _reason_to_switch(self) -> Reason | None:
        turn = self._schedule.turn
        if self.tol == 0 or (turn.reason is Reason.STALLED and turn.n_iterations < settings.TURN):
            return None
        if turn.phase is Phase.NEWTON and self._newton.is_stalled:
            return Reason.STALLED
        if self._is_tiny:
            return Reason.TINY if turn.phase is Phase.EPOCHS else None
        return self._schedule.reason_to_switch(self._forecast())

    def _forecast(self) -> Forecast:
        working, gap = self._working, min(max(self._stepper.estimated_gap(self.best), self.tol), 1.0)
        epoch = costs.epoch(working.problem, tile_share=working.tile_share)
        trial = settings.TURN * epoch + costs.copy(working.problem) + 2 * costs.check(self.problem, working.problem)
        rate = self._epochs.rate if self._stepper is self._epochs else None
        newton = self._newton.forecast(working, gap, is_extrapolated=self._extrapolation is not None)
        return Forecast(math.log(gap / self.tol), epoch, trial, rate, newton)

    def _log_error(self) -> float:
        """The error is absolute, so that a fall of the objective counts before any proof."""
        return math.log(max(self._stepper.estimated_gap(self.best), self.tol) * self.best.objective + 1e-300)

    # Between fits.

    def _begin(self, working: WorkingSet, start: Checked, extrapolation: Extrapolation | None) -> None:
        self.problem, self._working, self.best, self._extrapolation = working.whole, working, start, extrapolation
        self._is_tiny, self.is_stalled = costs.is_tiny(self.problem), False
        self._newton.restart()
        self._hand_over()

    def check(self) -> Checked:
        answer = check(self.best.at) if self.best.bound is NO_BOUND else self.best
        is_final = self.tol > 0 and answer.gap <= self.tol and not self._is_subproblem
        return with_exact_intercept(answer, self.tol) if is_final else answer

    def retarget(self, problem: Problem) -> None:
        answer = Answer(self.problem.penalty.alpha, self.best.at.rows, self.best.bound.dual)
        extrapolation = answer.extrapolated(self._last_answer, problem)
        self._last_answer = answer
        self._schedule.begin_fit()
        self._begin(self._working.retargeted(problem), retargeted(self.best, problem), extrapolation)

    def release(self) -> None:
        self._epochs.release()
        self._newton.release()
        self._working = WorkingSet(self.problem, self.problem)

    @property
    def method(self) -> str:
        return method_for(self.problem, self._method)

    @property
    def step_size(self) -> float:
        return self._epochs.step_size(self._working)

    @property
    def is_at_rounding(self) -> bool:
        return self._newton.is_at_rounding


def first_schedule(problem: Problem, tol: float) -> Schedule:
    return Schedule(Phase.NEWTON, Reason.TINY) if tol > 0 and costs.is_tiny(problem) else Schedule()
