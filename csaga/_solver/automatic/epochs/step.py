"""The phase of epochs: they follow the working set, and know when a check is worth its cost."""

import math

from csaga._base.types import Array
from csaga._model.points import SparsePoint
from csaga._proof.gap import Checked, Guess, check
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.dual.repair import may_repair, repaired
from csaga._solver.automatic.epochs.boosts import Boosts
from csaga._solver.automatic.epochs.choose_steps import make_steps
from csaga._solver.automatic.epochs.descent import Descent
from csaga._solver.automatic.epochs.frugal_rounds import FrugalRounds
from csaga._solver.automatic.epochs.lock_free import LockFree
from csaga._solver.automatic.epochs.random_order import RandomOrder
from csaga._solver.automatic.epochs.rate import Rate
from csaga._solver.automatic.epochs.rounds import Rounds
from csaga._solver.automatic.epochs.team import Team
from csaga._solver.automatic.extrapolation import Extrapolation
from csaga._solver.automatic.stepper import Stepper
from csaga._solver.automatic.working_set import Wanted, WorkingSet, select_for_epochs, wanted_by_epochs
from csaga._solver.check_schedule import CheckSchedule
from csaga._solver.trace import Step
from csaga._storage.sharded import Sharded


class Epochs(Stepper):
    def __init__(self, tol: float, meter: costs.Meter, is_cold: bool) -> None:
        self._tol, self._meter, self._is_cold = tol, meter, is_cold
        self._step_factor, self._step_size = 1.0, math.nan
        self._gap_per_signal: float | None = None
        self._boosts: Boosts | None = None
        self._team: Team | None = None

    def take_over(self, best: Checked) -> None:
        self._descent: Descent | None = None
        self._table: Sharded | None = best.bound.dual  # the best there is, whichever phase found it
        self._is_cold &= self._table is None
        self._is_l1 = best.at.problem.penalty.is_nearly_l1  # its signal is a gap already
        first_gap = 1.0 if self._is_cold else min(best.gap, 1.0)
        self._checks = CheckSchedule(self._tol, first_gap, self._gap_per_signal or (1.0 if self._is_l1 else None))
        self._rate, self._plans_repair = Rate(self._meter.work, best.gap), False
        self._wanted: Wanted | None = None
        self._next_look, self._look_wait = math.inf, 0.0  # at all the columns, in work
        self._has_stepped = False

    def release(self) -> None:
        self._descent = None

    @property
    def rate(self) -> float | None:
        return self._rate.recent

    def step_size(self, working: WorkingSet) -> float:
        """The last epoch's step size, or what the first would take."""
        if math.isnan(self._step_size):
            return make_steps(working).typical_step
        return self._step_size

    def point(self, working: WorkingSet) -> Array:
        assert self._descent is not None
        return SparsePoint(self._descent.point(), working.places).whole

    def estimated_gap(self, best: Checked) -> float:
        return best.gap if math.isnan(predicted := self._checks.predicted_gap) else predicted

    def select(self, working: WorkingSet, best: Checked) -> WorkingSet:
        if not working.whole.penalty.is_sparse:
            return working
        wanted, self._wanted = self._wanted or wanted_by_epochs(working, best), None
        new = select_for_epochs(working, wanted)
        if new.problem is not working.problem:
            self._meter.work += costs.copy(working.whole if wanted.is_missing else working.problem)
        if new.problem is not working.problem or new.tiles is not working.tiles:
            if self._descent is not None and (table := self._descent.table()) is not None:
                self._table = table[0]
            self._descent = None
        wait = settings.LOOK_WAIT * costs.check(working.whole, new.problem)
        is_settled = self._has_stepped and not wanted.is_missing
        self._look_wait = settings.LOOK_BACKOFF * max(self._look_wait, wait) if is_settled else wait
        self._next_look = self._meter.work + self._look_wait
        return new

    def step(
        self, working: WorkingSet, best: Checked, number: int, allowance: float, extrapolation: Extrapolation | None
    ) -> Step:
        descent = self._descent = self._descent or self._new_descent(working, best, extrapolation)
        problem, n_visits = descent.problem, descent.epoch(number)
        work = costs.epoch(problem, n_visits / problem.data.n_rows, working.tile_share)
        self._meter.work, descent.extra_work = self._meter.work + work + descent.extra_work, 0.0
        self._is_cold, self._has_stepped = False, True
        self._step_factor, self._step_size = descent.step_factor, descent.steps.typical_step
        signal = self._foreseen_gap(working, descent, best) if self._is_l1 else descent.signal
        self._checks.note_epoch(signal, work / costs.epoch(problem, 1.0, working.tile_share))
        self._rate.note_signal(self._meter.work, descent.complementarity[1] if self._is_l1 else descent.signal)
        step = Step("epoch", descent.name, problem.n_weights, n_visits, self._step_size)
        return step._replace(reason=descent.reason, objective=descent.objective)

    def _new_descent(self, working: WorkingSet, best: Checked, extrapolation: Extrapolation | None) -> Descent:
        start, steps = working.restrict(best.at), make_steps(working, self._boosts)
        table, self._table, self._boosts = self._table, None, steps.boosts
        if extrapolation is not None and (predicted := extrapolation.from_point(start, working)) is not start:
            start, table = predicted, extrapolation.dual() or table
        if working.problem.data.needs_rounds:
            kind = FrugalRounds if costs.access(working.problem, trips=1) else Rounds
            return kind(start, steps, self._step_factor, self._is_cold)
        table = None if self._is_cold else table or start.derivatives
        if not (steps.can_share and working.problem.shards.executor.n_writers > 1):
            return RandomOrder(start, steps, self._step_factor, table)
        self._team = self._team or Team(working.problem.shards.executor)
        return LockFree(start, steps, self._step_factor, table, self._team)

    def _foreseen_gap(self, working: WorkingSet, descent: Descent, best: Checked) -> float:
        """The gap that a check would find, with L1.

        A repair is planned if epochs would take longer to make it needless.
        """
        shrunk, complementarity = descent.complementarity
        after_repair, forgone = (
            settings.AFTER_REPAIR * complementarity,
            (self.rate or math.inf) * costs.repair(descent.problem),
        )
        self._plans_repair = shrunk * math.exp(-forgone) > after_repair and may_repair(working)
        return (after_repair if self._plans_repair else shrunk) / (best.objective or 1.0)

    @property
    def is_check_due(self) -> bool:
        return self._checks.is_due() or self._meter.work >= self._next_look

    def check(self, working: WorkingSet, best: Checked) -> Checked:
        assert self._descent is not None
        inner, guess = self._descent.measure()
        repairs = self._plans_repair and self.estimated_gap(best) <= self._tol
        table = self._descent.table() if repairs or working.places is not None else None
        if repairs and table is not None:
            dual, work = repaired(inner, *table, self._tol)
            guess, self._meter.work = Guess(dual), self._meter.work + work
        elif working.places is not None and table is not None:
            guess = Guess(table[0])  # its running gradient lacks the other columns
        checked = check(working.expand(inner), guess, best.bound, self._tol)
        self._meter.work += costs.check(working.whole, working.problem)
        if checked.gap > self._tol:
            self._learn(working, checked, repairs == self._plans_repair)
        return checked

    def _learn(self, working: WorkingSet, checked: Checked, is_as_foreseen: bool) -> None:
        """Corrects the forecasts by a check that missed `tol`.

        Only a gap that is the epochs' own fault, and not a missing column's or repair's, says how they are doing.
        """
        self._wanted = wanted_by_epochs(working, checked) if working.whole.penalty.is_sparse else None
        is_own = is_as_foreseen and not (self._wanted and self._wanted.is_missing)
        if not self._checks.is_due():  # a look at the columns would only put off the next real check
            return
        self._checks.note_check(checked.gap if is_own else min(checked.gap, self.estimated_gap(checked)))
        self._gap_per_signal = self._checks.gap_per_signal
        if is_own:
            self._rate.note_check(self._meter.work, checked.gap)
