"""Holds BLAS to one thread during a fit: it rounds differently on several, and would compete with our own.

threadpoolctl's limits do not serve here. They are for one thread at a time, and from version 3.8 it silently ignores
all threads but one. So it only finds the libraries, and OpenBLAS is set directly.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from itertools import product
from typing import Any

from csaga._base.threads import Pool

_LINKED_TO_BLAS = ("numpy.linalg._umath_linalg", "scipy.linalg._flapack")
_OPENMP = 2  # what openblas_get_parallel says of a build whose setting is OpenMP's


class Library:
    """One BLAS library's number of threads.

    If the whole process shares it, the first fit to enter lowers it and the last to leave restores it. If each thread
    has its own, each does both.
    """

    def __init__(self, get: Callable[[], int], put: Callable[[int], object], is_shared: bool | None = None) -> None:
        self._get, self._put, self._is_shared = get, put, is_shared
        self._lock, self._users, self._original = threading.Lock(), 0, 1

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            found = self._get()
            if found > 1:
                self._lower()
                self._original = found if self._is_shared else 1
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if found > 1 and not self._is_shared:
                    self._put(found)
                elif self._users == 0:
                    self._restore()

    def after_fork(self) -> None:
        """The fits of the parent's other threads do not go on in the child."""
        self._lock, self._users = threading.Lock(), 0
        self._restore()

    def _lower(self) -> None:
        if self._is_shared is not None:
            self._put(1)
            return
        with Pool(1) as witness:
            before = witness.submit(self._get).result()
            self._put(1)
            self._is_shared = witness.submit(self._get).result() != before

    def _restore(self) -> None:
        if self._original > 1:
            self._put(self._original)
        self._original = 1


@contextmanager
def serial_blas() -> Iterator[None]:
    """Holds BLAS to one thread for this thread, whatever others do meanwhile."""
    with _finding:
        libraries = _libraries()
    with ExitStack() as stack:
        for library in libraries:
            stack.enter_context(library.held())
        yield


@cache
def _libraries() -> list[Library]:
    """The BLAS libraries that are loaded.

    A search of all that is loaded takes longer than a small fit. So first ask the modules that we call BLAS by.
    """
    linked = [_openblas(_opened(name)) for name in _LINKED_TO_BLAS]
    if all(linked):
        distinct = {ctypes.cast(pair[0], ctypes.c_void_p).value: pair for pair in linked if pair}
        return [Library(*pair, is_shared=True) for pair in distinct.values()]
    from threadpoolctl import ThreadpoolController

    return [
        Library(*pair, is_shared=True) if (pair := _openblas(getattr(found, "dynlib", None))) else _through(found)
        for found in ThreadpoolController().select(user_api="blas").lib_controllers
    ]


def _through(controller: Any) -> Library:
    return Library(lambda: controller.get_num_threads() or 1, controller.set_num_threads)


def _opened(module: str) -> Any:
    try:
        return ctypes.CDLL(import_module(module).__file__)
    except (ImportError, OSError):
        return None


def _openblas(handle: Any) -> tuple[Any, Any] | None:
    """OpenBLAS's getter and setter of its threads, if it is in reach and has a pool of its own.

    Wheels decorate the names.
    """
    for prefix, suffix in product(("", "scipy_"), ("", "64_", "_64")):
        names = (f"{prefix}openblas_{name}{suffix}" for name in ("get_num_threads", "set_num_threads", "get_parallel"))
        get, put, kind = (getattr(handle, name, None) for name in names)
        if get and put and kind:
            return None if kind() == _OPENMP else (get, put)
    return None


def _after_fork() -> None:
    global _finding
    _finding = threading.Lock()
    for library in _libraries() if _libraries.cache_info().currsize else []:
        library.after_fork()


_finding = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
