"""The dual point of a Newton step: the derivatives as its model predicts them.

That point is as good as the next iterate, where an iterate's own derivatives are only as good as the square root of
its error.
"""

import math

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import EPSILON, Evaluation
from csaga._model.problem import Shard
from csaga._proof.certificate import Bound, lower_bound
from csaga._proof.gap import gap_to
from csaga._proof.projection import can_project
from csaga._proof.sifting import Summary
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.newton.linear_solver import LinearSolver
from csaga._solver.automatic.newton.model import Goal, Model
from csaga._solver.automatic.working_set import WorkingSet
from csaga._storage.sharded import Kept, Sharded


class Prover:
    """Proves the last Newton steps of one problem."""

    def __init__(self, solver: LinearSolver, tol: float, meter: costs.Meter) -> None:
        self._solver, self._tol, self._meter, self._failures = solver, tol, meter, 0

    @property
    def has_failed(self) -> bool:
        """Whether a proof has failed at a point that was good enough."""
        return self._failures > 0

    def goal(self, model: Model) -> Goal:
        return _goal(model, settings.PROOF_SHARE * self._tol / 4 ** min(self._failures, 8))

    def prove(
        self, working: WorkingSet, model: Model, moves: Sharded, found: Evaluation, decrease: float
    ) -> tuple[Bound, Array | Summary | None]:
        """The best bound that the step allows. Also returns the predicted point's gradient, by which to rank the
        columns."""
        problem, rounding, tol = found.problem, model.rounding(), self._tol

        def is_enough(bound: Bound) -> bool:
            return gap_to(found, bound.value - rounding) <= tol

        def predicted() -> Sharded:
            return problem.shards.defer(_predicted, model.at.derivatives, model.hessian.curvatures, moves)

        if problem.loss.is_quadratic:  # the prediction is exact, and the next step can use this gradient
            bounds = [lower_bound(problem, found.sparse_point, found.derivatives, found.gradient)]
        else:
            bounds = [lower_bound(problem, found.sparse_point, predicted())]
        # If the point is good enough, the fault is the dual point's.
        if not any(map(is_enough, bounds)) and decrease <= tol / 100:
            self._failures += 1
            dual = self._refined(working, found, predicted())
            bounds.append(lower_bound(problem, found.sparse_point, dual))
            if not any(map(is_enough, bounds)):
                projected = _too_large(found, tol)
                if projected.any() and can_project(problem, int(projected.sum())):
                    bounds.append(lower_bound(problem, found.sparse_point, dual, projected=projected))
        self._meter.work += (len(bounds) - 1) * costs.check(problem, working.problem)
        return max(bounds, key=lambda bound: bound.value).less(rounding), bounds[0].gradient

    def _refined(self, working: WorkingSet, found: Evaluation, dual: Sharded) -> Sharded:
        """The point cannot take a move below its last digit, but the dual point can."""
        inner, move = working.restrict(found.on(found.problem)), np.zeros(working.problem.shape)
        for _ in range(settings.REFINEMENTS):
            inner.known_gradient = working.problem.mean_gradient(dual)
            exact = self._solver.exact()
            model = Model(inner, working.entries, exact)
            errors, goal = model.violations(model.start, model.gradient), _goal(model, self._tol / 100)
            move.ravel()[working.entries] = exact.solve(model, model.start, -errors, goal, math.inf)[0]
            dual = working.problem.shards.defer(_predicted, dual, exact.curvatures, working.problem.margin_moves(move))
        return dual


def _goal(model: Model, tol: float) -> Goal:
    """How small the model's violations must be for a proof.

    The model's violations stay in the dual point's gradient, and cost the gap what is estimated here.
    """
    start, allowed = model.at, tol * model.at.objective
    if not start.problem.penalty.is_nearly_l1:
        inverse_ridge = 1 / np.where(model.ridge > 0, 2 * model.ridge, 1e-2 * model.diagonal)
        return lambda violations: float(violations @ (violations * inverse_ridge)) <= allowed
    nonsmooth = model.nonsmooth.value(model.start)

    def is_provable(violations: Array) -> bool:
        excess = model.nonsmooth.excess(violations)  # the dual point must shrink by this share
        return excess * (nonsmooth + excess * start.loss) <= allowed and model.size(violations) <= allowed

    return is_provable


def _too_large(at: Evaluation, tol: float) -> Array:
    """Marks the columns in whose gradient rounding alone could cost the gap a share of `tol`."""
    problem, penalty = at.problem, at.problem.penalty
    sizes = np.sqrt(problem.data.statistics.columns(False).mean_square * 2 * problem.curvature * at.loss)
    errors = EPSILON * (8 + math.sqrt(problem.data.n_rows)) * sizes
    nonsmooth = penalty.nonsmooth(problem.shape)
    excess, ridge = errors / nonsmooth.threshold[:-1, 0], penalty.ridge(len(errors))[:-1, 0]
    costs = np.fmin(errors * errors / (2 * ridge), excess * (at.objective - at.loss + excess * at.loss))
    is_large = np.broadcast_to(np.append(costs > tol * at.objective / 100, False)[:, None], problem.shape)
    return nonsmooth.even(is_large)[:-1].max(axis=1)


def _predicted(shard: Shard, derivatives: Array, curvatures: Array, moves: Array) -> Kept:
    change = curvatures * shard.loss.hessian.felt(curvatures, moves)
    return Kept(np.add(derivatives, change, out=change))
