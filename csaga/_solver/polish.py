"""Newton steps that finish a tiny problem to rounding error, so that its answer does not depend on the row order."""

import numpy as np

from csaga._base.types import Array
from csaga._problem.certificate import Evaluation, block_hessian
from csaga._problem.problem import Problem

_MOST_PARAMETERS = 128
_MOST_WORK = 2e6  # multiply-adds in a Hessian: about a millisecond
_MOST_STEPS = 12


def is_tiny(problem: Problem) -> bool:
    size = (problem.data.n_columns + 1) * problem.n_outputs
    has_optimum = problem.l1 + problem.l2 > 0
    return has_optimum and size <= _MOST_PARAMETERS and problem.data.n_rows * size**2 <= _MOST_WORK


def polish(start: Evaluation) -> Evaluation:
    """A point with no higher objective and a smaller gap, or `start`. Zeros that L1 or a bound holds stay zero."""
    problem, best = start.problem, start
    block = np.column_stack([problem.data.design.dense_block(slice(None), slice(None)), np.ones(problem.data.n_rows)])
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            direction = _newton_direction(best, block)
            trials = (_moved(best, share * direction) for share in (1, 0.3, 0.05))
            better = next((trial for trial in trials if trial.objective <= best.objective * (1 + 1e-14)), None)
            if better is None:
                break
            best, gain = better, best.objective - better.objective
            if gain <= 1e-14 * best.objective:
                break
        return best if best.gap <= max(start.gap, 4e-15) else start


def _newton_direction(point: Evaluation, block: Array) -> Array:
    problem, n_rows = point.problem, len(block)
    weight = np.ones((n_rows, 1)) if problem.weight is None else problem.weight[:, None]
    curvatures = problem.loss.curvatures(problem.y, weight, point.derivatives)
    factor = np.broadcast_to(problem.factor_column, point.coef.shape)
    gradient = block.T @ point.derivatives / n_rows
    gradient[:-1] += factor * (problem.l2 * point.coef + problem.l1 * np.sign(point.coef))
    hessian = block_hessian(block, curvatures, weight).reshape(gradient.size, -1) / n_rows
    hessian += np.diag(np.append(problem.l2 * factor, np.zeros(problem.n_outputs)))
    is_held = (point.coef == 0) & ((problem.l1 * factor > 0) | problem.positive)
    free = np.append(~is_held, [problem.fit_intercept] * problem.n_outputs) & (np.diag(hessian) > 0)
    scale = np.diag(hessian)[free] ** -0.5
    scaled = hessian[free][:, free] * np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
    direction = np.zeros(gradient.size)
    try:
        direction[free] = -scale * np.linalg.solve(scaled, scale * gradient.ravel()[free])
    except np.linalg.LinAlgError:
        pass  # no direction ends the polish
    return direction.reshape(gradient.shape)


def _moved(point: Evaluation, move: Array) -> Evaluation:
    problem = point.problem
    coef, intercept = point.coef + move[:-1], point.intercept + move[-1]
    if problem.l1 > 0 or problem.positive:
        coef[(coef * point.coef < 0) & ((problem.factor_column > 0) | problem.positive)] = 0
    if problem.n_outputs > 1:
        intercept -= intercept.mean()  # a softmax ignores a common shift
    return Evaluation(problem, coef, intercept)
