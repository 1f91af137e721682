"""The loop of an automatic fit. Read `Driver.run` and `Driver.iterate` first."""

import math
from abc import abstractmethod

from csaga._base.types import Array
from csaga._model.evaluation import NOISE, evaluate, evaluate_cold
from csaga._model.problem import Problem
from csaga._proof.free_columns import has_no_optimum
from csaga._proof.gap import NO_BOUND, Checked, check, retargeted, with_bound
from csaga._proof.intercept import with_exact_intercept
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.lanes import Lane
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
    """A solver of the automatic mode.

    It never answers with a point that is worse than its start, or than the null model.
    """

    @abstractmethod
    def retarget(self, problem: Problem) -> None:
        """Goes on to another alpha, with the margins, table, working set and factorisation of this one."""

    @abstractmethod
    def release(self) -> None:
        """Lets go of the copies of X and of the Hessian. The point, the table and the rates stay."""


class Driver(Automatic):
    """Epochs and Newton steps take turns on a working set of the weights. Only a check looks at the whole problem.

    A subproblem is given the `schedule` of those before it. An output with a `lane` starts in a panel.
    """

    best: Checked  # the last checked point, with its proof
    _is_checked: bool  # no step has been taken since
    _has_ended: bool
    _working: WorkingSet
    _extrapolation: Extrapolation | None  # for the first step at a new alpha

    def __init__(
        self, problem: Problem, method: str, start: Array | None, tol: float, schedule: Schedule | None = None,
        lane: Lane | None = None,
    ) -> None:  # fmt: skip
        self.method, self.tol = reported_method(method), tol
        self._is_subproblem, self._lane = schedule is not None, lane
        self._last_answer: Answer | None = None
        first, is_cold = evaluate_cold(problem), True
        given = None if start is None else evaluate(problem, start, with_gradient=True)
        if lane is not None and lane.start is not None:
            given = lane.start.at
        if given is not None and (given.objective <= first.objective or math.isnan(first.objective)):
            first, is_cold = given, False
        self._make_phases(schedule or first_schedule(problem, tol), is_cold)
        may_be_done = start is not None and tol > 0 and not self._is_subproblem
        self._begin(WorkingSet(problem, problem), check(first) if may_be_done else with_bound(first), None)

    def run(self, monitor: Observer) -> Checked:
        while self.goes_on(monitor):
            self.iterate(monitor)
        if not self._is_checked:  # a callback has stopped the fit
            self._check()
            monitor.report_check(self.best)
        return self.check()

    def goes_on(self, monitor: Observer) -> bool:
        return not (monitor.is_over or self._has_ended)

    def iterate(self, monitor: Observer) -> None:
        work_before = self._meter.work

        if self._is_checked:  # only then is there a gradient to choose columns by, and a point to hand over
            self._select_working_set()
            if reason := self._reason_to_switch():
                if not self.problem.loss.is_smooth:
                    self._has_ended = True  # Newton steps need derivatives, so the augmented Lagrangian takes over
                    return
                self._switch(reason)
                self._select_working_set()

        step = self._step()

        self._is_checked = (
            self._stepper.is_check_due
            or monitor.needs_check
            or self._is_last_resort_over()
            or self._reason_to_switch() is not None
        )
        if self._is_checked:
            self._check()
        self._report(monitor, step, self._meter.work - work_before)
        self._has_ended = self._is_checked and (self._is_done() or self.is_stalled)
        if self._lane is not None and self._lane.is_over and self.goes_on(monitor):
            self._leave_panel()

    # What the loop does.

    def _select_working_set(self) -> None:
        self._working = self._stepper.select(self._working, self.best)

    def _switch(self, reason: Reason) -> None:
        """The one place where the phase changes."""
        self._schedule.switch(reason, self._forecast())
        self._epochs.release()
        self._hand_over()

    def _leave_panel(self) -> None:
        self._lane = None
        self._make_phases(first_schedule(self.problem, self.tol), is_cold=False)
        self._hand_over()

    def _make_phases(self, schedule: Schedule, is_cold: bool) -> None:
        self._schedule, self._meter = schedule, schedule.meter if self._lane is None else self._lane.meter
        self._epochs, self._newton = Epochs(self.tol, self._meter, is_cold), Newton(self.tol, self._meter)

    def _hand_over(self) -> None:
        self._stepper.take_over(self.best)
        self._handed_over, self._last_error = (self.best.objective, self.best.gap), self._log_error()

    def _step(self) -> Step:
        schedule = self._schedule
        if self.tol > 0 and self._lane is None and schedule.allowance <= 0:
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

    def _report(self, monitor: Observer, step: Step, work: float) -> None:
        turn = self._schedule.turn
        reason = "no room" if self._working.lacks_room else step.reason
        if turn.n_iterations == 1 and self._lane is None:
            reason = turn.reason.value
        step = step._replace(reason=reason, work=work / costs.product(self.problem))
        gap = self._stepper.estimated_gap(self.best)
        monitor.report(step, self.best if self._is_checked else None, self._point, gap)

    # What the loop asks. None of these changes anything.

    @property
    def _stepper(self) -> Stepper:
        return self._lane or (self._newton if self._schedule.turn.phase is Phase.NEWTON else self._epochs)

    @property
    def is_in_panel(self) -> bool:
        return self._lane is not None

    def _point(self) -> Array:
        """The epochs' point, which no check has seen."""
        return (self._lane or self._epochs).point(self._working)

    def _is_done(self) -> bool:
        """Whether the gap is met. A tiny problem is solved to the last digits, since that costs next to nothing."""
        is_polishing = self._is_tiny and self._stepper is self._newton and not self._newton.is_polished
        return self.tol > 0 and self.best.gap <= self.tol and (self._is_subproblem or not is_polishing)

    def _is_last_resort_over(self) -> bool:
        """Whether the epochs have had their last turn. Where Newton steps stall, epochs get one turn to do better."""
        turn = self._schedule.turn
        return turn.reason is Reason.STALLED and turn.n_iterations == settings.TURN

    def _reason_to_switch(self) -> Reason | None:
        turn = self._schedule.turn
        if (
            self.tol == 0
            or self._lane is not None
            or (turn.reason is Reason.STALLED and turn.n_iterations < settings.TURN)
        ):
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
        """The logarithm of the estimated error.

        That is absolute, so that a fall of the objective counts before any proof.
        """
        return math.log(max(self._stepper.estimated_gap(self.best), self.tol) * self.best.objective + 1e-300)

    # Between fits.

    def _begin(self, working: WorkingSet, start: Checked, extrapolation: Extrapolation | None) -> None:
        self.problem, self._working, self.best, self._extrapolation = working.whole, working, start, extrapolation
        self._is_tiny, self.is_stalled = self._lane is None and costs.is_tiny(self.problem), False
        self._is_checked, self._has_ended = True, False
        self._newton.restart()
        self._hand_over()

    def check(self) -> Checked:
        answer = check(self.best.at) if self.best.bound is NO_BOUND else self.best
        is_final = self.tol > 0 and answer.gap <= self.tol and not self._is_subproblem
        return with_exact_intercept(answer, self.tol) if is_final else answer

    def retarget(self, problem: Problem) -> None:
        answer = Answer(self.problem.penalty.alpha, self.best.at.sparse_point, self.best.bound.dual)
        extrapolation = answer.extrapolated(self._last_answer, problem)
        self._last_answer = answer
        self._schedule.begin_fit()
        self._begin(self._working.retargeted(problem), retargeted(self.best, problem), extrapolation)

    def release(self) -> None:
        self._epochs.release()
        self._newton.release()
        self._working = WorkingSet(self.problem, self.problem)

    @property
    def step_size(self) -> float:
        return (self._lane or self._epochs).step_size(self._working)

    @property
    def is_at_rounding(self) -> bool:
        return self._newton.is_at_rounding


def reported_method(method: str) -> str:
    """The name that a result gives to the automatic mode's method."""
    return "point-saga" if method == "auto" else method


def first_schedule(problem: Problem, tol: float) -> Schedule:
    return Schedule(Phase.NEWTON, Reason.TINY) if tol > 0 and costs.is_tiny(problem) else Schedule()
