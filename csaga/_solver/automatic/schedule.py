"""Whose turn it is: the epochs' or the Newton steps'.

A phase's *rate* is how far it lowers the logarithm of the error for each unit of work. The clearly faster phase leads.
The other gets a trial whenever that costs a small share of the leader's work.
"""

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from csaga._solver import settings
from csaga._solver.automatic.costs import Meter


class Phase(Enum):
    EPOCHS = "epochs"
    NEWTON = "Newton steps"


class Reason(Enum):
    """Why a phase takes over. The values appear in the trace."""

    START = "start"
    TINY = "tiny"  # Newton steps cost next to nothing
    FACTORISING = "factorising"  # their cost is known, and below what epochs would still need
    TRIAL = "trial"  # its rate is unknown or out of date, and finding out costs a small share of the work
    FASTER = "faster"  # when it last ran, it was clearly faster than the other phase is now
    STALLED = "stalled"  # Newton steps make no progress at all


class NewtonForecast(NamedTuple):
    step: float  # the work of one
    n_steps: float  # to the end of the fit, as far as is known
    factorises: bool  # or can, so that the work of a step is known beforehand
    trial: float  # the work of the shortest turn that is worth taking


class Forecast(NamedTuple):
    """What each phase would cost from here."""

    to_go: float  # the logarithm of the gap over tol
    epoch: float  # the work of one
    epoch_trial: float  # of a turn of them, with its copy and checks
    epoch_rate: float | None  # of those that are running, once there are a few
    newton: NewtonForecast


@dataclass
class Turn:
    """One phase's run, from one switch to the next. It runs in *laps*, and Newton steps are judged after each."""

    phase: Phase
    reason: Reason
    began: float  # the meter's reading, as are the next two
    lap_began: float
    lap_ends: float
    n_iterations: int = 0
    # Each earlier lap counts half as much as the next: the gap after one short solve is erratic.
    earlier_work: float = 0.0
    progress: float = 0.0


class Schedule:
    """Decides which phase runs.

    It outlives a problem: what it has learnt serves the next alpha of a path, or the next subproblem.
    """

    def __init__(self, phase: Phase = Phase.EPOCHS, reason: Reason = Reason.START) -> None:
        self.meter, self.turn = Meter(), Turn(phase, reason, 0.0, 0.0, 0.0)
        self._rates: dict[Phase, float | None] = dict.fromkeys(Phase)  # when each was last judged
        self._n_iterations = 0  # of this fit
        self._stretch = 1.0  # of the next trial of Newton steps

    @property
    def allowance(self) -> float:
        """The work that is left of this lap."""
        return self.turn.lap_ends - self.meter.work

    def reason_to_switch(self, forecast: Forecast) -> Reason | None:
        is_newton = self.turn.phase is Phase.NEWTON
        return self._reason_for_epochs(forecast) if is_newton else self._reason_for_newton(forecast)

    def _reason_for_newton(self, forecast: Forecast) -> Reason | None:
        turn, newton, rate = self.turn, forecast.newton, self._rate(forecast)
        if turn.reason is not Reason.START and turn.n_iterations < settings.TURN:
            return None
        left = forecast.to_go / (rate or settings.HOPED_PROGRESS / forecast.epoch)
        if _beats(self._rates[Phase.NEWTON], rate):
            return Reason.FASTER if left > min(newton.step, newton.trial) else None
        has_waited = turn.n_iterations >= settings.LONGEST_WAIT or self._rates[Phase.EPOCHS] == 0  # were hopeless
        done = math.inf if has_waited else self.meter.work - turn.began
        if newton.factorises and self._rates[Phase.NEWTON] != 0:  # steps that gained nothing get only trials
            is_ripe = newton.n_steps == 1 or done >= newton.step  # epochs that cost a step will usually save one
            return Reason.FACTORISING if is_ripe and left > newton.n_steps * newton.step else None
        if has_waited and self._is_beyond_horizon(left, forecast):
            return Reason.TRIAL
        return Reason.TRIAL if self._stretch * newton.trial < settings.STAKE * min(left, done) else None

    def _reason_for_epochs(self, forecast: Forecast) -> Reason | None:
        newton, rate = forecast.newton, self._rate(forecast)
        if self.allowance > 0 or self.turn.n_iterations == 0:
            return None
        left = forecast.to_go / rate if rate else math.inf
        if newton.factorises:
            left = min(left, newton.n_steps * newton.step)
        if left <= settings.CLEARLY * forecast.epoch_trial:  # as it usually is on a path
            return None
        if _beats(self._rates[Phase.EPOCHS], rate):
            return Reason.FASTER
        done = self.meter.work - self.turn.began
        return Reason.TRIAL if forecast.epoch_trial <= settings.STAKE * done else None

    def _rate(self, forecast: Forecast) -> float | None:
        """The rate of the phase whose turn it is. Checks measure it, unless the epochs have a more recent figure."""
        turn = self.turn
        if turn.phase is Phase.EPOCHS and (forecast.epoch_rate or turn.n_iterations < settings.TURN):
            return forecast.epoch_rate or self._rates[turn.phase]
        work = turn.earlier_work + self.meter.work - turn.lap_began
        return max(turn.progress, 0.0) / work if work else self._rates[turn.phase]

    def _is_beyond_horizon(self, work: float, forecast: Forecast) -> bool:
        """Whether this much work in epochs would take more iterations than a fit has left by default."""
        return work > max(settings.HORIZON - self._n_iterations, settings.LONGEST_WAIT) * forecast.epoch

    def note_iteration(self) -> None:
        self.turn.n_iterations, self._n_iterations = self.turn.n_iterations + 1, self._n_iterations + 1

    def switch(self, reason: Reason, forecast: Forecast) -> None:
        rate, now = self._rate(forecast), self.meter.work
        if self.turn.phase is Phase.EPOCHS and rate and self._is_beyond_horizon(forecast.to_go / rate, forecast):
            rate = 0.0
        self._rates[self.turn.phase] = rate
        phase = Phase.NEWTON if self.turn.phase is Phase.EPOCHS else Phase.EPOCHS
        length = forecast.newton.trial
        if phase is Phase.NEWTON and reason is Reason.TRIAL:
            # Conjugate gradients may gain nothing until they have run long enough, so each trial is twice the last.
            length, self._stretch = self._stretch * length, 2 * self._stretch
        self.turn = Turn(phase, reason, began=now, lap_began=now, lap_ends=now + length)

    def start_lap(self, forecast: Forecast) -> None:
        """Begins the next lap. Laps double, since conjugate gradients gain most when they are not cut short."""
        turn, newton, now = self.turn, forecast.newton, self.meter.work
        last = now - turn.lap_began
        turn.earlier_work, turn.progress = (turn.earlier_work + last) / 2, turn.progress / 2
        length = min(2 * max(last, newton.step), settings.TURN * newton.step)
        turn.lap_began, turn.lap_ends = now, now + max(length, newton.trial)

    def begin_fit(self) -> None:
        """Begins the next alpha, at which the cheaper phase may be the other."""
        self.turn.lap_ends, self._n_iterations, self._stretch = self.meter.work, 0, 1.0


def _beats(rate: float | None, other: float | None) -> bool:
    return rate is not None and other is not None and rate > settings.CLEARLY * other
