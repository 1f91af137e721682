"""Follows the parsed chunks of one or more files, and gathers them into a matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._io.libsvm_errors import LineError, labels_at

LARGEST_INT32 = 2**31 - 1


class Chunk(NamedTuple):
    values: Array
    indices: Array
    entry_ends: Array
    labels: Array
    label_ends: Array
    queries: Array
    offsets: Array
    n_lines: int
    increasing: bool


class Extras(NamedTuple):
    """What a pack keeps for whoever made it, such as a table's encoder."""

    facts: dict[str, Any]
    arrays: dict[str, Array]


@dataclass(frozen=True)
class Table:
    X: Any
    y: Any
    queries: Array
    index_base: int
    declared_width: int  # by a header line, or 0
    label_text: dict[Any, str]  # each label as the file first spells it, if asked for
    rows: Array | None = None  # of a pack: each one's number in the files
    extras: Extras | None = None


class Extent(NamedTuple):
    """What only the last line settles."""

    shape: tuple[int, int]
    n_entries: int
    index_base: int
    declared_width: int
    label_text: dict[float, str]
    extras: Extras | None = None

    @property
    def index_type(self) -> Any:
        """SciPy wants one for the indices and the rows' starts."""
        return np.int32 if max(*self.shape, self.n_entries) <= LARGEST_INT32 else np.int64


def single_labels(labels: Array, ends: Array) -> Array:
    """A label for each row, and NaN for a row that has none."""
    if len(labels) == len(ends) - 1:
        return labels
    filled = np.full(len(ends) - 1, np.nan)
    filled[np.diff(ends) > 0] = labels
    return filled


def label_sets(labels: Array, ends: Array) -> list[tuple[float, ...]]:
    numbers = labels.tolist()
    return [tuple(sorted(numbers[a:b])) for a, b in pairwise(ends.tolist())]


def error_at_entry(text: bytes, rows: Chunk, entry: int, cause: str) -> LineError:
    return LineError(text, int(rows.offsets[np.searchsorted(rows.entry_ends, entry, "right") - 1]), cause)


class _Growing:
    """An array that grows in place: joining the chunks at the end would hold everything twice."""

    def __init__(self, dtype: Any) -> None:
        self._bytes, self._dtype = bytearray(), dtype

    def extend(self, part: Array) -> None:
        self._bytes += part.astype(self._dtype, copy=False).data

    def array(self) -> Array:
        return np.frombuffer(self._bytes, self._dtype)


class Pile:
    """The rows read so far, in memory."""

    def __init__(self, reader: Any) -> None:
        self._reader, self._n_entries = reader, 0
        self._values, self._indices = _Growing(reader.dtype), _Growing(reader.index_type)
        self._labels, self._ends = _Growing(np.float64), _Growing(np.int64)
        self._ends.extend(np.zeros(1))
        self._label_sets: list[tuple[float, ...]] = []
        self._queries = _Growing(np.int64)

    def add(self, rows: Chunk) -> None:
        self._values.extend(rows.values)
        self._indices.extend(rows.indices)
        self._ends.extend(rows.entry_ends[1:] + self._n_entries)
        self._n_entries += len(rows.values)
        if self._reader.multilabel:
            self._label_sets += label_sets(rows.labels, rows.label_ends)
        else:
            self._labels.extend(single_labels(rows.labels, rows.label_ends))
        if self._reader.keeps_queries:
            self._queries.extend(rows.queries)

    def table(self, extent: Extent) -> Table:
        indices = self._indices.array()
        indices -= extent.index_base
        arrays = (each.astype(extent.index_type, copy=False) for each in (indices, self._ends.array()))
        X = sp.csr_matrix((self._values.array(), *arrays), shape=extent.shape)
        X.has_canonical_format = True
        y = self._label_sets if self._reader.multilabel else self._labels.array()
        return Table(X, y, self._queries.array(), extent.index_base, extent.declared_width, extent.label_text)


class Tally:
    """What the rows read so far say of the whole. `keep` gets each chunk."""

    def __init__(self, reader: Any, keep: Callable[[Chunk], None]) -> None:
        self._reader, self._keep = reader, keep
        self._label_text: dict[float, str] = {}
        self.n_rows = self._n_entries = 0
        self.has_zero, self.largest, self.largest_place = False, -1, ""
        self.begin("")

    def begin(self, name: str) -> None:
        """What follows is another file's."""
        self.name, self.n_lines, self.first_row = name, 0, self.n_rows
        self.own_largest, self.own_has_zero, self.own_labels = -1, False, (np.inf, -np.inf)

    def add(self, text: bytes, rows: Chunk) -> None:
        self._keep(rows)
        self.own_labels = rows.labels.min(initial=self.own_labels[0]), rows.labels.max(initial=self.own_labels[1])
        if len(self._label_text) < self._reader.most_spellings:
            self._remember_spellings(text, rows)
        self.own_has_zero = self.own_has_zero or not rows.indices.all()
        self.own_largest = max(self.own_largest, int(rows.indices.max(initial=-1)))
        self.has_zero |= self.own_has_zero
        if self.own_largest > self.largest:
            self.largest = self.own_largest
            if self.largest == self._reader.n_features:
                line = self.n_lines + 1 + error_at_entry(text, rows, int(rows.indices.argmax()), "").line
                self.largest_place = f"{self.name}, line {line}"
        self.n_rows += len(rows.offsets)
        self.n_lines += rows.n_lines
        self._n_entries += len(rows.values)

    def _remember_spellings(self, text: bytes, rows: Chunk) -> None:
        for label, at in zip(*np.unique(rows.labels, return_index=True), strict=True):
            if label not in self._label_text:
                row = np.searchsorted(rows.label_ends, at, "right") - 1
                self._label_text[float(label)] = labels_at(text, rows.offsets[row])[at - rows.label_ends[row]]

    def extent(self, base: int, declared_width: int) -> Extent:
        width = self._reader.n_features or max(self.largest + 1 - base, declared_width, 1)
        return Extent((self.n_rows, width), self._n_entries, base, declared_width, self._label_text)
