"""Runs operations on shards that lie on Dask's workers.

Each worker holds a group of shards, and adds up their results before it answers.
Every operation is a pure task, so Dask can replay what a lost worker held. A task costs tens of milliseconds, so an
deferred operation rides along with the first one that needs it.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from csaga._base.blas import serial_blas
from csaga._base.types import Array
from csaga._dask.arrays import distributed
from csaga._dask.parcel import Parcel
from csaga._dask.scope import owned
from csaga._matrix.design import Design
from csaga._storage.sharded import Executor, Operation, Sharded, total
from csaga._storage.threads import ThreadExecutor

_ROWS_AT_ONCE = 32


class Held:
    """One task's results on one worker: sums to send, and a list for each value that its shards keep."""

    def __init__(self, results: tuple[Any, ...], is_single: bool = False, inputs: Sequence["Held"] = ()) -> None:
        """Dask spills and steals by size. A matrix that came with the `inputs` is counted there, and not again."""
        self.results, self.is_single = results, is_single
        borrowed = {id(each) for held in inputs for each in _reached(held.results, set()) if isinstance(each, Design)}
        self._size = sum(each.nbytes for each in _reached(results, borrowed) if isinstance(each, np.ndarray))

    def __sizeof__(self) -> int:
        return self._size + 2**10

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, (Parcel(self.results), self.is_single)


def _reached(value: Any, seen: set[int]) -> Iterator[Any]:
    """A value and all that it holds, once each, except through the objects whose ids are in `seen`."""
    if id(value) in seen or callable(value):
        return
    seen.add(id(value))
    yield value
    members = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    for member in list(members):
        yield from _reached(member, seen)


def _opened(results: Parcel, is_single: bool = True) -> Held:
    return Held(results.open(), is_single)


class _Blank:
    """Stands for a Sharded, in what travels."""


class _Place(NamedTuple):
    """Where to find a value that a task reads."""

    task: int | None  # among those that it depends on; None for its own earlier results
    position: int


@dataclass(frozen=True)
class _Call:
    parcel: Parcel  # the operation and its arguments
    inputs: list["_Remote"]  # for the blanks among those


@dataclass(eq=False)
class _Remote:
    """A Sharded's one part here: a position in a task of each group, or the call that is yet to make it."""

    tasks: Sequence[Any] = ()
    position: int = 0
    call: _Call | None = None


class _Batch:
    """One call, after those that it needs and that have been put off."""

    def __init__(self, call: _Call) -> None:
        self.steps: list[tuple[Parcel, list[_Place]]] = []
        self.sources: list[Sequence[Any]] = []  # tasks, for each group
        self.riders: list[_Remote] = []
        self._add(call)

    def _add(self, call: _Call) -> None:
        places = [self._place_of(remote) for remote in call.inputs]
        self.steps.append((call.parcel, places))

    def _place_of(self, remote: _Remote) -> _Place:
        if remote.call is None:
            self.sources.append(remote.tasks)
            return _Place(len(self.sources) - 1, remote.position)
        if remote not in self.riders:
            self._add(remote.call)
            self.riders.append(remote)
        return _Place(None, self.riders.index(remote))


class ClusterExecutor(Executor):
    def __init__(self, client: Any, workers: Sequence[str]) -> None:
        self._client, self._workers = client, list(workers)
        self._only_sums: set[Any] = set()  # operations whose task can be the answer

    def submit(self, group: int, function: Operation, *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # scattered vectors could not be replayed
            future = self._client.submit(
                function, *arguments, workers=[self._workers[group]], allow_other_workers=True, pure=False
            )
        return owned(future)

    def gather(self, futures: list[Any]) -> list[Parcel]:
        return self._client.gather(futures)

    def sharded_of(self, tasks: list[Any], position: int = 0) -> Sharded:
        """Each group's task gives a Held."""
        return Sharded(self, [_Remote(tasks, position)])

    def defer(self, operation: Operation, arguments: Sequence[Any]) -> Sharded:
        return Sharded(self, [_Remote(call=_call(operation, arguments))])

    def map(self, operation: Operation, arguments: Sequence[Any]) -> Any:
        tasks, first, asked = self._start(_call(operation, arguments), operation in self._only_sums)
        summaries, are_single, workers = zip(*(answer.open() for answer in self.gather(asked)), strict=True)
        self._settle(list(workers))
        if _Blank not in map(type, summaries[0]):
            self._only_sums.add(operation)
        results = [
            self.sharded_of(tasks, first + k) if isinstance(values[0], _Blank) else total(values)
            for k, values in enumerate(zip(*summaries, strict=True))
        ]
        return results[0] if are_single[0] else tuple(results)

    def _start(self, call: _Call, only_sums: bool) -> tuple[list[Any], int, list[Any]]:
        """Returns each group's task, the position of the call's first result in it, and the tasks that answer."""
        batch, groups = _Batch(call), range(len(self._workers))
        keeps, first = bool(batch.riders) or not only_sums, len(batch.riders)
        function = partial(_run if keeps else _answer, batch.steps)
        tasks = [self.submit(g, function, *(source[g] for source in batch.sources)) for g in groups]
        for position, rider in enumerate(batch.riders):
            rider.tasks, rider.position, rider.call = tasks, position, None
        return tasks, first, [self.submit(g, _summary, tasks[g], first) for g in groups] if keeps else tasks

    def _settle(self, workers: list[str]) -> None:
        """Notes which worker has each group.

        A lost worker's group is replayed beside another. It moves on as soon as any worker has none.
        """
        self._workers = workers
        crowded = [g for g, worker in enumerate(workers) if worker in workers[:g]]
        idle = sorted(set(self._client.nthreads()) - set(workers)) if crowded else []
        for g, worker in zip(crowded, idle, strict=False):
            workers[g] = worker

    def sum_rows(self, matrices: Sharded, count: int) -> Array:
        """Adds up the shards' matrices, a row at a time.

        Each row is a task of its own, and a batch of them shares the wait for the scheduler.
        """
        rows, n_groups = [], len(self._workers)
        for first in range(0, count, _ROWS_AT_ONCE):
            numbers = range(first, min(first + _ROWS_AT_ONCE, count))
            asked = [task for k in numbers for task in self._start(_call(getitem, (matrices, k)), True)[2]]
            parts = [answer.open()[0][0] for answer in self.gather(asked)]
            rows += [total(parts[k : k + n_groups]) for k in range(0, len(parts), n_groups)]
        return np.array(rows)

    def without_history(self, values: Sharded) -> Sharded:
        """The same values, sent out anew.

        The scheduler then holds the values themselves, instead of the vectors from which it could replay them.
        """
        answers = self.gather(self._start(_call(_listed, (values,)), True)[2])
        parcels = [Parcel((Sharded(Executor(), answer.open()[0][0]),)) for answer in answers]
        return self.sharded_of([self.submit(g, partial(_opened, parcel)) for g, parcel in enumerate(parcels)])


def _call(operation: Operation, arguments: Sequence[Any]) -> _Call:
    parcel = Parcel((operation, [_Blank() if isinstance(given, Sharded) else given for given in arguments]))
    return _Call(parcel, [given.parts[0] for given in arguments if isinstance(given, Sharded)])


def _run(steps: list[tuple[Parcel, list[_Place]]], *held: Held) -> Held:
    results: list[Any] = []
    for parcel, places in steps:
        operation, arguments = parcel.open()
        inputs = iter([(results if task is None else held[task].results)[position] for task, position in places])
        arguments = [next(inputs) if isinstance(given, _Blank) else given for given in arguments]
        n_threads = min(distributed.get_worker().state.nthreads, len(arguments[0].parts))
        with serial_blas(), np.errstate(all="ignore"):
            found = (ThreadExecutor(n_threads) if n_threads > 1 else Executor()).map(operation, arguments)
        for result in found if isinstance(found, tuple) else (found,):
            results.append(Sharded(Executor(), result.parts) if isinstance(result, Sharded) else result)
    return Held(tuple(results), not isinstance(found, tuple), held)


def _summary(held: Held, first: int) -> Parcel:
    """A task's sums, and which worker now has the group."""
    sums = [_Blank() if isinstance(result, Sharded) else result for result in held.results[first:]]
    return Parcel((sums, held.is_single, distributed.get_worker().address))


def _answer(steps: list[tuple[Parcel, list[_Place]]], *held: Held) -> Parcel:
    return _summary(_run(steps, *held), 0)


def _listed(part: Any) -> list[Any]:
    return [part]
