"""What a fit returns, and where one starts."""

import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.types import Array, public
from csaga._model.problem import Problem
from csaga._native.proof import passes
from csaga._solver.trace import empty_trace


@dataclass(frozen=True)
class State:
    """What lets a fit resume exactly: its count of epochs and, after a fixed step, the table."""

    table: Array | None = None
    mean_gradient: Any = None
    epochs: int = 0
    fingerprint: int = 0
    extra: Any = None  # what else the method that made it needs to go on


@dataclass(frozen=True)
class Start:
    point: Array
    state: State = State()


@public("csaga")
@dataclass(frozen=True, eq=False)
class Result:
    """The answer of `solve`.

    Attributes
    ----------
    coef : ndarray of shape (n_features,) or (n_classes, n_features)
        The weights; a row for each class under the multinomial loss, or for each target with `group_outputs`.
    intercept : float or ndarray of shape (n_classes,)
        The intercept, or 0 if none was fitted.
    objective : float
        The mean loss plus the penalty, F, at this point.
    gap : float
        A proved upper bound on ``(F - F*) / F``, where F* is the optimum.
    gap_kind : {"duality", "residual"}
        "residual" if too many weights have no penalty. The gap is then the largest violation of optimality, and bounds
        nothing.
    converged : bool
        Whether the gap is at most `tol`.
    n_iter : int
        The epochs and Newton steps of this call.
    step_size : float
        The fixed step, or a typical one of the automatic mode's last.
    method : str
        The epochs' method, with "auto" resolved.
    alpha : float
        The penalty's strength.
    history : structured ndarray
        A row for each check, with ``epoch``, ``seconds``, ``objective``, ``gap``, and the ``stage`` that led there:
        "start", "epoch" or "newton".
    trace : structured ndarray
        A row for each iteration, with ``iteration``, ``stage``, ``solver``, ``reason``, ``working_set``,
        ``active_rows``, ``step``, ``cg_iterations``, ``work``, ``seconds``, ``objective`` and ``gap``. The manual's
        page on the solver explains them. It is empty in a result that version 0.3 or an earlier one pickled.
    feature_names : list or None
        The names of X's columns, if it was a data frame.

    Examples
    --------
    >>> import csaga
    >>> result = csaga.solve([[1.0], [-1.0]], [1, -1], alpha=0.1)
    >>> result.coef.round(3), result.converged, str(result.history["stage"][-1])
    (array([1.634]), True, 'newton')
    """

    coef: Array
    intercept: Any
    objective: float
    gap: float
    gap_kind: str
    converged: bool
    n_iter: int
    step_size: float
    method: str
    alpha: float
    history: Array = field(repr=False)
    _state: State = field(repr=False)
    trace: Array = field(repr=False, default_factory=empty_trace)
    feature_names: list[Any] | None = field(repr=False, default=None)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_state": vars(self._state)}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        state = fields["_state"]
        if not isinstance(state, dict):  # version 0.1 pickled the object itself, with a second copy of the point
            state = {name: value for name, value in vars(state).items() if name not in ("coef", "intercept")}
        vars(self).update({"trace": empty_trace(), **fields}, _state=State(**state))


def public_point(coef: Array, intercept: Array) -> tuple[Array, Any]:
    """The coefficients and intercept, in the users' shapes."""
    return (coef[:, 0], float(intercept[0])) if len(intercept) == 1 else (coef.T, intercept)


def fingerprint(problem: Problem) -> int:
    """A checksum of the problem's rows and loss. Saved results hold this number, so it must never change."""
    shard = problem.shard
    checksum = zlib.crc32(f"({problem.loss.identity()}, {problem.penalty.fit_intercept})".encode())
    # Rounded to the leading bits, so that dense and sparse copies of a matrix agree.
    norms = ((shard.design.squared_norms.view(np.int64) + 2**31) >> 32).astype(np.int32)
    for array in (shard.y, shard.weight, norms, shard.offset):
        if array is not None:
            checksum = zlib.crc32(array.data, checksum)
    return checksum


def starting_point(init: Any, problem: Problem) -> Start | None:
    if init is None:
        return None
    is_pair = isinstance(init, tuple) and len(init) == 2 and np.ndim(init[0]) > 0
    coef, intercept = (init.coef, init.intercept) if isinstance(init, Result) else init if is_pair else (init, None)
    width, n_outputs = problem.data.width, problem.n_outputs
    coef = checks.finite_array("init", coef)
    if isinstance(init, Result) and coef.shape[-1] < width:  # columns have been added since
        coef = np.pad(coef, [(0, 0)] * (coef.ndim - 1) + [(0, width - coef.shape[-1])])
    if np.atleast_2d(coef).shape != (n_outputs, width):
        expected = (width,) if n_outputs == 1 else (n_outputs, width)
        raise ValueError(f"init must have coefficients of shape {expected}; got {coef.shape}")
    coef = np.atleast_2d(coef).T
    if intercept is None or not problem.penalty.fit_intercept:
        intercept = np.zeros(n_outputs)
    intercept = checks.finite_array("init", intercept).ravel()
    if len(intercept) != n_outputs:
        raise ValueError(f"init must have {n_outputs} intercept value(s); got {len(intercept)}")
    point = problem.penalty.nearest(problem.from_callers(coef, intercept))
    return Start(point, init._state) if isinstance(init, Result) else Start(point)


def is_resumable(state: State, problem: Problem) -> bool:
    """Whether a textbook method may go on from it: it has no table, or one of these rows."""
    table, data = state.table, problem.data
    if table is None:
        return True
    if (len(table), len(state.mean_gradient)) != (data.n_rows, data.n_columns):
        return False
    if state.fingerprint != fingerprint(problem):
        return False
    # Equal targets and row norms do not prove equal rows. A table that is consistent with X is safe regardless.
    gradient = passes.transposed_product(problem.shard.view, np.ascontiguousarray(table))[:-1] / data.n_rows
    size = np.abs(table).mean() * np.sqrt(problem.shard.design.squared_norms.mean())
    return bool(np.abs(gradient - state.mean_gradient).max() <= 1e-11 * size)
