"""A loss with a kink, by the method of multipliers (Rockafellar 1976).

In random order Point-SAGA needs no smoothness, and runs first. Rounds and Newton steps need derivatives, so they solve
a sequence of smooth problems, each centred on the last dual point. These converge to the kinked problem's own optimum
while the smoothing is still wide.
"""

import math
from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._problem.evaluation import EPSILON, Evaluation, evaluate
from csaga._problem.losses import Loss
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Kept, Spread
from csaga._solver.automatic.driver import Automatic
from csaga._solver.runner import Runner

_WIDTHS = (1.0, 1e-9)  # of the smoothed kink: the first and the narrowest
_NARROWING = 4.0  # divides the width after a smooth problem that has not divided the gap by as much
_INNER_SHARE = 0.05  # of the last gap, to which the next smooth problem is solved
_MOST_INNER_EPOCHS = 5  # with tol=0, which checks no gap
_PATIENCE = 8  # smooth problems without progress, after which rounding is to blame


class Multipliers(Runner):
    def __init__(self, problem: Problem, method: str, start: Array | None, tol: float) -> None:
        super().__init__(problem, tol)
        self._inner = Automatic(problem, method, start, tol)
        self._best, self.method = self._inner.evaluate(), self._inner.method
        self._is_smoothed, self._width = False, _WIDTHS[0]
        self._age = self._idle = 0
        self._last_gap, self._is_due = math.inf, False

    @property
    def step_size(self) -> float:
        return self._inner.step_size

    @property
    def is_stalled(self) -> bool:
        return self._idle >= _PATIENCE

    def point(self) -> Array:
        return self._inner.point()

    def advance(self, number: int) -> None:
        data = self.problem.data
        if not self._is_smoothed and data.is_whole and not data.has_fixed_order:
            self._inner.advance(number)
            self.signal, self.stage = self._inner.signal, self._inner.stage
        if not self._is_smoothed and (self._inner.is_finishing or data.has_fixed_order or not data.is_whole):
            found = self.evaluate()
            self._smooth(found.point, found.gap, found.proof.dual if self._inner.stage == "epoch" else None)
        if self._is_smoothed:
            self._advance_smoothed(number)

    def _advance_smoothed(self, number: int) -> None:
        inner = self._inner
        inner.advance(number)
        self._age, self._is_due, self.stage = self._age + 1, False, inner.stage
        if self.tol == 0:
            is_solved = self._age >= _MOST_INNER_EPOCHS
        elif is_solved := inner.is_check_due(self._age):
            gap = inner.evaluate().gap
            inner.missed(self._age, gap)
            is_solved = gap <= inner.tol or inner.is_stalled
        if is_solved:
            gap, solved = self.evaluate().gap, inner.evaluate()
            self._idle = 0 if gap < 0.9 * self._last_gap or self.tol == 0 else self._idle + (self._width == _WIDTHS[1])
            if gap * _NARROWING > self._last_gap and self.tol > 0:
                self._width = max(self._width / _NARROWING, _WIDTHS[1])
            self._smooth(solved.point, gap, solved.proof.dual or solved.derivatives)
            self._is_due = True

    def _smooth(self, point: Array, gap: float, dual: Spread | None) -> None:
        problem, was_finishing = self.problem, self._inner.is_finishing
        if not self._is_smoothed and dual is not None:
            self._width = min(max(math.sqrt(gap), 1e-2), _WIDTHS[0])
        loss = problem.loss.smoothed(self._width)
        smooth = replace(problem, loss=loss, shards=problem.shards.map(_centred, loss, dual, self._width), known={})
        tol = self.tol and max(_INNER_SHARE * min(gap, 1.0), self.tol / 4)
        self._inner = Automatic(smooth, self.method, point, tol)
        self._inner.is_finishing = was_finishing
        self._is_smoothed, self._age, self._last_gap, self._seen = True, 0, gap, self._inner.evaluate()

    def is_check_due(self, epoch: int) -> bool:
        return self._is_due or self.stage == "newton" if self._is_smoothed else self._inner.is_check_due(epoch)

    def missed(self, epoch: int, gap: float) -> None:
        if not self._is_smoothed:
            self._inner.missed(epoch, gap)

    def evaluate(self) -> Evaluation:
        found = self._inner.evaluate()
        if not self._is_smoothed:
            self._best = found
        elif found is not self._seen:
            self._seen, _ = found, found.gap
            bound, own = self._best.bound, evaluate(self.problem, found.point)
            self._best = own if own.objective <= self._best.objective else self._best
            self._best.bound = bound
            # At a kink, the rounding of a margin goes into the loss whole.
            sizes = self.problem.data.statistics(False).mean_square
            rounding = 2 * EPSILON * (1 + abs(found.point[-1, 0]) + math.sqrt(sizes @ found.point[:-1, 0] ** 2))
            self._best.accept(found.proof.on(self.problem).less(rounding))
        return self._best


def _centred(shard: Shard, loss: Loss, dual: Array | None, width: float) -> Kept:
    """A proximal step of the dual variables is a smoothed loss whose margins have moved by them."""
    offset = shard.offset
    if dual is not None:
        offset = width * (dual / np.maximum(shard.weight_column, 1e-300))[:, 0] + (0 if offset is None else offset)
    return Kept(replace(shard, loss=loss, offset=offset))
