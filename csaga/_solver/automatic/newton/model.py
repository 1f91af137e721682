"""The quadratic model that a Newton step minimises, with the L1 term kept exact (Lee, Sun and Saunders 2014)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from csaga._base.types import Array, cached
from csaga._model.evaluation import EPSILON, Evaluation
from csaga._solver import settings
from csaga._solver.automatic.costs import Meter
from csaga._solver.automatic.working_set import WorkingSet
from csaga._storage.sharded import Sharded

Goal = Callable[[Array], bool]  # whether these violations of optimality are small enough
Preconditioner = Callable[[Array], Array]
ROUNDING = 1e-13  # the `worth` that asks for all that can be had
_NO_CURVATURE = 1e-150  # stands in for zero on the diagonal


class Model:
    """gradient.(x - start) + (x - start)'(H + ridge)(x - start) / 2 + the penalty's non-smooth term, `nonsmooth`.

    Its vectors have an entry for each movable coefficient, and are the rows of `packed`.
    """

    def __init__(self, at: Evaluation, entries: Array, hessian: "Hessian") -> None:
        penalty, shape = at.problem.penalty, at.problem.shape
        self.nonsmooth = nonsmooth = penalty.nonsmooth(shape).take(entries, shape)
        self.packed = packed = np.empty((7, len(entries)))
        self.start, self.gradient, self.ridge, self.diagonal = packed[:4]
        self.start[:], self.ridge[:] = at.point.ravel()[entries], penalty.ridge(shape[0] - 1)[entries // shape[1], 0]
        self.gradient[:] = at.gradient.ravel()[entries] + self.ridge * self.start
        self.diagonal[:] = np.maximum(hessian.diagonal + self.ridge, _NO_CURVATURE)
        packed[4], packed[5], packed[6] = nonsmooth.threshold, nonsmooth.lower, nonsmooth.upper
        self.is_nonsmooth, self.at, self.hessian = penalty.is_nonsmooth, at, hessian
        self._even_diagonal: Array | None = None

    @property
    def even_diagonal(self) -> Array:
        if self._even_diagonal is None:
            self._even_diagonal = self.nonsmooth.even(self.diagonal)
        return self._even_diagonal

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
        sizes = np.append(problem.data.statistics.columns(problem.penalty.fit_intercept).mean_square, 1.0)
        extra = share * problem.curvature * sizes[self.hessian.working.entries // problem.n_outputs]
        self.ridge += extra
        self.diagonal += extra
        self._even_diagonal = None

    def flips(self, x: Array, other: Array) -> int:
        """How many coefficients are on another face."""
        return int(np.count_nonzero((self.nonsmooth.face(x) != self.nonsmooth.face(other)) | (x * other < 0)))

    def slope(self, x: Array) -> Array:
        """The gradient of the smooth part."""
        move = x - self.start
        return self.gradient + self.hessian.product(move) + self.ridge * move if move.any() else self.gradient.copy()

    def violations(self, x: Array, slope: Array) -> Array:
        """The violations of optimality: the smallest subgradient."""
        if not self.is_nonsmooth:
            return slope
        return slope + self.nonsmooth.subgradient(x, -slope)

    def decrease(self, x: Array, slope: Array) -> float:
        nonsmooth = self.nonsmooth.fall(self.start, x) if self.is_nonsmooth else 0.0
        return float(nonsmooth - (x - self.start) @ (self.gradient + slope) / 2)

    def relative_decrease(self, x: Array, slope: Array) -> float:
        return self.decrease(x, slope) / max(self.at.objective, 1e-300)

    def lacks_curvature(self, decrease: float) -> bool:
        """Whether a promised decrease is impossible.

        No objective is negative. So a model that promises far more than all of it may have no minimum to seek.
        """
        return decrease > settings.IMPOSSIBLE_DECREASE * max(self.at.objective, 1e-300)

    def first_size(self) -> float:
        """`size` at the start, except that a coefficient's promise ends where it reaches zero."""
        scale = self.even_diagonal
        move = self.nonsmooth.prox(self.start * scale - self.gradient, scale) - self.start
        return float(np.abs(self.violations(self.start, self.gradient)) @ np.abs(move))

    def is_within(self, size: float, violations: Array) -> bool:
        return self.size(violations) <= size

    def size(self, violations: Array) -> float:
        """The violations' size: about twice the decrease that they promise, if the coefficients were independent."""
        return float(violations @ (violations / self.diagonal))


class Hessian(ABC):
    """The Hessian of the mean loss, in the movable coefficients. Each kind has its own way to minimise a model."""

    diagonal: Array
    name = "cg"  # for the trace, if conjugate gradients use it
    is_formed = False  # as a matrix; otherwise it only multiplies, and counts its products
    allowed_products = n_products = 0.0  # that are left to this step, and that it has made

    def __init__(self, working: WorkingSet, curvatures: Sharded, meter: Meter) -> None:
        self.working, self.curvatures, self.meter = working, curvatures, meter

    def allow(self, n_products: float) -> None:
        """Begins a step that may make this many products."""
        self.allowed_products, self.n_products = n_products, 0.0

    def unknown_share(self, working: WorkingSet) -> float:
        """The share of another working set's matrix that would have to be built."""
        return 1.0

    def follow(self, working: WorkingSet, curvatures: Sharded) -> bool:
        """Become the next step's Hessian, if this one is near enough to it."""
        return working.problem.loss.is_quadratic and working.entries is self.working.entries

    @abstractmethod
    def product(self, move: Array) -> Array:
        """The Hessian times a move, without the ridge."""

    @abstractmethod
    def preconditioner(self, model: Model, face: Array, x: Array) -> Preconditioner:
        """Its best inverse, on a face at a point."""

    @abstractmethod
    def minimise(self, model: Model, x: Array, slope: Array, goal: Goal, worth: float) -> tuple[Array, Array, bool]:
        """Goes on from x, while each new face adds the share `worth` to the decrease.

        Returns a point that is no worse, the slope there, and whether it got as far as was asked.
        """
