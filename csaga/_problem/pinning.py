"""Dual points for columns whose penalty cannot absorb an error in the gradient.

A column is *pinned* if it has no penalty, or is so large that the rounding of its gradient alone would swamp the gap.
The dual point is moved until those gradients are what the penalty asks, to within the rounding of their own terms.
What is left, times the coefficient, is charged to the bound.
"""

from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._native.proof import passes
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Kept, Spread

_MOST_COEFFICIENTS = 1000  # a dense system of this size is solved
_LARGEST_BLOCK = 2**27  # numbers in the dense copy of the pinned columns
_RANK_CUT = 3e-15  # singular values below this share of the largest are rounding
_SUM_ROUNDING = 1e-12  # of a sum, as a share of its terms' sizes
_SHIFT_ROUNDING = 3e-15  # of a correction, as a share of the dual point's norm
_NEAR_THE_END = 1e-8  # of an entry's range
_PRESSING = 1e-3  # a sum, as a share of its terms' sizes
_CORRECTIONS = 4
Pinned = tuple[Spread, Array, float]


def fits_budget(problem: Problem, n_pinned: int) -> bool:
    return n_pinned * problem.n_outputs <= _MOST_COEFFICIENTS and n_pinned * problem.data.n_rows <= _LARGEST_BLOCK


def pin(problem: Problem, point: Array, guess: Spread, columns: Array) -> Pinned | None:
    """The dual point, its gradient with the pinned columns' errors taken out, and the charge for those. Or None."""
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
    room, white, hessian = shards.map(_whiten, dual, block, basis)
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
            dual = shards.map(_shifted, dual, white, room, (inverse @ error.ravel()).reshape(error.shape), floor)
    return _pin_the_rest(problem, point, guess, columns, np.sign(wanted) * (np.abs(wanted) > _PRESSING * sizes))


def _pin_the_rest(problem: Problem, point: Array, guess: Spread, columns: Array, pressures: Array) -> Pinned | None:
    """A column that presses hard on its bound needs no pinning, and the rounding of its large sums can spoil the rest.

    `pressures` has the signs of such gradients, and zeros for the others.
    """
    is_pressing = pressures[: len(columns)].all(axis=1)
    if is_pressing.all() or not is_pressing.any():
        return None
    found = pin(problem, point, guess, columns[~is_pressing])
    if found is None or (found[1][columns[is_pressing]] * pressures[: len(columns)][is_pressing] <= 0).any():
        return None
    return found


def _wanted(problem: Problem, point: Array, places: Array, gradient: Array) -> Array:
    """The nearest gradient at which these coefficients would be optimal."""
    columns = places[places < problem.data.n_columns]
    own, slopes = np.zeros((2, len(columns) + 1, problem.n_outputs))
    own[:-1], slopes[: len(places)] = point[columns], gradient
    return problem.penalty.of_columns(columns).optimal_gradient(own, slopes)[: len(places)]


def _room(shard: Shard, dual: Array) -> Array:
    return shard.loss.dual_room(shard.y, shard.weight_column, dual)


def _prepare(shard: Shard, guess: Array, columns: Array, has_intercept: bool) -> tuple[Kept, Kept, list[Array]]:
    dual, block = passes.within_range(shard.view, guess), shard.design.dense_block(columns)
    if has_intercept:
        block = np.column_stack([block, np.ones(len(block))])
    room = _room(shard, dual)
    if shard.n_outputs == 1:  # at a kink, a level's rows may all belong at the ends of their range, and cancel exactly
        dual = passes.within_range(shard.view, np.where(room < _NEAR_THE_END * np.abs(dual), 2 * dual, dual))
        room = _room(shard, dual)
    else:
        room = room * np.maximum(1 - room / np.maximum(shard.weight_column, 1e-300), 0)
    triangle: Any = np.linalg.qr(np.sqrt(room.sum(axis=1, keepdims=True)) * block, mode="r")
    return Kept(dual), Kept(block), [triangle]


def _whiten(shard: Shard, dual: Array, block: Array, basis: Array) -> tuple[Kept, Kept, Array]:
    """The Hessian is indexed [direction, output, direction, output]."""
    room, white, n_outputs = _room(shard, dual), block @ basis, shard.n_outputs
    hessian = np.zeros((white.shape[1], n_outputs) * 2)
    for c in range(n_outputs):
        hessian[:, c, :, c] = white.T @ (room[:, [c]] * white)
        for other in range(n_outputs if n_outputs > 1 else 0):
            coupling = room[:, [c]] * room[:, [other]] / np.maximum(shard.weight_column, 1e-300)
            hessian[:, c, :, other] -= white.T @ (coupling * white)
    return Kept(room), Kept(white), hessian


def _sums(shard: Shard, dual: Array, block: Array, white: Array) -> tuple[Any, ...]:
    return block.T @ dual, np.abs(block).T @ np.abs(dual), white.T @ dual


def _shifted(shard: Shard, dual: Array, white: Array, room: Array, shift: Array, floor: float) -> Kept:
    moves = white @ shift
    if shard.n_outputs > 1:
        moves -= (room * moves).sum(axis=1, keepdims=True) / np.maximum(shard.weight_column, 1e-300)
    moved = dual - room * moves
    # All that is left of such an entry is rounding.
    moved[np.abs(moved) < np.maximum(_SUM_ROUNDING * np.abs(dual), floor * np.linalg.norm(dual))] = 0
    return Kept(passes.within_range(shard.view, moved))
