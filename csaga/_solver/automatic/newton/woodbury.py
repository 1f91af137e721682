"""Newton systems with few rows and an L2 term: Woodbury's identity, through a matrix with a row for each row of X.

The identity loses digits when the penalty is weak, so it serves as a preconditioner, which needs two or three steps.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from csaga._base.types import Array
from csaga._problem.design import Design
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Spread
from csaga._solver import settings
from csaga._solver.automatic.columns import keep_by_columns
from csaga._solver.automatic.newton.gram import weighted_gram
from csaga._solver.automatic.newton.model import Model


def has_columns(problem: Problem) -> bool:
    """Makes the copy by columns that a sparse X needs. False if the system refuses it."""
    with problem.data.budget.attempt():
        if not problem.data.is_dense:
            keep_by_columns(problem, problem.data.budget)
        return True
    return False


class Woodbury:
    """Keeps X diag(1 / ridge) X' for as long as the support stays the same, and alpha but for a factor."""

    def __init__(self, problem: Problem, entries: Array) -> None:
        self._problem, self.entries = problem, entries
        self._places, self._outputs = np.divmod(entries, problem.n_outputs)
        self._face: Array | None = None

    def prepared(self, model: Model, face: Array, curvatures: Spread) -> "Woodbury":
        problem, n_rows, n_outputs = self._problem, self._problem.data.n_rows, self._problem.n_outputs
        l2 = float(model.ridge.max()) or 1.0
        if self._face is None or not np.array_equal(face, self._face):
            self._face, self._inverse = face, self._inverse_ridge(model, face) * l2
            scales = np.zeros(problem.shape)
            scales.ravel()[self.entries] = self._inverse
            kernels = [_kernel(problem.shard, scales[:, 0])]
            for column in scales.T[1:]:
                kernels.append(kernels[0] if np.array_equal(column, scales[:, 0]) else _kernel(problem.shard, column))
            self._kernels = np.array(kernels)
        self._l2, q = l2, curvatures.parts[0]
        # Each row's curvature is roots[i] @ roots[i].T.
        sizes = np.sqrt(q / n_rows)[:, None, :]
        self._roots = sizes * np.eye(n_outputs)
        if n_outputs > 1:
            self._roots -= (q / np.maximum(q.sum(axis=1, keepdims=True), 1e-300))[..., None] * sizes
        system: Array = np.zeros((n_rows, n_outputs) * 2)
        for root, kernel in zip(self._roots.transpose(1, 0, 2), self._kernels / l2, strict=True):
            system += np.multiply.outer(root, root) * kernel[:, None, :, None]
        system = system.reshape(n_rows * n_outputs, -1)
        diagonal, jitter, failed = 1 + system.diagonal(), settings.JITTER, True
        while failed:
            if not jitter < 1e3:
                raise FloatingPointError("the Hessian overflowed")
            np.fill_diagonal(system, diagonal * (1 + jitter))
            (self._factor, failed), jitter = lapack.dpotrf(system.T, lower=True), jitter * 10
        return self

    def _inverse_ridge(self, model: Model, face: Array) -> Array:
        by_column = np.zeros(self._problem.shape[0])
        np.maximum.at(by_column, self._places, model.diagonal)  # the same for each output, so they share a kernel
        diagonal = by_column[self._places]
        typical = max(float(np.median(model.ridge / diagonal)), 1e-13)
        return face / np.maximum(model.ridge, diagonal * typical / settings.DOMINANT_COLUMN)

    def solve(self, right_side: Array) -> Array:
        problem, inverse = self._problem, self._inverse / self._l2
        move = np.zeros(problem.shape)
        move.ravel()[self.entries] = first = inverse * right_side
        margins = np.einsum("ic,ica->ia", problem.margin_moves(move).parts[0], self._roots)
        solved = lapack.dpotrs(self._factor, margins.ravel(), lower=True)[0].reshape(margins.shape)
        per_row = Spread(problem.shards.home, [np.einsum("ia,ica->ic", solved, self._roots, order="C")])
        return first - inverse * (problem.mean_gradient(per_row).ravel()[self.entries] * problem.data.n_rows)


def _kernel(shard: Shard, scales: Array) -> Array:
    """The Gram matrix of X's transpose, with the column of ones."""
    design, (n_rows, n_columns) = shard.design, shard.design.shape
    if design.is_dense:
        transposed, factors, ones = Design(design.values.T, None, None, (n_columns, n_rows)), scales[:-1], scales[-1]
    else:
        transposed, factors, ones = Design(*design.by_columns(), (n_columns + 1, n_rows)), scales, 0.0
    return weighted_gram(replace(shard, design=transposed, n_outputs=1), factors, np.arange(n_rows)) + ones
