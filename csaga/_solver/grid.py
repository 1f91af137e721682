"""Where a path of alphas starts and ends."""

from dataclasses import dataclass, replace

import numpy as np

from csaga._base.checks import LARGEST_VALUE
from csaga._base.types import Array
from csaga._model.evaluation import evaluate, null_loss
from csaga._model.outliers import clipped
from csaga._model.problem import Problem, Shard
from csaga._proof.gap import Checked
from csaga._proof.sifting import Sifted, largest_kkt_score
from csaga._solver.fit import numerics, with_alpha
from csaga._solver.methods import make_solver
from csaga._solver.monitor import Monitor
from csaga._solver.options import Options
from csaga._solver.result import Start

SMALLEST_L1_RATIO = 0.01  # L2 zeroes nothing, so its path starts where this much L1 would
_MARGIN = 1e-4  # covers the null fit's own error
_NULL_TOL, _MOST_STEPS = 1e-12, 100
_RATIO_TOL, _RATIO_MARGIN, _MOST_RATIO_FITS = 1e-7, 0.005, 8
_L1_DEPTH, _L2_DEPTH = 1e-3, 1e-5  # the range that a grid's count of alphas would cover
_LET_GO = 0.05  # times what holds a column: below this, the penalty hardly does


def null_fit(problem: Problem) -> Checked:
    """The best model in which no penalised weight moves."""
    with numerics(problem):
        return _fit(replace(problem, penalty=problem.penalty.holding()), _NULL_TOL)


def _fit(problem: Problem, tol: float, start: Array | None = None) -> Checked:
    solver = make_solver(problem, Options(tol=tol), None if start is None else Start(start))
    return solver.run(Monitor(problem, _MOST_STEPS))


def zeroing_l1(problem: Problem, is_exact: bool = True) -> float:
    """The smallest L1 penalty at which every penalised coefficient is zero. Unless `is_exact`, perhaps a larger one."""
    null, penalty = null_fit(problem), problem.penalty
    with numerics(problem):
        enough = _largest_kkt_score(problem, null) * (1 + _MARGIN)
        if enough and is_exact and _has_ties(null) and not penalty.excludes_zero:
            return _smallest_l1(clipped(problem), null.at.point, enough)
    return enough or 1.0


def _largest_kkt_score(problem: Problem, null: Checked) -> float:
    gradient = null.dual_gradient
    if isinstance(gradient, Sifted):
        return largest_kkt_score(problem, null.bound.dual or null.at.derivatives)
    gradient = gradient if isinstance(gradient, np.ndarray) else null.at.gradient
    factor = problem.penalty.factors(problem.data.n_columns)[:, 0]
    scores = np.maximum(problem.penalty.nonsmooth(problem.shape).kkt_scores(gradient), 0).max(axis=1)
    return float((scores[factor > 0] / factor[factor > 0]).max(initial=0.0))


def _has_ties(null: Checked) -> bool:
    """Whether more rows sit at the loss's kink than it takes to fix the null model. Its gradient is then not unique."""
    problem, dual = null.at.problem, null.bound.dual
    if problem.loss.is_smooth or dual is None:
        return False
    free = problem.penalty.unpenalised
    n_fixed = problem.penalty.fit_intercept + (0 if free is None else np.count_nonzero(free))
    return bool(problem.shards.map(_n_at_kink, dual) > n_fixed)


def _n_at_kink(shard: Shard, dual: Array) -> int:
    return int(
        np.count_nonzero(shard.loss.dual_distances(shard.y, shard.weight_column, dual) > _MARGIN * shard.weight_column)
    )


def _smallest_l1(problem: Problem, null: Array, enough: float) -> float:
    """The smallest L1 penalty that keeps the null model.

    It is the most that any point lowers the loss for each unit of its norm (Dinkelbach 1967).

    A fit below it finds a point with a higher ratio than its own alpha. The loss is piecewise linear, so a few will do.
    """
    unit, first_loss = problem.penalty.at(1.0, 1.0), evaluate(problem, null).loss
    alpha, has_moved = enough / 2, False
    for _ in range(_MOST_RATIO_FITS):
        found = _fit(with_alpha(problem, alpha, 1.0), _RATIO_TOL, null).at
        if found.objective < first_loss * (1 - _RATIO_TOL) and (norm := unit.value(found.point)) > 0:
            alpha, has_moved = (first_loss - found.loss) / norm * (1 + _RATIO_MARGIN), True
        elif has_moved:
            break
        else:
            alpha /= 4
    return min(alpha, enough) if has_moved else enough


@dataclass(frozen=True)
class Span:
    """The range in which alpha makes a difference."""

    top: float  # the fit is the null model, or nearly
    released: float  # below this the penalty no longer holds the typical column, however small it is beside the rest
    holds: Array  # for each of the caller's columns, about the alpha above which the penalty keeps it near zero
    depth: float  # from the top to where the best alpha usually is, with some to spare


def span_of(problem: Problem, l1_ratio: float) -> Span:
    problem = clipped(problem)
    with numerics(problem):
        factor = problem.penalty.factors(problem.data.n_columns)[:-1, 0]
        squares = problem.data.statistics.columns(problem.penalty.fit_intercept).mean_square
        is_held = (factor > 0) & (squares > 0)
        holds = np.full(problem.data.width, np.inf)
        if not is_held.any():
            return Span(1.0, 1.0, holds, _L1_DEPTH)
        sizes = problem.curvature * squares[is_held] / factor[is_held]
        # What a column's slope would be by chance alone.
        slopes = np.sqrt(2 * null_loss(problem) / problem.data.n_rows * sizes / factor[is_held])
        own = 1 / (l1_ratio / slopes + (1 - l1_ratio) / sizes) if l1_ratio else sizes
        holds[np.flatnonzero(is_held) if problem.data.columns is None else problem.data.columns[is_held]] = own
        released = _LET_GO * float(np.median(own))
    if l1_ratio < SMALLEST_L1_RATIO:
        return Span(min(float(sizes.sum()), LARGEST_VALUE), released, holds, _L2_DEPTH)
    return Span(min(zeroing_l1(problem, is_exact=False) / l1_ratio, LARGEST_VALUE), released, holds, _L1_DEPTH)
