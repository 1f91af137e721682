"""Cores, and the end of work that nobody waits for."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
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
    """Ends this thread's work when one of these events is set.

    Ctrl-C reaches the main thread only. It tells the others through these.
    """
    token = _stops.set(stops)
    try:
        yield
    finally:
        _stops.reset(token)


class Pool(ThreadPoolExecutor):
    """Once the main thread has ended, Python's pools take no more work. This one then does it in the calling thread."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        try:
            return super().submit(function, *arguments, **keywords)
        except RuntimeError:
            job: Future[Any] = Future()
        try:
            job.set_result(function(*arguments, **keywords))
        except Exception as error:
            job.set_exception(error)
        return job


def usable_cores() -> int:
    """The number of cores in this process's affinity mask, within a container's CPU quota."""
    try:
        from joblib import cpu_count  # here, since a fit on one thread needs only NumPy and SciPy
    except RuntimeError:  # it cannot be loaded after the main thread has ended
        return os.cpu_count() or 1
    return cpu_count()


def thread_count(n_threads: Any) -> int:
    if checks.integer("n_threads", n_threads, at_least=-1) == 0:
        raise ValueError("n_threads must be at least 1, or -1 for every core; got 0")
    return usable_cores() if n_threads == -1 else int(n_threads)
