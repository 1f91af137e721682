"""The L1 term, alone or within bounds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from csaga._base.types import Array
from csaga._model.penalties.nonsmooth import Nonsmooth, least_positive, taken


@dataclass(frozen=True)
class Absolute(Nonsmooth):
    """threshold * |x|"""

    threshold: Array

    def take(self, entries: Array, shape: tuple[int, int]) -> Self:
        return type(self)(*(taken(getattr(self, name), entries, shape) for name in self.__dataclass_fields__))

    def fall(self, start: Array, x: Array) -> float:
        return float(np.sum(self.threshold * (np.abs(start) - np.abs(x))))

    def prox(self, target: Array, scale: Array | float) -> Array:
        return (target - np.clip(target, -self.threshold, self.threshold)) / scale

    def subgradient(self, x: Array, wanted: Array) -> Array:
        return np.where(x == 0, np.clip(wanted, -self.threshold, self.threshold), self.slope(x))

    def kkt_scores(self, gradient: Array) -> Array:
        return np.abs(gradient)

    def conjugate(self, slopes: Array, ridge: Array, x: Array | None) -> tuple[float, float, float]:
        must_fit = (self.threshold > 0) & (np.abs(slopes) > self.threshold)
        if x is not None:  # a bound that holds its weight pays for the excess
            must_fit &= x != np.where(slopes > 0, self.upper, self.lower)
        else:
            must_fit &= np.isinf(np.where(slopes > 0, self.upper, self.lower))
        scale = float(np.min(self.threshold / np.abs(slopes), initial=1.0, where=must_fit))
        fitted = np.where(must_fit, np.clip(scale * slopes, -self.threshold, self.threshold), scale * slopes)
        return self._conjugate(slopes, ridge), scale, self._conjugate(fitted, ridge)

    def _conjugate(self, slopes: Array, ridge: Array) -> float:
        beyond = slopes - np.clip(slopes, -self.threshold, self.threshold)
        best = self.nearest(np.where(beyond == 0, 0.0, beyond / ridge))
        if not np.isfinite(best).all():
            return np.inf
        return float(np.sum(best * (slopes - self.slope(best) - ridge / 2 * best)))

    def face(self, x: Array) -> Array:
        return (x != 0) | (self.threshold == 0)

    def slope(self, x: Array) -> Array:
        return self.threshold * np.sign(x)

    def slope_along(self, x: Array, move: Array) -> float:
        return float(np.vdot(self.threshold * move, np.sign(np.where(x == 0, move, x))))

    def length_to_kink(self, x: Array, move: Array) -> float:
        return least_positive(-x / move * (self.threshold > 0))

    def ends(self, x: Array) -> tuple[Array, Array]:
        is_kinked = self.threshold > 0
        return np.where(is_kinked & (x >= 0), 0, -np.inf), np.where(is_kinked & (x <= 0), 0, np.inf)

    def onto_face(self, trial: Array, x: Array) -> Array:
        return np.clip(trial, *self.ends(x))

    def surrogate(self, near: Array, x: Array) -> tuple[Array | None, Array]:
        return None, self.slope(np.where(near == 0, x, near))

    def excess(self, violations: Array) -> float:
        return float(np.max(np.abs(violations) / np.where(self.threshold > 0, self.threshold, np.inf), initial=0.0))


@dataclass(frozen=True)
class Bounded(Absolute):
    """The same, and infinite outside [lower, upper]."""

    lower: Array
    upper: Array

    def nearest(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def snapped(self, x: Array, within: Array) -> Array:
        x = np.where(x - self.lower < within, self.lower, super().snapped(x, within))
        return np.where(self.upper - x < within, self.upper, x)

    def prox(self, target: Array, scale: Array | float) -> Array:
        return self.nearest(super().prox(target, scale))

    def subgradient(self, x: Array, wanted: Array) -> Array:
        free = super().subgradient(x, wanted)
        return np.where((x <= self.lower) & (wanted < free) | (x >= self.upper) & (wanted > free), wanted, free)

    def kkt_scores(self, gradient: Array) -> Array:
        rest = np.clip(0, self.lower, self.upper)
        return np.maximum(-gradient * (self.upper > rest), gradient * (self.lower < rest))

    def face(self, x: Array) -> Array:
        return super().face(x) & (x > self.lower) & (x < self.upper)

    def length_to_kink(self, x: Array, move: Array) -> float:
        return min(
            super().length_to_kink(x, move), least_positive((np.where(move > 0, self.upper, self.lower) - x) / move)
        )

    def ends(self, x: Array) -> tuple[Array, Array]:
        (floor, ceiling), is_free = super().ends(x), self.face(x)
        floor, ceiling = np.maximum(floor, self.lower), np.minimum(ceiling, self.upper)
        return np.where(is_free, floor, x), np.where(is_free, ceiling, x)
