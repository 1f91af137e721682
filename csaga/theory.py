"""The quantities of Theorem 1 and its corollary in Park and Ryu, "Linear Convergence of Cyclic SAGA"."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from csaga import _checks
from csaga._loss_table import make_loss
from csaga._problem import Data, smoothness
from csaga._types import MatrixLike

__all__ = ["Constants", "constants", "lyapunov"]


@dataclass(frozen=True)
class Constants:
    """A sum of `n` components, each `mu`-strongly convex with an `L`-Lipschitz gradient."""

    n: int
    L: float
    mu: float

    def __post_init__(self) -> None:
        _checks.integer("n", self.n, at_least=1)
        _checks.number("mu", self.mu, positive=True, at_most=_checks.number("L", self.L, positive=True))

    @property
    def kappa(self) -> float:
        return self.L / self.mu

    @property
    def step_bound(self) -> float:
        """V converges linearly for any step up to this."""
        return 1 / (65 * math.sqrt(self.n * (self.n + 1.0)) * self.L * self.kappa)

    @property
    def step(self) -> float:
        """The step for which `rate` holds."""
        return self.step_bound / 2

    @property
    def rate(self) -> float:
        """V(k + n) <= rate * V(k)."""
        return 1 - self._decrease

    @property
    def _decrease(self) -> float:
        return 1 / (368 * self.kappa * self.kappa)

    def value_bound(self, epochs: int, initial_lyapunov: float) -> float:
        """The corollary's bound on f(x) - f* after `epochs` epochs. A table filled at x0 has V(0) = |x0 - x*|^2."""
        shrinkage = math.exp(_checks.integer("epochs", epochs) * math.log1p(-self._decrease))
        return self.L / 2 * shrinkage * _checks.number("initial_lyapunov", initial_lyapunov)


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

    `fit_intercept` counts the column of ones in L. The theorem does not cover that problem, whose intercept has no
    penalty to make it strongly convex.
    """
    curvature = make_loss(loss, gamma, 1.0).curvature_for(3 if _checks.flag("multinomial", multinomial) else 1)
    mu = _checks.number("alpha", alpha) * (1 - _checks.number("l1_ratio", l1_ratio, at_most=1))
    if mu == 0:
        raise ValueError("the theorem needs strong convexity: alpha above 0 and l1_ratio below 1")
    data = Data(X, sample_weight)
    return Constants(data.n_rows, smoothness(data, curvature, _checks.flag("fit_intercept", fit_intercept)) + mu, mu)


def lyapunov(iterates: ArrayLike, x_star: ArrayLike) -> float:
    """V(k) = |x^k - x*|^2 + mean_j |x^k - x^(k-j)|^2, given the n + 1 rows x^(k-n), ..., x^k."""
    points, optimum = _checks.finite_array("iterates", iterates), _checks.finite_array("x_star", x_star)
    if points.ndim != 2 or len(points) < 2 or points.shape[1:] != optimum.shape:
        raise ValueError(f"iterates must be n + 1 rows of x_star's shape {optimum.shape}; got shape {points.shape}")
    return float(np.sum((points[-1] - optimum) ** 2) + np.sum((points[-1] - points[:-1]) ** 2) / (len(points) - 1))
