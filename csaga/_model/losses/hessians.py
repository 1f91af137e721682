"""The algebra of a row's Hessian in its margins, which says how a loss's outputs are coupled.

`curvatures` are those of batch_curvatures in losses.pxd. They have the shape of the margins.
"""

from collections.abc import Iterator

import numpy as np

from csaga._base.types import Array


class RowHessian:
    """A row's Hessian that is diagonal: each output has a loss of its own, and `curvatures` are their second
    derivatives.
    """

    ignores_common_shift = False  # of all a row's margins

    def n_blocks(self, n_outputs: int) -> int:
        """How many `blocks` there are."""
        return n_outputs

    def blocks(self, curvatures: Array) -> Iterator[tuple[int, int, Array, float]]:
        """Each pair of outputs that the lower half couples, with the size of that entry in each row, and its sign."""
        for output, own in enumerate(self.diagonals(curvatures).T):
            yield output, output, own, 1.0

    def diagonals(self, curvatures: Array) -> Array:
        return curvatures

    def dominant_diagonals(self, curvatures: Array) -> Array:
        """A diagonal Hessian that is at least as curved in every direction."""
        return curvatures

    def felt(self, curvatures: Array, moves: Array) -> Array:
        """The part of the margins' moves that the loss feels. Times `curvatures`, it is the Hessian's product."""
        return moves

    def total(self, curvatures: Array) -> Array:
        """The sum of the rows' Hessians, as a matrix."""
        return np.diag(curvatures.sum(axis=0))

    def size(self, curvatures: Array) -> float:
        """About the sum of the diagonals, for less work."""
        return curvatures.sum()

    def roots(self, curvatures: Array) -> Array:
        """For each row, a matrix R whose R R' is its Hessian."""
        return np.sqrt(curvatures)[:, None, :] * np.eye(curvatures.shape[1])

    def shares(self, curvatures: Array) -> Array | None:
        """None, or for each output and row, the s in Hessian = sqrt(curvatures) (I - s s') sqrt(curvatures)."""
        return None

    def bounded(self, secants: Array, changes: Array) -> Array:
        """Curvatures that were measured from these changes of the derivatives, cut to what the loss can have."""
        return secants


class SoftmaxHessian(RowHessian):
    """diag(q) - q q' / sum(q), where `curvatures` are the weighted probabilities q."""

    ignores_common_shift = True

    def n_blocks(self, n_outputs: int) -> int:
        return n_outputs * (n_outputs + 1) // 2

    def blocks(self, curvatures: Array) -> Iterator[tuple[int, int, Array, float]]:
        yield from super().blocks(curvatures)
        probabilities = curvatures / _totals(curvatures)
        for output in range(curvatures.shape[1]):
            for other in range(output):
                yield output, other, curvatures[:, output] * probabilities[:, other], -1.0

    def diagonals(self, curvatures: Array) -> Array:
        # The likeliest class is set aside first, or its 1 - probability would lose its digits.
        top, lesser = curvatures.argmax(axis=1, keepdims=True), curvatures.copy()
        np.put_along_axis(lesser, top, 0, axis=1)
        total = curvatures.sum(axis=1, keepdims=True)
        others = total - curvatures
        np.put_along_axis(others, top, lesser.sum(axis=1, keepdims=True), axis=1)
        return curvatures * others / np.maximum(total, 1e-300)

    def dominant_diagonals(self, curvatures: Array) -> Array:
        return 2 * self.diagonals(curvatures)  # each of its rows sums to zero

    def felt(self, curvatures: Array, moves: Array) -> Array:
        moves = moves - np.take_along_axis(moves, curvatures.argmax(axis=1, keepdims=True), axis=1)
        return moves - np.einsum("ic,ic->i", curvatures, moves)[:, None] / _totals(curvatures)

    def total(self, curvatures: Array) -> Array:
        scaled = curvatures / np.sqrt(_totals(curvatures))
        couplings = scaled.T @ scaled
        np.fill_diagonal(couplings, 0)
        return np.diag(couplings.sum(axis=1)) - couplings

    def size(self, curvatures: Array) -> float:
        return curvatures.sum() - curvatures.max(axis=1).sum()  # the likeliest class holds no curvature of its own

    def roots(self, curvatures: Array) -> Array:
        return (
            super().roots(curvatures) - (curvatures / _totals(curvatures))[..., None] * np.sqrt(curvatures)[:, None, :]
        )

    def shares(self, curvatures: Array) -> Array | None:
        return np.sqrt(curvatures.T, order="C") / np.sqrt(_totals(curvatures)[:, 0])

    def bounded(self, secants: Array, changes: Array) -> Array:
        return np.minimum(secants, np.abs(changes))


def _totals(curvatures: Array) -> Array:
    return np.maximum(curvatures.sum(axis=1, keepdims=True), 1e-300)
