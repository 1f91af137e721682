"""The bytes that one call may spend on copies of X. All its fits draw on them, on whatever thread."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from csaga._base.memory import mapping_limit, memory_limit
from csaga._io.mapped import scratch, scratch_room
from csaga._matrix.design import Empty

_DEFAULT_SHARE = 1 / 3  # of the memory that is left: the model, the vectors and the caller need the rest
_DISK_SHARE = 1 / 2  # of the free space


class Budget:
    """The bytes that copies may take in memory."""

    empty: Empty = staticmethod(np.empty)  # allocates a copy's arrays
    is_in_memory = True
    _refusals: tuple[type[Exception], ...] = (MemoryError,)
    _unnoticed = 2**24  # bytes, which a default allows without asking the system

    def __init__(self, limit: float | None = None, memory: float | None = None) -> None:
        """Without a `limit` it takes a share of `memory`, which by default is what this process has left."""
        self._limit = _DEFAULT_SHARE * memory if limit is None and memory is not None else limit
        self._total, self._used = self._limit, 0
        self._lock = threading.RLock()  # a collection may refund a copy while its thread holds the lock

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

    @contextmanager
    def attempt(self, n_bytes: int) -> Iterator[None]:
        """Reserves bytes for a block that makes a copy. If the system refuses it, the block is left early, and the
        budget grows no more."""
        self._add(n_bytes)
        try:
            yield
        except self._refusals:
            self._total = self._used - n_bytes
        finally:
            self._add(-n_bytes)

    def charge(self, copy: object, n_bytes: int) -> None:
        """Gives a copy its share, which comes back when it is collected."""
        self._add(n_bytes)
        weakref.finalize(copy, self._add, -n_bytes).atexit = False

    def _add(self, n_bytes: int) -> None:
        with self._lock:
            self._used += n_bytes


class DiskBudget(Budget):
    """The bytes that copies may take in temporary files. The page cache keeps of them what it can."""

    empty = staticmethod(scratch)
    is_in_memory = False
    _refusals = (MemoryError, OSError)
    _unnoticed = -1

    def _default_total(self) -> float:
        return min(_DISK_SHARE * scratch_room(), _DEFAULT_SHARE * mapping_limit())
