"""The quick way to a model's margins: compiled loops over a plain X, which check it as they go.

They read `coef_` itself at each call, so a change to it counts at once.
"""

import weakref
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.threads import Pool, check_cancelled, thread_count
from csaga._base.types import Array
from csaga._matrix.design import even_ranges
from csaga._matrix.validation import check_structure
from csaga._native.data.predict import dense_margins, sparse_margins

_CSR = (sp.csr_matrix, sp.csr_array)
_BLOCK = 2**23  # multiply-adds between two looks for Ctrl-C, and for a thread
_FEW_DENSE = 2**13  # multiply-adds, beyond which BLAS is faster on a dense X
_indexes: dict[int, tuple[Any, ...]] = {}  # of sparse models by columns, for as long as each lives


def quick_margins(model: Any, X: Any) -> Array | None:
    """The margins, with a column for each output. None if anything is unusual, so that the slow way must judge it."""
    own = model.__dict__
    coef, intercept = own.get("coef_"), own.get("intercept_")
    if type(X) in _CSR:
        arrays = X.data, X.indices, X.indptr
    elif type(X) is np.ndarray:
        arrays = X, None, None
    else:
        return None
    shape, is_dense_model = X.shape, type(coef) is np.ndarray
    if len(shape) != 2 or not shape[0] or "feature_names_in_" in own or not (is_dense_model or type(coef) in _CSR):
        return None
    if not shape[1] == own.get("n_features_in_") == coef.shape[-1] or arrays[0].dtype.char not in "fd":
        return None
    n_outputs = coef.shape[0] if coef.ndim == 2 else 1
    if not isinstance(intercept, np.ndarray | np.floating) or intercept.size != n_outputs:
        return None
    work, margins = (arrays[0].size + shape[0]) * n_outputs, np.zeros((shape[0], n_outputs))
    if arrays[1] is None and is_dense_model and work > _FEW_DENSE:
        return None
    if arrays[1] is not None and (len(arrays[2]) != shape[0] + 1 or arrays[2][0] or len(arrays[0]) != len(arrays[1])):
        return None
    kernel, weights = (dense_margins, coef) if is_dense_model else (sparse_margins, _by_columns(coef, arrays[0].size))
    if work <= _BLOCK:
        is_sound = kernel(arrays, weights, intercept, margins, 0, shape[0])
    else:
        is_sound = _in_blocks(partial(kernel, arrays, weights, intercept, margins), shape[0], work, model.n_threads)
    if not is_sound:
        _indexes.pop(id(coef), None)  # it may be out of date
    return margins if is_sound else None


def _in_blocks(kernel: Any, n_rows: int, work: int, n_threads: int) -> bool:
    def run(rows: slice) -> bool:
        check_cancelled()
        return bool(kernel(rows.start, rows.stop))

    blocks, count = even_ranges(n_rows, min(1 + work // _BLOCK, n_rows)), thread_count(n_threads)
    if count == 1:
        return all(map(run, blocks))
    with Pool(count) as pool:
        return all(job.result() for job in [pool.submit(run, rows) for rows in blocks])


def _by_columns(coef: Any, n_entries: int) -> tuple[Any, ...]:
    """A CSR model as `sparse_margins` takes it. Its index is kept, but not its weights, which the user may change."""
    known = _indexes.get(id(coef))
    if known is None or known[0] is not coef.indices or known[1] is not coef.indptr or known[2] != coef.shape:
        check_structure(coef)
        places = np.arange(len(coef.indices), dtype=coef.indptr.dtype)
        index = sp.csr_matrix((places, coef.indices, coef.indptr), coef.shape).tocsc()
        if known is None:
            weakref.finalize(coef, _indexes.pop, id(coef), None).atexit = False
        known = _indexes[id(coef)] = coef.indices, coef.indptr, coef.shape, index.indices, index.indptr, index.data
    outputs, starts, places = known[3:]
    if n_entries < len(places) or len(coef.data) != len(coef.indices):
        return coef.data, outputs, starts, places, coef.indices
    if not np.array_equal(coef.indices[places], np.repeat(np.arange(coef.shape[1]), np.diff(starts))):
        del _indexes[id(coef)]
        return _by_columns(coef, n_entries)
    return coef.data[places], outputs, starts, None, None  # many rows repay a copy that they can read in order
