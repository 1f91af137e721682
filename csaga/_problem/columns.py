"""Column statistics, from which the automatic mode sets its steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._native.data import scan
from csaga._problem.spread import Spread

_OFF_CENTRE = 0.25  # a column's squared mean over its mean square, above which centring helps
_CONSTANT = 1e-26  # a variance this far below the squared mean is the mean's own rounding


@dataclass(frozen=True)
class ColumnStatistics:
    count: Array  # stored entries
    mean_square: Array  # weighted, about the centre
    centre: Array | None


def column_statistics(blocks: Spread, n_rows: int, fit_intercept: bool) -> ColumnStatistics:
    count, sums, squares = blocks.map(_moments, 0.0)
    # Only a column that every row stores can be centred as it is read. Any other has zeros to vary against.
    off_centre = (count == n_rows) & (sums / n_rows * sums > _OFF_CENTRE * squares)
    centre = None
    if fit_intercept and off_centre.any():
        centre = np.where(off_centre, sums / n_rows, 0.0)
        squares = blocks.map(_moments, centre)[2]
        squares[squares <= _CONSTANT * n_rows * centre**2] = 0
    return ColumnStatistics(count, squares / n_rows, centre)


def _moments(block: Any, centre: Array | float) -> Array:
    return scan.column_moments(block.design.view, block.weight, centre)


def typical_size(sizes: Array) -> float:
    """Near the median of the positive ones."""
    sample = sizes[:: 1 + len(sizes) // 1000]
    sample = np.sort(sample[sample > 0])
    return float(sample[len(sample) // 2] if sample.size else sizes.max())
