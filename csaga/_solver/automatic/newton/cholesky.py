"""A Cholesky factor that follows the support, by adding and deleting columns."""

import numpy as np
from scipy.linalg import lapack

from csaga._base.threads import check_cancelled
from csaga._base.types import Array
from csaga._native.newton import dense
from csaga._solver import settings


class Cholesky:
    """R'R is the matrix with a new diagonal, on its `members`, scaled so that this diagonal is 1."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self._scale = matrix, np.ones(len(matrix))
        self._members, self._upper = np.empty(0, np.int64), np.empty((0, 0))
        self._jitter = settings.JITTER

    def renumber(self, matrix: Array, targets: Array) -> None:
        """Follows the matrix to a new numbering.

        `targets` has each row's number in the new matrix, or -1 if it is gone.
        """
        self._delete(np.flatnonzero(targets[self._members] < 0))
        members, scale = targets[self._members], np.ones(len(matrix))
        scale[members] = self._scale[self._members]
        self._matrix, self._members, self._scale = matrix, members, scale

    def cover(self, face: Array, diagonal: Array, sizes: Array) -> None:
        """Make the members those of `face`, with this diagonal. Small ones go last, where a deletion is cheap."""
        old, self._scale = self._scale, 1 / np.sqrt(diagonal)
        if not np.array_equal(old[self._members], self._scale[self._members]):
            self._truncate(0)
            self._jitter = settings.JITTER
        stale = np.flatnonzero(~face[self._members])
        is_new = face.copy()
        is_new[self._members] = False
        if len(stale) + np.count_nonzero(is_new) > settings.WORTH_UPDATING * len(self._members):
            self._truncate(0)
            is_new = face
        else:
            self._delete(stale)
        new = np.flatnonzero(is_new)
        new = new[np.argsort(-sizes[new] / self._scale[new], kind="stable")]
        while len(new) and not self._append(new):
            new, self._jitter = np.append(self._members, new), self._jitter * 10
            self._truncate(0)
            if not self._jitter < 1e3:
                raise FloatingPointError("the Hessian overflowed")

    def _delete(self, positions: Array) -> None:
        if len(positions):
            size = dense.delete(self._upper, positions)
            self._members = np.delete(self._members, positions)
            self._truncate(size)

    def _truncate(self, size: int) -> None:
        if size < len(self._upper):
            self._members, self._upper = self._members[:size].copy(), self._upper[:size, :size].copy()

    def _append(self, new: Array) -> bool:
        old, size = self._members, len(self._members)
        members = np.append(old, new)
        block = self._matrix.take(new, axis=0).take(members, axis=1)
        block *= self._scale[members]
        block *= self._scale[new, None]
        corner = block[:, size:]
        np.fill_diagonal(corner, 1 + self._jitter)
        if size:
            border = _solve(self._upper, block[:, :size].T, transposed=True)
            corner = corner - border.T @ border
        lower, failed = lapack.dpotrf(corner.T, lower=True, overwrite_a=True)
        check_cancelled()
        if failed or not np.isfinite(lower[-1, -1]):
            return False
        upper = lower.T
        if size:
            upper = np.zeros((len(members), len(members)))
            upper[:size, :size], upper[:size, size:], upper[size:, size:] = self._upper, border, lower.T
        self._members, self._upper = members, np.ascontiguousarray(upper)
        return True

    def walk(self, x: Array, floor: Array, ceiling: Array, right_side: Array) -> None:
        """Moves x to the model's minimum on the members, less those that reach a floor or a ceiling on the way."""
        if len(self._members):
            half = _solve(self._upper, (self._scale * right_side)[self._members], transposed=True)
            scaled, low, high, moved = x / self._scale, floor / self._scale, ceiling / self._scale, self._members.copy()
            before = scaled[moved]
            self._truncate(dense.walk(self._upper, half, self._members, scaled, low, high))
            x[moved] = np.clip(x[moved] + (scaled[moved] - before) * self._scale[moved], floor[moved], ceiling[moved])
            for scaled_end, end in ((low, floor), (high, ceiling)):
                arrived = moved[scaled[moved] == scaled_end[moved]]
                x[arrived] = end[arrived]

    def solve(self, right_side: Array) -> Array:
        result = np.zeros_like(right_side)
        scale = self._scale if right_side.ndim == 1 else self._scale[:, None]
        if len(self._members) and right_side.size:
            half = _solve(self._upper, (scale * right_side)[self._members], transposed=True)
            result[self._members] = _solve(self._upper, half, transposed=False)
        return result * scale


def _solve(upper: Array, right_side: Array, transposed: bool) -> Array:
    return lapack.dtrtrs(upper.T, right_side, lower=True, trans=int(not transposed))[0]
