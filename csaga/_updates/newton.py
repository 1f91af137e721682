"""Minimises a batch's loss plus the prior, by proximal Newton steps (Yuan, Ho and Lin 2012).

Coordinate descent in a random order solves each step. Its rate is about the prior's share of the Hessian's diagonal,
however alike the columns are, so after a few batches it needs only a few sweeps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import NOISE
from csaga._model.problem import Problem
from csaga._native.proof import passes
from csaga._updates.batch import Batch, Columns
from csaga._updates.descent import sweep
from csaga._updates.prior import Prior, Tether

_FORCING = 0.03  # the sweeps of a step end when one gains this share of what the first did
_MOST_SWEEPS, _MOST_HALVINGS = 50, 60
_ZERO = 1e-18  # an objective below this share of the prior's terms is their rounding


class Iterate(NamedTuple):
    v: Array
    margins: Array
    derivatives: Array  # weighted, as the kernels have them
    stretch: Array  # the tether's
    gradient: Array  # of the batch's loss and the tether
    objective: float  # those, plus the prior above its own minimum
    gap: float  # relative
    moving: Array | None  # the rows of v that the next step may move, if not all


class Newton:
    """`problem` has the batch's targets and weights. `share` is those weights' share of all the rows'.

    `shift` is taken from every margin.
    """

    def __init__(self, batch: Batch, problem: Problem, share: float, prior: Prior, shift: Array, seed: int) -> None:
        self._batch, self._rng = batch, np.random.default_rng(seed)
        self._shard, self._scale = problem.shard, share / problem.data.n_rows
        start = prior.minimiser()
        self._least = _ZERO * float(np.vdot(start * prior.curvature, start)) + 1e-300
        self._most = np.inf if problem.outliers is None else share * problem.outliers.scale
        margins = batch.transposed @ start - (shift + problem.shift)
        if self._shard.offset is not None:
            margins += self._shard.offset[:, None]
        loss, derivatives = self._loss(margins)
        self._prior, self._tether = prior.tethered(batch.earlier_means, derivatives * problem.penalty.fit_intercept)
        self._first = self._measured(start, margins, np.zeros(problem.n_outputs), loss, derivatives)

    def iterates(self) -> Iterator[Iterate]:
        """The prior's minimiser, and then each step's end, for as long as they get better."""
        current: Iterate | None = self._first
        while current is not None:
            yield current
            current = self._step(current)

    def gradient(self, at: Iterate) -> Array:
        """What the batch and the tether add to the gradient of the prior that was given."""
        gradient = at.gradient.copy()
        gradient[-1] -= self._tether.stiffness * (at.v[-1] - self._first.v[-1])
        return gradient

    def curvatures(self, at: Iterate, damping: float) -> Array:
        """The rows' curvatures, on the scale of the objective."""
        return self._scale * passes.curvatures(self._shard.view, at.margins, at.derivatives, damping)

    def _loss(self, margins: Array) -> tuple[float, Array]:
        margins[self._shard.weight_column[:, 0] == 0] = 0  # a row that does not count must not overflow
        total, _, _, derivatives = passes.evaluate(self._shard.view, None, margins, False)
        return self._scale * total, derivatives

    def _measured(self, v: Array, margins: Array, stretch: Array, objective: float, derivatives: Array) -> Iterate:
        gradient = self._batch.matrix @ (self._scale * derivatives)
        if (force := self._tether.stiffness * stretch).any():
            gradient += np.outer(self._tether.means, force)
        gap, moving = self._prior.gap(v, gradient)
        gap = min(gap, objective) / max(min(objective, self._most), self._least)  # no objective is negative
        return Iterate(v, margins, derivatives, stretch, gradient, objective, gap, moving)

    def _step(self, last: Iterate) -> Iterate | None:
        rows = slice(None) if last.moving is None else last.moving
        columns = self._batch if isinstance(rows, slice) else Columns(self._batch.matrix[rows])
        prior, start = self._prior if isinstance(rows, slice) else self._prior.take(rows), last.v[rows]
        tether = self._tether._replace(means=self._tether.means[rows])
        end = self._descended(columns, prior, tether, start, last)
        moves, smooth = columns.transposed @ (end - start), self._loss(last.margins)[0] + tether.energy(last.stretch)
        for _ in range(_MOST_HALVINGS):
            margins, stretch = last.margins + moves, last.stretch + tether.means @ (end - start)
            loss, derivatives = self._loss(margins)
            change = loss + tether.energy(stretch) - smooth + prior.rise(start, end)
            if change <= NOISE * last.objective:
                v = last.v.copy()
                v[rows] = end
                found = self._measured(v, margins, stretch, last.objective + change, derivatives)
                return found if change < -NOISE * last.objective or found.gap < last.gap else None
            end, moves = (start + end) / 2, moves / 2
        return None

    def _descended(self, columns: Columns, prior: Prior, tether: Tether, start: Array, last: Iterate) -> Array:
        """About the minimiser of the Newton model."""
        v, curvatures = start.copy(), self.curvatures(last, min(last.gap, 1.0))
        diagonal = columns.squares @ self._shard.loss.hessian.dominant_diagonals(curvatures)
        order, derivatives = np.arange(len(v)), self._scale * last.derivatives
        model = curvatures, derivatives, v, diagonal, prior, tether, tether.stiffness * last.stretch
        gains: list[float] = []
        while not gains or (len(gains) < _MOST_SWEEPS and gains[-1] > _FORCING * gains[0]):
            self._rng.shuffle(order[columns.n_short :])
            gains.append(sweep(columns.view, self._shard.view, order, *model))
        return v
