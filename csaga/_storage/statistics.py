"""Facts about a sharded X. Each costs a pass, so it is found when first needed, and all problems on that X share it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga._base.types import Array, cached
from csaga._native.data import scan
from csaga._storage.shard import MatrixShard
from csaga._storage.sharded import Sharded, divisible

_OFF_CENTRE = 0.25  # a column's squared mean over its mean square, above which centring helps
_CONSTANT = 1e-26  # a variance this far below the squared mean is the mean's own rounding
_CANCELLED = 1e-5  # one this far below it has lost too many digits in a single pass


class Structure:
    """What no weights change. It holds the shards as they were made, which own any share of the budget."""

    def __init__(
        self, shards: Sharded, n_columns: int, n_entries: int, is_dense: bool, counts: Array | None = None,
        fits_single: bool | None = None, indices_of: "Structure | None" = None,
    ) -> None:  # fmt: skip
        """`indices_of` is the matrix whose indices this one shares, if only its values are its own."""
        self._shards, self.n_columns, self.n_entries, self.is_dense = shards, n_columns, n_entries, is_dense
        self._counts, self._fits_single, self._indices_of = counts, fits_single, indices_of
        self.by_columns: Sharded | None = None  # a copy in CSC form, once one has been made
        self.derived: dict[Any, Any] = {}  # what other modules have worked out for this matrix, under their own keys

    @property
    def counts(self) -> Array:
        """The stored entries of each column."""
        if self._counts is None:
            self._counts = self._shards.map(_counts) if self._indices_of is None else self._indices_of.counts
        return self._counts

    @property
    def fits_single(self) -> bool:
        """Whether single precision holds every value exactly."""
        if self._fits_single is None:
            self._fits_single = all(self._shards.map(_fits_single))
        return self._fits_single


@dataclass(frozen=True)
class ColumnStatistics:
    mean_square: Array  # weighted, about the centre
    centre: Array | None


@dataclass(frozen=True)
class RowSizes:
    """The rows' weighted squared norms."""

    mean: float
    largest: float
    largest_with_ones: float


class WeightedStatistics:
    """The sizes of the columns and rows under one set of weights. The automatic mode sets its steps by them."""

    def __init__(self, shards: Sharded, structure: Structure, n_rows: int, moments: Array | None = None) -> None:
        self._shards, self._structure, self._n_rows, self._moments = shards, structure, n_rows, moments
        self._columns: dict[bool, ColumnStatistics] = {}
        self.derived: dict[Any, Any] = {}  # what other modules have worked out for these weights, under their own keys

    @property
    def moments(self) -> Array:
        """The weighted sum and weighted sum of squares of each column's stored entries."""
        if self._moments is None:
            self._moments = self._shards.map(_moments, None)
        return self._moments

    @property
    def means(self) -> Array:
        return self.moments[0] / self._n_rows

    def columns(self, fit_intercept: bool) -> ColumnStatistics:
        if fit_intercept not in self._columns:
            self._columns[fit_intercept] = self._column_statistics(fit_intercept)
        return self._columns[fit_intercept]

    def _column_statistics(self, fit_intercept: bool) -> ColumnStatistics:
        (sums, squares), n_rows, centre = self.moments, self._n_rows, None
        off_centre = fit_intercept & (sums / n_rows * sums > _OFF_CENTRE * squares)
        if off_centre.any():
            # Only a column that every row stores can be centred as it is read. Any other has zeros to vary against.
            off_centre &= self._structure.counts == n_rows
        if off_centre.any():
            centre = np.where(off_centre, sums / n_rows, 0.0)
            squares = self._shards.map(_moments, centre)[1]
            squares[squares <= _CONSTANT * n_rows * centre**2] = 0
        return ColumnStatistics(squares / n_rows, centre)

    def deviations(self, centre: Array | None) -> Array:
        """The weighted standard deviations, or 1 for a constant column. `centre` has already been taken from X."""
        total = self._shards.map(_total_weight)
        means = self.moments[0] / total
        variances = self.moments[1] / total - means * means
        if len(doubtful := np.flatnonzero(variances < _CANCELLED * means * means)):
            sums, squares = self._shards.map(_moments_with_zeros, doubtful, means[doubtful]) / total
            variances[doubtful] = squares - sums * sums
        is_constant = variances <= _CONSTANT * (means if centre is None else means + centre) ** 2
        return np.sqrt(np.where(is_constant, 1.0, variances))

    @cached
    def row_sizes(self) -> RowSizes:
        total, largest, with_ones = self._shards.map(_row_sizes)
        return RowSizes(total / self._n_rows, max(largest), max(with_ones))

    @cached
    def sparse_pairs(self) -> float:
        """The sum of the squared numbers of entries of a sparse X's rows that have weight."""
        return self._shards.map(_pairs)


@divisible
def _counts(shard: MatrixShard) -> Array:
    return shard.design.counts


def _fits_single(shard: MatrixShard) -> list[bool]:
    return [shard.design.fits_single]


@divisible
def _moments(shard: MatrixShard, centre: Array | None) -> Array:
    if shard.design.is_binary and shard.weight is None and centre is None:
        return np.array([shard.design.counts] * 2, float)
    return scan.column_moments(shard.design.view, shard.weight, centre)


def _total_weight(shard: MatrixShard) -> float:
    return shard.design.shape[0] if shard.weight is None else shard.weight.sum()


def _moments_with_zeros(shard: MatrixShard, columns: Array, means: Array) -> Array:
    centred, weight = shard.design.dense_block(columns) - means, shard.weight_column[:, 0]
    return np.array([weight @ centred, weight @ np.square(centred, out=centred)])


def _row_sizes(shard: MatrixShard) -> tuple[float, list[float], list[float]]:
    norms, weight = shard.design.squared_norms, shard.weight
    if weight is None:
        return norms.sum(), [norms.max()], [norms.max() + 1]
    return (norms * weight).sum(), [(norms * weight).max()], [((norms + 1) * weight).max()]


def _pairs(shard: MatrixShard) -> float:
    lengths = np.diff(shard.design.indptr) + 1.0
    return float((lengths * lengths if shard.weight is None else lengths * lengths * (shard.weight > 0)).sum())
