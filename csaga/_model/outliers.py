"""Targets far from the rest, under a loss that grows only linearly.

Such a target adds a constant to the objective, which no sensible model changes. Its size moves no optimum, so it must
not set the scale of `tol`, of the steps or of a search. The *clipped* problem has those targets moved in to a cap, and
has the same optimum for as long as their margins stay short of it.
"""

import math
from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._matrix.quantiles import Sketch, quantile, sketch
from csaga._model.evaluation import Evaluation, evaluate
from csaga._model.problem import Outliers, Problem, Shard, central_target
from csaga._storage.sharded import Kept

_CAP = 64.0  # times the first quartile of the deviations that are not zero: 20 standard deviations of normal targets
_INFLATION = 2.0  # of the null model's loss, below which the targets are taken as they are


def with_outliers(problem: Problem) -> Problem:
    """The same problem, which knows of them if there are any."""
    if not problem.loss.has_linear_tails:
        return problem
    centre, sketches, largest = deviations(problem)
    cap = _CAP * quantile(sketches, 0.25) + 4 * problem.loss.tail_start if sketches else math.inf
    if largest <= cap:
        return problem
    point = np.zeros(problem.shape)
    point[-1] = centre
    null = evaluate(problem, point)
    scale = evaluate(_clipped(problem, centre, cap), point, margins=null.margins).loss
    return replace(problem, outliers=Outliers(centre, cap, scale)) if null.loss > _INFLATION * scale > 0 else problem


def deviations(problem: Problem) -> tuple[float, list[Sketch], float]:
    """The targets' centre, sketches of their distances from it that are not zero, and the largest of those."""
    centre = central_target(problem) if problem.penalty.fit_intercept else 0.0
    sketches, largest = problem.shards.map(_deviations, centre)
    return centre, sketches, max(largest)


def clipped(problem: Problem, cap: float | None = None) -> Problem:
    """The clipped problem, by default at the outliers' own cap."""
    found = problem.outliers
    return problem if found is None else _clipped(problem, found.centre, found.cap if cap is None else cap)


def farthest_margin(at: Evaluation, cap: float) -> float:
    """The farthest margin from the centre, among the rows that this cap clips. `at` is of the true problem."""
    assert at.problem.outliers is not None
    return max(at.problem.shards.map(_farthest_margin, at.margins, at.problem.outliers.centre, cap))


def outlying_rows(problem: Problem) -> list[int]:
    """The outliers' rows, in the caller's numbering, the farthest first."""
    assert problem.outliers is not None
    found = problem.shards.map(_outlying, problem.data.row_numbers(), problem.outliers.centre, problem.outliers.cap)
    return [row for _, row in sorted(found)]


def _clipped(problem: Problem, centre: float, cap: float) -> Problem:
    shards, totals = problem.shards.map(_with_clipped_targets, centre, cap)
    return problem.with_shards(shards, totals=totals / problem.data.n_rows)


def _signed_deviations(shard: Shard, values: Array, centre: float) -> Array:
    """The deviations of targets or margins from the centre. A row without weight has none."""
    deviations = values - centre if shard.offset is None else values - shard.offset - centre
    return deviations if shard.weight is None else deviations * (shard.weight > 0)


def _deviations(shard: Shard, centre: float) -> tuple[list[Sketch], list[float]]:
    sizes = np.abs(_signed_deviations(shard, shard.y, centre))
    weight = None if shard.weight is None else shard.weight[sizes > 0]
    return sketch(sizes[sizes > 0], weight), [sizes.max()]


def _with_clipped_targets(shard: Shard, centre: float, cap: float) -> tuple[Kept, Array]:
    middle = centre if shard.offset is None else centre + shard.offset
    y = np.clip(shard.y, middle - cap, middle + cap)
    return Kept(replace(shard, y=y)), shard.loss.totals(y, shard.weight, shard.offset)


def _farthest_margin(shard: Shard, margins: Array, centre: float, cap: float) -> list[float]:
    targets = _signed_deviations(shard, shard.y, centre)
    towards = _signed_deviations(shard, margins[:, 0], centre) * np.sign(targets)
    return [float(towards.max(initial=0.0, where=np.abs(targets) > cap))]


def _outlying(shard: Shard, numbers: Array, centre: float, cap: float) -> list[tuple[float, int]]:
    sizes = np.abs(_signed_deviations(shard, shard.y, centre))
    rows = np.flatnonzero(sizes > cap)
    return list(zip((-sizes[rows]).tolist(), numbers[rows].astype(int).tolist(), strict=True))
