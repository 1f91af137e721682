"""Predictions for a Dask array, which stay on its workers."""

import copy
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from csaga._base.types import Array


def blockwise(model: Any, method: str, X: Any, offset: Any) -> Any:
    """A lazy array with a block for each of X's."""
    import dask
    import dask.array as da

    from csaga._problem.dask_arrays import aligned, as_array, row_blocks

    check_is_fitted(model)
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
