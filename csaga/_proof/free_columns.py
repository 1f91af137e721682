"""What columns without a penalty can do to a problem: leave its optimum undetermined, or leave it none."""

from typing import Any

import numpy as np
from scipy.linalg import qr

from csaga._base.types import Array
from csaga._model.evaluation import Evaluation
from csaga._model.problem import Problem, Shard
from csaga._proof.certificate import gap_kind
from csaga._proof.projection import can_project

_MOST_WORK = 2**32  # multiply-adds, in a search for a direction
_DEPENDENT = 1e-12  # of a column's norm: what the others leave of it is then rounding
_SATURATED = 0.05  # the probability of a wrong class, or the mean where the target is zero
_NULL_EIGENVALUE, _CLEAR_LEAD = 1e-13, 1e-6


def redundant_columns(problem: Problem) -> Array:
    """Free columns that the intercept and the other free ones can stand in for, such as a level of a one-hot field."""
    free, data, has_intercept = problem.free_columns, problem.data, problem.penalty.fit_intercept
    if free is None or gap_kind(problem) == "residual":
        return np.arange(0)
    columns = np.flatnonzero(free & problem.penalty.unbounded(data.n_columns).all(axis=0))
    if len(columns) + has_intercept < 2:
        return np.arange(0)
    if (key := ("redundant", np.append(columns, has_intercept).tobytes())) not in data.statistics.derived:
        stacked = np.vstack(problem.shards.map(_triangle, columns, has_intercept))
        stacked /= np.maximum(np.linalg.norm(stacked, axis=0), 1e-300)
        stacked[:, len(columns) :] *= 2  # so that the pivoting takes the intercept first
        upper, order = qr(stacked, mode="r", pivoting=True)
        data.statistics.derived[key] = columns[order[np.count_nonzero(np.abs(upper.diagonal()) > _DEPENDENT) :]]
    return data.statistics.derived[key]


def _block(shard: Shard, columns: Array, has_intercept: bool) -> Array:
    """Some columns as a dense array, without the rows that have no weight."""
    block = np.column_stack([shard.design.dense_block(columns), np.ones((len(shard.y), int(has_intercept)))])
    return block * (shard.weight_column > 0)


def _triangle(shard: Shard, columns: Array, has_intercept: bool) -> list[Any]:
    return [np.linalg.qr(_block(shard, columns, has_intercept), mode="r")]


def has_no_optimum(at: Evaluation) -> bool:
    """Whether the point shows a direction along which some rows' losses fall for ever, and none rises.

    It is the point itself, or else its part that no row feels, except those that are already predicted almost surely.
    """
    problem, loss = at.problem, at.problem.loss
    if problem.penalty.alpha > 0 or (loss.reaches_zero and not loss.has_log_link):
        return False
    if _is_endless(problem, at.point):
        return True
    if not can_project(problem, problem.data.n_columns) or problem.data.n_rows * at.point.size**2 > _MOST_WORK:
        return False
    gram, n_saturated = problem.shards.map(_gram_of_the_undecided, at.derivatives, problem.penalty.fit_intercept)
    if n_saturated == 0:
        return False
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    unfelt, direction = vectors[:, values < _NULL_EIGENVALUE * len(values)], np.zeros(at.point.size)
    direction[: len(sizes)] = unfelt @ (unfelt.T @ (at.point.ravel()[: len(sizes)] * sizes)) / sizes
    return _is_endless(problem, direction.reshape(problem.shape))


def _is_endless(problem: Problem, direction: Array) -> bool:
    may_fall, may_rise = problem.penalty.unbounded(problem.data.n_columns)[:, :, None]
    direction = np.vstack([direction[:-1] * np.where(direction[:-1] > 0, may_rise, may_fall), direction[-1]])
    extremes = problem.shards.map(_extreme_leads, problem.margin_moves(direction))
    return bool(max(extremes) > _CLEAR_LEAD and min(extremes) >= -_CLEAR_LEAD * min(max(extremes), 1.0))


def _extreme_leads(shard: Shard, moves: Array) -> list[float]:
    leads = shard.loss.leads(shard.y, moves) * (shard.weight_column > 0)
    return [float(leads.min()), float(leads.max())]


def _gram_of_the_undecided(shard: Shard, derivatives: Array, has_intercept: bool) -> tuple[Array, int]:
    """The Gram matrix of the leads that are not saturated, as functions of a flattened point; and the others' count."""
    block, loss = _block(shard, np.arange(shard.design.shape[1]), has_intercept), shard.loss
    is_saturated = np.abs(derivatives) < _SATURATED * shard.weight_column
    is_saturated &= loss.may_saturate(shard.y).reshape(len(block), -1)
    gram = np.zeros((block.shape[1] * shard.n_outputs,) * 2)
    for is_undecided, lead in loss.undecided_leads(shard.y, is_saturated):
        gram += np.kron(block[is_undecided].T @ block[is_undecided], np.outer(lead, lead))
    return gram, int(is_saturated.sum())
