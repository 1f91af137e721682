"""Newton systems with few columns: the Gram matrix, and a Cholesky factor that follows the support."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from csaga._base.threads import check_cancelled
from csaga._base.types import Array
from csaga._native import by_rows, dense
from csaga._problem.design import Design
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Kept, Operation, Spread
from csaga._solver.automatic import costs
from csaga._solver.automatic.curvature import diagonals
from csaga._solver.automatic.model import ROUNDING, Goal, Hessian, Model

_CHUNK = 2**16  # numbers in a dense block of rows, which stays in cache
_JITTER = 1e-14  # added to a unit diagonal, and raised until the factorisation succeeds
_MOST_ROUNDS = 30
_MOST_SWEEPS = 8  # in a round; they find the signs, and leave the values to the factor
_WORTH_UPDATING = 0.25  # a factor that would change by more than this share is made anew


class Gram(Hessian):
    def __init__(self, problem: Problem, entries: Array, curvatures: Spread) -> None:
        super().__init__(curvatures)
        places, outputs = np.divmod(entries, problem.n_outputs)
        self._matrix = _mean(problem, _hessian, curvatures, places, outputs)
        self.diagonal = self._matrix.diagonal().copy()
        self._factor: Cholesky | None = None

    def renumber(self, problem: Problem, entries: Array, sources: Array) -> None:
        """For another working set of one output. `sources` has each entry's old number, or -1 if it is new."""
        new, kept = np.flatnonzero(sources < 0), np.flatnonzero(sources >= 0)
        targets = np.full(len(self._matrix), -1)
        targets[sources[kept]] = kept
        self._matrix = self._matrix.take(sources, axis=0).take(sources, axis=1)
        if len(new):
            border = _mean(problem, _border, self.curvatures, entries, new)
            self._matrix[new], self._matrix[:, new] = border, border.T
        self.diagonal = self._matrix.diagonal().copy()
        if self._factor is not None:
            self._factor.renumber(self._matrix, targets)

    def product(self, move: Array) -> Array:
        return self._matrix @ move

    def minimise(self, model: Model, x: Array, slope: Array, goal: Goal, worth: float) -> tuple[Array, Array, bool]:
        x, decrease = x.copy(), -np.inf
        for _ in range(_MOST_ROUNDS):
            if model.has_kinks:
                slope = slope.copy()
                for _ in range(_MOST_SWEEPS):
                    if dense.sweep(self._matrix, x, slope, model.table)[0] == 0:
                        break
            signs = model.signs(x)
            self.factor(model, model.face(x), x).walk(x, signs, -(slope + model.high * signs))
            slope, before = model.slope(x), decrease
            if goal(model.violations(x, slope)):
                return x, slope, True
            decrease = model.decrease(x, slope)
            if not decrease > before + worth * worth * abs(decrease):  # its rounds are cheap
                return x, slope, worth > ROUNDING
        return x, slope, False

    def factor(self, model: Model, face: Array, x: Array) -> "Cholesky":
        if self._factor is None or not self._factor.suits(model.diagonal):
            self._factor = Cholesky(self._matrix)
        self._factor.set_diagonal(model.diagonal)
        self._factor.cover(face, np.where(model.is_kinked, np.abs(x), np.inf))
        return self._factor


class Cholesky:
    """R'R is the matrix with a new diagonal, on its `members`, scaled so that this diagonal is 1."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self._scale = matrix, np.ones(len(matrix))
        self._members, self._upper = np.empty(0, np.int64), np.empty((0, 0))
        self._jitter = _JITTER

    def suits(self, diagonal: Array) -> bool:
        return np.array_equal(self._scale[self._members], 1 / np.sqrt(diagonal[self._members]))

    def set_diagonal(self, diagonal: Array) -> None:
        self._scale = 1 / np.sqrt(diagonal)

    def renumber(self, matrix: Array, targets: Array) -> None:
        """`targets` has each row's number in the new matrix, or -1 if it is gone."""
        self._delete(np.flatnonzero(targets[self._members] < 0))
        members, scale = targets[self._members], np.ones(len(matrix))
        scale[members] = self._scale[self._members]
        self._matrix, self._members, self._scale = matrix, members, scale

    def cover(self, face: Array, sizes: Array) -> None:
        """Make the members those of `face`. Small ones go last, where a deletion is cheap."""
        stale = np.flatnonzero(~face[self._members])
        is_new = face.copy()
        is_new[self._members] = False
        if len(stale) + np.count_nonzero(is_new) > _WORTH_UPDATING * len(self._members):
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

    def walk(self, x: Array, signs: Array, right_side: Array) -> None:
        """Moves x to the model's minimum on the members, less those that reach zero on the way."""
        if len(self._members):
            half = _solve(self._upper, (self._scale * right_side)[self._members], transposed=True)
            scaled, moved = x / self._scale, self._members.copy()
            before = scaled[moved]
            self._truncate(dense.walk(self._upper, half, self._members, scaled, signs))
            x[moved] = np.where(scaled[moved] == 0, 0, x[moved] + (scaled[moved] - before) * self._scale[moved])

    def solve(self, right_side: Array) -> Array:
        result = np.zeros_like(right_side)
        if len(self._members):
            half = _solve(self._upper, (self._scale * right_side)[self._members], transposed=True)
            result[self._members] = _solve(self._upper, half, transposed=False)
        return result * self._scale


def _solve(upper: Array, right_side: Array, transposed: bool) -> Array:
    return lapack.dtrtrs(upper.T, right_side, lower=True, trans=int(not transposed))[0]


def _mean(problem: Problem, operation: Operation, *arguments: Any) -> Array:
    """Of the shards' matrices, which have a row for each item of the last argument."""
    matrix = problem.shards.home.sum_rows(problem.shards.map(_kept, operation, *arguments), len(arguments[-1]))
    matrix /= problem.data.n_rows
    return matrix


def _kept(shard: Shard, operation: Operation, *arguments: Any) -> Kept:
    return Kept(operation(shard, *arguments))


def _hessian(shard: Shard, curvatures: Array, places: Array, outputs: Array) -> Array:
    if shard.n_outputs == 1:
        return weighted_gram(shard, curvatures[:, 0], places)
    distinct, positions = np.unique(places, return_inverse=True)
    shares = curvatures / np.maximum(curvatures.sum(axis=1, keepdims=True), 1e-300)
    own = diagonals(curvatures)
    members = [np.flatnonzero(outputs == c) for c in range(shard.n_outputs)]
    matrix = np.empty((len(places), len(places)))
    for c, rows in enumerate(members):
        for other, columns in enumerate(members[: c + 1]):
            factors = own[:, c] if other == c else curvatures[:, c] * shares[:, other]
            block = weighted_gram(shard, factors, distinct)[np.ix_(positions[rows], positions[columns])]
            matrix[np.ix_(rows, columns)] = block if other == c else -block
            matrix[np.ix_(columns, rows)] = matrix[np.ix_(rows, columns)].T
    return matrix


def _border(shard: Shard, curvatures: Array, places: Array, wanted: Array) -> Array:
    return weighted_gram(shard, curvatures[:, 0], places, wanted)


def weighted_gram(shard: Shard, factors: Array, places: Array, wanted: Array | None = None) -> Array:
    """sum_i factors_i x_i x_i' on some increasing columns, of which the last may be the intercept's.

    With `wanted`, only those rows of it.
    """
    design, size = shard.design, len(places)
    n_rows, n_columns = design.shape
    if not design.is_dense and design.n_entries < costs.DENSE_ENOUGH * n_rows * n_columns:
        positions = np.full(n_columns + 1, -1)
        positions[places] = np.arange(size)
        return by_rows.gram(shard.view, np.ascontiguousarray(factors), positions, size, wanted)
    columns, matrix = places[places < n_columns], np.zeros((size if wanted is None else len(wanted), size))
    for rows, chunk in _dense_chunks(design, max(_CHUNK // n_columns, size // 2, 1)):
        roots = np.sqrt(factors[rows, None])
        scaled = np.empty((len(roots), size))
        np.multiply(chunk if len(columns) == n_columns else chunk[:, columns], roots, out=scaled[:, : len(columns)])
        scaled[:, len(columns) :] = roots
        matrix += (scaled if wanted is None else scaled[:, wanted]).T @ scaled
        check_cancelled()
    return matrix


def _dense_chunks(design: Design, length: int) -> Iterator[tuple[slice, Any]]:
    for start in range(0, design.shape[0], length):
        rows = slice(start, min(start + length, design.shape[0]))
        yield rows, design.values[rows] if design.is_dense else design.row_range(rows).matrix.toarray()
