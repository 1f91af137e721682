"""Which alphas a default search tries. They are rungs of a geometric ladder, numbered from its top.

The held-out loss steers, since it is smooth and defined on any fold. The walk strides where that is level or far from
its minimum, ends when it has turned, and then fills in the rungs beside the best. It measures its way in the rungs of
the default ladder, so that a finer one changes only that last stage.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from csaga._base.types import cached
from csaga._estimators.search.verdict import Trial, Trust, Verdict, standard_error
from csaga._solver.grid import Span

_DEFAULT_RUNGS = 19
_FLOOR = 1e-6  # of what holds the smallest column
_LEVEL = 3e-4  # a relative change of the loss, for each rung, that is none
_NEGLIGIBLE_LOSS = 1e-3  # of the first: a loss that falls for ever is level well below this
_LONGEST_STRIDE = 6
# The loss has turned if one of these holds: the rungs past its lowest, its relative rise, and that in standard errors.
_RISES = ((1, 0.01, 4.0), (2, _LEVEL, 2.0), (2, 0.1, 0.0))
_WORTH_GOING_ON = 0.01  # of the loss
_OPTIMISM = 2.0  # the promise leaves out all that chance could explain
_SCORE_GAIN = 1e-3  # a smaller relative rise of the score is none


@dataclass(frozen=True)
class Ladder:
    span: Span
    count: int

    def alpha(self, rung: int) -> float:
        return self.span.top * self.span.depth ** (rung / max(self.count - 1, 1))

    @property
    def fineness(self) -> float:
        return max(self.count - 1, 1) / _DEFAULT_RUNGS

    @cached
    def floor(self) -> float:
        return _FLOOR * min(self.span.released, float(self.span.holds.min()))


class Walk:
    """A search's choice of rungs.

    Its caller puts each rung's trial in `trials`. `promise` is the share of the last trial's loss that columns which
    the penalty still holds back could remove.
    """

    def __init__(self, ladder: Ladder, trust: Trust, takes_simplest: bool, promise: Callable[[], float]) -> None:
        self._ladder, self._trust, self._takes_simplest, self._promise = ladder, trust, takes_simplest, promise
        self.trials: dict[int, Trial] = {}
        self.has_ended = False  # rather than run out of alphas

    def rungs(self, first: int = 0) -> Iterator[int]:
        most = 1 if self._ladder.count == 1 else 2 * self._ladder.count
        rung, stride = first, 1
        self._finest = 2 if first else 1  # after scouts each rung is dear, and the curve of many labels is smooth
        while not self.has_ended and len(self.trials) < most:
            yield rung
            self._review()
            stride = self._stride(stride)
            rung += max(round(stride * self._ladder.fineness), self._finest)
            self.has_ended = stride == 0 or not self._ladder.alpha(rung) > self._ladder.floor
        while len(self.trials) < most and (gap := self._gap()) is not None:
            yield gap
            self._review()

    def _review(self) -> None:
        self._rungs = sorted(self.trials)
        self._depths = np.array(self._rungs) / self._ladder.fineness
        self.verdict = Verdict([self.trials[rung] for rung in self._rungs], self._trust)
        losses = self.verdict.losses
        finite = losses[np.isfinite(losses)]
        self._unit = (abs(finite.min()) + _NEGLIGIBLE_LOSS * finite[0] if len(finite) else 0.0) or 1.0

    def _stride(self, last_stride: int) -> int:
        """The distance to the next rung down, or 0 at the end."""
        rungs, losses, span = self._depths, self.verdict.losses, self._ladder.span
        if len(rungs) == 1:
            return 2
        if losses[-1] == math.inf:
            return 0
        alpha = self.verdict.trials[-1].alpha
        falls = -np.diff(losses[-3:]) / np.diff(rungs[-3:]) / self._unit
        is_level, longer = abs(falls[-1]) < _LEVEL, min(2 * last_stride, _LONGEST_STRIDE)
        if self._has_turned() or (is_level and alpha < span.released):
            hope = losses[-1] - _OPTIMISM * self._promise() * abs(losses[-1])
            if hope < losses.min() - _WORTH_GOING_ON * abs(losses.min()):
                return longer
            return 2 if self._score_climbs() else 0
        if is_level:
            return longer
        if falls[-1] < 0:
            return 1 if rungs[-1] - rungs[int(losses.argmin())] < 2 else min(longer, 3)
        if len(falls) == 1:
            return last_stride
        slowing = (falls[0] - falls[1]) / (rungs[-1] - rungs[-3]) * 2
        to_go = falls[1] / slowing - last_stride / 2 if slowing > 0 else math.inf  # rungs, if it is a parabola
        return 3 if to_go > 8 else 2 if to_go > 2 else 1

    def _has_turned(self) -> bool:
        lowest = int(self.verdict.losses.argmin())
        rises = (self.verdict.trials[-1].losses - self.verdict.trials[lowest].losses) / self._unit
        past, rise, error = self._depths[-1] - self._depths[lowest], rises.mean(), standard_error(rises)
        return any(past >= rungs and rise > least and not rise <= errors * error for rungs, least, errors in _RISES)

    def _score_climbs(self) -> bool:
        verdict = self.verdict
        if verdict.best < len(self._rungs) - 1 or not np.isfinite(verdict.means[-2:]).all() or verdict.tied[-2]:
            return False
        gains, size = verdict.scores[-1] - verdict.scores[-2], abs(verdict.means[-1])
        return bool(gains.mean() > max(standard_error(gains), _SCORE_GAIN * size))

    def _gap(self) -> int | None:
        """A rung beside the choice that has not been tried, and may differ from it."""
        rungs, verdict = self._rungs, self.verdict
        for at in [verdict.best, *[verdict.simplest] * self._takes_simplest]:
            if at == 0 and rungs[0] > 0:
                return max(rungs[0] - self._finest, 0)
            for other in (at + 1, at - 1):
                is_apart = 0 <= other < len(rungs) and abs(rungs[other] - rungs[at]) > self._finest
                if is_apart and abs(verdict.losses[other] - verdict.losses[at]) > _LEVEL * self._unit:
                    return (rungs[other] + rungs[at]) // 2
        return None


def descent_for_all(ladder: Ladder, trials: list[Trial]) -> Iterator[int]:
    """Every rung, until each target's own loss has turned or is level. The caller appends each rung's trial."""
    for rung in range(1 if ladder.count == 1 else 2 * ladder.count):
        yield rung
        losses = np.array([trial.mean_losses.mean(axis=0) for trial in trials])
        if rung >= 2:
            least, is_released = losses.min(axis=0), ladder.alpha(rung) < ladder.span.released
            has_turned = (losses.argmin(axis=0) <= rung - 2) & (losses[-1] > (1 + _WORTH_GOING_ON) * least)
            is_level = losses[-3] - losses[-1] <= 2 * _LEVEL * (least + _NEGLIGIBLE_LOSS * losses[0])
            if np.all(has_turned | is_level & is_released):
                return
