"""A loss as Python sees it. Its values and derivatives are compiled, in _native/core/losses.pxd.

Arrays have a row for each row of X and a column for each output. A `dual` holds weighted derivatives.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from csaga._base.types import Array

LOWEST_LOG = -100.0  # stands in for minus infinity when a class is absent, or every count is zero
_KINK = 1e100  # the curvature of a loss that has one


@dataclass(frozen=True)
class Loss:
    """A regression loss whose derivative is a clipped line. The subclasses change what differs from that."""

    name: str
    number: int
    parameter: float
    curvature: float  # the largest second derivative
    low: float  # the derivative's range; for classification, at y = +1
    high: float
    dead: float = 0.0  # a residual up to this size costs nothing

    family: ClassVar[int] = 2  # the compiled family's number
    is_classification: ClassVar[bool] = False
    is_of_residual: ClassVar[bool] = True  # it depends on margin - y alone
    has_log_link: ClassVar[bool] = False
    reaches_zero: ClassVar[bool] = True  # at a finite margin
    predicts_mean: ClassVar[bool] = True  # or nearly, so that R2 can judge it

    @property
    def is_smooth(self) -> bool:
        return self.curvature != _KINK

    @property
    def is_quadratic(self) -> bool:
        return self.low == -np.inf and self.high == np.inf and self.dead == 0

    @property
    def has_linear_tails(self) -> bool:
        """Whether a far target pulls no harder than a near one."""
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
        """Epochs for which a flat row may wait. Exactly flat says nothing of how soon it will matter again."""
        return 1 if self.is_quadratic else 4

    @property
    def has_straight_parts(self) -> bool:
        return self.curvature < math.inf and not self.is_quadratic

    def null_curvature(self, totals: Array) -> float:
        """The rows' mean curvature at the null model, if that may be far below the typical one."""
        return math.inf

    def identity(self) -> str:
        """Saved results hold a checksum of this text, so it must never change."""
        return (
            f"Loss(name={self.name!r}, number={self.number}, parameter={self.parameter!r}, family={self.family}, "
            f"curvature={self.curvature!r}, low={self.low!r}, high={self.high!r})"
        )

    def curvature_for(self, n_outputs: int) -> float:
        return self.curvature

    def typical_curvature(self, n_outputs: int, totals: Array) -> float:
        """What the automatic step is scaled by. Its implicit steps are safe even where the true curvature is higher."""
        return self.curvature_for(n_outputs)

    def notable_targets(self, y: Array) -> list[float]:
        """What `classes` must know of one shard."""
        return []

    def classes(self, notable: list[float]) -> Array | None:
        """Check the targets. Returns the classes if there is an output for each."""
        return None

    def totals(self, y: Array, weight: Array | None, offset: Array | None, n_outputs: int) -> Array:
        """Sums over the rows, whose means the next three methods take."""
        residual = y if offset is None else y - offset
        return np.array([weighted_sum(residual, weight), weighted_sum(y * y, weight)])

    def null_intercept(self, totals: Array) -> Array:
        """A good intercept for zero coefficients."""
        return totals[:1]

    def scale(self, totals: Array, null_loss: float) -> float:
        """A loss this large is large."""
        return null_loss

    def rounding(self, totals: Array, loss: float) -> float:
        """How far the rounding of margins near their targets can move the mean loss, in units of epsilon."""
        return math.sqrt(totals[1]) * min(math.sqrt(2 * self.curvature * loss), max(self.high, -self.low))

    def dual_room(self, y: Array, weight: Array, dual: Array) -> Array:
        """How far each entry of a dual point is from the edge of its range; for a softmax, weighted probabilities."""
        if self.is_quadratic:
            return weight
        r = dual / np.maximum(weight, 1e-300) * (y[:, None] if self.is_classification else 1)
        room = np.maximum(np.minimum(r - self.low, self.high - r), 0)
        return weight * (np.minimum(room, np.abs(r)) if self.dead else room)

    def smoothed(self, width: float) -> "Loss":
        """Of a loss with a kink: the Moreau envelope, whose curvature is 1 / width."""
        return replace(self, curvature=1 / width)

    def mean(self, margins: Array) -> Array:
        """What a regressor predicts."""
        return margins

    def deviance(self, y: Any, mean: Any) -> Any:
        """What a regressor's score measures."""
        return (y - mean) ** 2


def weighted_sum(values: Array, weight: Array | None) -> float:
    return float((values if weight is None else values * weight).sum())
