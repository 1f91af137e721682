"""Cores, the end of work that nobody waits for, and keeping BLAS to one thread."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from csaga._base import checks

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())


class Cancelled(BaseException):
    """Ends a thread's part of a fit after another part failed or was interrupted."""


def check_cancelled() -> None:
    if any(stop.is_set() for stop in _stops.get()):
        raise Cancelled


def current_stops() -> tuple[threading.Event, ...]:
    return _stops.get()


@contextmanager
def cancelled_by(*stops: threading.Event) -> Iterator[None]:
    """Ctrl-C reaches the main thread only. It tells the others through these."""
    token = _stops.set(stops)
    try:
        yield
    finally:
        _stops.reset(token)


def usable_cores() -> int:
    """Those of this process's affinity mask, within a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = map(int, file.read().split())
        return max(1, min(cores, -(-quota // period)))
    except (OSError, ValueError):  # no such file, or the quota is "max"
        return cores


def thread_count(n_threads: Any) -> int:
    if checks.integer("n_threads", n_threads, at_least=-1) == 0:
        raise ValueError("n_threads must be at least 1, or -1 for every core; got 0")
    return usable_cores() if n_threads == -1 else int(n_threads)


class _SerialBlas:
    """BLAS rounds differently on several threads, and would compete with ours. Its setting is shared by the whole
    process, so the first fit to enter lowers it and the last to leave restores it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = find_blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0 and self._limit is not None:
                self._limit.restore_original_limits()


@cache
def find_blas() -> Any:
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)
