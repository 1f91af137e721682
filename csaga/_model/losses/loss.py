"""A loss as Python sees it. Its values and derivatives are compiled, in _native/core/losses.pxd.

Arrays have a row for each row of X and a column for each output. A `dual` holds weighted derivatives.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from csaga._base.types import Array
from csaga._model.losses.balancing import balanced_by_signs
from csaga._model.losses.hessians import RowHessian
from csaga._storage.sharded import Sharded

LOWEST_LOG = -100.0  # stands in for minus infinity when a class is absent, or every count is zero
_KINK = 1e100  # the curvature of a loss that has one
_NEAR_THE_END = 1e-8  # of a dual entry's size


@dataclass(frozen=True)
class Loss:
    """A regression loss whose derivative is a clipped line. The subclasses change what differs from that.

    With several outputs it is the sum of that loss over them, and a shard's `y` has a column for each.
    """

    name: str
    number: int
    parameter: float
    curvature: float  # the largest second derivative
    low: float  # the derivative's range; for classification, at y = +1
    high: float
    dead: float = 0.0  # a residual up to this size costs nothing
    n_outputs: int = 1

    family: ClassVar[int] = 2  # the compiled family's number
    hessian: ClassVar[RowHessian] = RowHessian()
    is_classification: ClassVar[bool] = False
    is_of_residual: ClassVar[bool] = True  # it depends on margin - y alone
    has_log_link: ClassVar[bool] = False
    reaches_zero: ClassVar[bool] = True  # at a finite margin
    predicts_mean: ClassVar[bool] = True  # or nearly, so that R2 can judge it
    balances_sparingly: ClassVar[bool] = True  # `balanced` can leave most rows alone

    @property
    def compiled(self) -> Any:
        """The methods that the kernels call, if they are not built in."""
        return None

    # Its shape.

    @property
    def is_smooth(self) -> bool:
        return self.curvature != _KINK

    @property
    def is_quadratic(self) -> bool:
        return self.low == -np.inf and self.high == np.inf and self.dead == 0

    @property
    def has_linear_tails(self) -> bool:
        """Whether a far target weighs no more on the gradient than a near one."""
        return self.is_of_residual and self.high < math.inf

    @property
    def level(self) -> float:
        """The quantile of the targets that its linear tails balance, if it has such."""
        return self.low / (self.low - self.high) if self.has_linear_tails else 0.5

    @property
    def tail_start(self) -> float:
        """The residual from which it is linear, if it has such tails."""
        return self.dead + self.high / self.curvature

    @property
    def longest_wait(self) -> int:
        """The epochs for which a flat row may wait. Exactly flat says nothing of how soon it will matter again."""
        return 1 if self.is_quadratic else 4

    @property
    def has_straight_parts(self) -> bool:
        return self.curvature < math.inf and not self.is_quadratic

    @property
    def largest_curvature(self) -> float:
        """The largest eigenvalue that a row's Hessian can have."""
        return self.curvature

    def smoothed(self, width: float) -> "Loss":
        """The Moreau envelope of a loss with a kink, whose curvature is 1 / width."""
        return replace(self, curvature=1 / width)

    def identity(self) -> str:
        """A text that tells it from every other loss. Saved results hold its checksum, so it must never change."""
        return (
            f"Loss(name={self.name!r}, number={self.number}, parameter={self.parameter!r}, family={self.family}, "
            f"curvature={self.curvature!r}, low={self.low!r}, high={self.high!r})"
        )

    # Its targets.

    def notable_targets(self, y: Array) -> list[float]:
        """The targets of one shard that `for_targets` must see."""
        return []

    def for_targets(self, notable: list[float]) -> "Loss":
        """Checks the targets, and returns the loss that they call for."""
        return self

    def encoded(self, y: Array, offset: Array | None) -> Array:
        """The targets as the kernels read them."""
        return y

    def totals(self, y: Array, weight: Array | None, offset: Array | None) -> Array:
        """Sums over the rows. The next five methods take their means."""
        residual = y if offset is None else y - offset
        return np.array([weighted_sum(residual, weight), weighted_sum(y * y, weight)])

    def null_intercept(self, totals: Array) -> Array:
        """A good intercept for zero coefficients."""
        return totals[:1]

    def null_curvature(self, totals: Array) -> float:
        """The rows' mean curvature at the null model, if that may be far below the typical one."""
        return math.inf

    def typical_curvature(self, totals: Array) -> float:
        """The curvature by which the automatic step is scaled. Implicit steps are safe where the true one is higher."""
        return self.largest_curvature

    def scale(self, totals: Array, null_loss: float) -> float:
        """The loss of a poor model, beside which an objective may count as zero."""
        return null_loss

    def rounding(self, totals: Array, loss: float) -> float:
        """How far the rounding of margins near their targets can move the mean loss, in units of epsilon."""
        return math.sqrt(totals[1]) * min(math.sqrt(2 * self.curvature * loss), max(self.high, -self.low))

    # Its dual points.

    def balanced(self, shards: Sharded, guess: Sharded, sparingly: bool) -> Sharded:
        """A dual point near the guess that is in range, and sums to zero. `sparingly` changes few rows, if it can."""
        return balanced_by_signs(shards, guess, sparingly)

    def dual_distances(self, y: Array, weight: Array, dual: Array) -> Array:
        """How far each entry of a dual point is from the end of its range. These can stand for curvatures."""
        if self.is_quadratic:
            return weight if self.n_outputs == 1 else np.repeat(weight, self.n_outputs, axis=1)
        r = dual / np.maximum(weight, 1e-300) * (y.reshape(dual.shape) if self.is_classification else 1)
        distances = np.maximum(np.minimum(r - self.low, self.high - r), 0)
        return weight * (np.minimum(distances, np.abs(r)) if self.dead else distances)

    def onto_near_ends(self, y: Array, weight: Array, dual: Array) -> Array:
        """The dual point, with the entries that are all but at an end of their range pushed past it, for clipping."""
        return np.where(self.dual_distances(y, weight, dual) < _NEAR_THE_END * np.abs(dual), 2 * dual, dual)

    # Where it falls for ever. These are asked only if it has a log link, or never reaches zero.

    def leads(self, y: Array, moves: Array) -> Array:
        """Signs of where these moves of the margins lead: positive if the loss falls for ever, negative if it rises."""
        return np.where(y.reshape(moves.shape) > 0, -np.abs(moves), -moves)

    def may_saturate(self, y: Array) -> Array:
        """Marks the targets whose loss has no finite minimum."""
        return y == 0

    def undecided_leads(self, y: Array, is_saturated: Array) -> Iterator[tuple[Array, Array]]:
        """Each lead, as weights of a row's margins, after marks of the rows whose loss still feels it."""
        yield from zip(~is_saturated.T, np.eye(self.n_outputs), strict=True)

    def log_likelihood_gains(self, y: Array, moves: Array) -> Array:
        """About how far these moves raise the logarithm of the chance of each row's event, if it has one."""
        return np.sign(y.reshape(moves.shape)) * moves

    # Its predictions.

    def mean(self, margins: Array) -> Array:
        """A regressor's predictions."""
        return margins

    def deviance(self, y: Any, mean: Any) -> Any:
        """The error that a regressor's score measures."""
        return (y - mean) ** 2


def weighted_sum(values: Array, weight: Array | None) -> float:
    return float((values if weight is None else values * weight).sum())
