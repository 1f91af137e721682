"""Newton systems with few columns: the Gram matrix, which can grow with the working set."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from csaga._base.threads import check_cancelled
from csaga._base.types import Array
from csaga._matrix.design import Design
from csaga._model.problem import Problem, Shard
from csaga._native.newton import by_rows, dense
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.newton.cg import Iterative
from csaga._solver.automatic.newton.cholesky import Cholesky
from csaga._solver.automatic.newton.model import ROUNDING, Goal, Hessian, Model, Preconditioner
from csaga._solver.automatic.newton.radii import Radii
from csaga._solver.automatic.working_set import WorkingSet
from csaga._storage.sharded import Operation, Sharded, divisible


class Gram(Hessian):
    is_formed = True

    def __init__(self, working: WorkingSet, curvatures: Sharded, meter: costs.Meter) -> None:
        super().__init__(working, curvatures, meter)
        places, outputs = np.divmod(working.entries, working.problem.n_outputs)
        self._matrix = _mean(working.problem, _hessian, curvatures, places, outputs)
        intercepts = np.flatnonzero(places == working.problem.data.n_columns)
        if len(intercepts) and working.problem.loss.hessian.ignores_common_shift:  # rounding would send a model far
            self._matrix[np.ix_(intercepts, intercepts)] += (
                settings.GRAM_SHIFT_STIFFNESS * self._matrix[intercepts, intercepts].max()
            )
        self.diagonal = self._matrix.diagonal().copy()
        meter.work += price(working)
        self._factor: Cholesky | None = None

    def unknown_share(self, working: WorkingSet) -> float:
        """The share of another working set's matrix that is still to build, with what any change of set costs."""
        if working.entries is self.working.entries:
            return 0.0
        if working.problem.n_outputs > 1 or not 0 < len(working.entries) <= costs.LARGEST_SYSTEM:
            return 1.0
        known = np.count_nonzero(working.sources_in(self.working) >= 0) / len(working.entries)
        return max(1 - float(known) ** 2, 0.25)

    def follow(self, working: WorkingSet, curvatures: Sharded) -> bool:
        unknown = self.unknown_share(working)
        change, total = working.problem.shards.map(_change, curvatures, self.curvatures)
        if not (unknown < 1 and change <= settings.STALE_HESSIAN * total):
            return False
        if unknown:
            self.renumber(working.problem, working.entries, working.sources_in(self.working))
        self.working = working
        self.meter.work += unknown * price(working)
        return True

    def renumber(self, problem: Problem, entries: Array, sources: Array) -> None:
        """Grows the matrix for another working set of one output.

        `sources` has each entry's old number, or -1 if it is new.
        """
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
        if not model.nonsmooth.is_separable:
            return _OnMatrix(self).minimise(model, x, slope, goal, worth * worth if worth > ROUNDING else worth)
        x, decrease = x.copy(), -np.inf
        for _ in range(settings.MOST_FACES):
            if model.is_nonsmooth:
                slope = slope.copy()
                for _ in range(settings.MOST_GRAM_SWEEPS):
                    if dense.sweep(self._matrix, x, slope, model.packed)[0] == 0:
                        break
            nonsmooth = model.nonsmooth
            self._factor_on(model, nonsmooth.face(x), x).walk(x, *nonsmooth.ends(x), -(slope + nonsmooth.slope(x)))
            slope, before = model.slope(x), decrease
            if goal(model.violations(x, slope)):
                return x, slope, True
            decrease = model.decrease(x, slope)
            if not decrease > before + worth * worth * abs(decrease):  # a face is cheap here
                return x, slope, worth > ROUNDING
        return x, slope, False

    def find_groups(self, model: Model, x: Array, slope: Array, goal: Goal) -> tuple[Array, Array]:
        radii = Radii(model, self._matrix)
        found = radii.minimise(x, slope, goal)
        self.meter.work += radii.work
        return found

    def preconditioner(self, model: Model, face: Array, x: Array) -> Preconditioner:
        if not model.nonsmooth.is_separable:
            factor = Cholesky(self._matrix + model.nonsmooth.hessian(x))
            factor.cover(face, model.diagonal + model.nonsmooth.hessian_diagonal(x), np.ones(len(x)))
            self.meter.work += costs.factorisation(int(face.sum()))
            return factor.solve
        return self._factor_on(model, face, x).solve

    def _factor_on(self, model: Model, face: Array, x: Array) -> Cholesky:
        if self._factor is None:
            self._factor = Cholesky(self._matrix)
        floor, ceiling = model.nonsmooth.ends(x)
        self._factor.cover(face, model.diagonal, np.minimum(x - floor, ceiling - x))
        return self._factor


class _OnMatrix(Iterative):
    """Conjugate gradients on a Gram matrix, for a penalty that is curved on its faces, so that each solve needs a
    factor of its own.
    """

    def __init__(self, gram: Gram) -> None:
        super().__init__(gram.working, gram.curvatures, gram.meter)
        self._gram = gram
        self.precondition_by(gram.preconditioner)
        self.allow(settings.MOST_GRAM_PRODUCTS)

    def _product_on(self, move: Array, face: Array) -> Array:
        self.allowed_products -= 1
        return self._gram.product(move) * face

    def _find_support(self, model: Model, x: Array, slope: Array, goal: Goal) -> tuple[Array, Array]:
        return self._gram.find_groups(model, *super()._find_support(model, x, slope, goal), goal)


def price(working: WorkingSet) -> float:
    return costs.gram(working.problem, working.size, working.share)


def _change(shard: Shard, curvatures: Array, old: Array) -> tuple[float, float]:
    """How far the curvatures have changed in all, and their size."""
    change = curvatures - old
    return np.abs(change, out=change).sum(), shard.loss.hessian.size(old)


def _mean(problem: Problem, operation: Operation, *arguments: Any) -> Array:
    """The mean over the rows of the shards' matrices, which have a row for each item of the last argument."""
    matrix = problem.data.store.sum_matrices(problem.shards, operation, len(arguments[-1]), *arguments)
    matrix /= problem.data.n_rows
    return matrix


@divisible
def _hessian(shard: Shard, curvatures: Array, places: Array, outputs: Array) -> Array:
    if shard.n_outputs == 1:
        return weighted_gram(shard, curvatures[:, 0], places)
    distinct, positions = np.unique(places, return_inverse=True)
    members = [np.flatnonzero(outputs == c) for c in range(shard.n_outputs)]
    matrix = np.zeros((len(places), len(places)))
    for output, other, sizes, sign in shard.loss.hessian.blocks(curvatures):
        rows, columns = members[output], members[other]
        block = sign * weighted_gram(shard, sizes, distinct)[np.ix_(positions[rows], positions[columns])]
        matrix[np.ix_(rows, columns)], matrix[np.ix_(columns, rows)] = block, block.T
    return matrix


@divisible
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
    for rows, chunk in _dense_chunks(design, max(settings.GRAM_CHUNK // n_columns, 2 * size, 1)):
        roots = np.sqrt(factors[rows, None])
        if len(kept := np.flatnonzero(roots)) < len(roots):
            roots, chunk = roots[kept], chunk[kept]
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
