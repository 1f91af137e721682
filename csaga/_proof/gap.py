"""How far a point is from the optimum. `check` makes the passes over X; what it returns is only read."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import EPSILON, NOISE, Evaluation, null_loss
from csaga._model.problem import Problem
from csaga._native.proof import duality
from csaga._proof.certificate import Bound, can_use_gradient, gap_kind, lower_bound
from csaga._proof.sifting import Summary
from csaga._storage.sharded import Sharded

NO_BOUND = Bound(0.0)  # no objective is negative
_ZERO_OBJECTIVE, _EXACT_FIT, _ZERO_AT_A_KINK = 1e-20, 1e-10, 1e-8  # as shares of the loss's scale
_RUNNING_ROUNDING = 1e-11  # the relative error of a sum of some billions of terms
_NEGLIGIBLE = 1 / 30  # of the gap: an allowance above this is worth a pass to avoid


class Guess(NamedTuple):
    """A guess at the dual point.

    Any gives a valid bound; a solver's table gives a far better one than the derivatives.
    """

    dual: Sharded
    running_gradient: Array | None = None  # its mean gradient as a kernel has summed it, which saves a pass


@dataclass(frozen=True)
class Checked:
    """A point with its proof."""

    at: Evaluation
    bound: Bound  # the best lower bound on the optimum so far
    gap: float
    dual_gradient: Array | Summary | None  # of the latest dual point: near the point's own gradient, and less noisy

    @property
    def objective(self) -> float:
        return self.at.objective


def check(at: Evaluation, guess: Guess | None = None, earlier: Bound = NO_BOUND, tol: float = 0.0) -> Checked:
    """Proves a gap for a point.

    By default the guess is the point's own derivatives. A proof within `tol` is not sharpened.
    """
    if gap_kind_at(at) == "residual" or not math.isfinite(at.objective):
        return with_bound(at)
    bound = _bound(at, guess, tol)
    return with_bound(at, better(bound, earlier), bound.gradient)


def with_bound(at: Evaluation, bound: Bound = NO_BOUND, dual_gradient: Array | Summary | None = None) -> Checked:
    """A point with its gap to a bound that was proved elsewhere."""
    if not math.isfinite(at.objective):
        return Checked(at, bound, math.inf, dual_gradient)
    if gap_kind_at(at) == "residual":
        return Checked(at, bound, _residual(at), dual_gradient)
    gap = gap_to(at, bound.value)
    if at.problem.is_plain_estimate and gap < 1:  # its users read the weights, which a gap fixes only to its root
        gap = max(gap, min(_residual(at), 1.0))
    return Checked(at, bound, gap, dual_gradient)


def gap_kind_at(at: Evaluation) -> str:
    """Whether the gap here is a duality gap or a residual.

    An exact fit leaves only rounding, of which no share can be proved.
    """
    problem = at.problem
    if problem.is_plain_estimate and problem.loss.reaches_zero and at.objective <= _EXACT_FIT * _scale(problem):
        return "residual"
    return gap_kind(problem)


def retargeted(old: Checked, problem: Problem) -> Checked:
    """The same point and dual point, under another penalty. It costs no pass."""
    bound = old.bound.on(problem)
    return with_bound(old.at.on(problem), bound, bound.gradient)


def better(latest: Bound, earlier: Bound) -> Bound:
    return earlier if earlier.value > latest.value else latest


def gap_to(at: Evaluation, bound: float) -> float:
    """The relative gap from a point to a bound.

    Outliers' constant part of the objective does not count in its size. That only makes a gap larger.
    """
    gap, outliers = relative_gap(at, bound), at.problem.outliers
    return gap if outliers is None else min(gap * max(at.objective / outliers.scale, 1.0), 1.0)


def relative_gap(at: Evaluation, bound: float) -> float:
    return duality.relative_gap(at.objective, min(bound, at.objective) - _rounding(at), _zero(at.problem))


def is_about_zero(at: Evaluation) -> bool:
    return at.objective < _zero(at.problem)


def is_left_to_rounding(checked: Checked, tol: float) -> bool:
    """Whether the objective is within its own rounding of the bound, and not even a perfect bound would meet `tol`."""
    at = checked.at
    return checked.objective - checked.bound.value <= _rounding(at) and gap_to(at, at.objective) > tol


def _zero(problem: Problem) -> float:
    """The size at which an objective counts as zero.

    An objective below this is measured against it instead, so that an optimum of zero can converge.
    """
    loss = problem.loss
    if problem.penalty.alpha > 0:
        return _ZERO_OBJECTIVE * _scale(problem)
    if not loss.is_smooth:  # an exact fit leaves the margins' rounding, and not its square
        return _ZERO_AT_A_KINK * _scale(problem)
    return _ZERO_OBJECTIVE * _scale(problem) if loss.reaches_zero else 0.0


def _scale(problem: Problem) -> float:
    return (
        problem.loss.scale(problem.totals, null_loss(problem)) if problem.outliers is None else problem.outliers.scale
    )


def _rounding(at: Evaluation) -> float:
    """How far rounding can have moved the objective."""
    problem = at.problem
    doubt = 2 * EPSILON * problem.loss.rounding(problem.totals, at.loss) + intercept_rounding(at)
    if not (_is_exactly_zero(at) or problem.loss.is_smooth):  # at a kink, a margin's rounding counts in full
        terms = math.sqrt(problem.data.statistics.row_sizes.mean) * np.abs(at.point[:-1]).max()
        if 2 * EPSILON * terms > NOISE * at.objective:  # that bound is rough, but saves a pass
            terms = math.sqrt(problem.data.statistics.columns(False).mean_square @ at.point[:-1, 0] ** 2)
        doubt += 2 * EPSILON * (problem.loss.is_classification + abs(at.point[-1, 0]) + terms)
    return doubt


def _is_exactly_zero(at: Evaluation) -> bool:
    """Whether the objective is zero with no weights at all.

    Weights that bring every row's loss to zero may have done so only by rounding.
    """
    return at.objective == 0 and not at.point[:-1].any()


def intercept_rounding(at: Evaluation) -> float:
    """What the objective can lose when the intercept takes back the targets' shift and the columns' centres."""
    problem, centre = at.problem, at.problem.data.scaled_centre
    if _is_exactly_zero(at) or (centre is None and not np.any(problem.shift)):
        return 0.0
    of_centres = 0.0 if centre is None else float((np.abs(centre) @ np.abs(at.point[:-1])).max())
    size = np.max(np.abs(problem.shift)) + of_centres
    error = EPSILON * size if centre is not None else np.spacing(size) / 2
    if not problem.loss.is_smooth:
        return float(error)
    return float(problem.curvature * error * error / 2 + error * np.abs(at.intercept_gradient).sum())


def _bound(at: Evaluation, guess: Guess | None, tol: float) -> Bound:
    problem = at.problem
    if guess is None:
        return lower_bound(problem, at.sparse_point, at.derivatives, at.known_gradient)
    if guess.running_gradient is not None and can_use_gradient(problem):
        largest_gradient = math.sqrt(2 * problem.mean_smoothness * max(null_loss(problem), at.objective))
        doubt = _RUNNING_ROUNDING * largest_gradient * float(np.linalg.norm(at.point[:-1]))
        bound = lower_bound(problem, at.sparse_point, guess.dual, guess.running_gradient)
        if doubt < _NEGLIGIBLE * (at.objective - bound.value) or gap_to(at, bound.value - doubt) <= tol:
            return bound.less(doubt)
    return lower_bound(problem, at.sparse_point, guess.dual)


def _residual(at: Evaluation) -> float:
    """The largest optimality violation, in units of its column's size and the null model's derivatives."""
    problem, penalty = at.problem, at.problem.penalty
    statistics = problem.data.statistics.columns(penalty.fit_intercept)
    slope, sizes = penalty.smooth_gradient(at.point, at.gradient), np.sqrt(statistics.mean_square)
    if statistics.centre is not None:
        slope[:-1] -= np.outer(statistics.centre, slope[-1])
        sizes = np.where(sizes > 0, sizes, np.abs(statistics.centre))
    violations = np.abs(slope + penalty.nonsmooth(slope.shape).subgradient(at.point, -slope)).max(axis=1)
    largest = np.max(violations / np.append(np.maximum(sizes, 1e-300), 1.0))
    floor = 1e-12 * problem.loss.scale(problem.totals, null_loss(problem))
    scale = math.sqrt(2 * problem.curvature * max(null_loss(problem), floor, 1e-300))
    return float(largest / min(scale, max(-problem.loss.low, problem.loss.high)))
