"""Values with a part for each shard of the rows, and the executor that runs functions on the parts.

The solver itself holds only vectors of the model's size. It reaches all else through `Sharded.map`.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

Operation = Callable[..., Any]


def divisible(operation: Operation) -> Operation:
    """Marks a pass over X that is worth sharing among threads even within one shard: see threads.py."""
    operation.is_divisible = True  # type: ignore[attr-defined]
    return operation


@dataclass(frozen=True)
class Kept:
    """Marks a result that stays with its shard."""

    value: Any


@dataclass(frozen=True, eq=False)
class Sharded:
    """A value with a part for each shard."""

    executor: "Executor"
    parts: list[Any]

    def map(self, operation: Operation, *arguments: Any) -> Any:
        """Calls `operation(part, *arguments)` for each shard, which gets its own part of any other Sharded.

        An operation returns one result or a tuple, and changes no argument. A Kept result becomes a Sharded. The others
        are added up in the shards' order, so lists are joined and threads cannot change the bits.
        """
        return self.executor.map(operation, (self, *arguments))

    def defer(self, operation: Operation, *arguments: Any) -> "Sharded":
        """Maps an operation that returns just a Kept. Nothing comes back, so it may wait until its result is needed."""
        return self.executor.defer(operation, (self, *arguments))

    def share(self, value: Any) -> "Sharded":
        """Gives each shard the same value, so that it travels only once."""
        return self.defer(_the_same, value)

    @property
    def whole(self) -> Any:
        """The one part, for code that needs all the rows in one place."""
        (part,) = self.parts
        return part

    def like(self, whole: Any) -> "Sharded":
        """Another value of one part, on the same executor."""
        return Sharded(self.executor, [whole])


class Executor:
    """Runs operations on the shards. This one does so in the calling thread."""

    n_writers = 1  # threads of `each` that may share an epoch, at the price of bits that differ from run to run

    def each(self, function: Operation, items: Sequence[Any]) -> list[Any]:
        return [function(item) for item in items]

    def map(self, operation: Operation, arguments: Sequence[Any]) -> Any:
        def call(k: int) -> Any:
            return operation(*[given.parts[k] if isinstance(given, Sharded) else given for given in arguments])

        results = self.each(call, range(len(arguments[0].parts)))
        if isinstance(results[0], tuple):
            return tuple([self._combined(values) for values in zip(*results, strict=True)])
        return self._combined(results)

    def defer(self, operation: Operation, arguments: Sequence[Any]) -> Sharded:
        return self.map(operation, arguments)

    def _combined(self, values: Sequence[Any]) -> Any:
        return Sharded(self, [kept.value for kept in values]) if isinstance(values[0], Kept) else total(values)


def total(values: Sequence[Any]) -> Any:
    return None if values[0] is None else reduce(operator.add, values)


def _the_same(_: Any, value: Any) -> Kept:
    return Kept(value)
