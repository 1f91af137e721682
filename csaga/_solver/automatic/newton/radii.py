"""Finds a group lasso's support when the model's matrix is at hand, however badly that is conditioned.

A norm is the least of (|x|^2 / r + r) / 2 over radii r >= 0. With the radii fixed the model is a ridge regression, and
its minimum is a smooth convex function of them, to which Newton's method applies (Roth and Fischer 2008).
"""

from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.newton.cholesky import Cholesky
from csaga._solver.automatic.newton.model import Goal, Model


class _Ridge(NamedTuple):
    """The minimum at some radii."""

    radii: Array
    x: Array
    slope: Array
    decrease: float  # of the bound that these radii give
    curvature: Array  # threshold / radius, or 0 where that is fixed or free
    factor: Cholesky


class Radii:
    def __init__(self, model: Model, matrix: Array) -> None:
        nonsmooth = model.nonsmooth
        self._model, self._matrix, self.work = model, matrix, 0.0
        self._grouped = np.flatnonzero(nonsmooth.threshold > 0)
        _, first, self._groups = np.unique(nonsmooth.blocks[self._grouped], return_index=True, return_inverse=True)
        self._threshold = nonsmooth.threshold[self._grouped][first]

    def minimise(self, x: Array, slope: Array, goal: Goal) -> tuple[Array, Array]:
        """Returns a point that is no worse, and its slope."""
        model = self._model
        now = self._ridge(self._norms(x), x, slope)
        for _ in range(settings.MOST_RADIUS_STEPS if len(self._threshold) else 0):
            if goal(model.violations(now.x, now.slope)) or (better := self._step(now)) is None:
                break
            is_settled = better.decrease - now.decrease <= settings.SETTLED_RADII * abs(better.decrease)
            now, is_settled = better, is_settled and np.array_equal(better.radii > 0, now.radii > 0)
            if is_settled or model.lacks_curvature(now.decrease):
                break
        return (now.x, now.slope) if model.decrease(now.x, now.slope) >= model.decrease(x, slope) else (x, slope)

    def _norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self._groups, x[self._grouped] ** 2, len(self._threshold)))

    def _may_move(self, x: Array, slope: Array) -> Array:
        """A bound on its sign holds any other weight at zero."""
        return (x != 0) | (self._model.nonsmooth.nearest(-slope) == -slope)

    def _ridge(self, radii: Array, near: Array, near_slope: Array) -> _Ridge:
        model, curvature, is_free = self._model, np.zeros(len(near)), np.ones(len(near), bool)
        curvature[self._grouped] = (self._threshold / np.where(radii > 0, radii, np.inf))[self._groups]
        is_free[self._grouped] = (radii > 0)[self._groups]
        is_free &= self._may_move(near, near_slope)
        factor, x = Cholesky(self._matrix), near * is_free
        factor.cover(is_free, model.diagonal + curvature, np.abs(x))
        factor.walk(x, model.packed[5], model.packed[6], -(model.slope(x) + curvature * x))
        slope, self.work = model.slope(x), self.work + costs.factorisation(int(is_free.sum()))
        loose = self._threshold @ ((self._norms(x) - radii) ** 2 / np.where(radii > 0, 2 * radii, 1.0))
        return _Ridge(radii, x, slope, model.decrease(x, slope) - loose, curvature, factor)

    def _step(self, now: _Ridge) -> _Ridge | None:
        # How fast each group's weights would grow with its radius, if the others stood still.
        growth = np.zeros((len(now.x), len(self._threshold)))
        free_slope = now.slope * self._may_move(now.x, now.slope)
        growth[self._grouped, self._groups] = free_slope[self._grouped] / self._threshold[self._groups]
        scores = np.linalg.norm(growth, axis=0)
        used = np.flatnonzero((now.radii > 0) | (scores > 1))
        growth, scores, threshold = growth[:, used], scores[used], self._threshold[used]
        entering = growth * (now.curvature == 0)[:, None]
        moves = entering + now.factor.solve(now.curvature[:, None] * growth - self._matrix @ entering)
        held = np.sqrt(now.curvature)[:, None] * (moves - growth)
        hessian = moves.T @ (self._matrix @ moves + self._model.ridge[:, None] * moves) + held.T @ held
        diagonal = np.maximum(hessian.diagonal(), 1e-15 * self._model.diagonal @ moves**2 + 1e-300)
        # 1 / score is nearly linear in the radius, so Newton's method on that goes much further than on the gradient.
        for right_side in (
            threshold * np.maximum(scores, 1) ** 2 * (scores - 1),
            threshold * (scores * scores - 1) / 2,
        ):
            factor, target = Cholesky(hessian), now.radii[used]
            factor.cover(np.ones(len(used), bool), diagonal, target)
            factor.walk(target, np.zeros(len(used)), np.full(len(used), np.inf), right_side)
            for length in settings.RADIUS_LENGTHS:
                radii = now.radii.copy()
                radii[used] += length * (target - radii[used])
                if (found := self._ridge(radii, now.x, now.slope)).decrease > now.decrease:
                    return found
        return None
