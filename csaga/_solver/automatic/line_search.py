"""Minimising the objective along given directions. These carry their margins, so no search reads X."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import Evaluation
from csaga._model.problem import Shard
from csaga._native.epochs.vectors import combination
from csaga._native.newton import by_rows
from csaga._solver import settings
from csaga._storage.sharded import Kept, Sharded


class Direction(NamedTuple):
    move: Array
    margins: Sharded


def search_line(start: Evaluation, direction: Direction) -> float:
    """A length near the best one, found from slopes: near the optimum, rounding hides changes of the objective.

    It stops short of any kink beyond 1. If the move ends on a kink it is 1 wherever that will do, so zeros are exact.
    """
    penalty, point, move = start.problem.penalty, start.point, direction.move
    weighted = penalty.ridge(len(point) - 1) * move
    ridge_slope, ridge_curvature = np.vdot(weighted, point), np.vdot(weighted, move)
    used = np.flatnonzero((move != 0) | (point != 0)) if penalty.is_nonsmooth else np.arange(0)
    own = penalty.nonsmooth(point.shape).take(used, start.problem.shape) if len(used) else None
    kink_start, kink_move = point.ravel()[used], move.ravel()[used]
    longest = max(
        1.0, 0.99 * min(settings.LONGEST_SEARCH, math.inf if own is None else own.length_to_kink(kink_start, kink_move))
    )

    def nonsmooth(length: float) -> float:
        """Their slope just before this length, or just after 0."""
        side = -1 if length else 1
        return 0.0 if own is None else side * own.slope_along(kink_start + length * kink_move, side * kink_move)

    first = float(np.vdot(start.gradient, move)) + ridge_slope + nonsmooth(0)
    low, high, length = 0.0, math.inf, 1.0
    for _ in range(settings.MOST_SEARCH_TRIALS if first < 0 else 0):
        loss, (slope,), ((curvature,),) = _along(start, [direction], np.array([length]))
        slope, curvature = (
            slope + ridge_slope + length * ridge_curvature + nonsmooth(length),
            curvature + ridge_curvature,
        )
        value = loss + penalty.value(point + length * move)
        is_lower = value <= start.objective * (1 + 1e-15) + settings.ARMIJO * length * first
        if is_lower and (abs(slope) <= -settings.FLAT_ENOUGH * first or length == longest == 1):
            return length
        low, high = (length, high) if slope < 0 and value < math.inf else (low, length)
        if low >= longest or low > (1 - 1e-3) * high:
            return low
        newton = length - slope / curvature if curvature > 0 else math.nan
        if high == math.inf:
            length = min(newton if newton > (1 if length == 1 else 2 * length) else 2 * length, longest)
        elif low + 0.05 * (high - low) < newton < high - 0.1 * (high - low):
            length = newton
        else:
            length = math.sqrt(low * high) if low > 0 else high / 8 if high > 1e-3 else high * high
    return low


def search_subspace(start: Evaluation, directions: Sequence[Direction], close_enough: float) -> Array:
    """Lengths near the best ones, by Newton's method."""
    moves = [direction.move for direction in directions]
    slope, curvature = start.problem.penalty.quadratic(start.point, moves)
    lengths, step = np.zeros(len(moves)), np.eye(len(moves))[0]
    value, promised = start.loss, 0.0
    for _ in range(settings.MOST_SUBSPACE_STEPS):
        trial = lengths + step
        loss, gradient, hessian = _along(start, directions, trial)
        trial_value = loss + trial @ (slope + curvature @ trial / 2)
        if step.any() and not trial_value <= value + 1e-15 * start.objective - settings.ARMIJO * promised:
            step, promised = step / 4 * (promised > 0), promised / 4
            continue
        lengths, value = trial, trial_value
        gradient, hessian = gradient + slope + curvature @ lengths, hessian + np.tril(hessian, -1).T + curvature
        if not np.isfinite(hessian.sum()):
            break
        # Where the loss is straight, this keeps each length's change to about 10.
        scale = np.maximum(np.diag(hessian), np.maximum(np.abs(gradient) / 10, 1e-300)) ** -0.5
        scaled = hessian * np.outer(scale, scale)
        np.fill_diagonal(scaled, 1 + 1e-10)
        step = -scale * np.linalg.solve(scaled, scale * gradient)
        promised = -float(gradient @ step)
        if start.problem.loss.is_quadratic or promised <= 2 * close_enough * (start.loss - value):
            return lengths + step
    return lengths


def moved(margins: Array, moves: Array, length: float = 1) -> Kept:
    return Kept(margins + moves if length == 1 else margins - moves if length == -1 else margins + length * moves)


def between(first: Array, second: Array, share: float) -> Kept:
    return Kept(first + share * (second - first))


def combined(directions: Sequence[Direction], lengths: Array) -> Direction:
    first, *others = (direction.margins for direction in directions)
    move = combination(lengths, [direction.move for direction in directions])
    return Direction(move, first.defer(_combined_margins, lengths, *others))


def _combined_margins(first: Array, lengths: Array, *others: Array) -> Kept:
    return Kept(combination(lengths, [first, *others]))


def _along(start: Evaluation, directions: Sequence[Direction], lengths: Array) -> tuple[float, Array, Array]:
    sums = start.problem.shards.map(_sums_along, start.margins, lengths, *(found.margins for found in directions))
    loss, gradient, hessian = (total / start.problem.data.n_rows for total in sums)
    return loss, gradient, hessian


def _sums_along(shard: Shard, margins: Array, lengths: Array, *moves: Array) -> tuple[float, Array, Array]:
    return by_rows.along(shard.view, margins, moves, lengths)
