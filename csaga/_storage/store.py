"""The one seam for where the rows live: in memory, in a mapped file, or on a cluster (_dask/store.py).

The solver asks a store to run something, what something costs, or for a copy. It never asks which kind it is. Threads
are a matter of the store's executor, so they go with memory and with a file alike.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from csaga._base.memory import memory_limit
from csaga._base.types import Array, cached
from csaga._storage.budget import Budget, DiskBudget
from csaga._storage.sharded import Operation, Sharded

Made = TypeVar("Made")
_DISK_ENTRY = 10.0  # nanoseconds for an entry of X that is read from its file again, whatever is then done with it


class Store:
    """Rows in this process's memory. The other stores change what differs from that."""

    longest_history = math.inf  # iterations on which a value may depend, before it should be made anew or checkpointed

    def __init__(self, budget: Budget) -> None:
        self.budget = budget

    # Running. Most of that is `Sharded.map`.

    def sum_matrices(self, shards: Sharded, operation: Operation, n_rows: int, *arguments: Any) -> Array:
        """Maps an operation that gives each shard a large matrix of `n_rows` rows, and adds them up."""
        return shards.map(operation, *arguments)

    def checkpoint(self, values: Sharded) -> Sharded:
        """The same values, which no longer depend on the operations that made them."""
        return values

    # Costs.

    def cost(self, trips: float = 0, sent: float = 0, read: float = 0) -> float:
        """The nanoseconds that getting to the rows adds to the arithmetic on them.

        That is for this many operations that answer, numbers that travel to or from each shard, and entries of X.
        """
        return 0.0

    # Copies.

    @property
    def _budgets(self) -> list[Budget]:
        """Where copies may go, the fastest first."""
        return [self.budget]

    def has_room(self, n_bytes: float) -> bool:
        """Whether a copy of this size fits anywhere."""
        return any(budget.allows(n_bytes) for budget in self._budgets)

    def may_duplicate(self, n_bytes: float) -> bool:
        """Whether a copy of all the values, of this size, may go in memory."""
        return self.budget.allows(n_bytes)

    def copy(self, n_bytes: int, make: Callable[[Budget], Made], spare: float = 0) -> Made | None:
        """What `make` returns, or None if there is no room for that and `spare` bytes more.

        `make` allocates with the budget that it is given. It returns the copy, or a tuple that begins with the copy,
        which then owns its share of that budget.
        """

        if (found := self.with_room(n_bytes, lambda budget: (budget, make(budget)), spare)) is None:
            return None
        budget, made = found
        budget.charge(made[0] if isinstance(made, tuple) else made, n_bytes)
        return made

    def with_room(self, n_bytes: int, work: Callable[[Budget], Made], spare: float = 0) -> Made | None:
        """What `work` returns, or None if there is no room for the copy that it makes and drops again."""
        for budget in self._budgets:
            if budget.allows(n_bytes + spare):
                with budget.attempt(n_bytes):
                    return work(budget)
        return None

    def holding(self, copy: Sharded) -> "Store":
        """The store of a copy of the shards that was made here."""
        return self


class MappedStore(Store):
    """Rows in a memory-mapped file, or a copy of such rows. It may be larger than memory."""

    def __init__(self, budget: Budget, disk_budget: DiskBudget | None, n_mapped_bytes: int) -> None:
        super().__init__(budget)
        self._disk_budget, self._n_mapped_bytes = disk_budget, n_mapped_bytes

    @cached
    def _is_cached(self) -> bool:
        """Whether the page cache is likely to hold the file from one pass to the next."""
        return self._n_mapped_bytes == 0 or self._n_mapped_bytes <= memory_limit() / 2

    def cost(self, trips: float = 0, sent: float = 0, read: float = 0) -> float:
        return 0.0 if self._is_cached else read * _DISK_ENTRY

    @property
    def _budgets(self) -> list[Budget]:
        return [self.budget] if self._disk_budget is None else [self.budget, self._disk_budget]

    def may_duplicate(self, n_bytes: float) -> bool:
        return self._n_mapped_bytes == 0 and super().may_duplicate(n_bytes)

    def holding(self, copy: Sharded) -> "Store":
        n_bytes = sum(shard.design.n_bytes for shard in copy.parts if shard.design.is_mapped)
        return MappedStore(self.budget, self._disk_budget, n_bytes)
