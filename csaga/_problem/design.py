"""The matrix X, checked and in a layout that the kernels read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.checks import LARGEST_VALUE, real_array
from csaga._base.types import Array, MatrixLike
from csaga._native import scan
from csaga._native.views import MatrixView

_FAULTS = {
    "indptr": "X.indptr is out of range or decreasing at row {row}",
    "index": "X.indices has a column index out of range [0, {n_columns}) in row {row}",
    "finite": "X contains NaN or infinity in row {row}",
    "large": f"X has an entry too large to square (near or above {LARGEST_VALUE:g}) in row {{row}}; rescale X",
}


@dataclass(frozen=True)
class Design:
    matrix: Any  # a C-contiguous array, or CSR without duplicate entries; never written to
    view: MatrixView
    squared_norms: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return make_design, (self.matrix,)

    def weighted_squared_norms(self, weight: Array | None) -> Array:
        return self.squared_norms if weight is None else self.squared_norms * weight

    def take(self, rows: Array) -> "Design":
        matrix = self.matrix[rows]
        return Design(matrix, _view_of(matrix), self.squared_norms[rows])

    def dense_block(self, rows: Any, columns: Any) -> Array:
        block = self.matrix[rows][:, columns] if not isinstance(rows, slice) else self.matrix[:, columns]
        return np.asarray(block.toarray() if sp.issparse(block) else block, dtype=np.float64)


def make_design(X: MatrixLike) -> Design:
    if not sp.issparse(X):
        X = real_array("X", X)
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions; got shape {X.shape}")
    if 0 in X.shape:
        raise ValueError(f"X has no {'rows' if X.shape[0] == 0 else 'columns'}: its shape is {X.shape}")
    matrix: Any = _as_csr(X) if sp.issparse(X) else _as_floats(X)
    view = _view_of(matrix)
    fault, row, squared_norms = scan.inspect(view, matrix.data.size if sp.issparse(matrix) else 0)
    if fault == "duplicate":
        matrix = matrix.astype(np.float64, copy=True)
        matrix.sum_duplicates()
        return make_design(matrix)
    if fault:
        raise ValueError(_FAULTS[fault].format(row=row, n_columns=X.shape[1]))
    return Design(matrix, view, squared_norms)


def check_structure(X: MatrixLike) -> None:
    """Refuse a sparse matrix that SciPy's own compiled loops would read or write out of bounds."""
    if not sp.issparse(X):
        return
    try:
        if X.format == "coo":
            sp.coo_array((X.data, X.coords if hasattr(X, "coords") else (X.row, X.col)), shape=X.shape)
        elif X.format in ("csr", "csc", "bsr"):
            if np.any(X.indptr[1:] < X.indptr[:-1]):
                raise ValueError("indptr is decreasing")
            type(X)((X.data, X.indices, X.indptr), shape=X.shape).check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"X is a malformed {X.format} matrix, with indices or indptr out of range: {error}") from None


def _as_floats(values: Array) -> Array:
    return np.require(values, np.float32 if values.dtype == np.float32 else np.float64, ["C", "A", "E"])


def _as_csr(X: Any) -> Any:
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
    # Assigned, since the constructor would copy to narrow the indices, and would cache the caller's format flags.
    matrix = sp.csr_array(X.shape, dtype=data.dtype)
    matrix.data = data
    matrix.indices = np.require(indices, np.int32 if narrow else np.int64, ["C", "A"])
    matrix.indptr = np.require(indptr, matrix.indices.dtype, ["C", "A"])
    return matrix


def _view_of(matrix: Any) -> MatrixView:
    if sp.issparse(matrix):
        return MatrixView(matrix.data, matrix.indices, matrix.indptr, matrix.shape)
    return MatrixView(matrix, None, None, matrix.shape)
