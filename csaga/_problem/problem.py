"""A checked problem: the data as the kernels read it, the targets, the loss and the penalty."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from csaga._base.types import Array, cached
from csaga._native.core.views import ProblemView
from csaga._native.proof import passes
from csaga._problem.data import Block, Data
from csaga._problem.design import Design
from csaga._problem.loss import Loss
from csaga._problem.orders import Order
from csaga._problem.penalties.penalty import Penalty
from csaga._problem.points import Rows
from csaga._problem.quantiles import Sketch, quantile, sketch
from csaga._problem.spread import Kept, Spread, divisible


@dataclass(frozen=True)
class Shard:
    """One block of rows with its targets: the first argument of every operation on the rows."""

    design: Design
    order: Order
    weight: Array | None
    y: Array  # class numbers from 0 when there are several outputs
    offset: Array | None
    loss: Loss
    n_outputs: int

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.design, self.order, self.weight, self.y, self.offset, self.loss, self.n_outputs)

    @cached
    def view(self) -> ProblemView:
        return ProblemView(self)

    def row_range(self, rows: slice) -> "Shard":
        weight, offset = (None if each is None else each[rows] for each in (self.weight, self.offset))
        return Shard(self.design.part(rows), self.order, weight, self.y[rows], offset, self.loss, self.n_outputs)

    @property
    def weight_column(self) -> Array:
        return np.ones((len(self.y), 1)) if self.weight is None else self.weight[:, None]


@dataclass(frozen=True)
class Outliers:
    """See outliers.py."""

    centre: float  # of the targets, less any offsets
    cap: float  # those that are farther from it are outliers
    scale: float  # the null model's loss if they were no farther: a gap is measured against at most this


@dataclass(frozen=True)
class Problem:
    data: Data
    shards: Spread
    n_outputs: int
    loss: Loss
    penalty: Penalty
    totals: Array  # the means that the loss asks for
    shift: float = 0.0  # taken from the targets, and owed to the intercept
    known: dict[str, float] = field(default_factory=dict)  # of the targets alone, so related problems share it
    given_bounds: Array | None = None  # in the caller's units
    outliers: Outliers | None = None
    is_smoothed: bool = False  # it stands in for a problem whose loss has a kink

    @property
    def shape(self) -> tuple[int, int]:
        """Of a point."""
        return self.data.n_columns + 1, self.n_outputs

    @property
    def n_weights(self) -> int:
        """With any intercepts."""
        return (self.data.n_columns + self.penalty.fit_intercept) * self.n_outputs

    @property
    def shard(self) -> Shard:
        """For code that needs all the rows in one place."""
        assert self.data.is_whole
        return self.shards.parts[0]

    @property
    def curvature(self) -> float:
        return self.loss.typical_curvature(self.n_outputs, self.totals)

    @property
    def smoothness(self) -> float:
        """L: the largest Lipschitz constant of a row's gradient, the L2 term included."""
        sizes = self.data.row_sizes
        largest = sizes.largest_with_ones if self.penalty.fit_intercept else sizes.largest
        return self.curvature * largest + self.penalty.largest_l2

    @property
    def mean_smoothness(self) -> float:
        """The mean Lipschitz constant of a row's loss gradient in the coefficients."""
        return self.curvature * self.data.row_sizes.mean

    @property
    def is_plain_estimate(self) -> bool:
        """Whether it has no penalty and no kink, so that its gradient is a fair guide to its error."""
        return self.penalty.alpha == 0 and self.loss.is_smooth and not self.is_smoothed

    @property
    def free_columns(self) -> Array | None:
        """Marks those without a penalty."""
        return np.ones(self.data.n_columns, bool) if self.penalty.alpha == 0 else self.penalty.unpenalised

    def null_intercept(self) -> Array:
        return self.loss.null_intercept(self.totals) * self.penalty.fit_intercept

    def null_point(self) -> Array:
        point = np.zeros(self.shape)
        point[-1] = self.null_intercept()
        return point

    def cold_point(self) -> Array:
        """As near the null point as the bounds allow, with the same mean margin."""
        point = self.penalty.nearest(self.null_point())
        if self.penalty.excludes_zero and self.penalty.fit_intercept:
            point[-1] -= self.data.means @ point[:-1]
        return point

    def mean_gradient(self, derivatives: Spread) -> Array:
        gradient = self.shards.map(_transposed_product, derivatives)
        gradient /= self.data.n_rows
        return gradient

    def margin_moves(self, move: Array) -> Spread:
        return self.shards.map(_product, move)

    def with_columns(self, columns: Array) -> "Problem | None":
        """On a copy of some columns, or None if there is no room for one."""
        if (data := self.data.with_columns(columns, drops_idle_rows=True)) is None:
            return None
        shards = self.shards.map(_with_design, data.blocks)
        bounds = None if self.given_bounds is None else self.given_bounds[:, columns]
        return replace(self, data=data, shards=shards, penalty=self.penalty.of_columns(columns), given_bounds=bounds)

    def to_callers(self, rows: Rows) -> tuple[Array, Array]:
        """The coefficients and intercepts for X and y as they were given. Adding zero turns -0.0 into 0.0."""
        data, point, held = self.data, rows.values, slice(None) if rows.columns is None else rows.columns
        coef, intercept = point[:-1] + 0.0, point[-1] + self.shift
        if data.scale is not None:
            bounds = None if self.given_bounds is None else self.given_bounds[:, held]
            coef = _unscaled(coef, data.scale[held, None], bounds)
        if data.centre is not None:
            centre = data.centre[held]
            terms = centre[centre != 0, None] * coef[centre != 0]
            intercept = np.array([math.fsum([b, self.shift, *-t]) for b, t in zip(point[-1], terms.T, strict=True)])
        if len(coef) < data.width:
            coef, used = np.zeros((data.width, self.n_outputs)), coef
            coef[held if data.columns is None else data.columns[held]] = used
        return coef, intercept

    def from_callers(self, coef: Array, intercept: Array) -> Array:
        data, point = self.data, np.empty(self.shape)
        point[:-1], point[-1] = coef if data.columns is None else coef[data.columns], intercept - self.shift
        if data.centre is not None:
            point[-1] += data.centre @ point[:-1]
        if data.scale is not None:
            point[:-1] *= data.scale[:, None]
        return point


def _unscaled(coef: Array, scale: Array, bounds: Array | None) -> Array:
    """A weight on its bound is exactly there in the caller's units too."""
    if bounds is None:
        return coef / scale
    lower, upper = bounds[:, :, None]
    inside = np.clip(coef / scale, lower, upper)
    return np.where(coef == lower * scale, lower, np.where(coef == upper * scale, upper, inside))


def make_problem(
    data: Data,
    y: Spread,
    offset: Spread | None,
    loss: Loss,
    penalty: Penalty,
    may_shift: bool = False,
    classes: Array | None = None,
) -> Problem:
    """With `may_shift`, the bulk of large targets goes straight to the intercept, where it costs no digits."""
    classes = loss.classes(y.map(loss.notable_targets)) if classes is None else classes
    if classes is not None and offset is not None:
        raise ValueError("offset needs a loss with one output; the multinomial loss has one for each class")
    shift = None
    if may_shift and loss.is_of_residual:
        shift = central_target(data.blocks, loss, y, offset) if penalty.fit_intercept else 0.0
    shards, totals = data.blocks.map(_make_shard, y, offset, loss, classes, shift)
    n_outputs = 1 if classes is None else len(classes)
    own = penalty.in_units(data.scale)
    return Problem(data, shards, n_outputs, loss, own, totals / data.n_rows, shift or 0.0, {}, penalty.bounds)


def central_target(blocks: Spread, loss: Loss, y: Spread | None = None, offset: Spread | None = None) -> float:
    """The weighted quantile of the targets, less any offsets, that the loss aims at: the median, unless it is skewed.

    Shards have their own targets.
    """
    return quantile(blocks.map(_sketch_of_targets, y, offset), loss.level)


def _sketch_of_targets(block: Any, y: Array | None, offset: Array | None) -> list[Sketch]:
    if y is None:
        y, offset = block.y, block.offset
    return sketch(y if offset is None else y - offset, block.weight)


def _make_shard(
    block: Block, y: Array, offset: Array | None, loss: Loss, classes: Array | None, shift: float | None
) -> tuple[Kept, Array]:
    if classes is not None:
        y = np.searchsorted(classes, y).astype(np.float64)
    if shift is not None:
        y, offset = (y if offset is None else y - offset) - shift, None
    n_outputs = 1 if classes is None else len(classes)
    shard = Shard(block.design, block.order, block.weight, y, offset, loss, n_outputs)
    return Kept(shard), loss.totals(y, block.weight, offset, n_outputs)


def _with_design(shard: Shard, block: Block) -> Kept:
    return Kept(replace(shard, design=block.design))


@divisible
def _transposed_product(shard: Shard, per_row: Array) -> Array:
    return passes.transposed_product(shard.view, per_row)


@divisible
def _product(shard: Shard, move: Array) -> Kept:
    return Kept(passes.product(shard.view, move))
