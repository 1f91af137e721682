"""A weighted copy of some columns of X, stored by columns, on which Newton steps and repairs go one at a time.

It is made from an unweighted one. That is of all the columns if there is room to keep it for the next time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._matrix.design import LARGEST_COPY, ByColumns, Empty
from csaga._model.problem import Problem, Shard
from csaga._native.newton import by_columns
from csaga._storage import copies
from csaga._storage.sharded import Kept, Operation, Sharded

_WEIGHTED_BYTES = 8  # for an entry


def may_copy_columns(problem: Problem, places: Array) -> bool:
    """Whether there is room for the copy. `places` names each column once for each of its coefficients."""
    data, (weighted, temporary) = problem.data, _sizes(problem, places)
    kept = 0 if data.structure.by_columns is not None else copies.CSC_ENTRY_BYTES * (data.n_entries + data.n_rows)
    return weighted <= _WEIGHTED_BYTES * LARGEST_COPY and data.store.has_room(weighted + min(kept, temporary))


def copy_columns(problem: Problem, curvatures: Sharded, places: Array, outputs: Array) -> tuple[Sharded, Array] | None:
    """The copy, and each coefficient's means of x and x^2 times the rows' curvatures. None if there is no room."""
    made = _map_with_room(problem.data.store.copy, problem, places, _kept_columns, curvatures, places, outputs)
    return None if made is None else (made[0], made[1] / problem.data.n_rows)


def map_with_columns(problem: Problem, places: Array, operation: Operation, *arguments: Any) -> Any:
    """Maps `operation(shard, source, empty, *arguments)`, which calls `weighted_columns`. None if there is no room."""
    return _map_with_room(problem.data.store.with_room, problem, places, operation, *arguments)


def _map_with_room(
    ask: Callable[..., Any], problem: Problem, places: Array, operation: Operation, *arguments: Any
) -> Any:
    weighted, temporary = _sizes(problem, places)
    if weighted > _WEIGHTED_BYTES * LARGEST_COPY:
        return None
    source = copies.by_columns(problem.data, spare=weighted)
    spare = temporary if source is None else 0
    return ask(weighted, lambda budget: problem.shards.map(operation, source, budget.empty, *arguments), spare)


def _sizes(problem: Problem, places: Array) -> tuple[int, int]:
    """The bytes of the weighted copy, and of those that it is made from unless all the columns are kept."""
    n_entries = int(np.append(problem.data.counts, np.int64(problem.data.n_rows))[places].sum())
    return _WEIGHTED_BYTES * n_entries, copies.most_bytes(problem.data, n_entries) + copies.CSC_ENTRY_BYTES * n_entries


def weighted_columns(
    shard: Shard, source: ByColumns | None, empty: Empty, curvatures: Array, places: Array, outputs: Array
) -> by_columns.Columns:
    """One shard's copy. `source` has all its columns, or is None."""
    if source is None:
        wanted = np.union1d(places[places < shard.design.shape[1]], [0])  # a matrix needs a column
        source, places = shard.design.take(None, wanted, None, empty).by_columns(empty), np.searchsorted(wanted, places)
    roots, shares = np.sqrt(curvatures.T, order="C"), shard.loss.hessian.shares(curvatures)
    return by_columns.Columns(source, roots, shares, places, outputs, empty)


def _kept_columns(shard: Shard, *arguments: Any) -> tuple[Kept, Array]:
    columns = weighted_columns(shard, *arguments)
    return Kept(columns), columns.moments
