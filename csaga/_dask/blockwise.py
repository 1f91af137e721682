"""Predictions and scores for a Dask array, which are made on its workers."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._dask.arrays import aligned, as_array, da, dask, row_blocks, row_pieces


def blockwise(model: Any, method: str, X: Any, offset: Any) -> Any:
    """The results of a fitted model's method, as a lazy array with a block for each of X's."""
    X, light = row_blocks(as_array("X", X)), copy.copy(model)
    light.callback, light._results = None, []
    vars(light).pop("feature_names_in_", None)
    empty = getattr(light, method)(np.zeros((1, X.shape[1])))[:0]  # also checks the width
    blocks = X.to_delayed().ravel()
    offsets = [None] * len(blocks) if offset is None else aligned("offset", offset, X.chunks[0]).to_delayed()
    shared = dask.delayed(light, pure=False, traverse=False)
    parts = [
        da.from_delayed(dask.delayed(_predicted)(shared, method, block, own, empty), (n, *empty.shape[1:]), meta=empty)
        for block, own, n in zip(blocks, offsets, X.chunks[0], strict=True)
    ]
    return da.concatenate(parts, allow_unknown_chunksizes=True)


def _predicted(model: Any, method: str, block: Any, offset: Any, empty: Array) -> Array:
    return getattr(model, method)(block, offset) if block.shape[0] else empty


def summaries(summary: Callable[..., Any], predicted: Any, y: Any, weight: Any, *others: Any) -> Sequence[Any]:
    """`summary(predicted, y, weight, *others)` of each block that has rows."""
    sizes = predicted.chunks[0]
    weights = [None] * len(sizes) if weight is None else row_pieces("sample_weight", weight, sizes)
    blocks = zip(row_pieces("X", predicted, sizes), row_pieces("y", y, sizes), weights, strict=True)
    found = dask.compute(*(dask.delayed(_unless_empty)(summary, *block, *others) for block in blocks))
    return [each for each in found if each is not None]


def _unless_empty(summary: Callable[..., Any], predicted: Array, y: Any, *others: Any) -> Any:
    return summary(predicted, y, *others) if len(predicted) or y.shape[0] else None
