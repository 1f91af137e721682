"""The losses whose derivative is a clipped line, besides the plain regression ones of loss.py."""

from typing import ClassVar

import numpy as np

from csaga._base.types import Array
from csaga._model.losses.loss import Loss, weighted_sum

MOST_CLASSES = 2**20
_SMOOTH_HINGE = 2  # its number, in built_in()


class Absolute(Loss):
    """A regression loss that grows linearly from its kinks."""

    longest_wait = 8  # most rows stay at one end of their range for good

    def totals(self, y: Array, weight: Array | None, offset: Array | None) -> Array:
        sizes = weighted_sum(np.abs(y if offset is None else y - offset), weight)
        return np.append(super().totals(y, weight, offset), sizes)

    def typical_curvature(self, totals: Array) -> float:
        """The curvature that it would have if it turned over the residuals' typical size."""
        return self.curvature if self.is_smooth else (self.high - self.low) / (float(totals[2]) or 1.0)

    def null_intercept(self, totals: Array) -> Array:
        return np.zeros(1)  # the automatic mode has taken their quantile off the targets


class Quantile(Absolute):
    """The pinball loss."""

    predicts_mean = False


class MarginLoss(Loss):
    """A classification loss whose derivative is a clipped line."""

    family = 1
    is_classification, is_of_residual = True, False
    _other_targets: ClassVar[str] = ""  # that it takes, for a message

    def notable_targets(self, y: Array) -> list[float]:
        return [y.min(), y.max()] if np.all(np.abs(y) == 1) else np.unique(y)[:MOST_CLASSES].tolist()

    def for_targets(self, notable: list[float]) -> Loss:
        if set(notable) <= {-1, 1}:
            return self
        found = np.unique(notable)[:6].tolist()
        raise ValueError(f"y must hold -1 and +1{self._other_targets} for loss={self.name!r}; got the values {found}")

    def scale(self, totals: Array, null_loss: float) -> float:
        return 1.0

    def rounding(self, totals: Array, loss: float) -> float:
        return 0.0

    def leads(self, y: Array, moves: Array) -> Array:
        return y[:, None] * moves

    def may_saturate(self, y: Array) -> Array:
        return np.ones(len(y), bool)


class Hinge(MarginLoss):
    """The support vector machine's loss, which has a kink."""

    longest_wait = 8  # most rows stay at one end of their range for good

    def typical_curvature(self, totals: Array) -> float:
        return 2.0  # the squared hinge's

    def smoothed(self, width: float) -> Loss:
        return MarginLoss("smooth_hinge", _SMOOTH_HINGE, width, 1 / width, self.low, self.high)
