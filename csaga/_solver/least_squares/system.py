"""The linear system of a ridge regression, factorised once for any number of targets."""

import numpy as np

from csaga._base.types import Array
from csaga._model.problem import Problem
from csaga._solver.automatic import costs
from csaga._solver.automatic.newton.cholesky import Cholesky
from csaga._solver.automatic.newton.gram import weighted_gram
from csaga._solver.least_squares.products import mean_gradient, suits_blas


def price(problem: Problem) -> float:
    """The cost of the cheaper factorisation, or infinity if neither fits."""
    return min(_prices(problem))


def _prices(problem: Problem) -> tuple[float, float]:
    return costs.gram(problem, problem.shape[0]), costs.few_rows(problem, 1) if suits_blas(problem) else np.inf


def system_of(problem: Problem) -> "NormalEquations | DualEquations":
    """The system that the problem shares with all others of its rows, weights and penalty."""
    known = problem.data.statistics.derived
    key = "ridge", problem.penalty.l2 / problem.loss.curvature, problem.penalty.fit_intercept
    if key not in known:
        normal, dual = _prices(problem)
        known[key] = NormalEquations(problem) if normal <= dual else DualEquations(problem)
    return known[key]


class NormalEquations:
    """The normal equations, with a row for each weight."""

    name = "cholesky"

    def __init__(self, problem: Problem) -> None:
        shard, size = problem.shard, problem.shape[0]
        matrix = weighted_gram(shard, shard.weight_column[:, 0], np.arange(size)) / problem.data.n_rows
        ridge = problem.penalty.ridge(size - 1)[:, 0] / problem.loss.curvature
        is_fitted = np.append(np.ones(size - 1, bool), problem.penalty.fit_intercept)
        self._factor = _factor(matrix, matrix.diagonal() + ridge, is_fitted)

    def solve(self, joint: Problem) -> Array:
        """The optimal point of a problem with a column of targets for each output."""
        shard = joint.shard
        return self._factor.solve(mean_gradient(joint, shard.y * shard.weight_column))


class DualEquations:
    """The dual equations, with a row for each row of a dense X. An intercept centres their matrix."""

    name = "woodbury"

    def __init__(self, problem: Problem) -> None:
        shard, n_rows = problem.shard, problem.data.n_rows
        weight, matrix = shard.weight_column, shard.design.values @ shard.design.values.T
        self._roots, self._shares = np.sqrt(weight), weight[:, 0] / weight.sum() * problem.penalty.fit_intercept
        self._with_mean_row = matrix @ self._shares
        matrix -= self._with_mean_row[:, None]
        matrix -= self._shares @ matrix
        matrix *= self._roots * self._roots.T
        ridge = n_rows * problem.penalty.l2 / problem.loss.curvature
        self._factor = _factor(matrix, np.abs(matrix.diagonal()) + ridge, np.ones(n_rows, bool))

    def solve(self, joint: Problem) -> Array:
        """The optimal point of a problem with a column of targets for each output."""
        shard, means = joint.shard, self._shares @ joint.shard.y
        dual = self._roots * self._factor.solve(self._roots * (shard.y - means))
        dual -= np.outer(self._shares, dual.sum(axis=0))  # that sum is rounding, which X's means would magnify
        return np.vstack([shard.design.values.T @ dual, means - self._with_mean_row @ dual])


def _factor(matrix: Array, diagonal: Array, members: Array) -> Cholesky:
    factor = Cholesky(matrix)
    factor.cover(members, diagonal, np.ones(len(matrix)))
    return factor
