"""The logistic loss, and the multinomial loss that it becomes with three classes or more."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from csaga._base.types import Array
from csaga._model.losses.balancing import balanced_by_classes
from csaga._model.losses.hessians import SoftmaxHessian
from csaga._model.losses.loss import LOWEST_LOG, Loss, weighted_sum
from csaga._model.losses.piecewise import MOST_CLASSES, MarginLoss
from csaga._native.core.views import MULTINOMIAL_NUMBER
from csaga._storage.sharded import Sharded


class LogLoss(MarginLoss):
    """The logistic loss, for targets of -1 and +1."""

    family = 0
    longest_wait = 8  # its curvature fades gradually, so a flat row is far from mattering
    has_straight_parts = reaches_zero = False
    _other_targets = ", or three or more integer classes"

    def for_targets(self, notable: list[float]) -> Loss:
        labels = np.unique(notable)
        if 2 < len(labels) < MOST_CLASSES and np.all(labels == np.round(labels)):
            constants = self.parameter, self.curvature, self.low, self.high
            return Multinomial(self.name, MULTINOMIAL_NUMBER, *constants, n_outputs=len(labels), classes=labels)
        return super().for_targets(notable)

    def null_curvature(self, totals: Array) -> float:
        return max(float(totals[:-1].min() / totals[:-1].sum()), 1e-12)

    def totals(self, y: Array, weight: Array | None, offset: Array | None) -> Array:
        shares = np.bincount((y > 0).astype(np.intp), weight, 2)
        return np.append(shares, 0.0 if offset is None else weighted_sum(offset, weight))

    def null_intercept(self, totals: Array) -> Array:
        return np.diff(_log_shares(totals[:-1])) - totals[-1]


@dataclass(frozen=True)
class Multinomial(LogLoss):
    """The softmax's cross-entropy. It has an output for each class, and a shard's targets number those from 0."""

    classes: Array = field(kw_only=True, compare=False)

    hessian = SoftmaxHessian()
    balances_sparingly = False

    @property
    def largest_curvature(self) -> float:
        return 0.5

    def identity(self) -> str:
        return LogLoss.identity(replace(self, number=0))

    def encoded(self, y: Array, offset: Array | None) -> Array:
        if offset is not None:
            raise ValueError("offset needs a loss with one output; the multinomial loss has one for each class")
        return np.searchsorted(self.classes, y).astype(np.float64)

    def null_curvature(self, totals: Array) -> float:
        return math.inf

    def totals(self, y: Array, weight: Array | None, offset: Array | None) -> Array:
        return np.bincount(y.astype(np.intp), weight, self.n_outputs)

    def null_intercept(self, totals: Array) -> Array:
        logs = _log_shares(totals)
        return logs - logs.mean()

    def dual_distances(self, y: Array, weight: Array, dual: Array) -> Array:
        return np.maximum(dual + weight * (y[:, None] == np.arange(self.n_outputs)), 0)

    def onto_near_ends(self, y: Array, weight: Array, dual: Array) -> Array:
        return dual  # a probability is never exactly at an end

    def balanced(self, shards: Sharded, guess: Sharded, sparingly: bool) -> Sharded:
        return balanced_by_classes(shards, guess)

    def leads(self, y: Array, moves: Array) -> Array:
        return np.take_along_axis(moves, y[:, None].astype(np.intp), axis=1) - moves

    def undecided_leads(self, y: Array, is_saturated: Array) -> Iterator[tuple[Array, Array]]:
        units = np.eye(self.n_outputs)
        for own, other in zip(*np.nonzero(1 - units), strict=True):
            yield (y == own) & ~is_saturated[:, other], units[own] - units[other]

    def log_likelihood_gains(self, y: Array, moves: Array) -> Array:
        return self.leads(y, moves).min(axis=1, keepdims=True)


def _log_shares(shares: Array) -> Array:
    return np.log(np.maximum(shares, np.exp(LOWEST_LOG)))
