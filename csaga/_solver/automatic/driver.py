"""Runs the three stages, and decides when each hands over to the next."""

import math
import os

from csaga._base.types import Array
from csaga._problem.evaluation import Evaluation, evaluate, evaluate_null
from csaga._problem.problem import Problem
from csaga._solver.automatic import costs
from csaga._solver.automatic.descend import Descent, RandomOrder
from csaga._solver.automatic.finish import Finish
from csaga._solver.automatic.reduce import WorkingSet, select
from csaga._solver.automatic.rounds import Rounds
from csaga._solver.automatic.steps import is_explicit, make_steps
from csaga._solver.runner import Runner

_NEWTON_GROWTH = float(os.environ.get("GR", 2.5))  # of the working set, in one step
_FIRST_ERROR, _FIRST_RATE = 0.2, 0.25  # what to expect of epochs that have not been measured yet
_SMOOTHED_PROBLEMS = 8  # that a loss with a kink needs
_RATE_WINDOW = 3  # epochs
_SLOW_SOLVE, _SLOWEST_SOLVE = 4.5, 0.12  # an iterative step costs 4.5 / (1 - rate) epochs, up to a point


class Automatic(Runner):
    """Never answers with a point that is worse than its start, or than the null model."""

    def __init__(self, problem: Problem, method: str, start: Array | None, tol: float) -> None:
        super().__init__(problem, tol)
        self._method, self._finish = method, Finish()
        self._current = evaluate_null(problem)
        self._is_cold = True
        if start is not None and (given := evaluate(problem, start, True)).objective <= self._current.objective:
            self._current, self._is_cold = given, False
        self._working: WorkingSet | None = None
        self._step_factor, self._step_size = 1.0, math.nan
        self._begin()

    def _begin(self) -> None:
        self._descent: Descent | None = None
        self._signals: list[float] = []
        self.is_finishing, self._next_selection, self._epochs = False, 0, 0
        self._slowest_rate, self._last_check = 0.0, (0, math.inf)

    def retarget(self, problem: Problem) -> None:
        """Go on to another alpha, with the margins, gradient, working set and factorisation of this one."""
        old, was_finishing = self.evaluate(), self.is_finishing
        super().__init__(problem, self.tol)
        self._current, self._is_cold = old.on(problem), False
        self._current.dual_gradient = old.dual_gradient
        self._working = self._working and self._working.retargeted(problem)
        self._finish.restart()
        self._begin()
        self.is_finishing = was_finishing and problem.penalty.l1 > 0

    @property
    def method(self) -> str:
        if self._method != "auto":
            return self._method
        return "saga" if is_explicit(self.problem, self._method) else "point-saga"

    @property
    def step_size(self) -> float:
        if math.isnan(self._step_size):
            self._step_size = make_steps((self._working or self).problem, self._method).typical_step
        return self._step_size

    @property
    def is_stalled(self) -> bool:
        return self._finish.is_stalled

    @property
    def wants_more(self) -> bool:
        """Where steps cost next to nothing they go on to rounding error, so that the order leaves no trace."""
        return self.is_finishing and not self._finish.is_polished and costs.is_tiny(self.problem)

    def point(self) -> Array:
        if self._descent is None or self._working is None:
            return self._current.point
        return self._working.whole_point(self._descent.point())

    def evaluate(self) -> Evaluation:
        if self._descent is not None and self._working is not None:
            inner = self._descent.evaluate()
            if inner is not self._inner or self._inner_epochs != self._epochs:
                self._inner, self._inner_epochs = inner, self._epochs
                bound, self._current = self._current.bound, self._working.expand(inner)
                self._current.bound = max(self._current.bound, bound)
                if self._current is not inner and (table := self._descent.table()) is not None:
                    self._current.offer(table)
        return self._current

    def is_check_due(self, epoch: int) -> bool:
        return self.is_finishing or super().is_check_due(epoch)

    def missed(self, epoch: int, gap: float) -> None:
        super().missed(epoch, gap)
        then, old_gap = self._last_check
        if old_gap < math.inf and not self.problem.penalty.l1:
            self._slowest_rate = (gap / old_gap) ** (1 / max(epoch - then, 1))
        self._last_check = epoch, gap

    def advance(self, number: int) -> None:
        if not self.is_finishing:
            if self._epochs >= self._next_selection:
                self._select(math.inf)
            if self.tol > 0 and self._is_time_to_finish():
                self.evaluate()
                self.is_finishing, self._descent = True, None
        if self.is_finishing and not self.problem.loss.is_smooth:
            return  # multipliers.py takes over
        if self.is_finishing:
            self._select(_NEWTON_GROWTH)
            assert self._working is not None
            self._current, self.stage = self._finish.step(self._working, self._current, self.tol), "newton"
        else:
            self._descend(number)
        self._is_cold = False

    def _select(self, growth: float) -> None:
        if self.problem.penalty.l1 == 0:
            self._working, self._next_selection = self._working or WorkingSet(self.problem, self.problem), math.inf
            return
        if self._epochs == 0 and not self.is_finishing and self.tol > 0 and self._prefers_newton():
            self.is_finishing = True
            return
        self.evaluate().gap if self._descent is not None else None
        working = select(self._working, self._current, growth)
        if working is not self._working:
            self._working, self._descent = working, None
        self._next_selection = self._epochs + min(max(self._epochs, 1), 4 + self._epochs // 4)

    def _prefers_newton(self) -> bool:
        """On wide data with few rows, epochs fill in far more weights than the answer can have."""
        data = self.problem.data
        return data.n_columns > data.n_rows and data.n_rows * self.problem.n_outputs <= 2 * costs.LARGEST_SYSTEM

    def _descend(self, number: int) -> None:
        working = self._working
        assert working is not None
        if self._descent is None:
            start, data = working.restrict(self._current), working.problem.data
            steps = make_steps(working.problem, self._method, working.movable)
            if data.is_whole and not data.has_fixed_order:
                self._descent = RandomOrder(start, steps, self._step_factor, self._is_cold)
            else:
                self._descent = Rounds(start, steps, self._step_factor, self._is_cold)
            self._inner, self._inner_epochs = start, self._epochs
        self._descent.epoch(number)
        self._epochs, self.stage, self.signal = self._epochs + 1, "epoch", self._descent.signal
        self._step_factor, self._step_size = self._descent.step_factor, self._descent.steps.typical_step
        self._signals.append(self.signal)

    def _is_time_to_finish(self) -> bool:
        working, signals = self._working, self._signals
        if self.is_finishing:
            return True
        assert working is not None
        if os.environ.get("NOFIN"):
            return False
        if os.environ.get("EP"):
            return self._epochs >= int(os.environ["EP"])
        if costs.is_tiny(self.problem):
            return True
        problem, data = working.problem, working.problem.data
        epoch_cost = costs.epoch(problem, is_round=data.has_fixed_order or not data.is_whole)
        prices = self._finish.systems.prices(working)
        error, rate = _FIRST_ERROR, _FIRST_RATE
        if signals:
            error = self.schedule.predicted_gap(signals[-1])
        if len(signals) > 2:
            window = min(len(signals) - 2, max(_RATE_WINDOW, len(signals) // 3))
            rate = (signals[-1] / signals[-1 - window]) ** (1 / window) if signals[-1 - window] > 0 else 1.0
            rate = max(rate, self._slowest_rate, 1e-3)
        if not problem.penalty.l1:  # where epochs are slow, conjugate gradients are too
            prices["iterative"] = costs.epoch(problem, is_round=False) * _SLOW_SOLVE / max(1 - rate, _SLOWEST_SOLVE)
        needed = self.tol**2 if problem.penalty.l2 < 1e-3 * problem.penalty.l1 else self.tol
        step_cost = costs.newton_step(problem, min(prices.values())) / epoch_cost
        step_cost *= 1 if problem.loss.is_smooth else _SMOOTHED_PROBLEMS
        if os.environ.get("DBG"):
            print("epoch", self._epochs, "err %.1e rate %.2f stepcost %.1f" % (error, rate, step_cost))
        return costs.is_time_to_finish(error, rate, self.tol, needed, step_cost)
