"""Newton systems too large to factorise: preconditioned conjugate gradients on the support, as in liblinear's
trust-region solver, between passes that find the support (Moré and Toraldo 1991)."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from csaga._base.types import Array
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.newton.model import ROUNDING, Goal, Hessian, Model, Preconditioner
from csaga._solver.automatic.working_set import WorkingSet
from csaga._storage.sharded import Sharded

PreconditionerMaker = Callable[[Model, Array, Array], Preconditioner]


class Iterative(Hessian):
    _means: Array  # of each coefficient's column, weighted by curvature

    def __init__(self, working: WorkingSet, curvatures: Sharded, meter: costs.Meter) -> None:
        super().__init__(working, curvatures, meter)
        self._problem, self._entries = working.problem, working.entries
        self._places, self._outputs = np.divmod(working.entries, working.problem.n_outputs)
        self._price = costs.hessian_product(working.problem, working.share)
        self._preconditioner: PreconditionerMaker | None = None
        self._stiffness = 2.0  # how far the Hessian exceeds its diagonal, as far as is known

    def precondition_by(self, maker: PreconditionerMaker) -> None:
        self._preconditioner = maker

    def preconditioner(self, model: Model, face: Array, x: Array) -> Preconditioner:
        return (self._preconditioner or self._centred_diagonal)(model, face, x)

    def _charge(self, n_products: float) -> None:
        self.allowed_products, self.n_products = self.allowed_products - n_products, self.n_products + n_products
        self.meter.work += n_products * self._price

    @abstractmethod
    def _product_on(self, move: Array, face: Array) -> Array:
        """The product, where `face` is true."""

    def _find_support(self, model: Model, x: Array, slope: Array, goal: Goal) -> tuple[Array, Array]:
        """Accelerated proximal gradient steps, scaled by the diagonal (Beck and Teboulle 2009), while they help."""
        ahead, ahead_slope, reached = x, slope, model.decrease(x, slope)
        stiffness = self._stiffness / 2
        taken = 0
        while taken < settings.MOST_SWEEPS and self.allowed_products > 0:
            scale = stiffness * model.even_diagonal
            trial = model.nonsmooth.prox(ahead * scale - ahead_slope, scale)
            trial_slope, move = model.slope(trial), trial - ahead
            curvature, allowed = move @ (trial_slope - ahead_slope), move @ (scale * move)
            if curvature > allowed:
                stiffness *= max(1.5, curvature / allowed)
                continue
            if not (decrease := model.decrease(trial, trial_slope)) > reached:
                break
            flips, taken = model.flips(x, trial), taken + 1
            momentum = (taken - 1) / (taken + 2)
            ahead, ahead_slope = trial + momentum * (trial - x), trial_slope + momentum * (trial_slope - slope)
            x, slope, reached = trial, trial_slope, decrease
            if flips <= settings.SETTLED_SUPPORT * np.count_nonzero(x):
                break
        self._stiffness = stiffness
        return x, slope

    def product(self, move: Array) -> Array:
        return self._product_on(move, np.ones(len(move), bool))

    def minimise(self, model: Model, x: Array, slope: Array, goal: Goal, worth: float) -> tuple[Array, Array, bool]:
        patience, decrease = settings.CG_PATIENCE, model.decrease(x, slope)
        while self.allowed_products > 0 and not model.lacks_curvature(decrease):
            if model.is_nonsmooth:
                x, slope = self._find_support(model, x, slope, goal)
                if goal(model.violations(x, slope)):
                    return x, slope, True
                if model.decrease(x, slope) < (1 + worth) * decrease and worth > ROUNDING:
                    return x, slope, True
            x, slope = self.descend_face(model, x, slope, goal, patience)
            if goal(model.violations(x, slope)):
                return x, slope, True
            before, decrease, patience = decrease, model.decrease(x, slope), patience + settings.CG_PATIENCE // 2
            if not decrease > before + worth * abs(decrease):
                return x, slope, worth > ROUNDING
        return x, slope, False

    def solve(self, model: Model, x: Array, right_side: Array, goal: Goal, patience: float) -> tuple[Array, Array]:
        """Conjugate gradients on the face of x. Returns the move and the residual."""
        nonsmooth, face = model.nonsmooth, model.nonsmooth.face(x)
        precondition = self.preconditioner(model, face, x)
        residual, move, direction, alignment, steps = right_side * face, np.zeros(len(x)), np.zeros(len(x)), 1.0, 0
        while self.allowed_products > 0:
            scaled = precondition(residual)
            before, alignment = alignment, float(residual @ scaled)
            direction = scaled + alignment / before * direction
            image = (
                self._product_on(direction, face) + model.ridge * direction + nonsmooth.hessian_product(x, direction)
            )
            curvature, steps = float(direction @ image), steps + 1
            self.meter.cg_iterations += 1
            if not (alignment > 0 and curvature > 0):
                break
            move += alignment / curvature * direction
            residual -= alignment / curvature * image
            if goal(residual) or (model.is_nonsmooth and steps >= patience and nonsmooth.length_to_kink(x, move) < 1):
                break
        return move, residual

    def descend_face(self, model: Model, x: Array, slope: Array, goal: Goal, patience: float) -> tuple[Array, Array]:
        """Moves towards the minimum with these signs and zeros."""
        move, residual = self.solve(model, x, -(slope + model.nonsmooth.slope(x)), goal, patience)
        if not model.is_nonsmooth:
            return x + move, -residual
        reached, nearest = model.decrease(x, slope), min(model.nonsmooth.length_to_kink(x, move), 1.0)
        lengths = [
            *(length for length in settings.BACKTRACKS if length > nearest),
            nearest * (1 + 1e-12 * (nearest < 1)),
        ]
        for length in lengths + [
            nearest * length for length in settings.CURVED_BACKTRACKS if not model.nonsmooth.is_separable
        ]:
            trial = model.nonsmooth.onto_face(x + length * move, x)
            trial_slope = model.slope(trial)
            if model.decrease(trial, trial_slope) >= reached:
                return trial, trial_slope
        return x, slope

    def _centred_diagonal(self, model: Model, face: Array, x: Array) -> Preconditioner:
        """The diagonal as it would be if the columns were centred, which takes the intercept out of the problem."""
        ridge, diagonal = model.ridge + (curvature := model.nonsmooth.hessian_diagonal(x)), model.diagonal + curvature
        intercepts = np.flatnonzero(self._places == self._problem.data.n_columns)
        if len(intercepts) == 0:
            inverse = face / (diagonal + settings.PRECONDITIONER_RIDGE * ridge)
            return lambda residual: residual * inverse
        outputs, total = self._outputs, diagonal[intercepts][self._outputs]
        means = self._means / total * face
        means[intercepts] = 0
        inverse = face / np.maximum(diagonal - means * means * total, 1e-13 * diagonal)
        inverse = inverse / (1 + inverse * settings.PRECONDITIONER_RIDGE * ridge)

        def precondition(residual: Array) -> Array:
            scaled = (residual - means * residual[intercepts][outputs]) * inverse
            scaled[intercepts] -= np.bincount(outputs, means * scaled) if len(intercepts) > 1 else means @ scaled
            return scaled

        return precondition
