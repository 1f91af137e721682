"""The matrix X, checked and in a layout that the kernels read."""

import copy
import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.checks import LARGEST_VALUE, real_array
from csaga._base.types import Array, MatrixLike, cached
from csaga._io.mapped import is_shuffled
from csaga._native.core.views import MatrixView
from csaga._native.data import copies, scan
from csaga._problem.budget import Empty
from csaga._problem.spread import Home

NARROW_WIDTH = 2**16  # columns that 16-bit indices can number
_BLOCK_ENTRIES = 2**21
_FAULTS = {
    "indptr": "X.indptr is out of range or decreasing at row {row}",
    "index": "X.indices has a column index out of range [0, {n_columns}) in row {row}",
    "finite": "X contains NaN or infinity in row {row}",
    "large": f"X has an entry too large to square (near or above {LARGEST_VALUE:g}) in row {{row}}; rescale X",
}


class Design:
    """CSR without duplicate entries, or a C-contiguous array (`values` alone). The arrays are never written to."""

    def __init__(self, values: Array, indices: Any, indptr: Any, shape: tuple[int, int], **known: Array) -> None:
        # A transport may hand back unaligned buffers.
        self.values, self.indices, self.indptr = _aligned(values), _aligned(indices), _aligned(indptr)
        self.shape, self.is_dense = shape, indices is None
        self.n_entries = values.size if self.is_dense else int(indptr[-1])
        self._by_columns: tuple[Array, Array, Array] | None = None
        self.by_columns_lease: Any = None
        vars(self).update(known)

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, (self.values, self.indices, self.indptr, self.shape)

    @cached
    def view(self) -> MatrixView:
        return MatrixView(self.values, self.indices, self.indptr, self.shape)

    @property
    def matrix(self) -> Any:
        if self.is_dense:
            return self.values
        stored = slice(self.n_entries)
        return sp.csr_array((self.values[stored], self.indices[stored], self.indptr), self.shape)

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for array in (self.values, self.indices, self.indptr) if array is not None)

    @property
    def is_mapped(self) -> bool:
        return _mapping(self.values) is not None

    @property
    def is_packed(self) -> bool:
        """Its rows are then shuffled already."""
        return (mapping := _mapping(self.values)) is not None and is_shuffled(mapping)

    @cached
    def fits_single(self) -> bool:
        """As counts and one-hot fields do. A sparse copy then has values of half the size, and loses no bit."""
        return self.values.itemsize == 4 or (not self.is_dense and copies.fits_single(self.values))

    @cached
    def squared_norms(self) -> Array:
        norms = np.empty(self.shape[0])
        scan.inspect(self.view, norms, 0, self.shape[0])
        return norms

    @cached
    def counts(self) -> Array:
        """Of each column's stored entries."""
        return np.full(self.shape[1], self.shape[0]) if self.is_dense else copies.column_counts(self.view)

    def by_columns(self, empty: Empty = np.empty) -> tuple[Array, Array, Array]:
        """The values, row numbers and column starts of a copy in CSC form, with a column of ones last. It is kept."""
        if self._by_columns is not None:
            return self._by_columns
        n_rows, size = self.shape[0], self.n_entries
        starts = np.concatenate([[0], np.cumsum(self.counts), [size + n_rows]]).astype(np.int32)
        values, rows = empty(size + n_rows), empty(size + n_rows, np.int32)
        copies.transpose_into(self.view, starts.copy(), values, rows)
        values[size:], rows[size:] = 1, np.arange(n_rows)
        self._by_columns = values, rows, starts
        return self._by_columns

    def row_range(self, rows: slice) -> "Design":
        """Shares the entries."""
        if rows.stop - rows.start == self.shape[0]:
            return self
        shape = (rows.stop - rows.start, self.shape[1])
        known = {"squared_norms": self.squared_norms[rows]} if "squared_norms" in vars(self) else {}
        if self.is_dense:
            return Design(self.values[rows], None, None, shape, **known)
        indptr = self.indptr[rows.start : rows.stop + 1]
        stored = slice(indptr[0], indptr[-1])
        return Design(self.values[stored], self.indices[stored], indptr - indptr[0], shape, **known)

    def part(self, rows: slice) -> "Design":
        """A `row_range` that remembers what it has counted."""
        parts = vars(self).setdefault("_parts", {})
        if (key := (rows.start, rows.stop)) not in parts:
            parts[key] = self.row_range(rows)
        return parts[key]

    @staticmethod
    def stacked(parts: Sequence["Design"]) -> "Design":
        shape = (sum(part.shape[0] for part in parts), parts[0].shape[1])
        if parts[0].is_dense:
            return Design(np.concatenate([part.values for part in parts]), None, None, shape)
        values = np.concatenate([part.values[: part.n_entries] for part in parts])
        indices = np.concatenate([part.indices[: part.n_entries] for part in parts])
        starts = np.cumsum([0, *(part.n_entries for part in parts[:-1])])
        ends = [part.indptr[1:] + start for part, start in zip(parts, starts.tolist(), strict=True)]
        known = {"counts": sum(part.counts for part in parts)} if all("counts" in vars(part) for part in parts) else {}
        return Design(values, indices, np.concatenate([[0], *ends], dtype=np.int32), shape, **known)  # type: ignore[arg-type]

    def take(
        self, rows: Array | None = None, columns: Array | None = None, weight: Array | None = None,
        empty: Empty = np.empty,
    ) -> "Design":  # fmt: skip
        """A copy of some rows and increasing columns, with the narrowest indices. It may empty rows of weight 0."""
        shape = (self.shape[0] if rows is None else len(rows), self.shape[1] if columns is None else len(columns))
        if self.is_dense:
            values = self.values
            if columns is not None:  # with the default mode, NumPy would fill a buffer of its own first
                values = values.take(columns, 1, empty((len(values), shape[1]), values.dtype), "clip")
            taken = Design(values if rows is None else values.take(rows, axis=0), None, None, shape)
        else:
            has_idle_rows = weight is not None and not weight.all()
            taken = self._take_sparse(rows, columns, weight if has_idle_rows else None, shape, empty)
        keeps_whole_rows = columns is None or (rows is None and taken.n_entries == self.n_entries)
        if keeps_whole_rows and weight is None and "squared_norms" in vars(self):
            vars(taken)["squared_norms"] = self.squared_norms if rows is None else self.squared_norms[rows]
        return taken

    def _take_sparse(self, rows: Any, columns: Any, weight: Any, shape: tuple[int, int], empty: Empty) -> "Design":
        size = self.n_entries if columns is None else int(self.counts[columns].sum())
        if rows is not None:
            size = min(size, int((self.indptr[1:][rows] - self.indptr[rows]).sum()))
        numbers = is_kept = None
        if columns is not None:
            # Only these columns are looked up, so a wide table stays mostly untouched.
            numbers, marks = np.zeros(self.shape[1], np.int32), np.zeros(self.shape[1], bool)
            numbers[columns], marks[columns] = np.arange(shape[1]), True
            is_kept = np.packbits(marks, bitorder="little")
        indices = empty(size, np.uint16 if shape[1] <= NARROW_WIDTH else np.int32)
        if rows is None and weight is None and size == self.n_entries:
            values, indptr = self.values, self.indptr.astype(np.int32, copy=False)
            copies.renumber_into(
                self.view, np.arange(shape[1], dtype=np.int32) if numbers is None else numbers, indices
            )
        else:
            values = empty(size, np.float32 if self.fits_single else np.float64)
            indptr = np.zeros(shape[0] + 1, np.int32)
            copies.copy_into(self.view, rows, weight, is_kept, numbers, values, indices, indptr)
        known = {"counts": self.counts[columns]} if columns is not None and rows is None and weight is None else {}
        return Design(values, indices, indptr, shape, **known)

    def scaled(self, factors: Array, weight: Array | None, empty: Empty = np.empty) -> "Design":
        """A copy of the values, with each column multiplied. It is in double precision, so it is as good as exact."""
        values = empty(self.shape if self.is_dense else self.n_entries)
        norms = np.empty(self.shape[0])
        copies.scale_into(self.view, factors, weight, values, norms)
        known = {"counts": self.counts} if "counts" in vars(self) else {}
        return Design(values, self.indices, self.indptr, self.shape, squared_norms=norms, **known)

    def used_columns(self, enough: float) -> Array:
        """Marks the columns that have an entry, or at least `enough` of them, which a few rows may show."""
        marks = np.zeros(self.shape[1], bool)
        for rows in even_ranges(self.shape[0], min(1 + self.n_entries // (2**18 + self.shape[1]), 16, self.shape[0])):
            copies.mark_columns(self.row_range(rows).view, marks)
            if np.count_nonzero(marks) >= enough:
                break
        return marks

    def dense_block(self, columns: Array) -> Array:
        if self.is_dense:
            return self.values.take(columns, axis=1).astype(np.float64, copy=False)
        return self.take(None, columns).matrix.toarray().astype(np.float64, copy=False)


def copy_bytes(shape: tuple[int, int], n_entries: int, is_dense: bool, is_single: bool) -> int:
    """Of what `Design.take` makes."""
    values = n_entries * (4 if is_single else 8)
    return values if is_dense else values + index_bytes(shape, n_entries)


def index_bytes(shape: tuple[int, int], n_entries: int) -> int:
    return n_entries * (2 if shape[1] <= NARROW_WIDTH else 4) + 4 * shape[0]


def make_design(X: MatrixLike, home: Home | None = None, n_parts: int = 1) -> Design:
    """Checks X, in `n_parts` parts at once."""
    X = sparse_from_frame(X)
    if not sp.issparse(X):
        X = real_array("X", X)
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions; got shape {X.shape}")
    if 0 in X.shape:
        raise ValueError(f"X has no {'rows' if X.shape[0] == 0 else 'columns'}: its shape is {X.shape}")
    values, indices, indptr = _csr_arrays(X) if sp.issparse(X) else (_as_floats(X), None, None)
    norms = np.empty(X.shape[0])
    design = Design(values, indices, indptr, X.shape, squared_norms=norms)
    if (row := scan.indptr_fault(design.view, values.size)) is not None:
        raise ValueError(_FAULTS["indptr"].format(row=row))
    parts = even_ranges(X.shape[0], n_parts)
    faults = (home or Home()).each(lambda rows: scan.inspect(design.view, norms, rows.start, rows.stop), parts)
    _, fault, row = max(faults, key=lambda found: found[0])
    if fault == "duplicate":
        matrix = design.matrix.astype(np.float64, copy=True)
        matrix.sum_duplicates()
        return make_design(matrix, home, n_parts)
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


def even_ranges(length: int, count: int) -> list[slice]:
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def row_blocks(X: Any) -> list[slice]:
    """Of a CSR or dense matrix, each small enough to copy."""
    n_entries = X.nnz if sp.issparse(X) else X.size
    return even_ranges(X.shape[0], min(1 + n_entries // _BLOCK_ENTRIES, X.shape[0]))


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


def _mapping(owner: Any) -> mmap.mmap | None:
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return owner if isinstance(owner, mmap.mmap) else None


def _aligned(array: Any) -> Any:
    return array if array is None or array.flags.aligned else array.copy()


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
