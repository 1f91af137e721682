"""Dual projection: dual points for columns whose penalty cannot absorb an error in the gradient.

Those are columns that have no penalty, or are so large that the rounding of their gradient alone would swamp the gap.
The dual point is moved until those gradients are what the penalty asks, to within the rounding of their own terms.
What is left, times the coefficient, is charged to the bound.
"""

from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._model.problem import Problem, Shard
from csaga._native.proof import passes
from csaga._storage.sharded import Kept, Sharded

_MOST_COEFFICIENTS = 1000  # a dense system of this size is solved
_LARGEST_BLOCK = 2**27  # numbers in the dense copy of these columns
_RANK_CUT = 3e-15  # singular values below this share of the largest are rounding
_SUM_ROUNDING = 1e-12  # of a sum, as a share of its terms' sizes
_SHIFT_ROUNDING = 3e-15  # of a correction, as a share of the dual point's norm
_PRESSING = 1e-3  # a sum, as a share of its terms' sizes
_CORRECTIONS = 4
Projected = tuple[Sharded, Array, float]


def can_project(problem: Problem, n_columns: int) -> bool:
    return n_columns * problem.n_outputs <= _MOST_COEFFICIENTS and n_columns * problem.data.n_rows <= _LARGEST_BLOCK


def project(problem: Problem, point: Array, guess: Sharded, columns: Array) -> Projected | None:
    """The dual point, its gradient with these columns' errors taken out, and the charge for those. Or None."""
    n_rows, shards = problem.data.n_rows, problem.shards
    places = np.append(columns, problem.data.n_columns) if problem.penalty.fit_intercept else columns
    dual, block, triangles = shards.map(_prepare, guess, columns, problem.penalty.fit_intercept)
    stacked = np.vstack(triangles)
    if not np.isfinite(stacked).all():
        return None
    # An orthonormal basis sees the difference of nearly equal columns, which their Gram matrix would round away.
    norms = np.linalg.norm(stacked, axis=0)
    norms[norms == 0] = np.inf  # none of its rows can move
    _, singular, directions = np.linalg.svd(stacked / norms, full_matrices=False)
    rank = np.count_nonzero(singular > _RANK_CUT * np.sqrt(len(places)) * singular[0])
    basis = directions[:rank].T / singular[:rank] / norms[:, None]
    distances, white, hessian = shards.map(_whiten, dual, block, basis)
    inverse = np.linalg.pinv(hessian.reshape(rank * problem.n_outputs, -1), 1e-13, hermitian=True) if rank else None
    for correction in range(_CORRECTIONS + 1):
        sums, sizes, white_sums = shards.map(_sums, dual, block, white)
        wanted = _wanted(problem, point, places, sums / n_rows) * n_rows
        error = white_sums - basis.T @ wanted
        if correction and np.all(np.abs(sums - wanted) <= _SUM_ROUNDING * sizes):
            gradient = problem.mean_gradient(dual)
            gradient[places] = wanted / n_rows
            charge = 2 * np.abs((sums - wanted) * point[places]).sum() + (error * error).sum()
            return dual, gradient, float(charge) / n_rows
        if inverse is not None:
            # A level with one row needs an exact zero, but a huge row may need a tiny entry: first keep it.
            floor = _SHIFT_ROUNDING * (correction >= _CORRECTIONS // 2)
            dual = shards.defer(_shifted, dual, white, distances, (inverse @ error.ravel()).reshape(error.shape), floor)
    return _project_the_rest(problem, point, guess, columns, np.sign(wanted) * (np.abs(wanted) > _PRESSING * sizes))


def _project_the_rest(
    problem: Problem, point: Array, guess: Sharded, columns: Array, pressures: Array
) -> Projected | None:
    """Projects without the columns that press hard on a bound: they need none, and their rounding can spoil the rest.

    `pressures` has the signs of such gradients, and zeros for the others.
    """
    is_pressing = pressures[: len(columns)].all(axis=1)
    if is_pressing.all() or not is_pressing.any():
        return None
    found = project(problem, point, guess, columns[~is_pressing])
    if found is None or (found[1][columns[is_pressing]] * pressures[: len(columns)][is_pressing] <= 0).any():
        return None
    return found


def _wanted(problem: Problem, point: Array, places: Array, gradient: Array) -> Array:
    """The nearest gradient at which these coefficients would be optimal."""
    columns = places[places < problem.data.n_columns]
    own, slopes = np.zeros((2, len(columns) + 1, problem.n_outputs))
    own[:-1], slopes[: len(places)] = point[columns], gradient
    return problem.penalty.of_columns(columns).optimal_gradient(own, slopes)[: len(places)]


def _distances(shard: Shard, dual: Array) -> Array:
    """How far each entry may move. They stand for curvatures, so an entry near the end of its range moves little."""
    return shard.loss.dual_distances(shard.y, shard.weight_column, dual)


def _prepare(shard: Shard, guess: Array, columns: Array, has_intercept: bool) -> tuple[Kept, Kept, list[Array]]:
    dual, block = passes.within_range(shard.view, guess), shard.design.dense_block(columns)
    if has_intercept:
        block = np.column_stack([block, np.ones(len(block))])
    # At a kink, a level's rows may all belong at the ends of their range, and cancel exactly.
    dual = passes.within_range(shard.view, shard.loss.onto_near_ends(shard.y, shard.weight_column, dual))
    traces = shard.loss.hessian.diagonals(_distances(shard, dual)).sum(axis=1, keepdims=True)
    triangle: Any = np.linalg.qr(np.sqrt(traces) * block, mode="r")
    return Kept(dual), Kept(block), [triangle]


def _whiten(shard: Shard, dual: Array, block: Array, basis: Array) -> tuple[Kept, Kept, Array]:
    """The distances, the block in this basis, and their Hessian, indexed [direction, output, direction, output]."""
    distances, white = _distances(shard, dual), block @ basis
    hessian = np.zeros((white.shape[1], shard.n_outputs) * 2)
    for output, other, sizes, sign in shard.loss.hessian.blocks(distances):
        hessian[:, output, :, other] = hessian[:, other, :, output] = sign * (white.T @ (sizes[:, None] * white))
    return Kept(distances), Kept(white), hessian


def _sums(shard: Shard, dual: Array, block: Array, white: Array) -> tuple[Any, ...]:
    return block.T @ dual, np.abs(block).T @ np.abs(dual), white.T @ dual


def _shifted(shard: Shard, dual: Array, white: Array, distances: Array, shift: Array, floor: float) -> Kept:
    moved = dual - distances * shard.loss.hessian.felt(distances, white @ shift)
    # All that is left of such an entry is rounding.
    moved[np.abs(moved) < np.maximum(_SUM_ROUNDING * np.abs(dual), floor * np.linalg.norm(dual))] = 0
    return Kept(passes.within_range(shard.view, moved))
