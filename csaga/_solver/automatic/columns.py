"""A weighted copy of some columns of X, stored by columns, on which Newton steps and repairs go one at a time.

It is made from an unweighted one. That is of all the columns if there is room to keep it for the next time.
"""

from typing import Any, NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._native.newton import by_columns
from csaga._problem.budget import LARGEST_COPY, Lease
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Kept, Spread

_PLAIN_BYTES, _WEIGHTED_BYTES = 12, 8  # for an entry


class ColumnCopy(NamedTuple):
    columns: Spread
    moments: Array  # each coefficient's means of x and x^2, times the rows' curvatures
    lease: Lease


def may_copy_columns(problem: Problem, places: Array) -> bool:
    """`places` names each column once for each of its coefficients."""
    data, n_entries = problem.data, _n_entries(problem, places)
    temporary = 0 if _keeps_all(problem, n_entries) else data.bytes_of_copy(n_entries) + _PLAIN_BYTES * n_entries
    return n_entries <= LARGEST_COPY and data.budget.allows(_WEIGHTED_BYTES * n_entries + temporary)


def copy_columns(problem: Problem, curvatures: Spread, places: Array, outputs: Array) -> ColumnCopy:
    """Only for shards in this process."""
    keeps_all, lease = lease_columns(problem, places)
    columns, moments = problem.shards.map(_kept_columns, curvatures, places, outputs, keeps_all)
    return ColumnCopy(columns, moments / problem.data.n_rows, lease)


def lease_columns(problem: Problem, places: Array) -> tuple[bool, Lease]:
    """Also returns `keeps_all`, for `weighted_columns`."""
    n_entries = _n_entries(problem, places)
    if keeps_all := _keeps_all(problem, n_entries):
        lease_by_columns(problem)
    return keeps_all, problem.data.budget.lease(_WEIGHTED_BYTES * n_entries)


def lease_by_columns(problem: Problem) -> None:
    """For the unweighted copy of all the columns, which a design keeps once it is asked for."""
    for design in (shard.design for shard in problem.shards.parts if shard.design.by_columns_lease is None):
        design.by_columns_lease = problem.data.budget.lease(_PLAIN_BYTES * (design.n_entries + design.shape[0]))


def _n_entries(problem: Problem, places: Array) -> int:
    return int(np.append(problem.data.counts, problem.data.n_rows)[places].sum())


def _keeps_all(problem: Problem, n_weighted: int) -> bool:
    data, size = problem.data, problem.data.n_entries + problem.data.n_rows
    if not data.is_local or data.is_on_disk:
        return False
    if problem.shards.parts[0].design.by_columns_lease is not None:
        return True
    return size <= LARGEST_COPY and data.budget.allows(_PLAIN_BYTES * size + _WEIGHTED_BYTES * n_weighted)


def weighted_columns(
    shard: Shard, curvatures: Array, places: Array, outputs: Array, keeps_all: bool
) -> by_columns.Columns:
    design, roots, shares = shard.design, np.sqrt(curvatures.T, order="C"), None
    if shard.n_outputs > 1:
        shares = roots / np.sqrt(np.maximum(curvatures.sum(axis=1), 1e-300))
    if not keeps_all:
        wanted = np.union1d(places[places < design.shape[1]], [0])  # a matrix needs a column
        design, places = design.take(None, wanted), np.searchsorted(wanted, places)
    return by_columns.Columns(design.by_columns, roots, shares, places, outputs)


def _kept_columns(shard: Shard, *arguments: Any) -> tuple[Kept, Array]:
    columns = weighted_columns(shard, *arguments)
    return Kept(columns), columns.moments
