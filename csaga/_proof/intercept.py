"""The best intercept for given coefficients. At it the derivatives sum to zero, so predicted totals match the targets'.

A gap bounds that sum only by its root. The margins are known, so Newton's method on the intercept reads none of X.
"""

from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import NOISE, Evaluation, evaluate
from csaga._model.points import SparsePoint
from csaga._model.problem import Shard
from csaga._native.proof import passes
from csaga._proof.gap import Checked, with_bound
from csaga._storage.sharded import Kept

_BALANCED = 1e-9  # the derivatives' sum, as a share of the sum of their sizes
_MOST_STEPS = 8  # two are usual
_JITTER = 1e-10  # added to a unit diagonal: a softmax ignores a common shift of its intercepts


def with_exact_intercept(checked: Checked, tol: float) -> Checked:
    """The same coefficients and bound, with the best intercept. It never undoes a proof within `tol`."""
    at = start = checked.at
    if not (start.problem.penalty.fit_intercept and start.problem.loss.is_smooth):
        return checked
    sums, sizes = at.derivatives.map(_sums_and_sizes)
    for _ in range(_MOST_STEPS):
        if not np.abs(sums).sum() > _BALANCED * sizes:
            break
        trial = _shifted(at, _newton_step(at, sums))
        trial_sums, sizes = trial.derivatives.map(_sums_and_sizes)
        if not (np.abs(trial_sums).sum() < np.abs(sums).sum() and trial.objective <= at.objective * (1 + NOISE)):
            break
        at, sums = trial, trial_sums
    if at is start:
        return checked
    better = with_bound(at, checked.bound)
    return replace(better, dual_gradient=checked.dual_gradient) if better.gap <= tol else checked


def _newton_step(at: Evaluation, sums: Array) -> Array:
    hessian = at.problem.shards.map(_hessian, at.margins, at.derivatives)
    scale = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), np.inf))
    scaled = np.nan_to_num(hessian * np.outer(scale, scale))
    np.fill_diagonal(scaled, 1 + _JITTER)
    step = -scale * np.linalg.solve(scaled, scale * sums)
    return step - step.mean() if at.problem.loss.hessian.ignores_common_shift else step


def _shifted(at: Evaluation, step: Array) -> Evaluation:
    values = at.sparse_point.values.copy()
    values[-1] += step
    margins = at.margins.defer(_plus, values[-1] - at.sparse_point.values[-1])
    return evaluate(at.problem, SparsePoint(values, at.sparse_point.places), margins=margins)


def _plus(margins: Array, step: Array) -> Kept:
    return Kept(margins + step)


def _sums_and_sizes(derivatives: Array) -> tuple[Array, float]:
    return derivatives.sum(axis=0), float(np.abs(derivatives).sum())


def _hessian(shard: Shard, margins: Array, derivatives: Array) -> Array:
    return shard.loss.hessian.total(passes.curvatures(shard.view, margins, derivatives, 0.0))
