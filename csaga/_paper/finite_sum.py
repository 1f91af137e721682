"""The paper's problem (P): minimise the mean of n differentiable functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csaga._base import checks
from csaga._base.types import Array
from csaga._matrix.orders import make_order
from csaga._native.textbook.sum_kernel import METHODS, SumKernel
from csaga._solver.advice import warn_once

_BLOW_UP = 1e30  # times the table's first mean gradient


@dataclass(frozen=True, eq=False)
class SumResult:
    x: Array
    n_iter: int
    converged: bool
    gradient_norm: float  # of the mean, at x; NaN if tol=0


@dataclass(frozen=True, eq=False)
class SumProgress:
    epoch: int
    x: Array


def minimize_finite_sum(
    grad: Callable[[int, Array], ArrayLike],
    n: int,
    x0: ArrayLike,
    *,
    step_size: float,
    method: str = "saga",
    order: str | ArrayLike = "cyclic",
    max_iter: int = 1000,
    tol: float = 1e-8,
    callback: Callable[[SumProgress], object] | None = None,
    random_state: Any = 0,
    max_table_bytes: float = checks.MAX_TABLE_BYTES,
) -> SumResult:
    """Minimise ``(f_0(x) + ... + f_{n-1}(x)) / n`` by the paper's recurrence, with the table filled at `x0`.

    Parameters
    ----------
    grad : callable
        ``grad(i, x)`` returns the gradient of f_i. It gets its own copy of x, which it may keep.
    n : int
        The number of components.
    x0 : array-like of shape (d,)
        The start.
    step_size : float
        The fixed step.
    method : {"saga", "sag", "finito", "gd"}
        The update rule.
    order : str or array-like of shape (n,)
        As in `csaga.solve`.
    max_iter : int
        The most epochs to run.
    tol : float
        Stop once the full gradient's Euclidean norm is at most this. It is computed, with n more calls of `grad`,
        only when the table suggests that it is. 0 runs exactly `max_iter` epochs and makes no such calls.
    callback : callable, optional
        Called after each epoch with an object that has ``epoch`` and ``x``. A true return value stops.
    random_state : int, NumPy generator or None
        The seed of the order.
    max_table_bytes : float
        A larger table is refused. It takes ``8 * n * d`` bytes.

    Returns
    -------
    object
        It has ``x``, ``n_iter``, ``converged`` and ``gradient_norm``.

    Examples
    --------
    >>> import csaga
    >>> centres = [1.0, 2.0, 6.0]
    >>> csaga.minimize_finite_sum(lambda i, x: x - centres[i], 3, [0.0], step_size=0.1).x.round(6)
    array([3.])
    """
    if not callable(grad):
        raise TypeError(f"grad must be callable; got {grad!r}")
    checks.optional_callable("callback", callback)
    n = checks.integer("n", n, at_least=1)
    start = checks.finite_array("x0", x0)
    if start.ndim != 1 or start.size == 0:
        raise ValueError(f"x0 must be a vector with at least one entry; got shape {start.shape}")
    step_size = checks.number("step_size", step_size, positive=True)
    max_iter, tol = checks.integer("max_iter", max_iter), checks.number("tol", tol)
    limit = checks.number("max_table_bytes", max_table_bytes)
    if checks.choice("method", method, METHODS) != "gd":
        checks.table_fits(n, start.size, limit)
    sequence = make_order(order, n, random_state)
    kernel = SumKernel(_checked(grad, start, step_size), n, start, method, step_size)

    epoch, stopped, norm, ceiling = 0, False, math.nan, math.inf
    while True:
        is_last = stopped or epoch == max_iter
        estimate = math.hypot(*kernel.estimated_gradient())
        if tol > 0 and (is_last or estimate <= tol):
            norm = math.hypot(*kernel.true_gradient())
        if is_last or norm <= tol:
            break
        if epoch == 1:
            ceiling = _BLOW_UP * max(estimate, 1.0)
        if estimate > ceiling or not kernel.epoch(sequence.rows(epoch)):
            raise checks.DivergenceError(f"The iterates diverged with step_size={step_size:g}. Use a smaller one.")
        epoch += 1
        stopped = callback is not None and bool(callback(SumProgress(epoch, kernel.point())))
    if norm > tol and not stopped:
        warn_once([f"The gradient's norm is {norm:.2e} after {epoch} epochs, above tol={tol:g}. Raise max_iter."])
    return SumResult(kernel.point(), epoch, norm <= tol, norm)


def _checked(grad: Callable[[int, Array], ArrayLike], x0: Array, step_size: float) -> Callable[[int, Array], Array]:
    def checked_grad(i: int, x: Array) -> Array:
        gradient = np.asarray(grad(i, x))
        if gradient.shape != x0.shape:
            raise ValueError(f"grad({i}, x) must return an array of shape {x0.shape}; got shape {gradient.shape}")
        gradient = np.require(checks.real_array("the result of grad", gradient), np.float64, ["C", "A"])
        if not np.isfinite(gradient).all():
            hint = f"Perhaps the iterates diverged: try a step_size below {step_size:g}."
            where = "at x0." if np.array_equal(x, x0) else f"at a later point. {hint}"
            raise checks.DivergenceError(f"grad({i}, x) returned NaN or infinity {where}")
        return gradient

    return checked_grad
