"""Newton systems too large to factorise: preconditioned conjugate gradients on the support, as in liblinear's
trust-region solver, between passes that find the support (Moré and Toraldo 1991)."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from csaga._base.types import Array
from csaga._problem.spread import Spread
from csaga._solver.automatic import costs
from csaga._solver.automatic.finish.model import ROUNDING, Goal, Hessian, Model, Preconditioner
from csaga._solver.automatic.reduce import WorkingSet

PreconditionerMaker = Callable[[Model, Array, Array], Preconditioner]

_PATIENCE = 10  # conjugate gradient steps after which a change of sign ends them
# Scaling by the diagonal alone would spread out the many directions that only the ridge holds. So the ridge counts this
# many times, as in liblinear (Hsia, Chiang and Lin 2018).
_RIDGE = 100
_BACKTRACKS = (1.0, 0.4, 0.1)  # lengths of a move whose crossings are then set to zero


class Iterative(Hessian):
    _means: Array  # of each coefficient's column, weighted by curvature

    def __init__(self, working: WorkingSet, curvatures: Spread) -> None:
        super().__init__(working, curvatures)
        self._problem, self._entries = working.problem, working.entries
        self._places, self._outputs = np.divmod(working.entries, working.problem.n_outputs)
        self._price = costs.hessian_product(working.problem, working.share)
        self._preconditioner: PreconditionerMaker | None = None
        self.allow(0)

    def allow(self, budget: float) -> None:
        """The products for one step."""
        self.budget, self.n_products = budget, 0.0

    def precondition_by(self, maker: PreconditionerMaker) -> None:
        self._preconditioner = maker

    def preconditioner(self, model: Model, face: Array, x: Array) -> Preconditioner:
        return (self._preconditioner or self._centred_diagonal)(model, face, x)

    def _charge(self, n_products: float) -> None:
        self.budget, self.n_products = self.budget - n_products, self.n_products + n_products
        self.work += n_products * self._price

    @abstractmethod
    def _product_on(self, move: Array, face: Array) -> Array:
        """The product, where `face` is true."""

    @abstractmethod
    def _find_support(self, model: Model, x: Array, slope: Array, goal: Goal) -> tuple[Array, Array]: ...

    def product(self, move: Array) -> Array:
        return self._product_on(move, np.ones(len(move), bool))

    def minimise(self, model: Model, x: Array, slope: Array, goal: Goal, worth: float) -> tuple[Array, Array, bool]:
        patience, decrease = _PATIENCE, model.decrease(x, slope)
        while self.budget > 0:
            if model.has_kinks:
                x, slope = self._find_support(model, x, slope, goal)
                if goal(model.violations(x, slope)):
                    return x, slope, True
                if model.decrease(x, slope) < (1 + worth) * decrease and worth > ROUNDING:
                    return x, slope, True
            x, slope = self.descend_face(model, x, slope, goal, patience)
            if goal(model.violations(x, slope)):
                return x, slope, True
            before, decrease, patience = decrease, model.decrease(x, slope), patience + _PATIENCE // 2
            if not decrease > before + worth * abs(decrease):
                return x, slope, worth > ROUNDING
        return x, slope, False

    def solve(self, model: Model, x: Array, right_side: Array, goal: Goal, patience: float) -> tuple[Array, Array]:
        """Conjugate gradients on the face of x. Returns the move and the residual."""
        signs, face = model.signs(x), model.face(x)
        precondition = self.preconditioner(model, face, x)
        residual, move, direction, alignment, steps = right_side * face, np.zeros(len(x)), np.zeros(len(x)), 1.0, 0
        while self.budget > 0:
            scaled = precondition(residual)
            before, alignment = alignment, float(residual @ scaled)
            direction = scaled + alignment / before * direction
            image = self._product_on(direction, face) + model.ridge * direction
            bend, steps = float(direction @ image), steps + 1
            if not (alignment > 0 and bend > 0):
                break
            move += alignment / bend * direction
            residual -= alignment / bend * image
            if goal(residual) or (model.has_kinks and steps >= patience and np.any(signs * (x + move) < 0)):
                break
        return move, residual

    def descend_face(self, model: Model, x: Array, slope: Array, goal: Goal, patience: float) -> tuple[Array, Array]:
        """Towards the minimum with these signs and zeros."""
        signs = model.signs(x)
        move, residual = self.solve(model, x, -(slope + model.high * signs), goal, patience)
        if not model.has_kinks:
            return x + move, -residual
        crossing = np.flatnonzero(signs * (x + move) < 0)
        reached = model.decrease(x, slope)
        nearest = float(np.min(-x[crossing] / move[crossing], initial=1.0))
        for length in [*(length for length in _BACKTRACKS if length > nearest), nearest * (1 + 1e-12 * (nearest < 1))]:
            trial = x + length * move
            trial[signs * trial < 0] = 0
            trial_slope = model.slope(trial)
            if model.decrease(trial, trial_slope) >= reached:
                return trial, trial_slope
        return x, slope

    def _centred_diagonal(self, model: Model, face: Array, x: Array) -> Preconditioner:
        """The diagonal as it would be if the columns were centred, which takes the intercept out of the problem."""
        intercepts = np.flatnonzero(self._places == self._problem.data.n_columns)
        if len(intercepts) == 0:
            inverse = face / (model.diagonal + _RIDGE * model.ridge)
            return lambda residual: residual * inverse
        outputs, total = self._outputs, model.diagonal[intercepts][self._outputs]
        means = self._means / total * face
        means[intercepts] = 0
        inverse = face / np.maximum(model.diagonal - means * means * total, 1e-13 * model.diagonal)
        inverse = inverse / (1 + inverse * _RIDGE * model.ridge)

        def precondition(residual: Array) -> Array:
            scaled = (residual - means * residual[intercepts][outputs]) * inverse
            scaled[intercepts] -= np.bincount(outputs, means * scaled) if len(intercepts) > 1 else means @ scaled
            return scaled

        return precondition
