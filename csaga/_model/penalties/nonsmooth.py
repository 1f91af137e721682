"""What the solver needs of a penalty's non-smooth term, k."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from csaga._base.types import Array


class Nonsmooth(ABC):
    """A penalty's non-smooth term, k.

    Its methods take whole points, or, after `take`, vectors of some of their entries.

    A *face* is a set of points on which k is smooth: for L1, those with the same signs.
    """

    threshold: Array  # k's slope away from zero
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    blocks: Array  # unless it is separable: a number for each entry, which those of one Euclidean norm share
    is_separable = True  # and so straight on each face: coordinate descent can minimise it

    @abstractmethod
    def take(self, entries: Array, shape: tuple[int, int]) -> Self:
        """The term on some entries of a flattened point of this shape. The others stay at zero."""

    @abstractmethod
    def fall(self, start: Array, x: Array) -> float:
        """k(start) - k(x), for points within the bounds, with no digits lost if they are near."""

    @abstractmethod
    def prox(self, target: Array, scale: Array | float) -> Array:
        """The x that minimises scale * x^2 / 2 - target * x + k(x). The scale must be `even`."""

    @abstractmethod
    def subgradient(self, x: Array, wanted: Array) -> Array:
        """The subgradient at x that is nearest to `wanted`."""

    @abstractmethod
    def kkt_scores(self, gradient: Array) -> Array:
        """For each entry, the L1 penalty that would hold it at rest against this gradient, if its factor were 1."""

    @abstractmethod
    def conjugate(self, slopes: Array, ridge: Array, x: Array | None) -> tuple[float, float, float]:
        """The conjugate of k and the ridge together.

        Then the scale of the slopes that suits L1 alone, and the conjugate there.

        `x` is a point near the optimum, if one is known. Entries with no penalty must have slopes that cost nothing.
        """

    @abstractmethod
    def face(self, x: Array) -> Array:
        """Marks the entries that no kink holds."""

    @abstractmethod
    def slope(self, x: Array) -> Array:
        """The gradient on x's face."""

    @abstractmethod
    def slope_along(self, x: Array, move: Array) -> float:
        """The slope along a move, just after x."""

    @abstractmethod
    def length_to_kink(self, x: Array, move: Array) -> float:
        """The length of the move at which it first meets a kink ahead."""

    @abstractmethod
    def onto_face(self, trial: Array, x: Array) -> Array:
        """Stops at its kink whatever has left x's face."""

    @abstractmethod
    def surrogate(self, near: Array, x: Array) -> tuple[Array | None, Array]:
        """A diagonal curvature, or None, and a slope at x: a quadratic that stands in for k around `near`."""

    @abstractmethod
    def excess(self, violations: Array) -> float:
        """The largest violation, as a share of its kink's slope."""

    def value(self, x: Array) -> float:
        return self.fall(x, np.zeros(x.shape))

    def nearest(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x

    def snapped(self, x: Array, within: Array) -> Array:
        """The point, moved onto any kink that is this near."""
        return np.where(np.abs(x) < within, 0.0, x)

    def ends(self, x: Array) -> tuple[Array, Array]:
        """The two ends of each entry's face, if k is separable."""
        raise NotImplementedError

    def hessian_product(self, x: Array, direction: Array) -> Array | float:
        """The Hessian on x's face, times a direction."""
        return 0.0

    def hessian_diagonal(self, x: Array) -> Array | float:
        return 0.0

    def hessian(self, x: Array) -> Array:
        return np.zeros((len(x), len(x)))

    def even(self, values: Array) -> Array:
        """The largest of the values among entries that only move together."""
        return values


def taken(values: Array, entries: Array, shape: tuple[int, ...]) -> Array:
    """Some entries of a flattened point. `values` has a row for each row of a point, and one column or all."""
    return values[entries // shape[1], 0] if values.shape[1] == 1 else values.ravel()[entries]


def least_positive(values: Array) -> float:
    return float(np.min(values, initial=np.inf, where=values > 0))
