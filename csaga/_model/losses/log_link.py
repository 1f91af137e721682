"""The losses whose mean is exp(margin): half the deviance of the Poisson, Tweedie and gamma distributions."""

import math
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._model.losses.loss import LOWEST_LOG, Loss, weighted_sum

_LARGEST_OFFSET = 300.0  # sums of its exponential must stay finite
_EXACT = 1e-24  # a squared error of the margins that is only rounding


class Tweedie(Loss):
    """Half the Tweedie deviance. Its variance is the mean to the power `parameter`. Its curvature has no bound."""

    family = 5
    is_of_residual = is_quadratic = False
    has_log_link = True
    longest_wait = 1

    @property
    def power(self) -> float:
        return 1.0 if self.name == "poisson" else 2.0 if self.name == "gamma" else self.parameter

    def typical_curvature(self, totals: Array) -> float:
        return max(float(totals[1] * np.exp((2 - self.power) * self.null_intercept(totals)[0])), 1e-8)

    def notable_targets(self, y: Array) -> list[float]:
        return [y.min()]

    def for_targets(self, notable: list[float]) -> Loss:
        if self.power == 2 and min(notable) <= 0:
            raise ValueError(
                f"y must be positive for loss={self.name!r} with a power of 2; got {min(notable)}. For amounts that "
                "can be zero, use loss='tweedie' with power=1.5"
            )
        if min(notable) < 0:
            raise ValueError(f"y must not be negative for loss={self.name!r}; got {min(notable)}")
        return self

    def totals(self, y: Array, weight: Array | None, offset: Array | None) -> Array:
        if offset is None:
            return np.array([weighted_sum(y, weight), weighted_sum(np.ones(len(y)), weight)])
        if np.abs(offset).max() > _LARGEST_OFFSET:
            raise ValueError(
                f"offset has the entry {offset[np.abs(offset).argmax()]:g}, too far from 0 for loss={self.name!r}: "
                "it is the logarithm of the exposure, not the exposure"
            )
        down = y if self.power == 1 else y * np.exp((1 - self.power) * offset)
        return np.array([weighted_sum(down, weight), weighted_sum(np.exp((2 - self.power) * offset), weight)])

    def null_intercept(self, totals: Array) -> Array:
        lowest = np.exp(LOWEST_LOG / max(2 - self.power, 1 / 7))
        return np.log(totals[:1] if totals[0] > 0 else [lowest]) - np.log(totals[1])

    def scale(self, totals: Array, null_loss: float) -> float:
        """The null model's loss, or else the curvature.

        If the null model fits exactly, its loss is only rounding, and says nothing of the targets' size.
        """
        curvature = self.typical_curvature(totals) if totals[0] > 0 else 1.0
        return null_loss if totals[0] > 0 and null_loss > _EXACT * curvature else curvature

    def rounding(self, totals: Array, loss: float) -> float:
        curvature = self.typical_curvature(totals) if totals[0] > 0 else 0.0
        return (2 + abs(math.log(max(totals[0], 1e-300)))) * (math.sqrt(2 * curvature * loss) + 100 * loss)

    def dual_distances(self, y: Array, weight: Array, dual: Array) -> Array:
        if self.power in (1, 2):
            return np.maximum(dual + weight * y[:, None] if self.power == 1 else weight - dual, 0)
        return weight * y[:, None] ** (2 - self.power) + np.abs(dual)

    def mean(self, margins: Array) -> Array:
        return np.exp(margins)

    def deviance(self, y: Any, mean: Any) -> Any:
        power, mean = self.power, np.maximum(mean, 1e-300)
        if power in (1, 2):
            logs = np.log(np.maximum(y, 1e-300) / mean)
            return y * logs - y + mean if power == 1 else y / mean - logs - 1
        up, down = 2 - power, power - 1
        return (mean**up - y**up) / up + (y * mean**-down - y**up) / down


class Poisson(Tweedie):
    family = 4

    def typical_curvature(self, totals: Array) -> float:
        return max(float(totals[0]), 1e-8)
