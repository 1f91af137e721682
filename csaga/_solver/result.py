"""What a fit returns, and where one starts."""

import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.types import Array, public
from csaga._native import passes
from csaga._problem.problem import Problem


@dataclass(frozen=True)
class State:
    """A point, and perhaps the table that goes with it. Coefficients are (columns, outputs)."""

    coef: Array
    intercept: Array
    table: Array | None = None
    mean_gradient: Array | None = None
    epochs: int = 0
    fingerprint: int = 0
    extra: Any = None  # what else the method that made it needs to go on


@public("csaga")
@dataclass(frozen=True, eq=False)
class Result:
    """The answer of :func:`csaga.solve`.

    Attributes
    ----------
    coef : array of shape (n_features,), or (n_classes, n_features) for the multinomial loss
    intercept : float, or array of shape (n_classes,)
    objective : F at this point
    gap : an upper bound on (F - F*) / F if ``gap_kind`` is "duality"; an optimality residual if it is "residual"
    converged : whether ``gap <= tol``
    n_iter : epochs run by this call
    step_size : the fixed step, or a mean of the automatic mode's last per-column steps
    method : the method that ran, with "auto" resolved
    alpha : the penalty's strength
    history : structured array of ``epoch``, ``seconds``, ``objective`` and ``gap``, a row for each checked epoch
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

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_state": vars(self._state)}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        state = fields["_state"]  # version 0.1 pickled the object itself
        vars(self).update(fields, _state=State(**state) if isinstance(state, dict) else state)


def public_point(coef: Array, intercept: Array) -> tuple[Array, Any]:
    """Copies in the users' shapes. Adding zero turns -0.0 into 0.0."""
    if len(intercept) == 1:
        return coef[:, 0] + 0.0, float(intercept[0])
    return np.ascontiguousarray(coef.T) + 0.0, intercept.copy()


def fingerprint(problem: Problem) -> int:
    checksum = zlib.crc32(f"({problem.loss.identity()}, {problem.fit_intercept})".encode())
    # Rounded to the leading bits, so that dense and sparse copies of a matrix agree.
    norms = ((problem.data.design.squared_norms.view(np.int64) + 2**31) >> 32).astype(np.int32)
    for array in (problem.y, problem.weight, norms):
        if array is not None:
            checksum = zlib.crc32(array.data, checksum)
    return checksum


def starting_state(init: Any, problem: Problem) -> State | None:
    if init is None:
        return None
    is_pair = isinstance(init, tuple) and len(init) == 2 and np.ndim(init[0]) > 0
    coef, intercept = (init.coef, init.intercept) if isinstance(init, Result) else init if is_pair else (init, None)
    n_columns, n_outputs = problem.data.n_columns, problem.n_outputs
    coef = checks.finite_array("init", coef)
    if np.atleast_2d(coef).shape != (n_outputs, n_columns):
        expected = (n_columns,) if n_outputs == 1 else (n_outputs, n_columns)
        raise ValueError(f"init must have coefficients of shape {expected}; got {coef.shape}")
    coef = np.atleast_2d(np.maximum(coef, 0) if problem.positive else coef).T
    if intercept is None or not problem.fit_intercept:
        intercept = np.zeros(n_outputs)
    intercept = checks.finite_array("init", intercept).ravel()
    if len(intercept) != n_outputs:
        raise ValueError(f"init must have {n_outputs} intercept value(s); got {len(intercept)}")
    if isinstance(init, Result) and _belongs_to(init._state, problem):
        old = init._state
        return State(coef, intercept, old.table, old.mean_gradient, old.epochs, old.fingerprint, old.extra)
    return State(coef, intercept)


def _belongs_to(state: State, problem: Problem) -> bool:
    if state.fingerprint != fingerprint(problem):
        return False
    if state.table is None or state.mean_gradient is None:
        return True
    if len(state.table) != problem.data.n_rows:
        return False
    # Equal targets and row norms do not prove equal rows. A table that is consistent with X is safe regardless.
    error = np.abs(passes.mean_gradient(problem.view, state.table) - state.mean_gradient).max()
    return bool(error <= 1e-11 * np.abs(state.table).mean() * np.sqrt(problem.data.design.squared_norms.mean()))
