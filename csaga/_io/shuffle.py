"""Shuffles more rows than memory holds, by sorting them on random keys: in runs first, and then by ranges of keys.

A row's key depends only on the seed and on how many came before it. So the runs' sizes change nothing in the result.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.sparse as sp

from csaga._base.memory import memory_limit
from csaga._base.types import Array
from csaga._io.pile import Chunk

_SMALLEST_RUN = 2**25  # bytes
_RUNS = 256  # beyond this many they grow, since each range reads a part of each run
_SHARE_OF_MEMORY = 1 / 16  # for a run, which is held about three times while it is sorted


class Batch(NamedTuple):
    """Some rows, and then their entries and labels."""

    keys: Array
    numbers: Array  # in the files
    n_entries: Array
    n_labels: Array
    values: Array
    indices: Array
    labels: Array

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)


def _sorted(parts: list[Batch]) -> Batch:
    """The parts as one batch, sorted by key. It empties the list, so that the parts are freed."""
    whole = Batch(*map(np.concatenate, zip(*parts, strict=True)))
    parts.clear()
    order = np.argsort(whole.keys, kind="stable")
    values, indices = _ragged_rows(whole.values, whole.indices, whole.n_entries, order)
    labels, _ = _ragged_rows(whole.labels, np.zeros(len(whole.labels), np.int32), whole.n_labels, order)
    per_row = (array[order] for array in (whole.keys, whole.numbers, whole.n_entries, whole.n_labels))
    return Batch._make([*per_row, values, indices, labels])


def _ragged_rows(values: Array, indices: Array, lengths: Array, order: Array) -> tuple[Array, Array]:
    starts = np.append(0, np.cumsum(lengths)).astype(indices.dtype)
    taken = sp.csr_matrix((values, indices, starts), shape=(len(lengths), np.iinfo(indices.dtype).max))[order]
    return taken.data.astype(values.dtype, copy=False), taken.indices.astype(indices.dtype, copy=False)


class _Run:
    """A sorted batch in the spool, which is read once, from front to back."""

    def __init__(self, spool: BinaryIO, batch: Batch) -> None:
        self._spool, self._types, self._n_left = spool, [array.dtype for array in batch], len(batch.keys)
        self._places = []  # of what is left of each array
        for array in batch:
            self._places.append(spool.tell())
            spool.write(array.data)

    def take_up_to(self, key: int) -> Batch:
        n_rows = self._count_up_to(key)
        self._n_left -= n_rows
        per_row = [self._take(field, n_rows) for field in range(4)]
        n_entries, n_labels = int(per_row[2].sum()), int(per_row[3].sum())
        return Batch._make([*per_row, self._take(4, n_entries), self._take(5, n_entries), self._take(6, n_labels)])

    def _count_up_to(self, key: int) -> int:
        count = 1024
        while True:
            keys = self._read(0, min(count, self._n_left))
            if len(keys) < count or keys[-1] > key:
                return int(np.searchsorted(keys, np.uint64(key), "right"))
            count *= 4

    def _take(self, field: int, count: int) -> Array:
        array = self._read(field, count)
        self._places[field] += array.nbytes
        return array

    def _read(self, field: int, count: int) -> Array:
        self._spool.seek(self._places[field])
        return np.frombuffer(self._spool.read(count * self._types[field].itemsize), self._types[field], count)


class Shuffle:
    """A shuffle through a temporary file.

    `add` all the rows, and then read `batches`. The spool comes to hold them all once.
    """

    def __init__(self, spool: BinaryIO, seed: int) -> None:
        self._spool, self._bits = spool, np.random.PCG64(seed)
        self._waiting: list[Batch] = []
        self._runs: list[_Run] = []
        self._n_rows = self._waiting_bytes = self.n_bytes = self.n_labels = 0
        self._largest_run = _SHARE_OF_MEMORY * memory_limit()

    @property
    def _run_bytes(self) -> float:
        return min(max(self.n_bytes / _RUNS, _SMALLEST_RUN), self._largest_run)

    def add(self, rows: Chunk, numbers: Array | None = None) -> None:
        """Adds some rows, which by default are the next in the files."""
        count = len(rows.offsets)
        keys = self._bits.random_raw(count)
        numbers = np.arange(self._n_rows, self._n_rows + count, dtype=np.int64) if numbers is None else numbers
        arrays: Sequence[Any] = rows.values, rows.indices, rows.labels  # views of larger buffers
        batch = Batch(keys, numbers, np.diff(rows.entry_ends), np.diff(rows.label_ends), *map(np.array, arrays))
        self._waiting.append(batch)
        self._n_rows, self.n_labels = self._n_rows + count, self.n_labels + len(rows.labels)
        self._waiting_bytes, self.n_bytes = self._waiting_bytes + batch.nbytes, self.n_bytes + batch.nbytes
        if self._waiting_bytes >= self._run_bytes:
            self._end_run()

    def _end_run(self) -> None:
        if self._waiting:
            self._runs.append(_Run(self._spool, _sorted(self._waiting)))
        self._waiting_bytes = 0

    def batches(self) -> Iterator[Batch]:
        self._end_run()
        count = math.ceil(self.n_bytes / self._run_bytes)
        for k in range(1, count + 1):
            yield _sorted([run.take_up_to(k * (2**64 - 1) // count) for run in self._runs])
