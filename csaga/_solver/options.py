"""The solver's arguments: their defaults, their checks, and the problem that they describe."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.threads import thread_count
from csaga._base.types import Array, MatrixLike, cached
from csaga._problem.data import Data, is_dask, local_data
from csaga._problem.loss import Loss
from csaga._problem.losses import make_loss
from csaga._problem.outliers import with_outliers
from csaga._problem.penalties.arguments import bound_ends, bounds_for, groups_for
from csaga._problem.penalties.penalty import Penalty
from csaga._problem.problem import Problem, make_problem
from csaga._problem.spread import Spread
from csaga._solver.automatic.compact import compact
from csaga._solver.monitor import Progress

METHODS = ("saga", "sag", "finito", "gd", "point-saga", "auto")


@dataclass(frozen=True)
class Options:
    """The arguments of `solve`, less the data. Making one checks them. Every front end takes its defaults from here."""

    loss: str = "log_loss"
    alpha: float = 1e-4
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    method: str = "saga"
    order: Any = "shuffle-once"
    step_size: float | str = "auto"
    max_iter: int = 1000
    tol: float = 1e-4
    random_state: Any = 0
    callback: Callable[[Progress], object] | None = None
    verbose: int = 0
    gamma: float = 1.0
    epsilon: float = 1.0
    positive: bool = False
    penalty_factor: Any = None
    max_table_bytes: float = checks.MAX_TABLE_BYTES
    n_threads: int = 1
    standardize: bool = False
    bounds: Any = None
    feature_groups: Any = None
    group_outputs: bool = False
    power: float = 1.5
    quantile: float = 0.5
    max_copy_bytes: float | None = None

    def __post_init__(self) -> None:
        checks.choice("method", self.method, METHODS)
        if isinstance(self.step_size, str):
            checks.choice("step_size", self.step_size, ("auto", "theory"))
        else:
            checks.number("step_size", self.step_size, positive=True)
        checks.number("alpha", self.alpha, at_most=checks.LARGEST_VALUE)
        checks.number("l1_ratio", self.l1_ratio, at_most=1)
        checks.number("tol", self.tol)
        checks.number("max_table_bytes", self.max_table_bytes)
        if self.max_copy_bytes is not None:
            checks.number("max_copy_bytes", self.max_copy_bytes)
        checks.integer("max_iter", self.max_iter)
        checks.flag("fit_intercept", self.fit_intercept)
        checks.flag("positive", self.positive)
        checks.flag("standardize", self.standardize)
        checks.flag("group_outputs", self.group_outputs)
        lower, upper = self._ends
        has_groups = (self.feature_groups is not None or self.group_outputs) and self.l1_ratio > 0
        if has_groups and not (np.isin(lower, (-np.inf, 0)).all() and np.isin(upper, (0, np.inf)).all()):
            raise ValueError(
                "with feature_groups or group_outputs, bounds can only fix signs: each must be 0 or infinite"
            )
        checks.optional_callable("callback", self.callback)
        if self.n_threads != -1:
            thread_count(self.n_threads)
        if not isinstance(self.verbose, bool):
            checks.integer("verbose", self.verbose)
        if not (self.loss_object.is_smooth or self.is_automatic or self.method == "point-saga"):
            raise ValueError(
                f"method={self.method!r} with step_size={self.step_size!r} needs a smooth loss, and loss={self.loss!r} "
                "has a kink. Use method='point-saga', or method='saga' with step_size='auto'."
            )

    @cached
    def loss_object(self) -> Loss:
        return make_loss(self.loss, self.gamma, self.epsilon, self.power, self.quantile)

    @cached
    def _ends(self) -> tuple[Array, Array]:
        return bound_ends(self.bounds, bool(self.positive))

    @property
    def is_automatic(self) -> bool:
        """Anything else is a textbook method, on one thread and on X as it was given."""
        return self.step_size == "auto" and self.method in ("saga", "point-saga", "auto")

    def data(self, X: MatrixLike, sample_weight: Any = None) -> Data:
        if is_dask(X):
            if not self.is_automatic:
                raise ValueError(
                    f"method={self.method!r} with step_size={self.step_size!r} runs on one thread, so it cannot take a "
                    "Dask array. Use step_size='auto' with method='saga', 'point-saga' or 'auto'."
                )
            from csaga._problem.cluster import cluster_data

            data = cluster_data(X, self.order, self.random_state, self.max_copy_bytes)
        else:
            n_threads = thread_count(self.n_threads) if self.is_automatic else 1
            data = local_data(X, self.order, self.random_state, n_threads, self.max_copy_bytes)
        data = data.with_sample_weight(sample_weight)
        if self.is_automatic:
            data = compact(data, bool(self.fit_intercept), bool((self._ends[0] > 0).any() or (self._ends[1] < 0).any()))
        return data

    def penalty(self, width: int) -> Penalty:
        factor = self.penalty_factor
        if factor is not None:
            factor = checks.vector("penalty_factor", factor, width, "column", non_negative=True)
        groups = groups_for(self.feature_groups, bool(self.group_outputs), width, factor)
        positive, bounds = bool(self.positive), None
        if self.bounds is not None:
            lower, upper = bounds = bounds_for(self._ends, width)
            positive = bool((upper == np.inf).all() and not lower.any())
            bounds = None if positive or np.isinf(bounds).all() else bounds
        groups = groups if self.l1_ratio else None
        penalty = Penalty(0.0, 0.0, factor, positive, bool(self.fit_intercept), bounds, groups)
        return penalty.at(self.alpha, self.l1_ratio)

    def problem(self, data: Data, y: Any, offset: Any = None) -> Problem:
        """`y` and `offset` are the caller's vectors, or are already with the shards."""
        if not isinstance(y, Spread):
            y = data.per_row("y", y)
        if offset is not None and not isinstance(offset, Spread):
            offset = data.per_row("offset", offset)
        data = data.standardized if self.standardize else data
        penalty = self.penalty(data.width).of_columns(data.columns)
        problem = make_problem(data, y, offset, self.loss_object, penalty, may_shift=self.is_automatic)
        if self.group_outputs and problem.n_outputs == 1:
            raise ValueError(
                "group_outputs=True needs the multinomial loss: one fit of three or more classes with loss='log_loss'"
            )
        return with_outliers(problem)
