"""The multi-task lasso on some columns: coordinate descent by blocks, with Anderson's extrapolation.

All the targets share a block's Gram matrix, so nearly all the work is products of matrices. See Bertrand and Massias
(2021) for the extrapolation.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.threads import check_cancelled
from csaga._base.types import Array
from csaga._matrix.design import even_ranges
from csaga._native.newton import joint

_DENSE_BLOCK, _SPARSE_BLOCK = 32, 256  # columns
_MEMORY = 5  # sweeps between two extrapolations


class Descent(ABC):
    """Minimises a quadratic plus the penalty, which has each row's threshold and ridge."""

    def __init__(self, penalty: Array, block_size: int) -> None:
        self._penalty, self._blocks = penalty, even_ranges(len(penalty), -(-len(penalty) // block_size))
        self.n_sweeps = 0

    @abstractmethod
    def _load(self, weights: Array) -> float:
        """Makes these the weights that the next sweep starts from. Returns the quadratic's value there."""

    @abstractmethod
    def _sweep(self, weights: Array) -> float:
        """Moves each row once. Returns the largest violation, as a share of its threshold."""

    def minimise(self, weights: Array, goal: float, most_sweeps: int) -> Array:
        self._load(weights)
        history = [weights.copy()]
        while self.n_sweeps < most_sweeps:
            check_cancelled()
            self.n_sweeps += 1
            if not self._sweep(weights) > goal:
                break
            history.append(weights.copy())
            if len(history) > _MEMORY:
                history = [(weights := self._extrapolated(np.array(history))).copy()]
        return weights

    def _extrapolated(self, history: Array) -> Array:
        """The mix of the last iterates whose mix of moves is shortest, if it is a better point than the last."""
        moves, last = np.diff(history, axis=0).reshape(_MEMORY, -1), history[-1]
        products = moves @ moves.T
        shares = np.linalg.solve(products + (1e-14 * products.trace() + 1e-300) * np.eye(_MEMORY), np.ones(_MEMORY))
        mixed = np.tensordot(shares / shares.sum(), history[1:], 1) * last.any(axis=1, keepdims=True)
        before, after = (self._load(own) + penalty_of(row_norms(own), self._penalty) for own in (last, mixed))
        if not after < before:
            self._load(last)
        return mixed if after < before else last


class OnGram(Descent):
    """For the quadratic <W, gram W> / 2 - <W, pull>. It suits columns that are few beside their entries."""

    def __init__(self, gram: Array, pull: Array, penalty: Array) -> None:
        super().__init__(penalty, _DENSE_BLOCK)
        self._gram, self._pull, self._grams = gram, pull, [gram[rows, rows].copy() for rows in self._blocks]

    def _load(self, weights: Array) -> float:
        return float(np.vdot(weights, self._gram @ weights / 2 - self._pull))

    def _sweep(self, weights: Array) -> float:
        worst = 0.0
        for rows, gram in zip(self._blocks, self._grams, strict=True):
            gradient = self._gram[rows] @ weights - self._pull[rows]
            worst = max(worst, joint.sweep(gram, gradient, self._penalty[rows], weights[rows])[1])
        return worst


class OnResiduals(Descent):
    """For the quadratic |columns' W - targets|^2 / 2, less the square of its part along the intercept's column.

    That column has length 1, or 0. `means` are the columns' products with it, and the targets' are 0.
    """

    def __init__(self, columns: Any, means: Array, targets: Array, penalty: Array) -> None:
        super().__init__(penalty, _SPARSE_BLOCK if sp.issparse(columns) else _DENSE_BLOCK)
        self._columns, self._means, self._targets, self._parts = columns, means, targets, []
        for rows in self._blocks:
            own = columns[rows]
            gram = (own @ own.T).toarray(order="C") if sp.issparse(own) else own @ own.T
            self._parts.append((rows, own, own.T, gram - np.outer(means[rows], means[rows])))

    def _load(self, weights: Array) -> float:
        self._residuals, self._along = self._columns.T @ weights - self._targets, self._means @ weights
        return float(np.vdot(self._residuals, self._residuals) - self._along @ self._along) / 2

    def _sweep(self, weights: Array) -> float:
        worst = 0.0
        for rows, columns, transposed, gram in self._parts:
            gradient = columns @ self._residuals - self._means[rows, None] * self._along
            moves, violation = joint.sweep(gram, gradient, self._penalty[rows], weights[rows])
            self._residuals += transposed @ moves
            self._along += self._means[rows] @ moves
            worst = max(worst, violation)
        return worst


def row_norms(matrix: Array) -> Array:
    return np.sqrt(np.einsum("jk,jk->j", matrix, matrix))


def penalty_of(norms: Array, penalty: Array) -> float:
    """`penalty` has each row's threshold and ridge."""
    return float(norms @ (penalty[:, 0] + penalty[:, 1] * norms / 2))
