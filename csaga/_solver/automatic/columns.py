"""A weighted copy of X by columns, on which Newton steps and repairs go one coefficient at a time."""

import numpy as np

from csaga._base.types import Array
from csaga._native.newton import by_columns
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Kept
from csaga._solver.automatic.compact import may_copy


def may_copy_columns(problem: Problem, places: Array | None = None) -> bool:
    """`places` names each column once for each of its coefficients."""
    data = problem.data
    n_entries = 0 if places is None else int(np.append(data.counts, data.n_rows)[places].sum())
    return data.is_local and may_copy(data, max(data.n_entries, n_entries))


def weighted_columns(shard: Shard, curvatures: Array, places: Array, outputs: Array) -> tuple[Kept, Array]:
    roots, shares = np.sqrt(curvatures.T, order="C"), None
    if shard.n_outputs > 1:
        shares = roots / np.sqrt(np.maximum(curvatures.sum(axis=1), 1e-300))
    columns = by_columns.Columns(shard.design.by_columns, roots, shares, places, outputs)
    return Kept(columns), columns.moments
