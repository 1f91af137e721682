"""Reads the LIBSVM text format: chunks are parsed on threads and appended in order."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._base.types import Array
from csaga._io import parser
from csaga._io.libsvm_errors import LineError, explain, token_at
from csaga._io.text_source import DamagedArchive, line_chunks

MAX_INDEX = 100_000_000  # a fit keeps many numbers for each column, so one stray index could exhaust memory
LARGEST_INDEX = 10**18 - 1
_LARGEST_INT32 = 2**31 - 1
_MOST_THREADS = 8  # more would wait for the thread that reads and appends


class Rows(NamedTuple):
    values: Array
    indices: Array
    entry_ends: Array
    labels: Array
    label_ends: Array
    offsets: Array
    n_lines: int
    increasing: bool


@dataclass(frozen=True)
class Table:
    X: Any
    y: Any
    index_base: int
    label_text: dict[float, str]  # each label as the file first spells it, if asked for


def load_libsvm(
    path: Any,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    dtype: Any = np.float64,
    multilabel: bool = False,
    *,
    max_index: int = MAX_INDEX,
    n_threads: int | None = None,
) -> tuple[Any, Any]:
    """Read a LIBSVM (svmlight) file. Returns a CSR matrix and the labels.

    Parameters
    ----------
    path : a path or an open file; plain, gzip, bzip2 or xz
    n_features : the matrix's width; by default, just enough for the largest index
    zero_based : whether indices start at 0. "auto" says yes if the file has an index 0.
    dtype : float64 or float32, for the matrix. Labels are always float64.
    multilabel : read comma-separated labels, and return a sorted tuple of them for each row
    max_index : without `n_features`, an index above this is an error
    n_threads : by default, one for each core, up to 8

    A malformed file raises a ValueError that names the file, the line and the cause.
    """
    table = Reader(n_features, zero_based, dtype, multilabel, max_index, n_threads).read(path)
    return table.X, table.y


@dataclass(frozen=True)
class Reader:
    n_features: int | None = None
    zero_based: bool | str = "auto"
    dtype: Any = np.float64
    multilabel: bool = False
    max_index: int = MAX_INDEX
    n_threads: int | None = None
    keeps_label_text: bool = False

    def __post_init__(self) -> None:
        for name in ("n_features", "n_threads"):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name), at_least=1)
        if self.zero_based != "auto":
            checks.flag("zero_based, if not 'auto',", self.zero_based)
        checks.float_type(self.dtype)
        checks.flag("multilabel", self.multilabel)
        checks.integer("max_index", self.max_index)

    def read(self, path: Any, on_read: Callable[[int], object] | None = None) -> Table:
        is_path = isinstance(path, str | bytes | os.PathLike)
        name = os.fsdecode(path) if is_path else getattr(path, "name", None) or "<stream>"
        pile = _Pile(self)
        with open(path, "rb") if is_path else nullcontext(path) as stream:
            try:
                for text, rows in self._parsed(line_chunks(stream, on_read)):
                    pile.add(text, rows)
            except (LineError, DamagedArchive) as error:
                raise ValueError(f"{name}, line {pile.n_lines + getattr(error, 'line', 0) + 1}: {error}") from None
        if pile.n_rows == 0:
            raise ValueError(f"{name}, line {max(pile.n_lines, 1)}: the file is empty: it has no data lines")
        if self.multilabel and pile.largest < 0:
            raise ValueError(f"{name}, line 1: no line has an index:value pair, so this looks like CSV")
        is_zero_based = pile.has_zero if self.zero_based == "auto" else self.zero_based
        if is_zero_based and pile.largest == self.n_features:
            raise ValueError(
                f"{name}, line {pile.largest_line}: the index {pile.largest} does not fit "
                f"n_features={self.n_features}, since indices start at 0"
            )
        return pile.table(0 if is_zero_based else 1)

    @property
    def limit(self) -> int:
        return min(int(self.max_index if self.n_features is None else self.n_features), LARGEST_INDEX)

    @property
    def index_type(self) -> Any:
        return np.int32 if self.limit < _LARGEST_INT32 else np.int64

    def _parsed(self, chunks: Iterator[bytes]) -> Iterator[tuple[bytes, Rows]]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        n_threads = self.n_threads or min(cores, _MOST_THREADS)
        if n_threads == 1:
            yield from map(self._parse, chunks)
            return
        waiting: deque[Future[tuple[bytes, Rows]]] = deque()
        with ThreadPoolExecutor(n_threads) as pool:
            try:
                for text in chunks:
                    waiting.append(pool.submit(self._parse, text))
                    if len(waiting) > n_threads:
                        yield waiting.popleft().result()
            except DamagedArchive:
                yield from (job.result() for job in waiting)  # so that the error's line is the same on any threads
                raise
            yield from (job.result() for job in waiting)

    def _parse(self, text: bytes) -> tuple[bytes, Rows]:
        fault, *fields = parser.parse(text, self.dtype, self.index_type, self.multilabel, self.limit)
        rows = Rows(*fields)
        if not rows.increasing and len(rows.indices):
            rows = _sorted(text, rows)
        if self.zero_based != "auto" and not self.zero_based and not rows.indices.all():
            cause = "the index 0 appears, but zero_based=False says that indices start at 1"
            raise _error_at_entry(text, rows, int(rows.indices.argmin()), cause)
        if fault is not None:
            origin = "max_index, which can be raised" if self.n_features is None else "n_features"
            raise LineError(text, fault, explain(text, fault, self.multilabel, self.limit, origin))
        return text, rows


def _sorted(text: bytes, rows: Rows) -> Rows:
    matrix = sp.csr_array((rows.values, rows.indices, rows.entry_ends)).sorted_indices()
    repeats = np.append(matrix.indices[1:] == matrix.indices[:-1], False)
    repeats[rows.entry_ends - 1] = False  # the last entry of one row, and the first of the next
    if repeats.any():
        at = int(repeats.argmax())
        raise _error_at_entry(text, rows, at, f"the index {matrix.indices[at]} is repeated")
    return rows._replace(values=matrix.data, indices=matrix.indices)


def _error_at_entry(text: bytes, rows: Rows, entry: int, cause: str) -> LineError:
    return LineError(text, int(rows.offsets[np.searchsorted(rows.entry_ends, entry, "right") - 1]), cause)


class _Growing:
    """An array that grows in place: joining the chunks at the end would hold everything twice."""

    def __init__(self, dtype: Any) -> None:
        self._bytes, self._dtype = bytearray(), dtype

    def extend(self, part: Array) -> None:
        self._bytes += part.astype(self._dtype, copy=False).data

    def array(self) -> Array:
        return np.frombuffer(self._bytes, self._dtype)


class _Pile:
    """The rows read so far."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._values, self._indices = _Growing(reader.dtype), _Growing(reader.index_type)
        self._labels, self._ends = _Growing(np.float64), _Growing(np.int64)
        self._ends.extend(np.zeros(1))
        self._label_sets: list[tuple[float, ...]] = []
        self._label_text: dict[float, str] = {}
        self.n_rows = self.n_lines = self._n_entries = self.largest_line = 0
        self.has_zero, self.largest = False, -1

    def add(self, text: bytes, rows: Rows) -> None:
        self._values.extend(rows.values)
        self._indices.extend(rows.indices)
        self._ends.extend(rows.entry_ends[1:] + self._n_entries)
        if self._reader.multilabel:
            labels = rows.labels.tolist()
            self._label_sets += [tuple(sorted(labels[a:b])) for a, b in pairwise(rows.label_ends.tolist())]
        else:
            self._labels.extend(rows.labels)
        if self._reader.keeps_label_text:
            self._remember_spellings(text, rows)
        self.has_zero = self.has_zero or not rows.indices.all()
        if (largest := int(rows.indices.max(initial=-1))) > self.largest:
            self.largest = largest
            if largest == self._reader.n_features:
                self.largest_line = self.n_lines + 1 + _error_at_entry(text, rows, int(rows.indices.argmax()), "").line
        self.n_rows += len(rows.offsets)
        self.n_lines += rows.n_lines
        self._n_entries += len(rows.values)

    def _remember_spellings(self, text: bytes, rows: Rows) -> None:
        for label, at in zip(*np.unique(rows.labels, return_index=True), strict=True):
            if label not in self._label_text:
                row = np.searchsorted(rows.label_ends, at, "right") - 1
                self._label_text[float(label)] = token_at(text, rows.offsets[row]).split(",")[at - rows.label_ends[row]]

    def table(self, base: int) -> Table:
        indices = self._indices.array()
        indices -= base
        width = self._reader.n_features or max(self.largest + 1 - base, 1)
        index_type = np.int32 if max(width, self._n_entries, self.n_rows) <= _LARGEST_INT32 else np.int64
        arrays = (indices.astype(index_type, copy=False), self._ends.array().astype(index_type, copy=False))
        X = sp.csr_matrix((self._values.array(), *arrays), shape=(self.n_rows, width))
        X.has_canonical_format = True
        return Table(X, self._label_sets if self._reader.multilabel else self._labels.array(), base, self._label_text)
