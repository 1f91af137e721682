"""Executors that use several threads: one for several shards, and one that splits the passes over a single shard."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from csaga._base.blas import serial_blas
from csaga._base.threads import Pool, cancelled_by, current_stops, usable_cores
from csaga._matrix.design import Design, even_ranges
from csaga._storage.shard import MatrixShard
from csaga._storage.sharded import Executor, Kept, Operation, Sharded, total


class ThreadExecutor(Executor):
    """Runs the shards on this thread and some more. Those end when the last value that uses them is collected."""

    def __init__(self, n_threads: int) -> None:
        self._n_threads = min(n_threads, usable_cores())
        self._pool = Pool(max(self._n_threads - 1, 1), "csaga")

    def __reduce__(self) -> tuple[Any, ...]:
        return ThreadExecutor, (self._n_threads,)

    def each(self, function: Operation, items: Sequence[Any]) -> list[Any]:
        if len(items) == 1:
            return super().each(function, items)
        count, stop, outer = min(self._n_threads, len(items)), threading.Event(), current_stops()
        results: list[Any] = [None] * len(items)
        errors: Any = np.geterr()  # each thread has its own setting

        def run_share(first: int) -> None:
            with cancelled_by(*outer, stop), np.errstate(**errors), serial_blas():
                results[first::count] = [function(item) for item in items[first::count]]

        jobs = [self._pool.submit(run_share, first) for first in range(1, count)]
        try:
            run_share(0)
            for job in jobs:
                job.result()
        finally:
            stop.set()
        return results


class SplittingExecutor(ThreadExecutor):
    """Shares one shard's passes over X among threads, and with `lock_free` its epochs too.

    Wide rows need that: a round on two shards gains less than a plain epoch does, in the same time.
    """

    def __init__(self, n_threads: int, smallest_part: int, lock_free: bool = False) -> None:
        super().__init__(n_threads)
        self._n_parts, self._smallest_part = n_threads, smallest_part
        self._lock_free, self.n_writers = lock_free, self._n_threads if lock_free else 1

    def __reduce__(self) -> tuple[Any, ...]:
        return SplittingExecutor, (self._n_parts, self._smallest_part, self._lock_free)

    def map(self, operation: Operation, arguments: Sequence[Any]) -> Any:
        """Splits a divisible operation by rows. Its first argument is a shard, and any other Sharded one an array."""
        count, shard = 0, arguments[0].whole
        if getattr(operation, "is_divisible", False):
            count = min(self._n_parts, shard.design.shape[0], shard.design.n_entries // self._smallest_part)
        if count < 2:
            return super().map(operation, arguments)

        def call(rows: slice) -> Any:
            others = [given.whole[rows] if isinstance(given, Sharded) else given for given in arguments[1:]]
            return operation(shard.row_range(rows), *others)

        results = self.each(call, even_ranges(shard.design.shape[0], count))
        if isinstance(results[0], tuple):
            return tuple(self._joined(shard, values) for values in zip(*results, strict=True))
        return self._joined(shard, results)

    def _joined(self, shard: MatrixShard, values: Sequence[Any]) -> Any:
        if not isinstance(values[0], Kept):
            return total(values)
        parts = [kept.value for kept in values]
        if isinstance(parts[0], MatrixShard):
            return Sharded(self, [shard.with_design(Design.stacked([part.design for part in parts]))])
        return Sharded(self, [np.concatenate(parts)])
