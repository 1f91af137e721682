"""Newton systems with few rows and an L2 term: Woodbury's identity, through a matrix with a row for each row of X.

The identity loses digits when the penalty is weak, so it serves as a preconditioner, which needs two or three steps.
"""

import numpy as np
from scipy.linalg import lapack

from csaga._base.types import Array
from csaga._matrix.design import Design
from csaga._model.problem import Problem
from csaga._solver import settings
from csaga._solver.automatic.newton.gram import weighted_gram
from csaga._solver.automatic.newton.model import Model
from csaga._storage.sharded import Sharded


class Woodbury:
    """Keeps X diag(1 / ridge) X' for as long as the support stays the same, and alpha but for a factor."""

    def __init__(self, problem: Problem, entries: Array) -> None:
        self._problem, self.entries = problem, entries
        self._places, self._outputs = np.divmod(entries, problem.n_outputs)
        self._face: Array | None = None

    def prepared(self, model: Model, face: Array, curvatures: Sharded) -> "Woodbury":
        problem, n_rows, n_outputs = self._problem, self._problem.data.n_rows, self._problem.n_outputs
        l2 = float(model.ridge.max()) or 1.0
        if self._face is None or not np.array_equal(face, self._face):
            self._face, self._inverse = face, self._inverse_ridge(model, face) * l2
            scales = np.zeros(problem.shape)
            scales.ravel()[self.entries] = self._inverse
            kernels = [_kernel(problem, scales[:, 0])]
            for column in scales.T[1:]:
                kernels.append(kernels[0] if np.array_equal(column, scales[:, 0]) else _kernel(problem, column))
            self._kernels = np.array(kernels)
        self._l2, self._roots = l2, problem.loss.hessian.roots(curvatures.whole / n_rows)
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
        margins = np.einsum("ic,ica->ia", problem.margin_moves(move).whole, self._roots)
        solved = lapack.dpotrs(self._factor, margins.ravel(), lower=True)[0].reshape(margins.shape)
        per_row = problem.shards.like(np.einsum("ia,ica->ic", solved, self._roots, order="C"))
        return first - inverse * (problem.mean_gradient(per_row).ravel()[self.entries] * problem.data.n_rows)


def _kernel(problem: Problem, scales: Array) -> Array:
    """The Gram matrix of X's transpose, with the column of ones."""
    shard, by_columns = problem.shard, problem.data.structure.by_columns
    design, (n_rows, n_columns) = shard.design, shard.design.shape
    if design.is_dense:
        transposed, factors, ones = Design(design.values.T, None, None, (n_columns, n_rows)), scales[:-1], scales[-1]
    else:
        assert by_columns is not None
        values, rows, starts = by_columns.whole
        transposed, factors, ones = Design(values, rows, starts, (n_columns + 1, n_rows)), scales, 0.0
    return weighted_gram(shard.with_design(transposed), factors, np.arange(n_rows)) + ones
