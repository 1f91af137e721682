"""The room that one call may spend on copies of X. All its fits draw on it, on whatever thread."""

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from csaga._base.memory import mapping_limit, memory_limit
from csaga._base.types import Array
from csaga._io.mapped import scratch, scratch_room

LARGEST_COPY = 2**31 - 1  # entries, which a copy numbers in 32 bits
_DEFAULT_SHARE = 1 / 3  # of the memory that is left: the model, the vectors and the caller need the rest
_DISK_SHARE = 1 / 2  # of the free space
Empty = Callable[..., Array]  # as numpy.empty


class Lease:
    """Whoever holds a copy holds its lease. The bytes go back when the last holder is collected."""

    def __init__(self, copy: object) -> None:
        self.copy = copy  # Dask counts a copy in the result that made it, which must therefore stay


class Budget:
    """The bytes that copies may take in memory."""

    empty: Empty = staticmethod(np.empty)
    _unnoticed = 2**22  # bytes, which a default allows without asking the system

    def __init__(self, limit: float | None = None, memory: float | None = None) -> None:
        """Without a `limit` it takes a share of `memory`, which by default is what this process has left."""
        self._limit = _DEFAULT_SHARE * memory if limit is None and memory is not None else limit
        self._total, self._used = self._limit, 0
        self._lock = threading.RLock()  # a collection may end a lease while its thread holds the lock

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._limit,)

    def _default_total(self) -> float:
        return _DEFAULT_SHARE * memory_limit()

    def allows(self, n_bytes: float) -> bool:
        wanted = self._used + n_bytes
        if self._total is None:
            if wanted <= self._unnoticed:
                return True
            self._total = self._default_total()
        return wanted <= self._total

    def allows_whole(self, n_bytes: float) -> bool:
        """For a copy of all of X, which gains far less than a working set's and so must leave room for that."""
        return self.allows(2 * n_bytes)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Around the making of a copy. If the system refuses it, the block is left, and the budget grows no more."""
        used = self._used
        try:
            yield
        except (MemoryError, OSError) as error:
            if isinstance(error, OSError) and self.empty is np.empty:  # memory's own refusal is a MemoryError
                raise
            self._total = used

    def lease(self, n_bytes: int, copy: object = None) -> Lease:
        self._add(n_bytes)
        weakref.finalize(lease := Lease(copy), self._add, -n_bytes).atexit = False
        return lease

    def _add(self, n_bytes: int) -> None:
        with self._lock:
            self._used += n_bytes


class DiskBudget(Budget):
    """The bytes that copies may take in temporary files. The page cache keeps of them what it can."""

    empty = staticmethod(scratch)
    _unnoticed = -1

    def _default_total(self) -> float:
        return min(_DISK_SHARE * scratch_room(), _DEFAULT_SHARE * mapping_limit())
