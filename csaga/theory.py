"""The quantities of Theorem 1 and its corollary in Park and Ryu, "Linear Convergence of Cyclic SAGA"."""

import numpy as np
from numpy.typing import ArrayLike

from csaga._base import checks
from csaga._base.quiet import quietly
from csaga._base.types import MatrixLike
from csaga._model.losses.by_name import make_loss
from csaga._model.theorem import Constants
from csaga._storage.loading import local_data

__all__ = ["Constants", "constants", "lyapunov"]


@quietly()
def constants(
    X: MatrixLike,
    *,
    loss: str = "log_loss",
    alpha: float = 1e-4,
    l1_ratio: float = 0.0,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    gamma: float = 1.0,
    multinomial: bool = False,
) -> Constants:
    """The constants of the smooth part of :func:`csaga.solve`'s problem, with the L2 term in each component.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n_samples, n_features)
        The rows.
    loss : str
        One with a bounded curvature: none with a kink or a log link.
    alpha : float
        The penalty's strength.
    l1_ratio : float
        The share of the penalty that is L1, which must be below 1.
    fit_intercept : bool
        Whether to count a column of ones in L. The theorem does not cover that problem, whose intercept has no
        penalty to make it strongly convex.
    sample_weight : array-like of shape (n_samples,), optional
        Non-negative weights of the mean loss.
    gamma : float
        The width of the smooth hinge's quadratic part.
    multinomial : bool
        Whether the log loss has three or more classes.

    Returns
    -------
    Constants
        With the step and the rate that follow from them.

    Examples
    --------
    >>> from csaga import theory
    >>> theory.constants([[2, 0], [0, 1]], alpha=0.5)
    Constants(n=2, L=1.5, mu=0.5)
    """
    found = make_loss(loss, gamma, 1.0)
    is_multinomial = checks.flag("multinomial", multinomial) and loss == "log_loss"
    curvature = (found.for_targets([0, 1, 2]) if is_multinomial else found).largest_curvature
    mu = checks.number("alpha", alpha) * (1 - checks.number("l1_ratio", l1_ratio, at_most=1))
    if mu == 0:
        raise ValueError("the theorem needs strong convexity: alpha above 0 and l1_ratio below 1")
    if not (found.is_smooth and curvature < np.inf):
        raise ValueError(f"the theorem needs a bounded curvature, which loss={loss!r} lacks")
    data = local_data(X).with_sample_weight(sample_weight)
    largest = (
        data.statistics.row_sizes.largest_with_ones
        if checks.flag("fit_intercept", fit_intercept)
        else data.statistics.row_sizes.largest
    )
    return Constants(data.n_rows, curvature * float(largest) + mu, mu)


@quietly()
def lyapunov(iterates: ArrayLike, x_star: ArrayLike) -> float:
    """The theorem's measure of error, ``V(k) = |x^k - x*|^2 + mean_j |x^k - x^(k-j)|^2``.

    Parameters
    ----------
    iterates : array-like of shape (n + 1, d)
        The points from ``x^(k-n)`` to ``x^k``.
    x_star : array-like of shape (d,)
        The optimum.

    Returns
    -------
    float
        V(k).

    Examples
    --------
    >>> from csaga import theory
    >>> theory.lyapunov([[3], [1]], [0])
    5.0
    """
    points, optimum = checks.finite_array("iterates", iterates), checks.finite_array("x_star", x_star)
    if points.ndim != 2 or len(points) < 2 or points.shape[1:] != optimum.shape:
        raise ValueError(f"iterates must be n + 1 rows of x_star's shape {optimum.shape}; got shape {points.shape}")
    return float(np.sum((points[-1] - optimum) ** 2) + np.sum((points[-1] - points[:-1]) ** 2) / (len(points) - 1))
