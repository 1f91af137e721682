"""Checks the caller's X, and converts it if the kernels cannot read it as it is."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.checks import LARGEST_VALUE, real_array
from csaga._base.types import Array, MatrixLike
from csaga._matrix.design import Design, even_ranges
from csaga._native.data import copies, scan

_FAULTS = {
    "indptr": "X.indptr is out of range or decreasing at row {row}",
    "index": "X.indices has a column index out of range [0, {n_columns}) in row {row}",
    "finite": "X contains NaN or infinity in row {row}",
    "large": f"X has an entry too large to square (near or above {LARGEST_VALUE:g}) in row {{row}}; rescale X",
}


def make_design(X: MatrixLike, each: Callable[..., Iterable[Any]] = map, n_parts: int = 1) -> Design:
    """Checks X, in `n_parts` parts that `each` may map at once."""
    X = sparse_from_frame(X)
    if not sp.issparse(X):
        X = real_array("X", X)
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions; got shape {X.shape}")
    if 0 in X.shape:
        raise ValueError(f"X has no {'rows' if X.shape[0] == 0 else 'columns'}: its shape is {X.shape}")
    values, indices, indptr = _csr_arrays(X) if sp.issparse(X) else (_as_floats(X), None, None)
    norms = np.empty(X.shape[0])
    if (row := scan.indptr_fault(Design(values, indices, indptr, X.shape).view, values.size)) is not None:
        raise ValueError(_FAULTS["indptr"].format(row=row))
    is_binary = indices is not None and all(each(copies.are_ones, np.array_split(values, n_parts)))
    design = Design(values, indices, indptr, X.shape, squared_norms=norms, is_binary=is_binary)
    parts = even_ranges(X.shape[0], n_parts)
    faults = each(lambda rows: scan.inspect(design.view, norms, rows.start, rows.stop), parts)
    _, fault, row = max(faults, key=lambda found: found[0])
    if fault == "duplicate":
        matrix = design.matrix.astype(np.float64, copy=True)
        matrix.sum_duplicates()
        return make_design(matrix, each, n_parts)
    if fault:
        raise ValueError(_FAULTS[fault].format(row=row, n_columns=X.shape[1]))
    return design


def in_floats(X: Any) -> Any:
    """An array, or a CSR, CSC or COO matrix, with the values that the kernels would read. Any indices are shared."""
    if X.dtype in (np.float32, np.float64):
        return X
    if not sp.issparse(X):
        return _as_floats(X)
    X = copy.copy(X)
    X.data = _as_floats(X.data)
    return X


def sparse_from_frame(X: MatrixLike) -> MatrixLike:
    """CSR for a pandas frame that has any sparse column, which NumPy would fill in. Anything else is left alone."""
    if not hasattr(X, "iloc") or X.ndim != 2 or not any(hasattr(kind, "fill_value") for kind in X.dtypes):
        return X
    values, rows = [], []
    for _, column in X.items():
        if getattr(column.dtype, "fill_value", None) == 0:
            values.append(real_array("X", column.array.sp_values))
            rows.append(column.array.sp_index.to_int_index().indices)
        else:
            whole = real_array("X", column.to_numpy())
            rows.append(np.flatnonzero(whole))
            values.append(whole[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    return sp.csc_array((_as_floats(np.concatenate(values)), np.concatenate(rows), starts), shape=X.shape).tocsr()


def check_structure(X: MatrixLike) -> None:
    """Refuse a sparse matrix that SciPy's own compiled loops would read or write out of bounds."""
    if not sp.issparse(X):
        return
    try:
        if X.format == "coo":
            sp.coo_array((X.data, X.coords if hasattr(X, "coords") else (X.row, X.col)), shape=X.shape)
        elif X.format in ("csr", "csc", "bsr"):
            _check_compressed(X)
    except ValueError as error:
        raise ValueError(f"X is a malformed {X.format} matrix, with indices or indptr out of range: {error}") from None


def _check_compressed(X: Any) -> None:
    """SciPy's own check may copy the arrays, to narrow or prune them."""
    shape = np.array((1, *X.shape)[-2:]) // getattr(X, "blocksize", 1)
    n_lines, length = shape[::-1] if X.format == "csc" else shape
    if X.indices.dtype.kind not in "iu" or X.indptr.dtype.kind not in "iu":
        raise ValueError("they must be integers")
    if X.indptr.shape != (n_lines + 1,) or X.indptr[0] != 0 or np.any(X.indptr[1:] < X.indptr[:-1]):
        raise ValueError(f"indptr must have length {n_lines + 1}, start at 0, and not be decreasing")
    if X.indices.shape != X.data.shape[:1] or X.data.ndim != (3 if X.format == "bsr" else 1):
        raise ValueError("indices and data must have the same length")
    used = X.indices[: X.indptr[-1]]
    if len(used) < X.indptr[-1] or (len(used) and not 0 <= used.min() <= used.max() < length):
        raise ValueError(f"there must be {X.indptr[-1]} indices, from 0 to {length - 1}")


def _as_floats(values: Array) -> Array:
    return np.require(values, np.float32 if values.dtype == np.float32 else np.float64, ["C", "A", "E"])


def _csr_arrays(X: Any) -> tuple[Array, Any, Any]:
    if X.format != "csr":
        check_structure(X)
        X = X.tocsr()
    data, indices, indptr = _as_floats(real_array("X", X.data)), X.indices, X.indptr
    if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
        raise TypeError(f"X.indices and X.indptr must be integers; got {indices.dtype} and {indptr.dtype}")
    if indptr.shape != (X.shape[0] + 1,):
        raise ValueError(f"X.indptr must have length {X.shape[0] + 1}; got shape {indptr.shape}")
    if data.ndim != 1 or data.shape != indices.shape:
        raise ValueError(f"X.data and X.indices must have the same length; got {data.shape} and {indices.shape}")
    narrow = indices.dtype == np.int32 and 0 <= indptr.min() and indptr.max() < 2**31
    index_type = np.int32 if narrow else np.int64
    return data, np.require(indices, index_type, ["C", "A"]), np.require(indptr, index_type, ["C", "A"])
