"""Where a path of alphas starts and ends."""

from dataclasses import dataclass, replace

import numpy as np

from csaga._base.checks import LARGEST_VALUE
from csaga._base.types import Array
from csaga._problem.evaluation import null_loss
from csaga._problem.problem import Problem
from csaga._solver.fit import numerics
from csaga._solver.methods import make_solver
from csaga._solver.monitor import Monitor
from csaga._solver.options import Options

SMALLEST_L1_RATIO = 0.01  # L2 zeroes nothing, so its path starts where this much L1 would
_MARGIN = 1e-4  # covers the null fit's own error
_MOST_STEPS = 100
_L1_DEPTH, _L2_DEPTH = 1e-3, 1e-5  # the range that a grid's count of alphas would cover
_LET_GO = 0.05  # times what holds a column: below this, the penalty hardly does


def zeroing_l1(problem: Problem) -> float:
    """The smallest L1 penalty at which every penalised coefficient is zero."""
    return float(_null_slopes(problem).max(initial=0.0)) * (1 + _MARGIN) or 1.0


def _null_slopes(problem: Problem) -> Array:
    """The L1 penalty that would just hold each penalised column at zero, while all the others are."""
    penalty = problem.penalty
    factor = penalty.factors(problem.data.n_columns)[:, 0]
    with numerics(problem):
        held = replace(problem, penalty=penalty.holding())
        null = make_solver(held, Options(tol=1e-12)).run(Monitor(held, _MOST_STEPS))
        gradient = null.at.gradient if null.dual_gradient is None else null.dual_gradient
        pulls = penalty.nonsmooth(problem.shape).pull(gradient)
        slopes = np.maximum(pulls, 0).max(axis=1)
    return slopes[factor > 0] / factor[factor > 0]


@dataclass(frozen=True)
class Span:
    """Where alpha makes a difference."""

    top: float  # the fit is the null model, or nearly
    released: float  # below this the penalty no longer holds the typical column, however small it is beside the rest
    holds: Array  # for each of the caller's columns, about the alpha above which the penalty keeps it near zero
    depth: float  # from the top to where the best alpha usually is, with some to spare


def span_of(problem: Problem, l1_ratio: float) -> Span:
    with numerics(problem):
        factor = problem.penalty.factors(problem.data.n_columns)[:-1, 0]
        squares = problem.data.statistics(problem.penalty.fit_intercept).mean_square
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
    return Span(min(zeroing_l1(problem) / l1_ratio, LARGEST_VALUE), released, holds, _L1_DEPTH)
