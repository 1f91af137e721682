"""The third stage: proximal Newton steps on the working set. Bad scaling and collinear columns do not slow them.

Each step also yields a dual point, the derivatives as its model predicts them. That point is as good as the next
iterate, where an iterate's own derivatives are only as good as the square root of its error.
"""

import math

import numpy as np

from csaga._base.types import Array
from csaga._problem.certificate import gap_kind, lower_bound
from csaga._problem.evaluation import EPSILON, Evaluation, evaluate
from csaga._problem.pinning import fits_budget
from csaga._problem.spread import Kept, Spread
from csaga._solver.automatic import costs
from csaga._solver.automatic.curvature import relative_moves
from csaga._solver.automatic.descend import NOISE
from csaga._solver.automatic.direct import Gram
from csaga._solver.automatic.model import ROUNDING, Goal, Hessian, Model
from csaga._solver.automatic.reduce import WorkingSet
from csaga._solver.automatic.search import FLAT_ENOUGH, Direction, moved, search_line
from csaga._solver.automatic.systems import STALE, Systems

# An early step solves its model until this share of the violations' size is left (Dembo, Eisenstat and Steihaug 1982).
_FORCING = {"iterative": 1e-2, "columns": 1e-6, "rows": 1e-6}
_WORTH = 0.1  # or until a search for the support adds less than this share to the decrease
_PATIENCE = 4  # steps without any progress after which rounding is to blame
_LONG_STEP = 1.25
_NEARLY_DONE = 0.02  # a gain below which the working set is probably complete
_PROOF_SHARE = 0.6  # of tol, that the last step's own inexactness may use
_REFINEMENTS = 2
_CLEAR = 1e7  # times its rounding: a gain that a difference of margins measures well enough for the proof


class Finish:
    def __init__(self) -> None:
        self.systems = Systems()
        self.restart()

    def restart(self, trend: Array | None = None) -> None:
        """For another alpha. The Hessian and its factorisation stay for as long as they serve.

        `trend` is a guess at the move to the new answer.
        """
        self._trend = trend
        self.systems.is_on_path = trend is not None
        self._steps = self._idle_steps = self._failed_proofs = 0
        self._lowest_gap = self._gain = math.inf
        self._may_reuse = True

    @property
    def is_stalled(self) -> bool:
        return self._idle_steps >= _PATIENCE

    @property
    def is_polished(self) -> bool:
        return self._gain < NOISE or self._lowest_gap < EPSILON  # only an objective of zero gets below that

    def step(self, working: WorkingSet, current: Evaluation, tol: float) -> Evaluation:
        """Returns a point that is no worse, with its gap."""
        try:
            found, length = self._step(working, current, tol)
        except FloatingPointError:
            found, length = current, 0.0
        # A row deep in a loss's tail can hold a column back while it changes no digit of the objective.
        has_progressed = (
            found.objective < current.objective * (1 - NOISE)
            or found.gap < 0.9 * self._lowest_gap
            or length > _LONG_STEP
        )
        self._steps, self._idle_steps = self._steps + 1, 0 if has_progressed else self._idle_steps + 1
        self._lowest_gap = min(self._lowest_gap, found.gap)
        return found

    def _step(self, working: WorkingSet, current: Evaluation, tol: float) -> tuple[Evaluation, float]:
        problem, start = working.problem, self._start(working, current)
        hessian = self.systems.at(working, start, self._steps, self._may_reuse, is_careful=self._idle_steps > 0)
        model = Model(start, working.entries, hessian)
        x, gain, is_last = self._minimise(working, start, hessian, model, tol)
        has_served = not self.systems.is_reused or gain < STALE * self._gain
        self._may_reuse = problem.loss.is_quadratic or (has_served and not costs.is_tiny(working.whole))
        self._gain = gain

        # Terms of a margin that cancel each other leave their rounding in the objective.
        terms = math.sqrt(2 * start.loss * float(model.start @ (model.start * hessian.diagonal)))
        rounding = EPSILON * terms * min(1.0, 8 / math.sqrt(problem.data.n_rows))
        is_clear = gain * start.objective > _CLEAR * EPSILON * (terms + start.objective)
        inner, moves, length = _move(working, start, x, gain, is_clear, working.places is None and not is_last)
        self.systems.curvatures.learn(start, hessian.curvatures, moves, length, gain)
        found = working.expand(inner)
        if not found.objective <= current.objective * (1 + NOISE) + rounding:
            found, length = current.on(current.problem), 0.0
        found.bound = current.bound
        if is_last and gap_kind(current.problem) == "duality":
            dual = start.derivatives.map(_predicted, hessian.curvatures, moves)
            self._prove(working, hessian, found, dual, tol, rounding)
        else:
            found.gradient  # noqa: B018 (the next step needs it, and it makes the gap cheap)
        return found, length

    def _start(self, working: WorkingSet, current: Evaluation) -> Evaluation:
        """On a path, the first step only corrects a prediction, and so is usually the last."""
        start, trend, self._trend = working.restrict(current), self._trend, None
        if trend is None:
            return start
        if start.problem.loss.is_quadratic and self.systems.way == "columns":
            # This step is exact from anywhere, and the last proof has left its derivatives and their gradient.
            if current.proof.dual is not None and current.proof.gradient is not None:
                start = start.on(start.problem)
                start.derivatives, start.known_gradient = current.proof.dual, working.of(current.proof.gradient)
            return start
        point = start.point + working.of(trend)
        if start.problem.penalty.has_kinks:
            point[:-1] *= point[:-1] * start.point[:-1] > 0
        predicted = evaluate(working.problem, point, with_gradient=True)
        return predicted if predicted.objective < start.objective else start

    def _minimise(
        self, working: WorkingSet, start: Evaluation, hessian: Hessian, model: Model, tol: float
    ) -> tuple[Array, float, bool]:
        """The model's minimum, its relative gain, and whether the step should be the last."""
        rough = _FORCING[self.systems.way] * model.first_size()
        worth = _WORTH if model.has_kinks else ROUNDING
        x, slope, is_met = hessian.minimise(model, model.start, model.gradient, lambda v: model.size(v) <= rough, worth)
        gain = model.decrease(x, slope) / max(start.objective, 1e-300)
        # At best a step leaves an error of about the square of its gain. The step before shows if it is slower.
        left = gain * max(3 * gain, min(abs(gain) / max(self._gain, 1e-300), 1.0) ** 1.5)
        is_last = left <= tol or (
            start.problem.loss.is_quadratic and (isinstance(hessian, Gram) or gain < _NEARLY_DONE)
        )
        if is_met and is_last:
            is_provable = _proof_goal(start, model, _PROOF_SHARE * tol / 4 ** min(self._failed_proofs, 8))
            if not is_provable(model.violations(x, slope)):
                x, slope, _ = hessian.minimise(model, x, slope, is_provable, ROUNDING)
        if isinstance(hessian, Gram) and (self._failed_proofs or gain < 0):
            exact = self.systems.exact(working, hessian)
            model, x = Model(start, working.entries, exact), x if gain > 0 else model.start
            x, slope = exact.descend_face(model, x, model.slope(x), lambda _: False, math.inf)
        gain = model.decrease(x, slope) / max(start.objective, 1e-300)
        return (x, gain, is_last) if gain > 0 else (model.start, 0.0, is_last)

    def _prove(
        self, working: WorkingSet, hessian: Hessian, found: Evaluation, dual: Spread, tol: float, rounding: float
    ) -> None:
        problem = found.problem
        best = bound = lower_bound(problem, found.point, dual)
        if found.gap_to(best.value - rounding) > tol and self._gain <= tol / 100:
            # The point is good enough, so the fault is the dual point's. The point cannot take a move below its last
            # digit, but the dual point can.
            self._failed_proofs += 1
            inner = working.restrict(found.on(problem))
            for _ in range(_REFINEMENTS):
                inner.known_gradient = working.problem.mean_gradient(dual)
                exact = self.systems.exact(working, hessian)
                model = Model(inner, working.entries, exact)
                errors = model.violations(model.start, model.gradient)
                move, _ = exact.solve(model, model.start, -errors, _proof_goal(inner, model, tol / 100), math.inf)
                dual = dual.map(_predicted, hessian.curvatures, _margin_moves(working, move))
            bound = lower_bound(problem, found.point, dual)
            best = bound if bound.value > best.value else best
            if found.gap_to(best.value - rounding) > tol:
                pinned = _too_large(found, tol)
                if pinned.any() and fits_budget(problem, int(pinned.sum())):
                    bound = lower_bound(problem, found.point, dual, pinned=pinned)
                    best = bound if bound.value > best.value else best
        found.accept(best.less(rounding))


def _move(
    working: WorkingSet, start: Evaluation, x: Array, gain: float, is_clear: bool, with_gradient: bool
) -> tuple[Evaluation, Spread, float]:
    """Towards the model's minimum x. Returns the new point, the whole move of the margins, and the share taken.

    If the `gain` stands clear of rounding, x is tried first: where the model was right, that saves a search and a pass.
    """
    problem, target = working.problem, start.point.copy()
    target.ravel()[working.entries] = x

    def arrive(point: Array) -> Evaluation:
        if problem.n_outputs > 1:
            point = np.vstack([point[:-1], point[-1] - point[-1].mean()])  # a softmax ignores a common shift
        return evaluate(problem, point, with_gradient)

    move, whole = target - start.point, arrive(target) if is_clear else None
    moves = problem.margin_moves(move) if whole is None else whole.margins.map(moved, start.margins, -1)
    is_right = whole is not None and abs(1 - whole.objective / start.objective - gain) <= FLAT_ENOUGH * gain
    is_whole = is_right or problem.loss.is_quadratic or gain < EPSILON**2
    length = 1.0 if is_whole else search_line(start, Direction(move, moves))
    return (whole or arrive(target)) if length == 1 else arrive(start.point + length * move), moves, length


def _margin_moves(working: WorkingSet, of_entries: Array) -> Spread:
    move = np.zeros(working.problem.shape)
    move.ravel()[working.entries] = of_entries
    return working.problem.margin_moves(move)


def _proof_goal(start: Evaluation, model: Model, tol: float) -> Goal:
    """The model's violations stay in the dual point's gradient, and cost the gap what is estimated here."""
    penalty, allowed = start.problem.penalty, tol * start.objective
    if penalty.l1 == 0 or penalty.l2 > 1e-3 * penalty.l1:
        inverse_ridge = 1 / np.where(model.ridge > 0, 2 * model.ridge, 1e-2 * model.diagonal)
        return lambda violations: float(violations @ (violations * inverse_ridge)) <= allowed
    kinks, inverse_l1 = float(model.high @ np.abs(model.start)), (model.high > 0) / np.maximum(model.high, 1e-300)

    def is_provable(violations: Array) -> bool:
        excess = float(np.max(np.abs(violations) * inverse_l1))  # the dual point must shrink by this share
        return excess * (kinks + excess * start.loss) <= allowed and model.size(violations) <= allowed

    return is_provable


def _too_large(at: Evaluation, tol: float) -> Array:
    """Marks the columns in whose gradient rounding alone could cost the gap a share of `tol`."""
    problem, penalty = at.problem, at.problem.penalty
    sizes = np.sqrt(problem.data.statistics(False).mean_square * 2 * problem.curvature * at.loss)
    errors = EPSILON * (8 + math.sqrt(problem.data.n_rows)) * sizes
    factors = np.maximum(penalty.factors(len(errors))[:-1, 0], 1e-100)
    cost = errors * errors / (2 * penalty.l2 * factors) if penalty.l2 > 0 else np.full(len(errors), np.inf)
    if penalty.l1 > 0:
        excess = errors / (penalty.l1 * factors)
        cost = np.minimum(cost, excess * (at.objective - at.loss + excess * at.loss))
    return cost > tol * at.objective / 100


def _predicted(derivatives: Array, curvatures: Array, moves: Array) -> Kept:
    return Kept(derivatives + curvatures * relative_moves(curvatures, moves))
