"""When epochs give way to Newton steps: once their measured rate says that going on would cost more."""

import math

from csaga._problem.problem import Problem
from csaga._solver.automatic import costs
from csaga._solver.automatic.reduce import WorkingSet
from csaga._solver.automatic.systems import Systems
from csaga._solver.monitor import CheckSchedule

_FIRST_ERROR, _FIRST_RATE = 0.2, 0.25  # what to expect of epochs that have not been measured yet
_RATE_WINDOW = 3  # epochs
# Where epochs are slow, conjugate gradients are too: a step costs 4.5 / (1 - rate) epochs, up to a point.
_SLOW_SOLVE, _SLOWEST_SOLVE = 4.5, 0.12
_SMOOTHED_PROBLEMS = 12  # that a loss with a kink needs


def skips_epochs(problem: Problem) -> bool:
    """With L1 the answer has no more weights than rows. If those are few, epochs would fill in far more."""
    data = problem.data
    has_few_rows = data.n_columns > data.n_rows and data.n_rows * problem.n_outputs <= 2 * costs.LARGEST_SYSTEM
    return costs.is_tiny(problem) or (problem.penalty.l1 > 0 and has_few_rows)


class Forecast:
    def __init__(self, schedule: CheckSchedule) -> None:
        self._schedule = schedule
        self._signals: list[float] = []
        self._gap_rate, self._last_check = 0.0, (0, math.inf)

    def note_signal(self, signal: float) -> None:
        self._signals.append(signal)

    def note_gap(self, epoch: int, gap: float) -> None:
        then, old_gap = self._last_check
        self._gap_rate, self._last_check = (gap / old_gap) ** (1 / max(epoch - then, 1)), (epoch, max(gap, 1e-300))

    def _rate(self) -> float:
        signals = self._signals
        if len(signals) < _RATE_WINDOW:
            return _FIRST_RATE
        window = min(len(signals) - 2, max(_RATE_WINDOW, len(signals) // 3))
        then, now = signals[-1 - window], signals[-1]
        rate = (now / then) ** (1 / window) if 0 < then < math.inf and now < math.inf else 1.0
        return min(max(rate, self._gap_rate, 1e-3), 1 - 1 / (2 * len(signals)))  # a few noisy signals prove no stall

    def favours_newton(self, working: WorkingSet, systems: Systems, tol: float) -> bool:
        problem, data, penalty = working.problem, working.problem.data, working.problem.penalty
        error = min(1.0, self._schedule.predicted_gap(self._signals[-1])) if self._signals else _FIRST_ERROR
        if error == 0:  # the table stands still, as it can beside a kink, and the fit is still not proved
            return True
        rate, prices = self._rate(), systems.prices(working)
        if penalty.l1 == 0:
            prices["iterative"] = costs.epoch(problem, is_round=False) * _SLOW_SOLVE / max(1 - rate, _SLOWEST_SOLVE)
        price = min(prices.values())
        step_cost = costs.newton_step(problem, price) / costs.epoch(problem, data.has_fixed_order or not data.is_whole)
        step_cost *= 1 if problem.loss.is_smooth else _SMOOTHED_PROBLEMS
        # Without L2, the gap that epochs can prove is about the square root of their error.
        needed = max(tol * tol, 1e-100) if penalty.l2 < 1e-3 * penalty.l1 else tol
        is_exact = problem.loss.is_quadratic and penalty.l1 == 0 and price < prices["iterative"]
        return costs.is_time_to_finish(error, rate, tol, needed, step_cost, is_exact)
