"""The penalty: a ridge, and a non-smooth term. The solver asks it for what it needs, and never which kind it is.

A point has a row for each column, then one for the intercept, and a column for each output.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._model.penalties.groups import Groups, Norms
from csaga._model.penalties.nonsmooth import Nonsmooth
from csaga._model.penalties.separable import Absolute, Bounded
from csaga._model.points import SparsePoint
from csaga._native.epochs.vectors import inner_products
from csaga._native.proof import duality

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Penalty:
    l1: float
    l2: float
    factor: Array | None
    positive: bool  # the one kind of bounds that every kernel knows
    fit_intercept: bool
    bounds: Array | None = None  # any other: the lower ones, then the upper
    groups: Groups | None = None
    _nonsmooth: dict[Shape, Nonsmooth] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_nonsmooth": {}}

    def at(self, alpha: float, l1_ratio: float) -> "Penalty":
        return replace(self, l1=float(alpha) * float(l1_ratio), l2=float(alpha) * (1 - float(l1_ratio)))

    def as_strong_as(self, other: "Penalty") -> "Penalty":
        return replace(self, l1=other.l1, l2=other.l2)

    def holding(self) -> "Penalty":
        """A penalty under which no penalised weight moves."""
        if not self.excludes_zero:
            return replace(self, l1=1e100, l2=0.0)
        assert self.bounds is not None
        is_held = self.factors(self.bounds.shape[1])[:-1, 0] > 0
        return replace(self, l1=0.0, l2=1e-100, bounds=np.where(is_held, np.clip(0, *self.bounds), self.bounds))

    def of_columns(self, columns: Array | None) -> "Penalty":
        if columns is None or (self.factor is None and self.is_elastic_net):
            return self
        return replace(
            self,
            factor=None if self.factor is None else self.factor[columns],
            bounds=None if self.bounds is None else self.bounds.take(columns, axis=1),
            groups=None if self.groups is None else self.groups.of_columns(columns),
        )

    def in_units(self, scale: Array | None) -> "Penalty":
        """The same penalty for columns that have been divided by these numbers."""
        return self if scale is None or self.bounds is None else replace(self, bounds=self.bounds * scale)

    @property
    def excludes_zero(self) -> bool:
        return self.bounds is not None and bool(np.clip(0, *self.bounds).any())

    @property
    def strengths(self) -> tuple[float, float]:
        return self.l1, self.l2

    @property
    def alpha(self) -> float:
        return self.l1 + self.l2

    @property
    def is_nonsmooth(self) -> bool:
        return self.l1 > 0 or self.positive or self.bounds is not None

    @property
    def is_sparse(self) -> bool:
        """Whether most weights may stay at zero, so that a working set pays."""
        return self.l1 > 0

    @property
    def is_nearly_l1(self) -> bool:
        """Whether a dual point must keep every column within l1. Its gap is then about the root of its error."""
        return self.l2 < 1e-3 * self.l1

    @property
    def is_plain_ridge(self) -> bool:
        return self.l2 > 0 and not self.is_nonsmooth and self.factor is None

    @property
    def is_elastic_net(self) -> bool:
        """Whether it is L1 and L2 alone, with any factors, and perhaps positive: the textbook kernels and the compiled
        sums know these.
        """
        return self.bounds is None and self.groups is None

    @property
    def is_separable(self) -> bool:
        """Whether it is a sum of a term for each weight."""
        return self.groups is None

    @property
    def is_diagonal(self) -> bool:
        """Whether its curvature is, and is not zero for all the weights."""
        return (self.l2 > 0 or self.l1 == 0) and self.groups is None

    @property
    def unpenalised(self) -> Array | None:
        return None if self.factor is None else self.factor == 0

    def unbounded(self, n_columns: int) -> Array:
        """Marks, for each column, whether its weights can fall without limit, and then whether they can rise."""
        bounds = self.all_bounds(n_columns)
        return np.ones((2, n_columns), bool) if bounds is None else np.isinf(bounds)

    @property
    def factor_range(self) -> tuple[float, float]:
        return (1.0, 1.0) if self.factor is None else (float(self.factor.min()), float(self.factor.max()))

    @property
    def largest_l2(self) -> float:
        return self.l2 * self.factor_range[1]

    @property
    def least_l2(self) -> float:
        return self.l2 * self.factor_range[0]

    def factors(self, n_columns: int) -> Array:
        """Each weight's factor, shaped to multiply a point."""
        return np.append(np.ones(n_columns) if self.factor is None else self.factor, 0.0)[:, None]

    def ridge(self, n_columns: int) -> Array:
        return self.l2 * self.factors(n_columns)

    def nonsmooth(self, shape: Shape) -> Nonsmooth:
        if shape not in self._nonsmooth:
            self._nonsmooth[shape] = self._make_nonsmooth(shape)
        return self._nonsmooth[shape]

    def _make_nonsmooth(self, shape: Shape) -> Nonsmooth:
        threshold, ends = self.l1 * self.factors(shape[0] - 1), []
        if (bounds := self.all_bounds(shape[0] - 1)) is not None:
            ends = [np.append(end, free)[:, None] for end, free in zip(bounds, (-np.inf, np.inf), strict=True)]
        if self.groups is None:
            return Bounded(threshold, *ends) if ends else Absolute(threshold)
        roots = np.append(self.groups.roots(shape[1]), 1.0)[:, None]
        return Norms(threshold * roots, roots, self.groups.blocks(shape[1]), *ends)

    def all_bounds(self, n_columns: int) -> Array | None:
        return np.repeat([[0.0], [np.inf]], n_columns, axis=1) if self.positive else self.bounds

    def nearest(self, point: Array) -> Array:
        """The nearest point that the bounds allow."""
        return self.nonsmooth(point.shape).nearest(point) if self.positive or self.bounds is not None else point

    def value(self, point: Array) -> float:
        """The penalty at a point within the bounds."""
        if self.groups is None:
            return duality.penalty_value(self, point)
        norms = self.nonsmooth(point.shape).value(point)
        return duality.penalty_value(replace(self, l1=0.0), point) + norms

    def conjugates(self, gradient: Array, point: SparsePoint | None) -> list[tuple[float, float]]:
        """Scales of a dual point with this gradient that are worth trying, each with the conjugate that it then has."""
        if self.alpha == 0:  # only the bounds are left
            slopes, ends = -gradient[:-1], self.all_bounds(len(gradient) - 1)
            lower, upper = (-np.inf, np.inf) if ends is None else ends[:, :, None]
            return [(1.0, float(np.sum(slopes * np.where(slopes > 0, upper, lower), where=slopes != 0)))]
        if self.is_elastic_net:
            (conjugate, scale), scaled = duality.penalty_conjugate(self, gradient), 0.0
        else:
            slopes = -gradient
            slopes[-1] = 0  # the dual point is balanced
            conjugate, scale, scaled = self.nonsmooth(slopes.shape).conjugate(
                slopes, self.ridge(len(slopes) - 1), None if point is None else point.whole
            )
        return [(1.0, conjugate)] * (conjugate < np.inf) + [(scale, scaled)] * (scale > 0 and self.is_nearly_l1)

    def shrink(self, point: Array, step: float) -> Array:
        """The proximal step of the non-smooth term."""
        return self.scaled_by(step).nonsmooth(point.shape).prox(point, 1.0) if self.is_nonsmooth else point

    def scaled_by(self, step: float) -> "Penalty":
        return replace(self, l1=step * self.l1, l2=step * self.l2)

    def smooth_gradient(self, point: Array, loss_gradient: Array) -> Array:
        """The gradient of the loss and the ridge."""
        gradient = loss_gradient + self.ridge(len(point) - 1) * point
        gradient[-1] *= self.fit_intercept
        return gradient

    def optimal_gradient(self, point: Array, gradient: Array) -> Array:
        """The nearest gradient of the loss at which the point would be optimal."""
        ridge = self.ridge(len(point) - 1) * point
        return -self.nonsmooth(point.shape).subgradient(point, -gradient - ridge) - ridge

    def scores(self, point: Array, gradient: Array) -> Array:
        """Each coefficient's gradient over its threshold, or infinity if it is in use."""
        nonsmooth = self.nonsmooth(point.shape)
        scores = nonsmooth.kkt_scores(gradient)
        scores /= self.l1
        if self.factor is not None:
            scores[:-1] /= np.maximum(self.factor, 1e-100)[:, None]
            scores[:-1][self.factor == 0] = np.inf
        scores[point != 0] = np.inf
        return nonsmooth.even(scores)[:-1]

    def together(self, entries: Array, shape: Shape) -> Array:
        """These entries of a flattened point, and all that only move with them."""
        if self.groups is None:
            return entries
        marks = np.zeros(shape, bool)
        marks.ravel()[entries] = True
        return np.flatnonzero(self.nonsmooth(shape).even(marks))

    def complementarity(self, coef: Array, gradient: Array) -> tuple[float, float]:
        """The gaps that a point and a dual gradient would leave: see duality.complementarity.

        The gradient may lack the intercept's row.
        """
        if self.is_elastic_net:
            return duality.complementarity(self, coef, gradient)
        point, slopes = np.zeros((2, len(coef) + 1, coef.shape[1]))
        point[:-1], slopes[:-1] = coef, gradient[: len(coef)]
        _, scale, scaled = self.nonsmooth(point.shape).conjugate(-slopes, self.ridge(len(coef)), point)
        value, work = self.value(point), float(np.vdot(point, slopes))
        left = max(value + scale * work + scaled, abs(value + work + scaled))
        return left, left

    def quadratic(self, point: Array, moves: list[Array]) -> tuple[Array, Array]:
        """The slopes and curvatures along these moves, with the non-smooth term as it is where the first one ends."""
        roots, count = None if self.factor is None else np.sqrt(self.factors(len(point) - 1)), len(moves)
        size = point.size - point.shape[1]
        products = self.l2 * inner_products([each if roots is None else each * roots for each in (*moves, point)], size)
        slopes, curvatures = products[count, :count], products[:count, :count]
        if self.l1:
            diagonal, slope = self.nonsmooth(point.shape).surrogate(point + moves[0], point)
            slopes = slopes + [np.vdot(slope, move) for move in moves]
            if diagonal is not None:
                curvatures = curvatures + inner_products([np.sqrt(diagonal) * move for move in moves], size)
        return slopes, curvatures

    def pooled(self, values: Array, counts: Array) -> Array:
        """For each column, the weighted mean over those that must share a step."""
        if self.groups is None:
            return values
        numbers = self.groups.numbers
        return (np.bincount(numbers, values * counts) / np.bincount(numbers, counts))[numbers]
