"""A loss with a kink, by the augmented Lagrangian method (Rockafellar 1976).

In random order Point-SAGA needs no smoothness, so epochs begin on the loss itself. Rounds and Newton steps need
derivatives. They solve a sequence of smooth subproblems, each centred on the last dual point, which converge to the
problem's own optimum while the smoothing is still wide.
"""

import math
from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import evaluate
from csaga._model.losses.loss import Loss
from csaga._model.problem import Problem, Shard
from csaga._proof.gap import Checked, better, is_left_to_rounding, retargeted, with_bound
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.driver import Automatic, Driver, first_schedule
from csaga._solver.automatic.relay import Relay
from csaga._solver.monitor import Observer
from csaga._storage.sharded import Kept, Sharded


class AugmentedLagrangian(Automatic):
    def __init__(self, problem: Problem, method: str, start: Array | None, tol: float) -> None:
        self.problem, self._method, self._tol = problem, method, tol
        self._unsmoothed = Driver(problem, method, start, tol)
        self._best, self._schedule = self._unsmoothed.best, first_schedule(problem, tol)
        self._is_smoothing = problem.data.needs_rounds or (tol > 0 and costs.is_tiny(problem))
        self._history = 0  # numbers that were sent to the shards, on which the dual point depends

    def run(self, monitor: Observer) -> Checked:
        if not self._is_smoothing:
            self._best = self._run(self._unsmoothed, monitor)
        point, dual = self._best.at.point, self._best.bound.dual
        widest, narrowest_first, narrowest = settings.SMOOTHINGS
        width = widest if dual is None else min(max(math.sqrt(self._best.gap), narrowest_first), widest)
        n_idle, self.is_stalled = 0, False

        while not (monitor.is_over or _is_final(self._best, self._tol) or self.is_stalled):
            self._is_smoothing, gap_before = True, self._best.gap
            self._unsmoothed.release()
            driver = self._subproblem(point, dual, width)
            longest = settings.INNER_EPOCHS if self._tol == 0 else math.inf
            observer = Relay(monitor, self._keep_the_best_of, longest, longest)
            solved = self._run(driver, observer)
            point, dual = solved.at.point, solved.bound.dual or solved.at.derivatives
            self._history += observer.n_iter * self.problem.shape[0] * self.problem.data.n_shards
            self.is_at_rounding = solved.gap <= driver.tol or driver.is_at_rounding
            if self._tol > 0:
                n_idle = 0 if self._best.gap < settings.PROGRESS * gap_before else n_idle + (width == narrowest)
                self.is_stalled = n_idle >= settings.SUBPROBLEM_PATIENCE
                if self._best.gap * settings.NARROWING > gap_before:
                    width = max(width / settings.NARROWING, narrowest)
        if self._tol > 0 and is_left_to_rounding(self._best, self._tol):
            self.is_stalled = self.is_at_rounding = True
        return self.check()

    def _run(self, driver: Driver, observer: Observer) -> Checked:
        driver.epochs = self.epochs
        answer = driver.run(observer)
        self.epochs = driver.epochs
        return answer

    def _subproblem(self, point: Array, dual: Sharded | None, width: float) -> Driver:
        problem = self.problem
        if dual is not None and self._history > max(problem.data.n_rows, settings.SHORT_HISTORY):
            dual, self._history = problem.data.store.checkpoint(dual), 0
        width *= 2 / problem.curvature  # in the margins' units
        loss = problem.loss.smoothed(width)
        smooth = problem.with_shards(problem.shards.defer(_centred, loss, dual, width), loss=loss, is_smoothed=True)
        tol = max(settings.INNER_SHARE * min(self._best.gap, 1.0), self._tol / 4) if self._tol > 0 else 0.0
        return Driver(smooth, self._method, point, tol, self._schedule)

    def _keep_the_best_of(self, smoothed: Checked) -> tuple[Checked, bool]:
        """Takes a subproblem's check as one of the problem itself. Returns the best so far, and if that is final."""
        best, problem = self._best, self._best.at.problem
        at, bound = evaluate(problem, smoothed.at.point), smoothed.bound.on(problem)
        at = at if at.objective <= best.objective else best.at
        self._best = with_bound(at, better(bound, best.bound), bound.gradient)
        return self._best, _is_final(self._best, self._tol)

    def check(self) -> Checked:
        return self._unsmoothed.check() if self._best is self._unsmoothed.best else self._best

    def retarget(self, problem: Problem) -> None:
        self.problem = problem
        if self._is_smoothing:
            self._best = retargeted(self._best, problem)
        else:
            self._unsmoothed.retarget(problem)
            self._best = self._unsmoothed.best

    def release(self) -> None:
        self._unsmoothed.release()

    @property
    def method(self) -> str:
        return self._unsmoothed.method

    @property
    def step_size(self) -> float:
        return self._unsmoothed.step_size


def _is_final(checked: Checked, tol: float) -> bool:
    return tol > 0 and (checked.gap <= tol or is_left_to_rounding(checked, tol))


def _centred(shard: Shard, loss: Loss, dual: Array | None, width: float) -> Kept:
    """A subproblem's shard.

    A proximal step of the dual variables is a smoothed loss whose margins have moved by them.
    """
    offset = shard.offset
    if dual is not None:
        offset = width * (dual / np.maximum(shard.weight_column, 1e-300))[:, 0] + (0 if offset is None else offset)
    return Kept(replace(shard, loss=loss, offset=offset))
