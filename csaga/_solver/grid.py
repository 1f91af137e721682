"""Where a path of alphas starts and ends."""

from dataclasses import dataclass, replace

import numpy as np

from csaga._base.types import Array
from csaga._problem.problem import Problem
from csaga._solver.fit import numerics
from csaga._solver.methods import make_runner
from csaga._solver.options import Options

SMALLEST_L1_RATIO = 0.01  # L2 zeroes nothing, so its path starts where this much L1 would
_MARGIN = 1e-4  # covers the null fit's own error
_MOST_STEPS = 100
_L1_DEPTH, _L2_DEPTH = 1e-3, 1e-5  # a grid goes at least this far below its top
_L1_BELOW_TYPICAL, _L2_BELOW_TYPICAL = 0.25, 0.05  # and this far below what holds the median column
_RELEASED = 30.0  # times the median column's slope: few but useful columns stand out above that


def zeroing_l1(problem: Problem) -> float:
    """The smallest L1 penalty at which every penalised coefficient is zero."""
    return _zeroing(_null_slopes(problem))


def _zeroing(slopes: Array) -> float:
    return float(slopes.max(initial=0.0)) * (1 + _MARGIN) or 1.0


def _null_slopes(problem: Problem) -> Array:
    """The L1 penalty that would just hold each penalised column at zero, while all the others are."""
    penalty = problem.penalty
    factor = penalty.factors(problem.data.n_columns)[:, 0]
    with numerics(problem):
        runner = make_runner(replace(problem, penalty=replace(penalty, l1=1e100, l2=0.0)), Options(tol=1e-12), None)
        for step in range(_MOST_STEPS):
            if runner.is_stalled or runner.evaluate().gap <= runner.tol:
                break
            runner.advance(step)
        null = runner.evaluate()
        slopes = np.maximum(penalty.pull(null.gradient if null.guide is None else null.guide), 0).max(axis=1)
    return slopes[factor > 0] / factor[factor > 0]


@dataclass(frozen=True)
class Span:
    """Where the alpha that predicts best is likely to be."""

    top: float  # the fit is the null model, or nearly
    released: float  # below this the penalty no longer holds the typical column, however small it is beside the rest
    bottom: float


def span_of(problem: Problem, l1_ratio: float) -> Span:
    with numerics(problem):
        factor = problem.penalty.factors(problem.data.n_columns)[:-1, 0]
        sizes = problem.curvature * problem.data.statistics(problem.penalty.fit_intercept).mean_square
        sizes = sizes[(factor > 0) & (sizes > 0)] / factor[(factor > 0) & (sizes > 0)]
        if sizes.size == 0:
            return Span(1.0, 1.0, _L1_DEPTH)
        whole, typical = float(sizes.sum()), float(np.median(sizes))
    by_l2 = Span(whole, min(whole, typical * len(sizes)), min(whole * _L2_DEPTH, typical * _L2_BELOW_TYPICAL))
    if l1_ratio < SMALLEST_L1_RATIO:
        return by_l2
    slopes = _null_slopes(problem) / l1_ratio
    top, typical = _zeroing(slopes), float(np.median(slopes[slopes > 0])) if slopes.any() else 1.0
    released, bottom = min(top, _RELEASED * typical), min(top * _L1_DEPTH, typical * _L1_BELOW_TYPICAL)
    if l1_ratio < 1:  # on small columns, the L2 part is the last to let go
        released = min(released, by_l2.released / (1 - l1_ratio))
        bottom = min(bottom, by_l2.bottom / (1 - l1_ratio))
    return Span(top, released, bottom)
