"""The group lasso's term: a sum of Euclidean norms."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from csaga._base.types import Array, cached
from csaga._model.penalties.nonsmooth import Nonsmooth, least_positive, taken


@dataclass(frozen=True)
class Groups:
    """Groups of columns. Each output has its own copy of a group, unless they are `joint`."""

    numbers: Array  # of each column's group, from 0
    sizes: Array  # of each group, with any columns that have been left out
    joint: bool

    def of_columns(self, columns: Array) -> "Groups":
        used, numbers = np.unique(self.numbers[columns], return_inverse=True)
        return Groups(numbers, self.sizes[used], self.joint)

    def roots(self, n_outputs: int) -> Array:
        """The root of the size of each column's group."""
        return np.sqrt(self.sizes * (n_outputs if self.joint else 1))[self.numbers]

    def blocks(self, n_outputs: int) -> Array:
        """A number for each entry of a point. The intercepts come last, each on its own."""
        count, outputs = len(self.sizes), np.arange(n_outputs)
        if not self.joint:
            return np.append(self.numbers, count)[:, None] * n_outputs + outputs
        return np.vstack([np.repeat(self.numbers[:, None], n_outputs, axis=1), count + outputs])


@dataclass(frozen=True)
class Norms(Nonsmooth):
    """The sum over the blocks of threshold * |x|. The bounds, if there are any, are all 0 or infinite."""

    threshold: Array
    roots: Array
    blocks: Array
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    is_separable = False

    def take(self, entries: Array, shape: tuple[int, int]) -> Self:
        arrays = {
            name: value for name in self.__dataclass_fields__ if isinstance(value := getattr(self, name), np.ndarray)
        }
        return replace(self, **{name: taken(value, entries, shape) for name, value in arrays.items()})

    @property
    def _is_bounded(self) -> bool:
        return isinstance(self.lower, np.ndarray)

    def _sums(self, values: Array) -> Array:
        """The sum over each entry's block."""
        return np.bincount(self.blocks.ravel(), values.ravel())[self.blocks]

    def _norms(self, x: Array) -> Array:
        return self._block_norms(x)[self.blocks]

    def _per_norm(self, x: Array) -> Array:
        """threshold / |x|, and 0 for a block at zero."""
        norms = self._norms(x)
        return self.threshold / np.where(norms > 0, norms, np.inf)

    def nearest(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper) if self._is_bounded else x

    def snapped(self, x: Array, within: Array) -> Array:
        return self.nearest(super().snapped(x, within))

    def even(self, values: Array) -> Array:
        largest = np.full(self.blocks.max(initial=0) + 1, -np.inf)
        np.maximum.at(largest, self.blocks.ravel(), values.ravel().astype(float, copy=False))
        return largest[self.blocks].astype(values.dtype, copy=False)

    def fall(self, start: Array, x: Array) -> float:
        both = self._norms(start) + self._norms(x)
        return float(np.sum(self.threshold * (start - x) * (start + x) / np.where(both > 0, both, np.inf)))

    def prox(self, target: Array, scale: Array | float) -> Array:
        allowed = self.nearest(target)
        return allowed * np.maximum(1 - self._per_norm(allowed), 0) / scale

    def subgradient(self, x: Array, wanted: Array) -> Array:
        is_zero, allowed = self._norms(x) == 0, self.nearest(wanted)
        own = np.where(is_zero, allowed * np.minimum(self._per_norm(allowed), 1), self.slope(x))
        return np.where((x == 0) & (allowed != wanted), wanted, own) if self._is_bounded else own

    @cached
    def _members(self) -> Array:
        """One entry of each block."""
        members = np.zeros(self.blocks.max(initial=-1) + 1, np.intp)
        members[self.blocks.ravel()] = np.arange(self.blocks.size)
        return members

    def _of_blocks(self, values: Array) -> Array:
        return taken(values, self._members, self.blocks.shape) if values.ndim > 1 else values[self._members]

    def _block_norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self.blocks.ravel(), np.square(x).ravel()))

    def value(self, x: Array) -> float:
        return float(self._of_blocks(self.threshold) @ self._block_norms(x))

    def kkt_scores(self, gradient: Array) -> Array:
        return (self._block_norms(self.nearest(-gradient)) / self._of_blocks(self.roots))[self.blocks]

    def conjugate(self, slopes: Array, ridge: Array, x: Array | None) -> tuple[float, float, float]:
        threshold, norms = self._of_blocks(self.threshold), self._block_norms(self.nearest(slopes))
        is_beyond = (threshold > 0) & (norms > threshold)
        threshold, norms, ridge = threshold[is_beyond], norms[is_beyond], self._of_blocks(ridge)[is_beyond]
        return float(np.sum((norms - threshold) ** 2 / (2 * ridge))), float(np.min(threshold / norms, initial=1.0)), 0.0

    def face(self, x: Array) -> Array:
        is_free = (self._norms(x) > 0) | (self.threshold == 0)
        return is_free & (x > self.lower) & (x < self.upper) if self._is_bounded else is_free

    def slope(self, x: Array) -> Array:
        return self._per_norm(x) * x

    def slope_along(self, x: Array, move: Array) -> float:
        return float(np.vdot(self.slope(np.where(self._norms(x) > 0, x, move)), move))

    def length_to_kink(self, x: Array, move: Array) -> float:
        """A block seldom passes through zero itself. It counts as there once it is at right angles to where it was."""
        room = least_positive(-self._sums(x * x) / self._sums(x * move) * (self.threshold > 0))
        return min(room, least_positive((np.where(move > 0, self.upper, self.lower) - x) / move))

    def onto_face(self, trial: Array, x: Array) -> Array:
        trial = self.nearest(trial * self.face(x))
        return trial * ((self._sums(trial * x) > 0) | (self.threshold == 0))

    def surrogate(self, near: Array, x: Array) -> tuple[Array | None, Array]:
        """The parabola that touches a norm from above."""
        curvature = self._per_norm(near)
        return curvature, np.where(curvature > 0, curvature * x, self.slope(x))

    def excess(self, violations: Array) -> float:
        return 1 / least_positive(self._per_norm(violations))

    def hessian_product(self, x: Array, direction: Array) -> Array:
        squares = self._sums(x * x)
        along = self._sums(x * direction) / np.where(squares > 0, squares, np.inf)
        return self._per_norm(x) * (direction - along * x) * self.face(x)

    def hessian_diagonal(self, x: Array) -> Array:
        squares = self._sums(x * x)
        return self._per_norm(x) * np.maximum(1 - x * x / np.where(squares > 0, squares, np.inf), 0)

    def hessian(self, x: Array) -> Array:
        curvature, norms = self._per_norm(x), self._norms(x)
        radial = np.sqrt(curvature) * x / np.where(norms > 0, norms, np.inf)
        matrix = -np.outer(radial, radial) * (self.blocks[:, None] == self.blocks)
        np.fill_diagonal(matrix, self.hessian_diagonal(x))
        return matrix
