"""The levels, words or pairs that a field has seen, how often, and their columns."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from csaga._base.types import Array
from csaga._tables import hashing
from csaga._tables.values import TEXT


class Vocabulary:
    """A key's *number* is its place in the hash table. It gets a column once enough rows have had it.

    The arrays have room to grow, and an entry to spare, so that the number -1 has no column.
    """

    def __init__(self, table: Any) -> None:
        self.table, self.counts, self.columns = table, np.zeros(1, np.int64), np.full(1, -1, np.int32)

    def __len__(self) -> int:
        return len(self.table)

    def restore(self, keys: Array, counts: Array, columns: Array, letters: Array) -> None:
        self.table = hashing.Words(keys, letters) if isinstance(self.table, hashing.Words) else hashing.Pairs(keys)
        self.counts, self.columns = np.r_[counts, 0].astype(np.int64), np.r_[columns, -1].astype(np.int32)

    def make_room(self) -> None:
        if len(self) >= len(self.counts):
            extra = 2 * len(self) - len(self.counts) + 1
            self.columns = np.pad(self.columns, (0, extra), constant_values=-1)
            self.counts = np.pad(self.counts, (0, extra))

    def count(self, numbers: Array, ends: Array | None = None) -> None:
        """Counts the rows that have each key. Without `ends`, a row has one."""
        self.make_room()
        if ends is None:
            hashing.count_keys(numbers, self.counts)
        else:
            hashing.count_rows(numbers, ends, self.counts)

    def columns_of(self, numbers: Array) -> Array:
        self.make_room()
        return self.columns.take(numbers)

    def admit(self, min_count: int, first_column: int, parts: tuple["Vocabulary", "Vocabulary"] | None = None) -> Array:
        """Gives columns to the keys that are now common enough, in sorted order, and returns their numbers.

        `parts` are the vocabularies that pairs are made from, which have had their turn.
        """
        new = np.flatnonzero((self.counts >= min_count) & (self.columns < 0))
        if parts is None:
            order = pc.sort_indices(self.strings(new)).to_numpy()
        else:
            first, second = (part.columns_of(own) for part, own in zip(parts, self.halves(new), strict=True))
            order = np.argsort(first.astype(np.int64) << 32 | second)
        self.columns[new := new[order]] = np.arange(first_column, first_column + len(new))
        return new

    def admitted(self) -> Array:
        return np.flatnonzero(self.columns >= 0)

    def strings(self, numbers: Array) -> Any:
        starts, letters = pa.py_buffer(np.append(0, self.table.keys)), pa.py_buffer(self.table.letters)
        return pa.Array.from_buffers(TEXT, len(self), [None, starts, letters]).take(numbers)

    def halves(self, numbers: Array) -> tuple[Array, Array]:
        keys = self.table.keys[numbers]
        return keys >> 32, keys & (2**32 - 1)
