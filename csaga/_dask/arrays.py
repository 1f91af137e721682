"""The caller's Dask arrays, checked and cut into blocks of rows that match X's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._dask import is_dask

try:
    import dask
    import dask.array as da
    import distributed
except Exception as error:
    raise checks.missing_extra("A Dask array needs dask and distributed", "dask", error) from error

__all__ = ["aligned", "as_array", "da", "dask", "distributed", "row_blocks", "row_pieces"]


def as_array(name: str, value: Any) -> Any:
    if not isinstance(value, da.Array):
        raise TypeError(f"{name} is a {type(value).__name__}; only a Dask array will do, such as from to_dask_array()")
    return value


def row_blocks(X: Any) -> Any:
    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError(f"X must have two dimensions, and a known number of columns; got shape {X.shape}")
    return X if X.numblocks[1] == 1 else X.rechunk({1: -1})


def aligned(name: str, values: Any, sizes: Sequence[float]) -> Any:
    """A Dask vector with a block for each of X's."""
    values = as_array(name, values) if is_dask(values) else da.from_array(checks.real_array(name, values), name=False)
    if values.ndim != 1:
        raise ValueError(f"{name} must have one entry per row of X; got shape {values.shape}")
    return _in_blocks(name, values, sizes)


def row_pieces(name: str, values: Any, sizes: Sequence[float]) -> list[Any]:
    """Anything with a row for each of X's, cut as X is. A Dask array's pieces are lazy."""
    if sp.issparse(values):
        values = values.tocsr() if values.ndim == 2 else values.toarray()
    elif not is_dask(values):
        values = np.asarray(values)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have one entry per row of X; got shape {values.shape}")
    if not is_dask(values):
        fits = values.shape[0] == sum(sizes)  # then no block carries the whole of it
        chunks = (tuple(sizes) if fits else -1, *values.shape[1:])
        values = da.from_array(values, chunks, name=False, asarray=False)
    values = as_array(name, values)
    values = values if values.ndim == 1 else row_blocks(values)
    return list(_in_blocks(name, values, sizes).to_delayed().ravel())


def _in_blocks(name: str, values: Any, sizes: Sequence[float]) -> Any:
    if math.isnan(values.shape[0] + sum(sizes)):
        if values.numblocks[0] != len(sizes):
            raise ValueError(
                f"{name} and X have blocks of unknown sizes that do not pair up: call compute_chunk_sizes()"
            )
        return values
    if values.shape[0] != sum(sizes):
        raise ValueError(f"{name} must have one entry per row of X, length {sum(sizes)}; got shape {values.shape}")
    return values.rechunk({0: tuple(sizes)})
