"""Anderson extrapolation of a fixed-point iteration."""

import numpy as np

from csaga._base.types import Array


class Anderson:
    def __init__(self, memory: int, metric: Array) -> None:
        self._metric = metric
        self._images = np.empty((memory, metric.size))
        self._residuals = np.empty_like(self._images)
        self._gram = np.zeros((memory, memory))
        self._seen = 0

    def extrapolate(self, point: Array, image: Array) -> Array | None:
        """The affine combination of recent images whose residual is least, or None if there is only one."""
        slot = self._seen % len(self._gram)
        self._seen += 1
        size = min(self._seen, len(self._gram))
        self._images[slot] = image
        np.multiply(image - point, self._metric, out=self._residuals[slot])
        # einsum stays on one thread, and gives the same bits whatever BLAS's thread count.
        products = np.einsum("ij,j->i", self._residuals[:size], self._residuals[slot])
        self._gram[slot, :size] = self._gram[:size, slot] = products
        norms = np.sqrt(np.diag(self._gram)[:size])
        if size == 1 or not np.all((norms > 1e-150) & (norms < 1e150)):
            return None
        cosines = self._gram[:size, :size] / np.outer(norms, norms)
        weights = np.linalg.solve(cosines + 1e-10 * np.eye(size), 1 / norms) / norms
        return np.einsum("i,ij->j", weights / weights.sum(), self._images[:size])
