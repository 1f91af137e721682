"""What a model keeps of its earlier rows. Models store these as plain tuples, so the fields' order is fixed."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import logit, logsumexp

from csaga._base.types import Array
from csaga._model.losses.loss import Loss
from csaga._model.penalties.penalty import Penalty
from csaga._proof.tangent import Tangent
from csaga._storage.data import Data
from csaga._updates.centre import Centre


class Summary(NamedTuple):
    """The earlier rows' mean loss in one fit, as the sum of `curvature * v**2 / 2 - pull * v`.

    v is a point whose last row is their mean margin, in place of the intercept.
    """

    weight: float  # of those rows, in all
    curvature: Array
    pull: Array

    @classmethod
    def empty(cls, width: int, n_outputs: int, weight: float = 0.0) -> Self:
        return cls(weight, np.zeros((width + 1, n_outputs)), np.zeros((width + 1, n_outputs)))

    def grown(self, width: int, outputs: Sequence[int], n_outputs: int) -> Self:
        """With more columns, and with its outputs at these places among more. Nothing is known of the new ones."""
        if self.pull.shape == (width + 1, n_outputs):
            return self
        arrays = np.zeros((2, width + 1, n_outputs))
        for new, old in zip(arrays, (self.curvature, self.pull), strict=True):
            new[: len(old) - 1, outputs], new[-1, outputs] = old[:-1], old[-1]
        return self._replace(curvature=arrays[0], pull=arrays[1])

    def without(self, output: int, share: float, like: "Summary", loss: Loss, sign: int = 1) -> Self:
        """The summary of rows that all lack a class, which now has this share of the weight. `sign` is that class's.

        Their loss is flat at its optimum, so its quadratic there would let the new class take every row. This one is
        taken where each of them has that share as its probability. `like` gives the columns' sizes.
        """
        curvature, pull = self.curvature.copy(), self.pull.copy()
        curvature[:, output] = like.curvature.sum(axis=1) / like.curvature[-1].sum()
        curvature[:, output] *= 4 * loss.curvature * share * (1 - share)
        margin = -1.0 if loss.reaches_zero else logit(share) - 1 / (1 - share)
        if others := [k for k in np.flatnonzero(self.curvature[-1]) if k != output]:  # it competes in a softmax
            margin += logsumexp(pull[-1, others] / curvature[-1, others])
        pull[:-1, output], pull[-1, output] = 0, sign * margin * curvature[-1, output]
        return self._replace(curvature=curvature, pull=pull)


class Sketch(NamedTuple):
    """A short summary of all the fits of a model, which costs `fit` at most one pass over X.

    It takes each output's rows to be equally curved. The pull follows from the weights, since they are optimal.
    """

    weights: Array  # of the rows, in each fit
    curvatures: Array  # each output's mean
    used: Array  # packed bits: the columns that have a weight, or a pressure
    deviations: Array  # those columns' root mean squares, about their centres
    means: Array  # and their means, likewise
    pressures: Any = None  # as in Tangent

    @classmethod
    def of_fit(
        cls, data: Data, weights: Array, tangents: Sequence[Tangent], is_used: Array, fit_intercept: bool
    ) -> tuple[Self, Centre]:
        """`is_used` marks the caller's columns."""
        curvatures, pressures = np.hstack([own.curvatures for own in tangents]), None
        if all(own.pressures is not None for own in tangents):
            pressures = tangents[0].pressures if len(tangents) == 1 else sp.vstack([own.pressures for own in tangents])
            is_used[pressures.indices] = True
        kept = np.flatnonzero(is_used if data.columns is None else is_used[data.columns])
        columns = kept if data.columns is None else data.columns[kept]
        read_means, read_squares = (sums[kept] / data.n_rows for sums in data.statistics.moments)
        means, squares = read_means, read_squares
        if data.centre is not None:
            means = read_means + data.centre[kept]
            squares = np.maximum(read_squares - read_means**2, 0) + means * means
        centre = Centre.of(columns, means, squares) if fit_intercept else Centre()
        centred = columns.searchsorted(centre.columns)
        squares[centred] = np.maximum(read_squares[centred] - read_means[centred] ** 2, 0)
        means[centred if fit_intercept else slice(None)] = 0
        return cls(weights, curvatures, *_packed(columns, squares, means, data.width), pressures), centre

    @classmethod
    def of_summaries(cls, summaries: Sequence[Summary], centre: Centre, is_used: Array) -> Self:
        columns, curvatures = np.flatnonzero(is_used), np.hstack([summary.curvature[-1] for summary in summaries])
        totals = np.sum([summary.curvature[columns].sum(axis=1) for summary in summaries], axis=0)
        weights = np.array([summary.weight for summary in summaries])
        means = centre.others_of(len(is_used))[columns]
        return cls(weights, curvatures, *_packed(columns, totals / curvatures.sum(), means, len(is_used)))

    def whole_centre(self, centre: Centre, width: int) -> Centre:
        others = np.zeros(width)
        others[np.flatnonzero(np.unpackbits(self.used))] = self.means
        return centre._replace(others=others)

    def summary(self, fit: int, point: Array, centre: Centre, penalty: Penalty) -> Summary:
        """One fit's summary, whose optimum with this penalty is the point."""
        width, n_outputs = len(point) - 1, point.shape[1]
        squares = np.zeros(width + 1)
        squares[np.flatnonzero(np.unpackbits(self.used))], squares[-1] = np.square(self.deviations, dtype=float), 1
        curvature = np.outer(squares, self.curvatures[outputs := slice(fit * n_outputs, (fit + 1) * n_outputs)])
        v = np.vstack([point[:-1], point[-1] + centre.means @ point[centre.columns] + centre.margin_of_others(point)])
        pull = (curvature + penalty.ridge(width)) * v
        if penalty.l1:
            pull += penalty.nonsmooth(v.shape).slope(v)
        if self.pressures is not None:
            held = self.pressures[outputs].tocoo()
            pull[held.col, held.row] = (curvature * v)[held.col, held.row] - held.data
        return Summary(float(self.weights[fit]), curvature, pull)


def _packed(columns: Array, squares: Array, means: Array, width: int) -> tuple[Array, Array, Array]:
    marks, largest = np.zeros(width, bool), np.finfo(np.float32).max
    marks[columns] = True
    deviations, short_means = np.empty(len(columns), np.float32), np.empty(len(columns), np.float32)
    np.minimum(np.sqrt(squares), largest, out=deviations)
    np.clip(means, -largest, largest, out=short_means)
    return np.packbits(marks), deviations, short_means
