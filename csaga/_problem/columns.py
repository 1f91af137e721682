"""Column statistics, from which the automatic mode sets its steps."""

from dataclasses import dataclass

import numpy as np

from csaga._base.types import Array
from csaga._native import scan
from csaga._problem.design import Design

_MOST_HUGE_ROWS = 32
_HUGE = 50.0  # times the typical row's weighted squared norm


@dataclass(frozen=True)
class ColumnStatistics:
    count: Array  # stored entries
    mean_square: Array  # weighted, about the centre, with huge rows scaled down
    centre: Array | None
    total_weight: float  # the mean weight, with huge rows scaled down


def column_statistics(design: Design, weight: Array | None, fit_intercept: bool) -> ColumnStatistics:
    n_rows = design.shape[0]
    weight = _tame_huge_rows(design, weight)
    total = n_rows if weight is None else float(weight.sum())
    count, sums, squares = scan.column_moments(design.view, weight, 0.0)
    # Only a column that every row stores can be centred as it is read. Any other has zeros to vary against.
    off_centre = (count == n_rows) & (sums / total * sums > 0.25 * squares)
    centre = None
    if fit_intercept and off_centre.any():
        centre = np.where(off_centre, sums / total, 0.0)
        squares = scan.column_moments(design.view, weight, centre)[2]
        squares[squares <= 1e-26 * total * centre**2] = 0  # constant, but for the mean's rounding
    return ColumnStatistics(count, squares / n_rows, centre, total / n_rows)


def typical_size(sizes: Array) -> float:
    """Near the median of the positive ones."""
    sample = sizes[:: 1 + len(sizes) // 1000]
    sample = np.sort(sample[sample > 0])
    return float(sample[len(sample) // 2] if sample.size else sizes.max())


def huge_rows(design: Design, weight: Array | None) -> Array:
    """The few largest rows, if they are far larger than most."""
    sizes = design.weighted_squared_norms(weight)
    rows = np.flatnonzero(sizes > _HUGE * typical_size(sizes))
    return rows[np.argsort(-sizes[rows])[:_MOST_HUGE_ROWS]]


def _tame_huge_rows(design: Design, weight: Array | None) -> Array | None:
    """Weights under which no few rows set the scale of their columns. The implicit step handles such rows."""
    rows = huge_rows(design, weight)
    if rows.size == 0:
        return weight
    tamed = np.ones(design.shape[0]) if weight is None else weight.copy()
    own_weights = tamed[rows]
    tamed[rows] = 0
    others = scan.column_moments(design.view, tamed, 0.0)[2]
    dominance = np.ones(len(rows))
    for k, row in enumerate(rows):
        squares = own_weights[k] * design.dense_block([row], slice(None))[0] ** 2
        shared = (squares > 0) & (others > 0)
        # A huge row outweighs the rest in most of its columns; a row that holds a huge column does not.
        if shared.any():
            dominance[k] = max(1.0, 10 * float(np.median(squares[shared] / others[shared])))
    tamed[rows] = own_weights / dominance
    return tamed
