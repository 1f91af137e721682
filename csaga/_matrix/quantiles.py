"""Weighted quantiles of values that lie in several shards. Every row counts, so their order cannot mislead."""

from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._matrix.orders import sampled_rows

_SAMPLE = 1000  # rows
_POINTS = 127  # of a shard's sketch. A quantile's rank is then right to 0.4% of the weight.


class Sketch(NamedTuple):
    """Increasing values that stand for a shard's, each with the weight that it stands for."""

    values: Array
    weights: Array


def sketch(values: Array, weight: Array | None) -> list[Sketch]:
    """A shard's sketch.

    It comes as a list of one, or of none if there is no weight, so that shards' sketches are joined by adding them.
    """
    if weight is not None:
        values, weight = values[weight > 0], weight[weight > 0]
    if len(values) <= _POINTS:
        return [Sketch(values, np.ones(len(values)) if weight is None else weight)] if len(values) else []
    ranks = (np.arange(_POINTS) + 0.5) / _POINTS
    if weight is None:
        chosen, total = np.sort(values)[(ranks * len(values)).astype(np.intp)], float(len(values))
    else:
        order = np.argsort(values)
        cumulative = np.cumsum(weight[order])
        chosen, total = values[order[cumulative.searchsorted(ranks * cumulative[-1])]], cumulative[-1]
    return [Sketch(chosen, np.full(_POINTS, total / _POINTS))]


def quantile(sketches: list[Sketch], level: float) -> float:
    """The least value with more than this share of the weight at or below it."""
    values, weights = (np.concatenate(parts) for parts in zip(*sketches, strict=True))
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order[min(cumulative.searchsorted(level * cumulative[-1], "right"), len(order) - 1)]])


def typical_size(sizes: Array) -> float:
    """A value near the median of the positive ones, from a sample."""
    sample = sizes if len(sizes) <= _SAMPLE else sizes[sampled_rows(len(sizes), _SAMPLE)]
    sample = np.sort(sample[sample > 0])
    return float(sample[len(sample) // 2] if sample.size else sizes.max())
