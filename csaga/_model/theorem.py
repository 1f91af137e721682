"""The constants of Theorem 1 and its corollary in Park and Ryu, "Linear Convergence of Cyclic SAGA"."""

import math
from dataclasses import dataclass

from csaga._base import checks
from csaga._base.types import public


@public("csaga.theory")
@dataclass(frozen=True)
class Constants:
    """A sum of `n` components, each `mu`-strongly convex with an `L`-Lipschitz gradient.

    Parameters
    ----------
    n : int
        The number of components.
    L : float
        The largest curvature of any.
    mu : float
        The least.

    Examples
    --------
    >>> from csaga.theory import Constants
    >>> found = Constants(n=3, L=2.0, mu=1.0)
    >>> found.kappa, round(found.step, 6), round(found.rate, 6)
    (2.0, 0.000555, 0.999321)
    """

    n: int
    L: float
    mu: float

    def __post_init__(self) -> None:
        checks.integer("n", self.n, at_least=1)
        checks.number("mu", self.mu, positive=True, at_most=checks.number("L", self.L, positive=True))

    @property
    def kappa(self) -> float:
        """The condition number, L / mu."""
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
        """The corollary's bound on the error of the objective.

        Parameters
        ----------
        epochs : int
            How many have run, at the theorem's step.
        initial_lyapunov : float
            V(0). A table filled at x0 has ``|x0 - x*|^2``.

        Returns
        -------
        float
            A bound on ``f(x) - f*``.

        Examples
        --------
        >>> from csaga.theory import Constants
        >>> round(Constants(n=3, L=2.0, mu=1.0).value_bound(1000, 1.0), 3)
        0.507
        """
        shrinkage = math.exp(checks.integer("epochs", epochs) * math.log1p(-self._decrease))
        return self.L / 2 * shrinkage * checks.number("initial_lyapunov", initial_lyapunov)
