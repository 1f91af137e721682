"""A weighted copy of some columns of X, stored by columns, on which Newton steps and repairs go one at a time.

It is made from an unweighted one. That is of all the columns if there is room to keep it for the next time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from csaga._base.types import Array
from csaga._native.newton import by_columns
from csaga._problem.budget import LARGEST_COPY, Budget, Empty, Lease
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Kept, Spread

_PLAIN_BYTES, _WEIGHTED_BYTES = 12, 8  # for an entry
Made = TypeVar("Made")


class ColumnCopy(NamedTuple):
    columns: Spread
    moments: Array  # each coefficient's means of x and x^2, times the rows' curvatures
    lease: Lease


class Storage(NamedTuple):
    """How a copy is made."""

    keeps_all: bool
    empty: Empty


def may_copy_columns(problem: Problem, places: Array) -> bool:
    """`places` names each column once for each of its coefficients."""
    return _plan(problem, _n_entries(problem, places)) is not None


def copy_columns(problem: Problem, curvatures: Spread, places: Array, outputs: Array) -> ColumnCopy | None:
    """Only for shards in this process. None if there is no room."""

    def make(storage: Storage, lease: Lease) -> ColumnCopy:
        columns, moments = problem.shards.map(_kept_columns, curvatures, places, outputs, storage)
        return ColumnCopy(columns, moments / problem.data.n_rows, lease)

    return with_room_for_columns(problem, places, make)


def with_room_for_columns(problem: Problem, places: Array, use: Callable[[Storage, Lease], Made]) -> Made | None:
    """Calls `use`, which makes the copy. Returns its result, or None if there is no room."""
    n_entries = _n_entries(problem, places)
    while (plan := _plan(problem, n_entries)) is not None:
        budget, keeps_all = plan
        with budget.attempt():
            if keeps_all:
                keep_by_columns(problem, budget)
            return use(Storage(keeps_all, budget.empty), budget.lease(_WEIGHTED_BYTES * n_entries))
    return None


def keep_by_columns(problem: Problem, budget: Budget) -> None:
    """Makes the unweighted copy of all the columns, which a design keeps."""
    problem.shards.map(_by_columns, budget.empty)
    for design in (shard.design for shard in problem.shards.parts if shard.design.by_columns_lease is None):
        design.by_columns_lease = budget.lease(_PLAIN_BYTES * (design.n_entries + design.shape[0]))


def _by_columns(shard: Shard, empty: Empty) -> None:
    shard.design.by_columns(empty)


def _n_entries(problem: Problem, places: Array) -> int:
    return int(np.append(problem.data.counts, problem.data.n_rows)[places].sum())


def _plan(problem: Problem, n_weighted: int) -> tuple[Budget, bool] | None:
    """Where there is room, and whether that is also enough to keep all the columns."""
    data, n_all = problem.data, problem.data.n_entries + problem.data.n_rows
    is_kept = data.is_local and problem.shards.parts[0].design.by_columns_lease is not None
    weighted, temporary = _WEIGHTED_BYTES * n_weighted, data.bytes_of_copy(n_weighted) + _PLAIN_BYTES * n_weighted
    for budget in data.budgets if n_weighted <= LARGEST_COPY else []:
        if data.is_local and n_all <= LARGEST_COPY and budget.allows(weighted + (not is_kept) * _PLAIN_BYTES * n_all):
            return budget, True
        if budget.allows(weighted + temporary):
            return budget, False
    return None


def weighted_columns(
    shard: Shard, curvatures: Array, places: Array, outputs: Array, storage: Storage
) -> by_columns.Columns:
    design, roots, shares = shard.design, np.sqrt(curvatures.T, order="C"), None
    if shard.n_outputs > 1:
        shares = roots / np.sqrt(np.maximum(curvatures.sum(axis=1), 1e-300))
    if not storage.keeps_all:
        wanted = np.union1d(places[places < design.shape[1]], [0])  # a matrix needs a column
        design, places = design.take(None, wanted, None, storage.empty), np.searchsorted(wanted, places)
    return by_columns.Columns(design.by_columns(storage.empty), roots, shares, places, outputs, storage.empty)


def _kept_columns(shard: Shard, *arguments: Any) -> tuple[Kept, Array]:
    columns = weighted_columns(shard, *arguments)
    return Kept(columns), columns.moments
