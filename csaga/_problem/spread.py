"""Where the rows live. The solver sees only vectors of the model's size, and asks for all else through `Spread.map`.

The rows are cut into shards, whose home is this thread, a thread pool, or Dask's workers (cluster_home.py).
"""

import operator
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from csaga._base.blas import serial_blas
from csaga._base.threads import Pool, cancelled_by, current_stops, usable_cores
from csaga._base.types import Array

Operation = Callable[..., Any]


class _Call:
    """What one call of csaga holds of a Dask cluster."""

    def __init__(self) -> None:
        self.futures, self.exits = weakref.WeakValueDictionary[int, Any](), ExitStack()


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def freeing_workers() -> Iterator[None]:
    """If the call fails or is interrupted, a traceback would keep its futures alive, and the workers busy.

    They are released, never cancelled: that would reach whatever the user has computed from the same keys.
    """
    token = _call.set(call := _Call())
    with call.exits:
        try:
            yield
        except BaseException:
            for future in list(call.futures.values()):
                future.release()
            raise
        finally:
            _call.reset(token)


def owned(future: Any) -> Any:
    """Marks a Dask future as this call's own."""
    if (call := _call.get()) is not None:
        call.futures[id(future)] = future
    return future


def for_this_call(context: AbstractContextManager[None]) -> None:
    """Enters it now, and leaves it when the call ends."""
    if (call := _call.get()) is not None:
        call.exits.enter_context(context)


def divisible(operation: Operation) -> Operation:
    """Marks a pass over X that is worth sharing among threads even within one shard: see split_home.py."""
    operation.is_divisible = True  # type: ignore[attr-defined]
    return operation


@dataclass(frozen=True)
class Kept:
    """Marks a result that stays with its shard."""

    value: Any


@dataclass(frozen=True)
class Spread:
    """A value for each shard."""

    home: "Home"
    parts: list[Any]

    def map(self, operation: Operation, *arguments: Any) -> Any:
        """Call `operation(part, *arguments)` for each shard, which gets its own part of any other Spread.

        An operation returns one result or a tuple, and changes no argument. A Kept result becomes a Spread. The others
        are added up in the shards' order, so lists are joined and threads cannot change the bits. On a cluster, one
        that is annotated to return just a Kept does not run until its result is needed.
        """
        return self.home.map(operation, (self, *arguments))

    def share(self, value: Any) -> "Spread":
        """The same value for each shard, so that it travels only once."""
        return self.map(_the_same, value)


class Home:
    """This thread."""

    is_local = True

    def each(self, function: Operation, items: Sequence[Any]) -> list[Any]:
        return [function(item) for item in items]

    def submit(self, group: int, function: Operation, *arguments: Any) -> Any:
        """Calls it where that group of shards lives. Another process answers with a future."""
        return function(*arguments)

    def sum_rows(self, matrices: Spread, count: int) -> Array:
        """Adds up the shards' matrices, of `count` rows each. Between processes, only a row travels at a time."""
        return total(matrices.parts)

    def without_history(self, values: Spread) -> Spread:
        """The same values, which no longer depend on the operations that made them."""
        return values

    def map(self, operation: Operation, arguments: Sequence[Any]) -> Any:
        def call(k: int) -> Any:
            return operation(*[given.parts[k] if isinstance(given, Spread) else given for given in arguments])

        results = self.each(call, range(len(arguments[0].parts)))
        if isinstance(results[0], tuple):
            return tuple([self._combined(values) for values in zip(*results, strict=True)])
        return self._combined(results)

    def _combined(self, values: Sequence[Any]) -> Any:
        return Spread(self, [kept.value for kept in values]) if isinstance(values[0], Kept) else total(values)


class ThreadHome(Home):
    """This thread and some more. They end when the last value that lives here is collected."""

    def __init__(self, n_threads: int) -> None:
        self._n_threads = min(n_threads, usable_cores())
        self._pool = Pool(max(self._n_threads - 1, 1), "csaga")

    def __reduce__(self) -> tuple[Any, ...]:
        return ThreadHome, (self._n_threads,)

    def each(self, function: Operation, items: Sequence[Any]) -> list[Any]:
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


def total(values: Sequence[Any]) -> Any:
    return None if values[0] is None else reduce(operator.add, values)


def _the_same(_: Any, value: Any) -> Kept:
    return Kept(value)
