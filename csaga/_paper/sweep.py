"""Finds one method's best fixed step on one problem, and its curve there."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from csaga._base.checks import DivergenceError, TableTooLarge
from csaga._base.types import public
from csaga._problem.evaluation import null_loss
from csaga._problem.orders import make_order
from csaga._problem.problem import Problem
from csaga._problem.spread import Spread
from csaga._solver.fit import numerics
from csaga._solver.methods import make_runner, table_width
from csaga._solver.options import Options

AUTOMATIC = "C-SAGA, automatic"
_RECIPES = {
    "C-SAGA": ("saga", "cyclic"),
    "SAGA": ("saga", "iid"),
    "IAG": ("sag", "cyclic"),
    "SAG": ("sag", "iid"),
    "DIAG": ("finito", "cyclic"),
    "Finito": ("finito", "iid"),
    "SAGA, reshuffled": ("saga", "reshuffle"),
    "Full gradient": ("gd", "cyclic"),
    AUTOMATIC: ("saga", "cyclic"),
}
METHODS = tuple(_RECIPES)
STEPS = (*(2.0**power for power in range(13, -14, -1)), 1e-4)
_RESOLUTION = 1e-13
_GRACE_EPOCHS = 4  # a good step can overshoot at first
_HOPELESS = 3.0  # times the starting objective


@public("csaga.compare")
@dataclass(frozen=True)
class Curve:
    """One method's run. Entry k is after k epochs, and a curve ends early at the reference's precision.

    Attributes
    ----------
    step_size : float or None
        The best fixed step, or None for the automatic mode.
    seconds : list of float
        The time so far, without the measuring.
    suboptimality : list of float
        ``(F - F*) / F*``.
    note : str
        Why a method that could not run has no entries, or that its sweep was cut short.

    Examples
    --------
    >>> from csaga import compare
    >>> found = compare.run([[1], [-2]], [1, 0], fractions=[1], methods=["SAGA"], steps=[0.5], verbose=0)
    >>> found.panels[0].curves["SAGA"].step_size
    0.5
    """

    step_size: float | None
    seconds: list[float]
    suboptimality: list[float]
    note: str = ""


def _score(curve: Curve) -> tuple[float, int]:
    return (curve.suboptimality[-1] if curve.suboptimality else math.inf), len(curve.seconds)


@dataclass(frozen=True)
class Race:
    problem: Problem
    options: Options
    seed: int
    optimum: float
    optimum_gap: float

    def best_curve(self, name: str, steps: Sequence[float], full_sweep_bytes: float, hint: float | None) -> Curve:
        with numerics(self.problem):
            return self._best_curve(name, steps, full_sweep_bytes, hint)

    def _best_curve(self, name: str, steps: Sequence[float], full_sweep_bytes: float, hint: float | None) -> Curve:
        if name == AUTOMATIC:
            return self._curve(name, None)
        table_bytes = 8 * self.problem.data.n_rows * table_width(self.problem)
        try:
            if _RECIPES[name][0] == "finito" and table_bytes > full_sweep_bytes:
                return self._climb(name, steps, steps.index(hint) if hint else 0)
            return min((self._curve(name, step) for step in steps), key=_score)
        except TableTooLarge as error:
            return Curve(None, [], [], f"not run: {error}")

    def _climb(self, name: str, steps: Sequence[float], start: int) -> Curve:
        tried = {start: self._curve(name, steps[start])}
        while True:
            best = min(tried, key=lambda k: (_score(tried[k]), -k))  # among diverged runs, move to shorter steps
            untried = [k for k in (best - 1, best + 1) if 0 <= k < len(steps) and k not in tried]
            if not untried:
                return replace(tried[best], note=tried[best].note or f"capped sweep: the best of {len(tried)} steps")
            tried[untried[0]] = self._curve(name, steps[untried[0]])

    def _curve(self, name: str, step: float | None) -> Curve:
        method, order = _RECIPES[name]
        shard = replace(self.problem.shard, order=make_order(order, self.problem.data.n_rows, self.seed))
        problem = replace(self.problem, shards=Spread(self.problem.shards.home, [shard]))
        options = replace(self.options, method=method, step_size=step or "auto", tol=0)  # which leaves out the finish
        first, floor = null_loss(problem), max(_RESOLUTION, 2 * self.optimum_gap)
        seconds, values = [0.0], [self._suboptimality(first, floor)]
        diverged = Curve(None, [], [], "diverged at every step tried")
        try:
            began = time.perf_counter()
            runner = make_runner(problem, options, None)
            while len(values) <= self.options.max_iter and values[-1] > floor:
                runner.advance(len(values) - 1)
                seconds.append(seconds[-1] + time.perf_counter() - began)
                objective = runner.evaluate().objective
                if len(values) >= _GRACE_EPOCHS and objective > _HOPELESS * first:
                    return diverged
                values.append(self._suboptimality(objective, floor))
                began = time.perf_counter()
        except DivergenceError:
            return diverged
        return Curve(step, seconds, values)

    def _suboptimality(self, objective: float, floor: float) -> float:
        return max((objective - self.optimum) / max(self.optimum, 1e-300), floor)
