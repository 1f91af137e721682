"""The room that one call may spend on copies of X. All its fits draw on it, on whatever thread."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from csaga._base.memory import memory_limit
from csaga._base.types import Array, cached
from csaga._io.mapped import scratch, scratch_room

LARGEST_COPY = 2**31 - 1  # entries, which a copy numbers in 32 bits
_DEFAULT_SHARE = 1 / 3  # of the memory that X leaves: the model, the vectors and the caller need the rest
_DISK_SHARE = 1 / 2  # of the free space
_UNNOTICED = 2**24  # bytes, which any default allows
Empty = Callable[..., Array]  # as numpy.empty


class Lease:
    """Whoever holds a copy holds its lease. The bytes go back when the last holder is collected."""


class Budget:
    """In memory."""

    empty: Empty = staticmethod(np.empty)

    def __init__(self, limit: float | None = None, bytes_of_x: int = 0, memory: float | None = None) -> None:
        """Without a `limit` it takes a share of `memory`, which by default is this process's."""
        self._limit, self._bytes_of_x, self._memory, self._used = limit, bytes_of_x, memory, 0
        self._lock = threading.RLock()  # a collection may end a lease while its thread holds the lock

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._limit, self._bytes_of_x, self._memory)

    @cached
    def _total(self) -> float:
        if self._limit is not None:
            return self._limit
        return max(_DEFAULT_SHARE * ((self._memory or memory_limit()) - self._bytes_of_x), _UNNOTICED)

    def allows(self, n_bytes: float) -> bool:
        wanted = self._used + n_bytes
        return (self._limit is None and wanted <= _UNNOTICED) or wanted <= self._total

    def allows_whole(self, n_bytes: float) -> bool:
        """For a copy of all of X, which gains far less than a working set's and so must leave room for that."""
        return self.allows(2 * n_bytes)

    def lease(self, n_bytes: int) -> Lease:
        self._add(n_bytes)
        weakref.finalize(lease := Lease(), self._add, -n_bytes).atexit = False
        return lease

    def _add(self, n_bytes: int) -> None:
        with self._lock:
            self._used += n_bytes


class DiskBudget(Budget):
    """In temporary files, for what does not fit in memory. The page cache keeps of them what it can."""

    empty = staticmethod(scratch)

    @cached
    def _total(self) -> float:
        return _DISK_SHARE * scratch_room()

    def allows(self, n_bytes: float) -> bool:
        return self._used + n_bytes <= self._total
