"""Column statistics, from which the automatic mode sets its steps and `standardize` its scales."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._native.data import scan
from csaga._problem.orders import sampled_rows
from csaga._problem.spread import Spread, divisible

_OFF_CENTRE = 0.25  # a column's squared mean over its mean square, above which centring helps
_SAMPLE = 1000  # rows
_CONSTANT = 1e-26  # a variance this far below the squared mean is the mean's own rounding
_CANCELLED = 1e-5  # one this far below it has lost too many digits in a single pass


@dataclass(frozen=True)
class ColumnStatistics:
    count: Array  # stored entries
    mean_square: Array  # weighted, about the centre
    centre: Array | None


def column_moments(blocks: Spread) -> Array:
    """The stored entries' count, weighted sum and weighted sum of squares."""
    return blocks.map(_moments, 0.0)


def column_statistics(blocks: Spread, moments: Array, n_rows: int, fit_intercept: bool) -> ColumnStatistics:
    count, sums, squares = moments
    # Only a column that every row stores can be centred as it is read. Any other has zeros to vary against.
    off_centre = (count == n_rows) & (sums / n_rows * sums > _OFF_CENTRE * squares)
    centre = None
    if fit_intercept and off_centre.any():
        centre = np.where(off_centre, sums / n_rows, 0.0)
        squares = blocks.map(_moments, centre)[2]
        squares[squares <= _CONSTANT * n_rows * centre**2] = 0
    return ColumnStatistics(count, squares / n_rows, centre)


def deviations(blocks: Spread, moments: Array, centre: Array | None) -> Array:
    """The weighted standard deviations, or 1 for a constant column. `centre` has already been taken from X."""
    total = blocks.map(_total_weight)
    means = moments[1] / total
    variances = moments[2] / total - means * means
    if len(doubtful := np.flatnonzero(variances < _CANCELLED * means * means)):
        sums, squares = blocks.map(_moments_with_zeros, doubtful, means[doubtful]) / total
        variances[doubtful] = squares - sums * sums
    is_constant = variances <= _CONSTANT * (means if centre is None else means + centre) ** 2
    return np.sqrt(np.where(is_constant, 1.0, variances))


def _total_weight(block: Any) -> float:
    return block.design.shape[0] if block.weight is None else block.weight.sum()


def _moments_with_zeros(block: Any, columns: Array, means: Array) -> Array:
    centred = block.design.dense_block(columns) - means
    weight = np.ones(len(centred)) if block.weight is None else block.weight
    return np.array([weight @ centred, weight @ np.square(centred, out=centred)])


@divisible
def _moments(block: Any, centre: Array | float) -> Array:
    return scan.column_moments(block.design.view, block.weight, centre)


def typical_size(sizes: Array) -> float:
    """Near the median of the positive ones."""
    sample = sizes if len(sizes) <= _SAMPLE else sizes[sampled_rows(len(sizes), _SAMPLE)]
    sample = np.sort(sample[sample > 0])
    return float(sample[len(sample) // 2] if sample.size else sizes.max())
