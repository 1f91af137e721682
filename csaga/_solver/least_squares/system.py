"""The linear system of a ridge regression, for any number of targets and any alpha."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from csaga._base.threads import check_cancelled
from csaga._base.types import Array
from csaga._matrix.design import even_ranges
from csaga._model.problem import Problem
from csaga._proof.ridge import Equations, Excess, dual_excess, primal_excess
from csaga._solver.automatic import costs
from csaga._solver.automatic.newton.gram import weighted_gram

_BLOCK = 2**18  # numbers in a block of rows, with their targets


class Targets(NamedTuple):
    """A column for each target, and a row for each of the caller's."""

    matrix: Any
    offset: Array | None


def price(problem: Problem, n_alphas: int = 1) -> float:
    """The cost of the cheaper system and its factorisations, or infinity if neither fits."""
    size = min(problem.shape[0], problem.data.n_rows if problem.data.is_dense else math.inf)
    return min(_prices(problem)) + 2 * (n_alphas - 1) * costs.factorisation(int(size))


def _prices(problem: Problem) -> tuple[float, float]:
    return costs.gram(problem, problem.shape[0]), costs.dense_kernel(problem)


def system_of(problem: Problem, targets: Targets) -> "NormalEquations | DualEquations":
    """The cheaper system for the problem's rows and weights, with these targets in place of its own."""
    normal, dual = _prices(problem)
    return NormalEquations(problem, targets) if normal <= dual else DualEquations(problem, targets)


class NormalEquations:
    """The normal equations, with a row for each weight."""

    name = "cholesky"

    def __init__(self, problem: Problem, targets: Targets) -> None:
        self._problem, n_rows = problem, problem.data.n_rows
        known, size = problem.data.statistics.derived, problem.n_weights
        if "gram" not in known:  # other targets share it
            weight = problem.shard.weight_column[:, 0]
            known["gram"] = weighted_gram(problem.shard, weight, np.arange(problem.shape[0])) / n_rows
        self._matrix, self._means = known["gram"][:size, :size], _means(problem, targets)
        sums, squares = np.zeros((problem.shape[0], len(self._means))), np.zeros(len(self._means))
        for X, y, own in _blocks(problem, targets, self._means):
            weighted = y if own is None else y * own[:, None]
            sums[:-1] += X.T @ weighted
            sums[-1] += weighted.sum(axis=0)
            squares += np.einsum("ik,ik->k", y, weighted)
        self._right_side, self._mean_squares = sums[:size] / n_rows, squares / n_rows

    def solve(self, l2: float) -> tuple[Array, Excess]:
        """The optimal points, and their proof."""
        matrix, n_columns = self._matrix.copy(), self._problem.data.n_columns
        matrix[np.diag_indices(n_columns)] += l2
        sizes = np.sqrt(matrix.diagonal())
        inverse, failed = lapack.dtrtri(_cholesky(matrix, sizes), lower=True, overwrite_c=True)
        least_eigenvalue = 0.0 if failed else 1 / np.einsum("jk,jk", inverse, inverse)
        half = blas.dtrmm(1.0, inverse, (self._right_side / sizes[:, None]).T, side=1, lower=True, trans_a=1)
        solution = blas.dtrmm(1.0, inverse, half, side=1, lower=True, overwrite_b=True).T / sizes[:, None]
        points = np.zeros((n_columns + 1, len(self._means)))
        points[: len(solution)] = solution
        points[-1] += self._means
        equations = Equations(matrix, solution, self._right_side, sizes, self._problem.data.n_rows + n_columns)
        return points, primal_excess(equations, self._mean_squares, least_eigenvalue)


class DualEquations:
    """The dual equations, with a row for each row of a dense X. An intercept centres their matrix."""

    name = "woodbury"

    def __init__(self, problem: Problem, targets: Targets) -> None:
        self._X, weight = problem.shard.design.values, problem.shard.weight_column[:, 0] / problem.data.n_rows
        self._roots, self._shares = np.sqrt(weight), weight / weight.sum() * problem.penalty.fit_intercept
        if "kernel" not in (known := problem.data.structure.derived):  # other targets and folds share it
            known["kernel"] = sum(part @ part.T for _, part in self._column_blocks())
        norms, self._with_mean_row = np.sqrt(known["kernel"].diagonal()), known["kernel"] @ self._shares
        self._sizes = self._roots * (norms + self._shares @ norms)
        self._matrix = known["kernel"] - self._with_mean_row[:, None]
        self._matrix -= self._shares @ self._matrix
        self._matrix *= np.outer(self._roots, self._roots)
        self._means = _means(problem, targets)
        y = np.vstack([block for _, block, _ in _blocks(problem, targets, self._means)])
        rounding = self._shares @ y
        self._right_side, self._means = self._roots[:, None] * (y - rounding), self._means + rounding

    def solve(self, l2: float) -> tuple[Array, Excess]:
        """The optimal points, and their proof."""
        matrix = self._matrix + l2 * np.eye(len(self._matrix))
        scale = np.sqrt(matrix.diagonal())[:, None]
        solution = lapack.dpotrs(_cholesky(matrix, scale[:, 0]), self._right_side / scale, lower=True)[0] / scale
        # The dual variables sum to zero but for rounding, which X's means would magnify.
        solution -= np.outer(self._roots * self._shares.sum(), self._roots @ solution / (self._roots @ self._roots))
        dual, points = self._roots[:, None] * solution, np.empty((self._X.shape[1] + 1, len(self._means)))
        for columns, part in self._column_blocks():
            np.matmul(part.T, dual, out=points[columns])
        points[-1] = self._means - self._with_mean_row @ dual
        equations = Equations(matrix, solution, self._right_side, self._sizes + math.sqrt(l2), sum(self._X.shape))
        return points, dual_excess(equations, l2)

    def _column_blocks(self) -> Iterator[tuple[slice, Array]]:
        """X in double precision, without a whole copy."""
        n_rows, n_columns = self._X.shape
        for columns in even_ranges(n_columns, 1 + n_columns // max(_BLOCK // n_rows, 2 * n_rows)):
            yield columns, self._X[:, columns].astype(np.float64, copy=False)
            check_cancelled()


def _cholesky(matrix: Array, sizes: Array) -> Array:
    """The lower factor of the matrix divided by these sizes."""
    factor, failed = lapack.dpotrf((matrix / sizes / sizes[:, None]).T, lower=True, overwrite_a=True)
    if failed:
        raise FloatingPointError("rounding has made the matrix indefinite")
    return factor


def _means(problem: Problem, targets: Targets) -> Array:
    """What goes straight to the intercepts, where it costs no digits."""
    shares = np.zeros(problem.data.n_rows)
    shares[problem.shard.rows] = problem.shard.weight_column[:, 0] / len(shares) * problem.penalty.fit_intercept
    return shares @ targets.matrix - (0.0 if targets.offset is None else shares @ targets.offset)


def _blocks(problem: Problem, targets: Targets, means: Array) -> Iterator[tuple[Any, Array, Array | None]]:
    """Some rows of X at a time, with their centred targets and their weights."""
    shard, n_rows = problem.shard, problem.data.n_rows
    size = n_rows * len(means) + shard.design.n_entries
    for rows in even_ranges(n_rows, min(1 + size // max(_BLOCK, problem.shape[0] * len(means)), n_rows)):
        own = rows if isinstance(shard.rows, slice) else shard.rows[rows]
        y = (targets.matrix[own].toarray() if sp.issparse(targets.matrix) else targets.matrix[own]) - means
        if targets.offset is not None:
            y -= targets.offset[own, None]
        yield shard.design.row_range(rows).matrix, y, None if shard.weight is None else shard.weight[rows]
        check_cancelled()
