"""Leaves out the columns that no alpha of a path can use, so that each alpha's check reads a narrow copy.

If the loss's derivative is bounded, so is a column's gradient at any dual point: by that bound times the column's
absolute sum. Where this is below l1 the weight is zero at the optimum and adds nothing to the gap. So the proofs hold
for all of X. It drops most of a vocabulary, which shortens every pass of a path on wide data.
"""

import math

import numpy as np

from csaga._base.types import Array
from csaga._model.problem import Problem, Shard
from csaga._native.proof import sieve
from csaga._solver import settings
from csaga._storage.copies import may_copy_all
from csaga._storage.sharded import divisible


def screened(problem: Problem, least_l1: float) -> Problem:
    """The same problem for any L1 penalty from `least_l1` up."""
    data, penalty, steepest = problem.data, problem.penalty, max(-problem.loss.low, problem.loss.high)
    if not (least_l1 > 0 and steepest < math.inf and penalty.is_elastic_net) or data.is_dense:
        return problem
    if not may_copy_all(data):
        return problem
    ceilings = steepest * problem.shards.map(_absolute_sums) / data.n_rows
    columns = np.flatnonzero(ceilings * (1 + 1e-9) >= least_l1 * penalty.factors(data.n_columns)[:-1, 0])
    is_worthwhile = 0 < len(columns) < settings.WORTH_SHRINKING * data.n_columns
    return (problem.with_columns(columns) or problem) if is_worthwhile else problem


@divisible
def _absolute_sums(shard: Shard) -> Array:
    return sieve.ceilings(shard.view, shard.weight_column)
