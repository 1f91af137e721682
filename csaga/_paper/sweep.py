"""Finds one method's best fixed step on one problem, and its curve there."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from csaga._base.checks import DivergenceError, TableTooLarge
from csaga._base.types import Array, public
from csaga._matrix.orders import make_order
from csaga._model.evaluation import evaluate, null_loss
from csaga._model.problem import Problem
from csaga._proof.gap import Checked
from csaga._solver.fit import numerics
from csaga._solver.methods import make_solver
from csaga._solver.monitor import Monitor
from csaga._solver.options import Options
from csaga._solver.trace import Step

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


class _Stopwatch(Monitor):
    """Measures the objective after each epoch, with the clock stopped, until that is as low as `goal`."""

    is_last = False  # so that no check is timed

    def __init__(self, problem: Problem, max_iter: int, goal: float) -> None:
        super().__init__(problem, max_iter)
        self._goal, self._ceiling = goal, _HOPELESS * null_loss(problem)
        self.is_stopped = null_loss(problem) <= goal
        self.seconds, self._resumed = [0.0], time.perf_counter()
        self.objectives: list[float] = []

    def report(self, step: Step, checked: Checked | None, point: Callable[[], Array], predicted_gap: float) -> None:
        self.seconds.append(self.seconds[-1] + time.perf_counter() - self._resumed)
        self.objectives.append(objective := evaluate(self._problem, point()).objective)
        self.n_iter, self.is_stopped = self.n_iter + 1, objective <= self._goal
        if not math.isfinite(objective) or (self.n_iter >= _GRACE_EPOCHS and objective > self._ceiling):
            raise DivergenceError
        self._resumed = time.perf_counter()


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
        table_bytes = 8 * self.problem.data.n_rows * self.problem.n_weights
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
        problem = replace(self.problem, data=replace(self.problem.data, shards=self.problem.shards.like(shard)))
        options = replace(self.options, method=method, step_size=step or "auto", tol=0)  # which leaves out Newton steps
        first, floor = null_loss(problem), max(_RESOLUTION, 2 * self.optimum_gap)
        stopwatch = _Stopwatch(problem, self.options.max_iter, self.optimum * (1 + floor))
        try:
            make_solver(problem, options).run(stopwatch)
        except DivergenceError:
            return Curve(None, [], [], "diverged at every step tried")
        return Curve(
            step, stopwatch.seconds, [self._suboptimality(each, floor) for each in [first, *stopwatch.objectives]]
        )

    def _suboptimality(self, objective: float, floor: float) -> float:
        return max((objective - self.optimum) / max(self.optimum, 1e-300), floor)
