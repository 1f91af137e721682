"""Whose turn it is: the epochs' or the finish's.

A way's *pace* is how far it lowered the logarithm of the gap for each unit of work, when it last ran. The faster way
leads. The other gets a bounded trial if it could still save work, and waits longer after each that it loses.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from csaga._solver.automatic.way import Quote

_HOPED_GAIN = math.log(4)  # of an epoch, before any is measured
_TURN = 6  # iterations that show a pace: the first few say more of their start
_STAKE = 0.25  # a trial on a guess may cost this share of the leader's work: both of what it did, and has left to do
_CLEARLY = 1.5  # times the other pace: measurements are noisy, and a switch has its own cost
_LONGEST_WAIT = 100  # epochs, however cheap: max_iter counts them
_HORIZON = 1000  # epochs: a pace that would need more counts as none


class Outlook(NamedTuple):
    to_go: float  # the logarithm of the gap over tol
    epoch: float  # the work of one
    setup: float  # what epochs cost to begin and to prove
    finish: Quote


@dataclass
class Record:
    pace: float | None = None
    wait: float = 0.0  # work that the other way does before this one's next trial

    def beats(self, other: "Record") -> bool:
        return self.pace is not None and other.pace is not None and self.pace > _CLEARLY * other.pace


class Choice:
    """Outlives a problem: what it has learnt serves the next alpha of a path."""

    def __init__(self, is_finishing: bool = False) -> None:
        self.is_finishing, self._first_budget = is_finishing, 0.0
        self._epochs, self._finish = Record(), Record()
        self._run, self._n_iterations = 0.0, 0  # since the last switch
        self._turn = self._budget = 0.0  # work since this way's pace was last taken, and until it is again
        self._recent = self._gained = 0.0  # the finish's work and gain, with earlier turns fading

    @property
    def allowance(self) -> float:
        """What the running way may spend before its pace is taken."""
        return self._budget - self._turn

    @property
    def has_had_a_turn(self) -> bool:
        return self._n_iterations >= _TURN

    def spend(self, work: float, gained: float) -> None:
        self._run, self._n_iterations = self._run + work, self._n_iterations + 1
        self._turn, self._recent, self._gained = self._turn + work, self._recent + work, self._gained + gained

    def next_fit(self, gained: float, work: float | None) -> None:
        """Between two alphas. `work` is the last fit's, if one way did all of it.

        With their set-up and proof, that says best what epochs will cost. Unless the finish is clearly faster, they
        may spend on the next fit what the finish would.
        """
        if self.is_finishing:
            self._budget = self._turn
        elif work and gained > 0:
            self._epochs.pace, theirs = gained / work, self._finish.pace
            self._begin_turn(gained / theirs if theirs and not self._finish.beats(self._epochs) else 0.0)

    def favours_finish(self, pace: float | None, outlook: Outlook) -> bool:
        """Before an epoch. `pace` is that of this fit's epochs, once there are a few."""
        if self._finish.pace is not None and (self.allowance > 0 or not self.has_had_a_turn):
            return False
        self._epochs.pace = pace or self._epochs.pace
        quote, left = outlook.finish, outlook.to_go / (self._epochs.pace or _HOPED_GAIN / outlook.epoch)
        if self._finish.beats(self._epochs):
            return left > min(quote.step, quote.least)
        run = self._run if self._n_iterations < _LONGEST_WAIT else math.inf
        if run < self._finish.wait:
            return False
        if quote.is_sure:  # epochs that cost as much as a step will usually save one
            return left > quote.n_steps * quote.step and (quote.n_steps == 1 or run >= quote.step)
        return _STAKE * min(left, run) > quote.least

    def favours_epochs(self, outlook: Outlook) -> bool:
        """Before a step of the finish, once its allowance is spent."""
        quote, turn = outlook.finish, self._turn
        self._begin_turn(max(min(2 * max(turn, quote.step), _TURN * quote.step), quote.least))
        if turn == 0:
            return False
        self._finish.pace = pace = max(self._gained, 0.0) / self._recent
        self._gained, self._recent = self._gained / 2, self._recent / 2  # the gap after one short solve is erratic
        trial = outlook.setup + _TURN * outlook.epoch
        is_cheap = quote.is_sure and quote.n_steps * quote.step <= _CLEARLY * trial
        if is_cheap or outlook.to_go <= _CLEARLY * pace * trial:
            return False
        # Factorised steps gain little at first and then all at once, so only epochs that would soon be done beat them.
        is_beaten = self._epochs.beats(self._finish)
        is_beaten &= not quote.is_sure or _STAKE * outlook.to_go < (self._epochs.pace or 0.0) * quote.least
        return is_beaten or self._run >= max(self._epochs.wait, trial / _STAKE)

    def switch(self, outlook: Outlook, gained: float) -> None:
        """`gained` is what the leaving way has proved since it took over. A signal may have promised more."""
        leaving, coming = (self._finish, self._epochs) if self.is_finishing else (self._epochs, self._finish)
        is_hopeless = False
        if leaving is self._epochs and leaving.pace is not None and self._run > 0:
            leaving.pace = min(leaving.pace, gained / self._run)
            if is_hopeless := leaving.pace * _HORIZON * outlook.epoch <= outlook.to_go:
                leaving.pace, coming.wait = 0.0, 0.0
        if is_hopeless or coming.beats(leaving):
            leaving.wait = max(leaving.wait, min(self._run, 2 * self._first_budget)) / _STAKE
        self.is_finishing = not self.is_finishing
        stake = _STAKE * self._run / 2
        if self.is_finishing:
            self._begin_turn(max(stake, outlook.finish.least))
        else:
            self._begin_turn(min(stake, outlook.to_go / (leaving.pace or 1e-300)))
        self._first_budget = max(self._budget, _TURN * outlook.epoch)
        self._run, self._n_iterations, self._recent, self._gained = 0.0, 0, 0.0, 0.0

    def _begin_turn(self, budget: float) -> None:
        self._turn, self._budget = 0.0, budget
