"""The gaps of ridge regressions, from the residuals of their linear equations.

The equations are sums over all rows and columns, so a proof needs no further pass over X. The rounding of those sums
counts against it. The loss here is half the squared error, and each array has a column for each target.
"""

import math
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import EPSILON


class Equations(NamedTuple):
    """``matrix @ solution = right_side``, nearly."""

    matrix: Array  # with the penalty
    solution: Array
    right_side: Array
    sizes: Array  # the terms of the matrix's entry (j, k) add up, without their signs, to sizes[j] * sizes[k] at most
    n_terms: int  # of the longest sum


class Excess(NamedTuple):
    objective: Array
    bound: Array  # on its distance from the optimum


def primal_excess(equations: Equations, mean_squares: Array, least_eigenvalue: float) -> Excess:
    """The proof for the normal equations, whose residual is the gradient.

    `mean_squares` are the targets'. The eigenvalue is a lower bound, for the matrix divided by the sizes.
    """
    residual, terms, rounding = _residual(equations)
    terms, size = terms + np.sqrt(mean_squares), len(residual)
    objective = (mean_squares + _dot(equations.solution, residual - equations.right_side)) / 2
    residual /= equations.sizes[:, None]
    gradient = np.sqrt(_dot(residual, residual)) + rounding * math.sqrt(size) * terms
    curvature = max(least_eigenvalue - rounding * size, 0.0)
    return Excess(objective, gradient**2 / (2 * curvature) + rounding * terms**2 / 2)


def dual_excess(equations: Equations, l2: float) -> Excess:
    """The proof for the dual equations. Half their squared residual is the duality gap."""
    residual, terms, rounding = _residual(equations)
    gap = (np.sqrt(_dot(residual, residual)) + rounding * np.linalg.norm(equations.sizes) * terms) ** 2 / 2
    dual_value = l2 * _dot(equations.solution, equations.right_side - residual) / 2
    return Excess(dual_value + _dot(residual, residual) / 2, gap + l2 * rounding * terms**2 / 2)


def relative_gaps(excess: Excess, intercept: Array) -> Array:
    """The gaps, with what the intercepts' own rounding costs. They are 1 where nothing is proved."""
    bound = excess.bound + np.spacing(np.abs(intercept)) ** 2 / 2
    return np.where(2 * bound < excess.objective, bound / (excess.objective - bound), 1.0)


def _residual(equations: Equations) -> tuple[Array, Array, float]:
    """The residual, the size of the solution's terms, and the relative rounding of a sum."""
    residual = equations.matrix @ equations.solution
    residual -= equations.right_side
    return residual, equations.sizes @ np.abs(equations.solution), EPSILON * math.sqrt(equations.n_terms)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("jk,jk->k", first, second)
