"""The quadratic model that a Newton step minimises, with the L1 term kept exact (Lee, Sun and Saunders 2014)."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from csaga._base.types import Array
from csaga._problem.evaluation import Evaluation
from csaga._problem.spread import Spread

Goal = Callable[[Array], bool]  # whether these violations of optimality are small enough
ROUNDING = 1e-13  # the `worth` that asks for all that can be had
_NO_CURVATURE = 1e-150  # stands in for zero on the diagonal


class Model:
    """gradient.(x - start) + (x - start)'(H + ridge)(x - start) / 2 + high.|x|, and x >= 0 where `low` is -infinity.

    Its vectors have an entry for each movable coefficient, and are the rows of `table`.
    """

    def __init__(self, at: Evaluation, entries: Array, hessian: "Hessian") -> None:
        penalty, (n_places, n_outputs) = at.problem.penalty, at.problem.shape
        columns = entries // n_outputs
        is_coefficient = columns < n_places - 1
        factors = is_coefficient if penalty.factor is None else penalty.factors(n_places - 1)[columns, 0]
        self.table = np.empty((6, len(entries)))
        self.start, self.gradient, self.ridge, self.low, self.high, self.diagonal = self.table
        self.start[:], self.ridge[:], self.high[:] = (
            at.point.ravel()[entries],
            penalty.l2 * factors,
            penalty.l1 * factors,
        )
        self.gradient[:] = at.gradient.ravel()[entries] + self.ridge * self.start
        self.low[:] = np.where(is_coefficient, -np.inf, 0) if penalty.positive else -self.high
        self.diagonal[:] = np.maximum(hessian.diagonal + self.ridge, _NO_CURVATURE)
        self.is_kinked, self.has_kinks, self._hessian = self.low < 0, penalty.has_kinks, hessian

    def signs(self, x: Array) -> Array:
        """0 for a coefficient that may cross zero freely."""
        return np.sign(x) * self.is_kinked

    def face(self, x: Array) -> Array:
        """Marks the coefficients that no kink holds."""
        return (x != 0) | ~self.is_kinked

    def slope(self, x: Array) -> Array:
        """Of the smooth part."""
        move = x - self.start
        return self.gradient + self._hessian.product(move) + self.ridge * move if move.any() else self.gradient.copy()

    def violations(self, x: Array, slope: Array) -> Array:
        """The smallest subgradient."""
        if not self.has_kinks:
            return slope
        return np.where(x == 0, slope + np.clip(-slope, self.low, self.high), slope + self.high * np.sign(x))

    def decrease(self, x: Array, slope: Array) -> float:
        kinks = self.high @ (np.abs(self.start) - np.abs(x))
        return float(kinks - (x - self.start) @ (self.gradient + slope) / 2)

    def first_size(self) -> float:
        """`size` at the start, except that a coefficient's promise ends where it reaches zero."""
        target = self.start * self.diagonal - self.gradient
        move = (target - np.clip(target, self.low, self.high)) / self.diagonal - self.start
        return float(np.abs(self.violations(self.start, self.gradient)) @ np.abs(move))

    def size(self, violations: Array) -> float:
        """About twice the decrease that they promise, if the coefficients were independent."""
        return float(violations @ (violations / self.diagonal))


class Hessian(ABC):
    """Of the mean loss, in the movable coefficients. Each kind has its own way to minimise a model."""

    diagonal: Array

    def __init__(self, curvatures: Spread) -> None:
        self.curvatures = curvatures

    @abstractmethod
    def product(self, move: Array) -> Array:
        """Without the ridge."""

    @abstractmethod
    def minimise(self, model: Model, x: Array, slope: Array, goal: Goal, worth: float) -> tuple[Array, Array, bool]:
        """Goes on from x, while a round adds the share `worth` to the decrease.

        Returns a point that is no worse, the slope there, and whether it got as far as was asked.
        """
