"""Newton systems too large to factorise: preconditioned conjugate gradients on the support, as in liblinear's
trust-region solver, between passes that find the support (Moré and Toraldo 1991)."""

import os
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._native import by_columns, by_rows
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Kept, Spread
from csaga._solver.automatic.curvature import diagonals
from csaga._solver.automatic.model import ROUNDING, Goal, Hessian, Model

Preconditioner = Callable[[Array], Array]
# Gives the preconditioner for a model, on a face at a point.
PreconditionerMaker = Callable[[Model, Array, Array], Preconditioner]

_MOST_SWEEPS = int(os.environ.get("MS", 10))  # in a round
_SETTLED = float(os.environ.get("ST", 0.003))  # share of the support that may still change in a sweep
_PATIENCE = int(os.environ.get("PA", 10))  # conjugate gradient steps after which a change of sign ends them
_RIDGE = float(os.environ.get("RI", 100))
# A softmax ignores a shift of a column's weights in all classes, and rounding would send them far along it.
_COMMON_SHIFT = 1e-13
_BACKTRACKS = (1.0, 0.4, 0.1)


class Iterative(Hessian):
    _means: Array  # of each coefficient's column, weighted by curvature

    def __init__(self, problem: Problem, entries: Array, curvatures: Spread, budget: float) -> None:
        super().__init__(curvatures)
        self._problem, self._entries = problem, entries
        self._places, self._outputs = np.divmod(entries, problem.n_outputs)
        self.budget = budget  # products left
        self.make_preconditioner: PreconditionerMaker = self._centred_diagonal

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
        precondition = self.make_preconditioner(model, face, x)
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


class ByRows(Iterative):
    """Reads X where it lies, so it works in any home and copies nothing."""

    def __init__(self, problem: Problem, entries: Array, curvatures: Spread, budget: float) -> None:
        super().__init__(problem, entries, curvatures, budget)
        moments = problem.shards.map(_row_moments, curvatures) / problem.data.n_rows
        self._means, self.diagonal = moments[self._places, :, self._outputs].T
        self._common_stiffness = _COMMON_SHIFT * moments[:, 1].max(axis=1, keepdims=True)

    def _product_on(self, move: Array, face: Array) -> Array:
        problem, whole = self._problem, np.zeros(self._problem.shape)
        whole.ravel()[self._entries] = move
        self.budget -= 1
        image = problem.shards.map(_row_product, self.curvatures, whole) / problem.data.n_rows
        if problem.n_outputs > 1:
            image += self._common_stiffness * whole.sum(axis=1, keepdims=True)
        return image.ravel()[self._entries] * face

    def _find_support(self, model: Model, x: Array, slope: Array, goal: Goal) -> tuple[Array, Array]:
        """Accelerated proximal gradient steps, scaled by the diagonal (Beck and Teboulle 2009), while they gain."""
        ahead, ahead_slope, reached = x, slope, model.decrease(x, slope)
        stiffness = getattr(self, "_stiffness", 2.0) / 2
        taken = 0
        while taken < _MOST_SWEEPS and self.budget > 0:
            scale = stiffness * model.diagonal
            target = ahead * scale - ahead_slope
            trial = (target - np.clip(target, model.low, model.high)) / scale
            trial_slope, move = model.slope(trial), trial - ahead
            bend, allowed = move @ (trial_slope - ahead_slope), move @ (scale * move)
            if bend > allowed:
                stiffness *= max(1.5, bend / allowed)
                continue
            if not (decrease := model.decrease(trial, trial_slope)) > reached:
                break
            flips, taken = np.count_nonzero(np.sign(trial) != np.sign(x)), taken + 1
            momentum = (taken - 1) / (taken + 2)
            ahead, ahead_slope = trial + momentum * (trial - x), trial_slope + momentum * (trial_slope - slope)
            x, slope, reached = trial, trial_slope, decrease
            if flips <= _SETTLED * np.count_nonzero(x):
                break
        self._stiffness = stiffness
        return x, slope


class ByColumns(Iterative):
    """Works on a copy that is stored by columns, where coordinate descent finds the support far sooner."""

    def __init__(self, problem: Problem, entries: Array, curvatures: Spread, budget: float, rng: Any) -> None:
        super().__init__(problem, entries, curvatures, budget)
        self._rng = rng
        self._columns, moments = problem.shards.map(_columns, curvatures, self._places, self._outputs)
        self._means, self.diagonal = moments / problem.data.n_rows
        self._held = np.zeros(len(entries))  # the move that the shards hold

    def _product_on(self, move: Array, face: Array) -> Array:
        wanted, result = np.flatnonzero(face), np.zeros(len(move))
        is_held = np.array_equal(move, self._held)
        self.budget -= (face.any() + (not is_held)) / 2
        result[wanted] = self._columns.map(_column_product, None if is_held else move, wanted)
        self._held = move.copy()
        return result / self._problem.data.n_rows

    def _find_support(self, model: Model, x: Array, slope: Array, goal: Goal) -> tuple[Array, Array]:
        x = x.copy()
        self._product_on(x - model.start, np.zeros(len(x), bool))
        # Zeros that are well inside their threshold sit these sweeps out.
        awake = np.flatnonzero((x != 0) | (-slope > 0.9 * model.high) | (-slope < 0.9 * model.low) | ~model.is_kinked)
        first = model.size(violations := model.violations(x, slope))
        for k in range(_MOST_SWEEPS):
            # In a fixed order, correlated columns converge many times more slowly.
            order = self._rng.permutation(awake)
            flips, progress = by_columns.sweep(
                self._columns.parts, order, x, model.table, 1 / self._problem.data.n_rows
            )
            self.budget -= 1
            if flips <= _SETTLED * np.count_nonzero(x) or goal(violations * np.sqrt(progress / (first + 1e-300)) / 2):
                break
        if os.environ.get("DBG"):
            print("      sweeps", k + 1, "flips", flips, "awake", len(awake))
        self._held = x - model.start
        return x, model.slope(x)


def _row_moments(shard: Shard, curvatures: Array) -> Array:
    return by_rows.moments(shard.view, diagonals(curvatures))


def _row_product(shard: Shard, curvatures: Array, move: Array) -> Array:
    return by_rows.hessian_product(shard.view, curvatures, move)


def _columns(shard: Shard, curvatures: Array, places: Array, outputs: Array) -> tuple[Kept, Array]:
    roots, shares = np.sqrt(curvatures.T, order="C"), None
    if shard.n_outputs > 1:
        shares = roots / np.sqrt(np.maximum(curvatures.sum(axis=1), 1e-300))
    columns = by_columns.Columns(shard.design.by_columns, roots, shares, places, outputs)
    return Kept(columns), columns.moments


def _column_product(columns: by_columns.Columns, move: Array | None, wanted: Array) -> Array:
    if move is not None:
        columns.set_move(move)
    return columns.slopes(wanted)
