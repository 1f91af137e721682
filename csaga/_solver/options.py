"""The solver's arguments: their defaults and their checks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.threads import thread_count
from csaga._base.types import Array, cached
from csaga._matrix.orders import is_fixed
from csaga._model.losses.by_name import make_loss
from csaga._model.losses.loss import Loss
from csaga._model.penalties.arguments import bound_ends
from csaga._solver.monitor import Progress

METHODS = ("saga", "sag", "finito", "gd", "point-saga", "auto")


@dataclass(frozen=True)
class Options:
    """The arguments of `solve`, less the data. Making one checks them. Every front end takes its defaults from here."""

    loss: Any = "log_loss"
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
    lock_free: bool = False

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
        lower, upper = self.bound_ends
        has_groups = (self.feature_groups is not None or self.group_outputs) and self.l1_ratio > 0
        if has_groups and not (np.isin(lower, (-np.inf, 0)).all() and np.isin(upper, (0, np.inf)).all()):
            raise ValueError(
                "with feature_groups or group_outputs, bounds can only fix signs: each must be 0 or infinite"
            )
        checks.optional_callable("callback", self.callback)
        if self.n_threads != -1:
            thread_count(self.n_threads)
        if checks.flag("lock_free", self.lock_free):
            self._check_lock_free()
        if not isinstance(self.verbose, bool):
            checks.integer("verbose", self.verbose)
        if not (self.loss_object.is_smooth or self.is_automatic or self.method == "point-saga"):
            raise ValueError(
                f"method={self.method!r} with step_size={self.step_size!r} needs a smooth loss, and loss={self.loss!r} "
                "has a kink. Use method='point-saga', or method='saga' with step_size='auto'."
            )

    def _check_lock_free(self) -> None:
        if not self.is_automatic:
            raise ValueError(
                f"lock_free=True cannot follow the exact recurrence of method={self.method!r} with "
                f"step_size={self.step_size!r}. Use step_size='auto' with method='saga', 'point-saga' or 'auto'."
            )
        if not self.has_random_order:
            raise ValueError(
                "lock_free=True needs a random order, since threads cannot keep to a cycle: use order='reshuffle'"
            )

    @cached
    def loss_object(self) -> Loss:
        return make_loss(self.loss, self.gamma, self.epsilon, self.power, self.quantile)

    @cached
    def bound_ends(self) -> tuple[Array, Array]:
        return bound_ends(self.bounds, bool(self.positive))

    @property
    def has_random_order(self) -> bool:
        return isinstance(self.order, str) and not is_fixed(self.order)

    @property
    def is_automatic(self) -> bool:
        """Anything else is a textbook method, on one thread and on X as it was given."""
        return self.runs_automatically(self.method, self.step_size)

    @staticmethod
    def runs_automatically(method: str, step_size: float | str) -> bool:
        return step_size == "auto" and method in ("saga", "point-saga", "auto")
