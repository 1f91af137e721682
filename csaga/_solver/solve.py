"""The public solver functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csaga._base import checks
from csaga._base.types import MatrixLike
from csaga._problem.certificate import Evaluation
from csaga._problem.problem import Problem
from csaga._solver.fit import Options, fit, warn_once
from csaga._solver.monitor import Progress
from csaga._solver.result import Result


def solve(
    X: MatrixLike,
    y: ArrayLike,
    *,
    loss: str = Options.loss,
    alpha: float = Options.alpha,
    l1_ratio: float = Options.l1_ratio,
    fit_intercept: bool = Options.fit_intercept,
    sample_weight: ArrayLike | None = None,
    method: str = Options.method,
    order: str | ArrayLike = Options.order,
    step_size: float | str = Options.step_size,
    max_iter: int = Options.max_iter,
    tol: float = Options.tol,
    init: Any = None,
    random_state: Any = Options.random_state,
    callback: Callable[[Progress], object] | None = None,
    verbose: int = Options.verbose,
    gamma: float = Options.gamma,
    epsilon: float = Options.epsilon,
    positive: bool = Options.positive,
    penalty_factor: ArrayLike | None = None,
    max_table_bytes: float = Options.max_table_bytes,
) -> Result:
    """Minimise ``mean(loss(y, X @ w + b)) + alpha * ((1 - l1_ratio) / 2 * |w|^2 + l1_ratio * |w|_1)``.

    Parameters
    ----------
    X : sparse matrix or array-like of shape (n_samples, n_features)
        CSR and C-ordered arrays of float32 or float64 are read in place; anything else is converted once.
    y : array-like of shape (n_samples,)
        -1 and +1 for a binary loss. For "log_loss", three or more integer classes select the multinomial loss.
    loss : "log_loss", "squared_hinge", "smooth_hinge", "modified_huber", "squared_error" or "huber"
    alpha, l1_ratio : the penalty's strength, and the share of it that is L1
    fit_intercept : whether to fit b, which is never penalised
    sample_weight : non-negative weights of the mean
    method : "saga", "sag", "finito", "gd", "point-saga" or "auto"
    order : "cyclic", "shuffle-once", "reshuffle", "iid", or a permutation of the rows
    step_size : "auto" lets the solver do whatever is fastest. A number, or "theory", runs the textbook recurrence.
    max_iter : the most epochs to run
    tol : stop once ``Result.gap <= tol``. 0 runs exactly ``max_iter`` epochs.
    init : a Result to resume, coefficients, or a tuple ``(coef, intercept)``
    random_state : seed, NumPy generator or None, for the order
    callback : called after each epoch with an object that has ``epoch``, ``coef``, ``intercept``, ``objective``
        and ``gap``. A true return value stops the fit.
    verbose : if not 0, show a progress bar
    gamma : the width of the smooth hinge's quadratic part
    epsilon : the residual at which the Huber loss turns linear
    positive : keep the coefficients non-negative
    penalty_factor : multiplies each feature's penalty; 0 leaves it unpenalised
    max_table_bytes : "finito" refuses a problem whose dense table is larger than this; 2 GiB by default
    """
    options = Options(**{name: value for name, value in locals().items() if name in Options.__dataclass_fields__})
    result, complaint = fit(options.problem(options.data(X, sample_weight), y), options, init)
    warn_once([complaint])
    return result


def solve_path(
    X: MatrixLike,
    y: ArrayLike,
    alphas: ArrayLike | None = None,
    *,
    n_alphas: int = 20,
    alpha_min_ratio: float = 1e-3,
    sample_weight: ArrayLike | None = None,
    init: Any = None,
    **options: Any,
) -> list[Result]:
    """Solve for each alpha, from the largest down, starting each fit at the last one's answer.

    Returns a Result for each of `alphas`, in their order. By default they are `n_alphas` values, evenly spaced in
    logarithm, from the smallest alpha at which L1 zeroes every coefficient down to `alpha_min_ratio` times that
    (an `l1_ratio` below 0.01 counts as 0.01 here). Other keywords are those of :func:`solve`.
    """
    for name in options:
        if name == "alpha" or name not in Options.__dataclass_fields__:
            raise TypeError(f"solve_path() got an unexpected keyword argument {name!r}")
    base = Options(**options)
    data = base.data(X, sample_weight)
    if alphas is None:
        count = checks.integer("n_alphas", n_alphas, at_least=1)
        ratio = checks.number("alpha_min_ratio", alpha_min_ratio, positive=True, at_most=1)
        alphas = _zeroing_l1(base.problem(data, y)) / max(base.l1_ratio, 0.01) * np.geomspace(1, ratio, count)
    grid = checks.finite_array("alphas", alphas)
    if grid.ndim != 1 or grid.size == 0 or grid.min() < 0:
        raise ValueError(f"alphas must be a non-empty list of non-negative numbers; got {alphas!r}")
    results, complaints = {}, []
    for position in np.argsort(-grid, kind="stable"):
        settings = replace(base, alpha=grid[position])
        init, complaint = fit(settings.problem(data, y), settings, init)
        results[position] = init
        complaints.append(complaint)
    warn_once(complaints)
    return [results[position] for position in sorted(results)]


def _zeroing_l1(problem: Problem) -> float:
    factor = np.ones(problem.data.n_columns) if problem.factor is None else problem.factor
    null, _ = fit(replace(problem, l1=1e100, l2=0.0), Options(tol=1e-12, max_iter=200))
    slopes = np.abs(Evaluation(problem, np.atleast_2d(null.coef).T, np.atleast_1d(null.intercept)).gradient).max(axis=1)
    # The margin covers the null fit's own error.
    return float(np.max(slopes[factor > 0] / factor[factor > 0], initial=0.0)) * (1 + 1e-4) or 1.0
