"""Turns the caller's arrays and options into a problem: first the data, and then each output's targets."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._base.hints import give_hint
from csaga._base.threads import thread_count
from csaga._base.types import Array, MatrixLike
from csaga._dask import is_dask
from csaga._model.losses.loss import Loss
from csaga._model.losses.summed import Summed
from csaga._model.outliers import with_outliers
from csaga._model.penalties.arguments import bounds_for, groups_for
from csaga._model.penalties.penalty import Penalty
from csaga._model.problem import Problem, make_problem
from csaga._solver.automatic.compact import compact
from csaga._solver.options import Options
from csaga._storage.copies import standardized
from csaga._storage.data import Data
from csaga._storage.loading import local_data, wants_lock_free
from csaga._storage.sharded import Kept, Sharded


def prepare_data(options: Options, X: MatrixLike, sample_weight: Any = None) -> Data:
    data = _loaded(options, X).with_sample_weight(sample_weight)
    if hint := _hint_on_threads(options, X):
        give_hint(hint, options.verbose)
    if not options.is_automatic:
        return data
    lower, upper = options.bound_ends
    return compact(data, bool(options.fit_intercept), keeps_empty=bool((lower > 0).any() or (upper < 0).any()))


def _hint_on_threads(options: Options, X: MatrixLike) -> str | None:
    """What to tell a user whose threads will gain little."""
    if options.lock_free or not options.is_automatic or not wants_lock_free(X, thread_count(options.n_threads)):
        return None
    remedy = "lock_free=True" if options.has_random_order else "order='reshuffle' and lock_free=True"
    return f"n_threads gains little on an X this wide, since the threads cannot share an epoch. Add {remedy}."


def _loaded(options: Options, X: MatrixLike) -> Data:
    """X in its store. This is the solver's one look at where the rows live."""
    if not is_dask(X):
        n_threads = thread_count(options.n_threads) if options.is_automatic else 1
        return local_data(
            X,
            options.order,
            options.random_state,
            n_threads,
            options.max_copy_bytes,
            bool(options.lock_free),
            not options.is_automatic,
        )
    if not options.is_automatic:
        raise ValueError(
            f"method={options.method!r} with step_size={options.step_size!r} runs on one thread, so it cannot take a "
            "Dask array. Use step_size='auto' with method='saga', 'point-saga' or 'auto'."
        )
    if options.loss_object.compiled is not None:
        raise TypeError("a loss of your own is an address in this process, so it cannot take a Dask array")
    if options.lock_free:
        raise ValueError("lock_free=True needs threads that share one memory, so it cannot take a Dask array")
    from csaga._dask.loading import cluster_data

    return cluster_data(X, options.order, options.random_state, options.max_copy_bytes)


def prepare_penalty(options: Options, width: int) -> Penalty:
    """The penalty on the caller's columns."""
    factor = options.penalty_factor
    if factor is not None:
        factor = checks.vector("penalty_factor", factor, width, "column", non_negative=True)
    groups = groups_for(options.feature_groups, bool(options.group_outputs), width, factor)
    positive, bounds = bool(options.positive), None
    if options.bounds is not None:
        lower, upper = bounds = bounds_for(options.bound_ends, width)
        positive = bool((upper == np.inf).all() and not lower.any())
        bounds = None if positive or np.isinf(bounds).all() else bounds
    groups = groups if options.l1_ratio else None
    penalty = Penalty(0.0, 0.0, factor, positive, bool(options.fit_intercept), bounds, groups)
    return penalty.at(options.alpha, options.l1_ratio)


def prepare_problem(options: Options, data: Data, y: Any, offset: Any = None, classes: Any = None) -> Problem:
    """The problem of one output. `y` and `offset` are the caller's vectors, or are already with the shards.

    `classes` are those of a multinomial loss, which y need not all have.
    """
    n_targets = np.shape(y)[1] if options.group_outputs and _is_matrix(y, options) else 1
    if n_targets > 1:
        y = data.shards.defer(_side_by_side, *(data.per_row("y", column) for column in _columns_of(y)))
    elif not isinstance(y, Sharded):
        y = data.per_row("y", y)
    if offset is not None and not isinstance(offset, Sharded):
        offset = data.per_row("offset", offset)
    data = standardized(data) if options.standardize else data
    penalty = prepare_penalty(options, data.width).of_columns(data.columns)
    loss = options.loss_object.for_targets(classes or y.map(_notable_targets, options.loss_object))
    if n_targets > 1:
        if not loss.is_smooth:
            raise ValueError(f"group_outputs=True needs a smooth loss, and loss={loss.name!r} has a kink")
        loss = Summed.of(loss, n_targets)
    problem = make_problem(data, y, offset, loss, penalty, may_shift=options.is_automatic)
    if options.group_outputs and problem.n_outputs == 1:
        raise ValueError(
            "group_outputs=True needs several outputs in one fit: a matrix of targets, or three or more classes with "
            "the multinomial loss, loss='log_loss'"
        )
    return with_outliers(problem)


def _is_matrix(y: Any, options: Options) -> bool:
    return not (isinstance(y, Sharded) or options.loss_object.is_classification) and np.ndim(y) == 2


def _columns_of(y: Any) -> Array:
    return checks.real_array("y", y.toarray() if sp.issparse(y) else y).T


def _side_by_side(_: Any, *columns: Array) -> Kept:
    return Kept(np.column_stack(columns))


def _notable_targets(y: Array, loss: Loss) -> list[float]:
    return loss.notable_targets(y.ravel())
