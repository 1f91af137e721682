"""The best intercept for given coefficients. At it the derivatives sum to zero, so predicted totals match the targets'.

A gap bounds that sum only by its root. The margins are known, so Newton's method on the intercept reads none of X.
"""

from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._native.proof import passes
from csaga._problem.evaluation import NOISE, Evaluation, evaluate
from csaga._problem.gap import Checked, with_bound
from csaga._problem.points import Rows
from csaga._problem.problem import Shard
from csaga._problem.spread import Kept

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
    return step - step.mean() if len(step) > 1 else step


def _shifted(at: Evaluation, step: Array) -> Evaluation:
    values = at.rows.values.copy()
    values[-1] += step
    margins = at.margins.map(_plus, values[-1] - at.rows.values[-1])
    return evaluate(at.problem, Rows(values, at.rows.places), margins=margins)


def _plus(margins: Array, step: Array) -> Kept:
    return Kept(margins + step)


def _sums_and_sizes(derivatives: Array) -> tuple[Array, float]:
    return derivatives.sum(axis=0), float(np.abs(derivatives).sum())


def _hessian(shard: Shard, margins: Array, derivatives: Array) -> Array:
    curvatures = passes.curvatures(shard.view, margins, derivatives, 0.0)
    if shard.n_outputs == 1:
        return curvatures.sum(keepdims=True)
    shares = curvatures / np.sqrt(np.maximum(shard.weight_column, 1e-300))
    couplings = shares.T @ shares
    np.fill_diagonal(couplings, 0)
    return np.diag(couplings.sum(axis=1)) - couplings
