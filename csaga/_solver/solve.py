"""The public solver functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csaga._base import checks
from csaga._base.frames import aligned, aligned_by_name, column_names, warn_of_categories
from csaga._base.quiet import quietly
from csaga._base.types import MatrixLike
from csaga._dask.scope import freeing_workers
from csaga._model.problem import Problem
from csaga._solver import settings
from csaga._solver.advice import warn_once
from csaga._solver.automatic.screening import screened
from csaga._solver.docstrings import with_parameters
from csaga._solver.fit import Path, fit
from csaga._solver.grid import SMALLEST_L1_RATIO, zeroing_l1
from csaga._solver.monitor import Bar, Progress
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_problem
from csaga._solver.result import Result, State


@with_parameters()
def solve(
    X: MatrixLike,
    y: ArrayLike,
    *,
    loss: Any = Options.loss,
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
    n_threads: int = Options.n_threads,
    offset: ArrayLike | None = None,
    standardize: bool = Options.standardize,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    feature_groups: ArrayLike | None = None,
    group_outputs: bool = Options.group_outputs,
    power: float = Options.power,
    quantile: float = Options.quantile,
    max_copy_bytes: float | None = None,
    lock_free: bool = Options.lock_free,
) -> Result:
    """Fit a linear model, to a proved gap.

    It minimises ``mean(loss(y, X @ w + b + offset)) + alpha * ((1 - l1_ratio) / 2 * |w|^2 + l1_ratio * |w|_1)``.

    Returns
    -------
    Result
        The point, with its objective and gap.

    Examples
    --------
    >>> import csaga
    >>> X, y = csaga.datasets.make_text_classification(2000, 1000)
    >>> result = csaga.solve(X, y, alpha=1e-3, l1_ratio=0.5, tol=1e-6)
    >>> result.converged, result.gap <= 1e-6, result.coef.shape
    (True, True, (1000,))
    """
    keywords = {name: value for name, value in locals().items() if name in Options.__dataclass_fields__}
    options, init = _for_columns_of(X, keywords, init)
    with quietly(), freeing_workers():
        result, complaint, _ = fit(
            prepare_problem(options, prepare_data(options, X, sample_weight), y, offset), options, init
        )
        warn_once([complaint])
    return result if (names := column_names(X)) is None else replace(result, feature_names=names)


@with_parameters("""
    alphas : array-like, optional
        By default they are evenly spaced in logarithm, down from the smallest at which L1 zeroes every coefficient.
        An `l1_ratio` below 0.01 counts as 0.01 for that.
    n_alphas : int
        How many to take by default.
    alpha_min_ratio : float
        The smallest of those, as a share of the largest.
    **options : dict
        Any keyword of `solve` but `alpha`.
""")
def solve_path(
    X: MatrixLike,
    y: ArrayLike,
    alphas: ArrayLike | None = None,
    *,
    n_alphas: int = 20,
    alpha_min_ratio: float = 1e-3,
    sample_weight: ArrayLike | None = None,
    init: Any = None,
    offset: ArrayLike | None = None,
    **options: Any,
) -> list[Result]:
    """Solve for each alpha, from the largest down, each fit going on from the last.

    Returns
    -------
    list of Result
        One for each of `alphas`, in their order.

    Examples
    --------
    >>> import csaga
    >>> X, y = csaga.datasets.make_text_classification(2000, 1000)
    >>> path = csaga.solve_path(X, y, l1_ratio=1, n_alphas=5, alpha_min_ratio=0.1)
    >>> [bool(result.coef.any()) for result in path]
    [False, True, True, True, True]
    """
    for name in options:
        if name == "alpha" or name not in Options.__dataclass_fields__:
            raise TypeError(f"solve_path() got an unexpected keyword argument {name!r}")
    base, init = _for_columns_of(X, options, init)
    with quietly(), freeing_workers():
        problem = prepare_problem(base, prepare_data(base, X, sample_weight), y, offset)
        if alphas is None:
            count = checks.integer("n_alphas", n_alphas, at_least=1)
            ratio = checks.number("alpha_min_ratio", alpha_min_ratio, positive=True, at_most=1)
            top = zeroing_l1(problem, is_exact=base.l1_ratio >= SMALLEST_L1_RATIO)
            alphas = top / max(base.l1_ratio, SMALLEST_L1_RATIO) * np.geomspace(1, ratio, count)
        names = column_names(X)
        return [replace(result, feature_names=names) for result in _along(problem, base, init, alphas)]


def _for_columns_of(X: MatrixLike, keywords: dict[str, Any], init: Any) -> tuple[Options, Any]:
    warn_of_categories(X)
    names = column_names(X)
    return Options(**aligned_by_name(keywords, names)), aligned("init", init, names)


def _along(problem: Problem, options: Options, init: Any, alphas: ArrayLike) -> list[Result]:
    grid = checks.finite_array("alphas", alphas)
    if grid.ndim != 1 or grid.size == 0 or grid.min() < 0:
        raise ValueError(f"alphas must be a non-empty list of non-negative numbers; got {alphas!r}")
    if options.is_automatic and init is None and len(grid) >= settings.SCREENED_PATH:
        problem = screened(problem, grid.min() * options.l1_ratio)
    path, results, complaints = Path(problem, options, init), {}, []
    with Bar(len(grid), options.verbose) as bar:
        for position in np.argsort(-grid, kind="stable"):
            result, complaint, _ = path.fit(grid[position], bar)
            results[position] = replace(result, _state=State(epochs=result._state.epochs))
            complaints.append(complaint)
    warn_once(complaints)
    return [results[position] for position in sorted(results)]
