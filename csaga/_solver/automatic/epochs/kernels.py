"""The kernel that runs epochs with a step for each column. This is the one place that matches a penalty to a kernel."""

from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._model.penalties.penalty import Penalty
from csaga._model.problem import Problem, Shard
from csaga._native.core.views import ProblemView
from csaga._native.epochs.dual_averaging import DualAveragingKernel
from csaga._native.epochs.grouped import GroupKernel


def has_tiles(problem: Problem) -> bool:
    """Whether its kernel keeps the weights in tiles: see dual_averaging.pyx."""
    return problem.n_outputs > 1 and problem.penalty.is_nonsmooth and problem.penalty.is_separable


def column_kernel(shard: Shard, penalty: Penalty, centre: Array | None, is_gradual: bool, tiles: Array | None) -> Any:
    view, n_columns = ProblemView(shard, penalty), shard.design.shape[1]
    if (groups := penalty.groups) is not None:
        threshold = penalty.nonsmooth((n_columns + 1, shard.n_outputs)).threshold[:-1, 0]
        ridge, bounds = penalty.ridge(n_columns)[:-1, 0], penalty.all_bounds(n_columns)
        return GroupKernel(view, groups.numbers, groups.joint, threshold, ridge, centre, bounds)
    factor = penalty.factor
    if centre is not None or factor is not None or penalty.bounds is not None:  # the kernel then takes both
        centre = np.zeros(n_columns) if centre is None else centre
        factor = np.ones(n_columns) if factor is None else factor
    return DualAveragingKernel(view, centre, factor, penalty.bounds, is_gradual, tiles)
