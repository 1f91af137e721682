"""Rows on Dask's workers, as a store."""

from typing import Any

from csaga._base.types import Array
from csaga._dask.executor import ClusterExecutor
from csaga._storage.budget import Budget
from csaga._storage.sharded import Kept, Operation, Sharded
from csaga._storage.store import Store

_ROUND_TRIP = 2e7  # nanoseconds, to the workers through the scheduler
_SENT = 25.0  # for a number of a vector, between the client and the workers


class ClusterStore(Store):
    longest_history = 20  # the scheduler keeps the vectors of all those iterations, in case it must replay them

    def __init__(self, budget: Budget, executor: ClusterExecutor) -> None:
        super().__init__(budget)
        self._executor = executor

    def sum_matrices(self, shards: Sharded, operation: Operation, n_rows: int, *arguments: Any) -> Array:
        return self._executor.sum_rows(shards.defer(_kept, operation, *arguments), n_rows)

    def checkpoint(self, values: Sharded) -> Sharded:
        return self._executor.without_history(values)

    def cost(self, trips: float = 0, sent: float = 0, read: float = 0) -> float:
        return trips * _ROUND_TRIP + sent * _SENT


def _kept(shard: Any, operation: Operation, *arguments: Any) -> Kept:
    return Kept(operation(shard, *arguments))
