"""The quadratic model that a Newton step minimises, with the L1 term kept exact (Lee, Sun and Saunders 2014)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from csaga._base.types import Array, cached
from csaga._problem.evaluation import EPSILON, Evaluation
from csaga._problem.spread import Spread
from csaga._solver.automatic.reduce import WorkingSet

Goal = Callable[[Array], bool]  # whether these violations of optimality are small enough
Preconditioner = Callable[[Array], Array]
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
        self.is_kinked, self.has_kinks, self.at, self.hessian = self.low < 0, penalty.has_kinks, at, hessian

    @cached
    def terms(self) -> float:
        """How much the margins' terms weigh in the objective before they cancel each other."""
        return math.sqrt(2 * self.at.loss * float(self.start @ (self.start * self.hessian.diagonal)))

    def rounding(self) -> float:
        """What those terms leave in the objective."""
        return EPSILON * self.terms * min(1.0, 8 / math.sqrt(self.at.problem.data.n_rows))

    def damp(self, share: float) -> None:
        """Adds this share of each column's largest curvature to its own (Levenberg 1944; Marquardt 1963)."""
        problem = self.at.problem
        sizes = np.append(problem.data.statistics(problem.penalty.fit_intercept).mean_square, 1.0)
        extra = share * problem.curvature * sizes[self.hessian.working.entries // problem.n_outputs]
        self.ridge += extra
        self.diagonal += extra

    def signs(self, x: Array) -> Array:
        """0 for a coefficient that may cross zero freely."""
        return np.sign(x) * self.is_kinked

    def face(self, x: Array) -> Array:
        """Marks the coefficients that no kink holds."""
        return (x != 0) | ~self.is_kinked

    def slope(self, x: Array) -> Array:
        """Of the smooth part."""
        move = x - self.start
        return self.gradient + self.hessian.product(move) + self.ridge * move if move.any() else self.gradient.copy()

    def violations(self, x: Array, slope: Array) -> Array:
        """The smallest subgradient."""
        if not self.has_kinks:
            return slope
        return np.where(x == 0, slope + np.clip(-slope, self.low, self.high), slope + self.high * np.sign(x))

    def decrease(self, x: Array, slope: Array) -> float:
        kinks = self.high @ (np.abs(self.start) - np.abs(x))
        return float(kinks - (x - self.start) @ (self.gradient + slope) / 2)

    def gain(self, x: Array, slope: Array) -> float:
        return self.decrease(x, slope) / max(self.at.objective, 1e-300)

    def first_size(self) -> float:
        """`size` at the start, except that a coefficient's promise ends where it reaches zero."""
        target = self.start * self.diagonal - self.gradient
        move = (target - np.clip(target, self.low, self.high)) / self.diagonal - self.start
        return float(np.abs(self.violations(self.start, self.gradient)) @ np.abs(move))

    def is_within(self, size: float, violations: Array) -> bool:
        return self.size(violations) <= size

    def size(self, violations: Array) -> float:
        """About twice the decrease that they promise, if the coefficients were independent."""
        return float(violations @ (violations / self.diagonal))


class Hessian(ABC):
    """Of the mean loss, in the movable coefficients. Each kind has its own way to minimise a model."""

    diagonal: Array

    def __init__(self, working: WorkingSet, curvatures: Spread) -> None:
        self.working, self.curvatures, self.work = working, curvatures, 0.0

    def follow(self, working: WorkingSet, curvatures: Spread) -> bool:
        """Become the next step's Hessian, if this one is near enough to it."""
        return working.problem.loss.is_quadratic and working.entries is self.working.entries

    @abstractmethod
    def product(self, move: Array) -> Array:
        """Without the ridge."""

    @abstractmethod
    def preconditioner(self, model: Model, face: Array, x: Array) -> Preconditioner:
        """Its best inverse, on a face at a point."""

    @abstractmethod
    def minimise(self, model: Model, x: Array, slope: Array, goal: Goal, worth: float) -> tuple[Array, Array, bool]:
        """Goes on from x, while a round adds the share `worth` to the decrease.

        Returns a point that is no worse, the slope there, and whether it got as far as was asked.
        """
