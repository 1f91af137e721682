"""A checked problem: the data as the kernels read it, the targets, the loss and the penalty."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from csaga._base.types import Array, cached
from csaga._matrix.quantiles import Sketch, quantile, sketch
from csaga._model.losses.loss import Loss
from csaga._model.penalties.penalty import Penalty
from csaga._model.points import SparsePoint
from csaga._native.core.views import ProblemView
from csaga._native.proof import passes
from csaga._storage.copies import with_columns
from csaga._storage.data import Data
from csaga._storage.shard import MatrixShard
from csaga._storage.sharded import Kept, Sharded, divisible


@dataclass(frozen=True)
class Shard(MatrixShard):
    """Some rows with their targets: the first argument of every operation on the rows."""

    y: Array  # as the loss has encoded them
    offset: Array | None
    loss: Loss

    @cached
    def view(self) -> ProblemView:
        return ProblemView(self)

    @property
    def n_outputs(self) -> int:
        return self.loss.n_outputs

    def _vectors_of(self, rows: slice) -> dict[str, Any]:
        return super()._vectors_of(rows) | {
            "y": self.y[rows],
            "offset": None if self.offset is None else self.offset[rows],
        }


@dataclass(frozen=True)
class Outliers:
    """What tells far targets from the rest: see outliers.py."""

    centre: float  # of the targets, less any offsets
    cap: float  # those that are farther from it are outliers
    scale: float  # the null model's loss if they were no farther: a gap is measured against at most this


@dataclass(frozen=True)
class Problem:
    data: Data  # whose shards have the targets
    loss: Loss
    penalty: Penalty
    totals: Array  # the means that the loss asks for
    shift: Any = 0.0  # taken from the targets, and owed to the intercept; a vector if they are a matrix
    known: dict[str, float] = field(default_factory=dict)  # of the targets alone, so related problems share it
    given_bounds: Array | None = None  # in the caller's units
    outliers: Outliers | None = None
    is_smoothed: bool = False  # it stands in for a problem whose loss has a kink

    @property
    def shards(self) -> Sharded:
        return self.data.shards

    @property
    def n_outputs(self) -> int:
        return self.loss.n_outputs

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a point."""
        return self.data.n_columns + 1, self.n_outputs

    @property
    def n_weights(self) -> int:
        """The number of weights, with any intercepts."""
        return (self.data.n_columns + self.penalty.fit_intercept) * self.n_outputs

    @property
    def shard(self) -> Shard:
        """The one shard, for code that needs all the rows in one place."""
        return self.shards.whole

    @property
    def curvature(self) -> float:
        return self.loss.typical_curvature(self.totals)

    @property
    def smoothness(self) -> float:
        """L: the largest Lipschitz constant of a row's gradient, the L2 term included."""
        sizes = self.data.statistics.row_sizes
        largest = sizes.largest_with_ones if self.penalty.fit_intercept else sizes.largest
        return self.curvature * largest + self.penalty.largest_l2

    @property
    def mean_smoothness(self) -> float:
        """The mean Lipschitz constant of a row's loss gradient in the coefficients."""
        return self.curvature * self.data.statistics.row_sizes.mean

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
        """Where a cold fit starts: as near the null point as the bounds allow, with the same mean margin."""
        point = self.penalty.nearest(self.null_point())
        if self.penalty.excludes_zero and self.penalty.fit_intercept:
            point[-1] -= self.data.statistics.means @ point[:-1]
        return point

    def mean_gradient(self, derivatives: Sharded) -> Array:
        gradient = self.shards.map(_transposed_product, derivatives)
        gradient /= self.data.n_rows
        return gradient

    def margin_moves(self, move: Array) -> Sharded:
        return self.shards.defer(_product, move)

    def with_shards(self, shards: Sharded, **changes: Any) -> "Problem":
        """The same X and weights with other targets, offsets or a loss that these shards have."""
        return replace(self, data=replace(self.data, shards=shards), known={}, **changes)

    def with_columns(self, columns: Array) -> "Problem | None":
        """The same problem on a copy of some columns, or None if there is no room for one."""
        if (data := with_columns(self.data, columns, drops_idle_rows=True)) is None:
            return None
        bounds = None if self.given_bounds is None else self.given_bounds[:, columns]
        return replace(self, data=data, penalty=self.penalty.of_columns(columns), given_bounds=bounds)

    def to_callers(self, rows: SparsePoint) -> tuple[Array, Array]:
        """The coefficients and intercepts for X and y as they were given. Adding zero turns -0.0 into 0.0."""
        data, point, held = self.data, rows.values, slice(None) if rows.columns is None else rows.columns
        coef, intercept = point[:-1] + 0.0, point[-1] + self.shift
        if data.scale is not None:
            bounds = None if self.given_bounds is None else self.given_bounds[:, held]
            coef = _unscaled(coef, data.scale[held, None], bounds)
        if data.centre is not None:
            centre = data.centre[held]
            terms = centre[centre != 0, None] * coef[centre != 0]
            shifts = np.broadcast_to(self.shift, self.n_outputs)
            intercept = np.array([math.fsum(own) for own in np.vstack([point[-1], shifts, -terms]).T])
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
    """Weights in the caller's units. A weight on its bound is exactly there in the caller's units too."""
    if bounds is None:
        return coef / scale
    lower, upper = bounds[:, :, None]
    inside = np.clip(coef / scale, lower, upper)
    return np.where(coef == lower * scale, lower, np.where(coef == upper * scale, upper, inside))


def make_problem(
    data: Data, y: Sharded, offset: Sharded | None, loss: Loss, penalty: Penalty, may_shift: bool = False
) -> Problem:
    """The problem of a loss that `Loss.for_targets` has given.

    With `may_shift`, the bulk of large targets goes straight to the intercept, where it costs no digits.
    """
    shift: Any = None
    if may_shift and loss.is_of_residual and loss.n_outputs > 1:
        shift = data.shards.map(_sums_of_targets, y, offset) / data.n_rows * penalty.fit_intercept
    elif may_shift and loss.is_of_residual:
        sketches = data.shards.map(_sketch_of_targets, y, offset) if penalty.fit_intercept else []
        shift = quantile(sketches, loss.level) if sketches else 0.0
    shards, totals = data.shards.map(_make_shard, y, offset, loss, shift)
    own = penalty.in_units(data.scale)
    shift = 0.0 if shift is None else shift
    return Problem(replace(data, shards=shards), loss, own, totals / data.n_rows, shift, {}, penalty.bounds)


def central_target(problem: Problem) -> float:
    """The weighted quantile of the targets, less any offsets, that the loss aims at: usually the median."""
    return quantile(problem.shards.map(_sketch_of_own_targets), problem.loss.level)


def _sketch_of_targets(shard: MatrixShard, y: Array, offset: Array | None) -> list[Sketch]:
    return sketch(y if offset is None else y - offset, shard.weight)


def _sums_of_targets(shard: MatrixShard, y: Array, offset: Array | None) -> Array:
    return shard.weight_column[:, 0] @ (y if offset is None else y - offset[:, None])


def _sketch_of_own_targets(shard: Shard) -> list[Sketch]:
    return _sketch_of_targets(shard, shard.y, shard.offset)


def _make_shard(rows: MatrixShard, y: Array, offset: Array | None, loss: Loss, shift: Any) -> tuple[Kept, Array]:
    y = loss.encoded(y, offset)
    if shift is not None:
        y, offset = np.ascontiguousarray((y if offset is None else (y.T - offset).T) - shift), None
    shard = Shard(rows.design, rows.order, rows.rows, rows.weight, y, offset, loss)
    return Kept(shard), loss.totals(y, rows.weight, offset)


@divisible
def _transposed_product(shard: Shard, per_row: Array) -> Array:
    return passes.transposed_product(shard.view, per_row)


@divisible
def _product(shard: Shard, move: Array) -> Kept:
    return Kept(passes.product(shard.view, move))
