"""A matrix in a layout that the kernels read, and the copies that can be made of it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array, cached
from csaga._io.mapped import is_shuffled, mapping_of, page_in
from csaga._native.core.views import MatrixView
from csaga._native.data import copies, scan

Empty = Callable[..., Array]  # as numpy.empty
ByColumns = tuple[Array, Array, Array]  # values, row numbers and column starts
LARGEST_COPY = 2**31 - 1  # entries, which a copy numbers in 32 bits
NARROW_WIDTH = 2**16  # columns that 16-bit indices can number
_BLOCK_ENTRIES = 2**21


class Design:
    """CSR without duplicate entries, or a C-contiguous array (`values` alone). The arrays are never written to."""

    def __init__(
        self, values: Array, indices: Any, indptr: Any, shape: tuple[int, int], squared_norms: Array | None = None,
        counts: Array | None = None, is_binary: bool = False,
    ) -> None:  # fmt: skip
        """The last three are for a caller that knows them, and so saves passes.

        A *binary* matrix is sparse, and stores only ones. The kernels read just its indices, and a copy has no more.
        """
        self.is_binary = is_binary
        # A transport may hand back unaligned buffers.
        self.values, self.indices, self.indptr = _aligned(values), _aligned(indices), _aligned(indptr)
        self.shape, self.is_dense = shape, indices is None
        self.n_entries = values.size if self.is_dense else int(indptr[-1])
        self._squared_norms, self._counts = squared_norms, counts
        self._parts: dict[tuple[int, int], Design] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, (self.values, self.indices, self.indptr, self.shape, None, None, self.is_binary)

    @cached
    def view(self) -> MatrixView:
        return MatrixView(self.values, self.indices, self.indptr, self.shape, self.is_binary)

    @property
    def matrix(self) -> Any:
        if self.is_dense:
            return self.values
        stored = slice(self.n_entries)
        return sp.csr_array((np.ascontiguousarray(self.values[stored]), self.indices[stored], self.indptr), self.shape)

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for array in self.streamed) + (0 if self.is_dense else self.indptr.nbytes)

    @property
    def streamed(self) -> list[Array]:
        """The arrays with a number for each entry that a pass reads."""
        return [self.values] if self.is_dense else [self.indices] if self.is_binary else [self.values, self.indices]

    @property
    def is_mapped(self) -> bool:
        return mapping_of(self.values) is not None or (self.is_binary and mapping_of(self.indices) is not None)

    @property
    def is_packed(self) -> bool:
        """Whether it is a pack's matrix, whose rows are shuffled already."""
        return (mapping := mapping_of(self.values)) is not None and is_shuffled(mapping)

    @cached
    def fits_single(self) -> bool:
        """Whether single precision holds its values exactly, as it does counts and one-hot fields.

        A sparse copy then has values of half the size, and loses no bit.
        """
        return self.values.itemsize == 4 or self.is_binary or (not self.is_dense and copies.fits_single(self.values))

    @property
    def squared_norms(self) -> Array:
        """The squared norm of each row."""
        if self._squared_norms is None:
            scan.inspect(self.view, norms := np.empty(self.shape[0]), 0, self.shape[0])
            self._squared_norms = norms
        return self._squared_norms

    @property
    def counts(self) -> Array:
        """The stored entries of each column."""
        if self._counts is None:
            self._counts = np.full(self.shape[1], self.shape[0]) if self.is_dense else copies.column_counts(self.view)
        return self._counts

    def by_columns(self, empty: Empty = np.empty) -> ByColumns:
        """A copy in CSC form, with a column of ones last."""
        n_rows, size = self.shape[0], self.n_entries
        starts = np.concatenate([[0], np.cumsum(self.counts), [size + n_rows]]).astype(np.int32)
        values, rows = empty(size + n_rows), empty(size + n_rows, np.int32)
        copies.transpose_into(self.view, starts.copy(), values, rows)
        values[size:], rows[size:] = 1, np.arange(n_rows)
        return values, rows, starts

    def page_in(self, rows: slice) -> None:
        """Reads these rows of a sparse matrix into the page cache, if they are in a file."""
        entries = slice(self.indptr[rows.start], self.indptr[min(rows.stop, self.shape[0])])
        for array in self.streamed:
            page_in(array[entries])

    def row_range(self, rows: slice) -> "Design":
        """Some consecutive rows. It shares the entries."""
        if rows.stop - rows.start == self.shape[0]:
            return self
        shape = (rows.stop - rows.start, self.shape[1])
        norms = None if self._squared_norms is None else self._squared_norms[rows]
        if self.is_dense:
            return Design(self.values[rows], None, None, shape, norms)
        indptr = self.indptr[rows.start : rows.stop + 1]
        stored = slice(indptr[0], indptr[-1])
        return Design(self.values[stored], self.indices[stored], indptr - indptr[0], shape, norms, None, self.is_binary)

    def part(self, rows: slice) -> "Design":
        """A `row_range` that remembers what it has counted."""
        if (key := (rows.start, rows.stop)) not in self._parts:
            self._parts[key] = self.row_range(rows)
        return self._parts[key]

    @staticmethod
    def stacked(parts: Sequence["Design"]) -> "Design":
        shape = (sum(part.shape[0] for part in parts), parts[0].shape[1])
        if parts[0].is_dense:
            return Design(np.concatenate([part.values for part in parts]), None, None, shape)
        is_binary = all(part.is_binary for part in parts)
        indices = np.concatenate([part.indices[: part.n_entries] for part in parts])
        values = _ones(len(indices)) if is_binary else np.concatenate([part.values[: part.n_entries] for part in parts])
        starts = np.cumsum([0, *(part.n_entries for part in parts[:-1])])
        ends = [part.indptr[1:] + start for part, start in zip(parts, starts.tolist(), strict=True)]
        counts: Any = None if any(part._counts is None for part in parts) else sum(part.counts for part in parts)
        return Design(values, indices, np.concatenate([[0], *ends], dtype=np.int32), shape, None, counts, is_binary)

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
        if keeps_whole_rows and weight is None and self._squared_norms is not None:
            taken._squared_norms = self._squared_norms if rows is None else self._squared_norms[rows]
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
            values = _ones(size) if self.is_binary else empty(size, np.float32 if self.fits_single else np.float64)
            indptr = np.zeros(shape[0] + 1, np.int32)
            copies.copy_into(
                self.view, rows, weight, is_kept, numbers, None if self.is_binary else values, indices, indptr
            )
        counts = self.counts[columns] if columns is not None and rows is None and weight is None else None
        return Design(values, indices, indptr, shape, None, counts, self.is_binary)

    def scaled(self, factors: Array, weight: Array | None, empty: Empty = np.empty) -> "Design":
        """A copy of the values, with each column multiplied. It is in double precision, so it is as good as exact."""
        values = empty(self.shape if self.is_dense else self.n_entries)
        norms = np.empty(self.shape[0])
        copies.scale_into(self.view, factors, weight, values, norms)
        return Design(values, self.indices, self.indptr, self.shape, norms, self._counts)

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
    """The size of what `Design.take` makes."""
    values = n_entries * (4 if is_single else 8)
    return values if is_dense else values + index_bytes(shape, n_entries)


def index_bytes(shape: tuple[int, int], n_entries: int) -> int:
    return n_entries * (2 if shape[1] <= NARROW_WIDTH else 4) + 4 * shape[0]


def even_ranges(length: int, count: int) -> list[slice]:
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def row_blocks(X: Any) -> list[slice]:
    """Ranges of the rows of a CSR or dense matrix, each small enough to copy."""
    n_entries = X.nnz if sp.issparse(X) else X.size
    return even_ranges(X.shape[0], min(1 + n_entries // _BLOCK_ENTRIES, X.shape[0]))


def _ones(count: int) -> Array:
    """The values of a binary copy, which take no memory."""
    return np.broadcast_to(np.float32(1), count)


def _aligned(array: Any) -> Any:
    return array if array is None or array.flags.aligned else array.copy()
