"""Proximal Newton steps on the working set. Bad scaling and collinear columns do not slow them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._problem.certificate import gap_kind
from csaga._problem.evaluation import EPSILON, NOISE, Evaluation, evaluate
from csaga._problem.spread import Spread
from csaga._solver.automatic import costs
from csaga._solver.automatic.finish.direct import STALE, Gram
from csaga._solver.automatic.finish.model import ROUNDING, Model
from csaga._solver.automatic.finish.proof import Prover
from csaga._solver.automatic.finish.systems import Systems
from csaga._solver.automatic.reduce import WorkingSet, select_for_newton
from csaga._solver.automatic.search import FLAT_ENOUGH, Direction, moved, search_line
from csaga._solver.automatic.way import Finish, Quote, Trend

_WORTH = 0.1  # a search for the support ends when a round adds less than this share to the decrease
_PATIENCE = 4  # steps without any progress, after which it has stalled
_DAMPINGS = (1e-12, 1e-9, 1e-6, 1e-3, 0.0)
_LONG_STEP = 1.25  # a search that goes this far beyond the plan has found a flat way on
_NEARLY_DONE = 0.02  # a gain below which the working set is probably complete
_CLEAR = 1e7  # times its rounding: a gain that a difference of margins measures well enough for the proof


class Plan(NamedTuple):
    """The model's minimum, as far as it was found."""

    x: Array
    gain: float  # the decrease that the model promises, over the objective
    is_last: bool  # it should leave an error within tol
    is_complete: bool  # its solve was not cut short


class Newton(Finish):
    stage = "newton"

    def __init__(self, tol: float) -> None:
        super().__init__(tol)
        self._systems, self._is_sure = Systems(), True
        self.restart()

    def restart(self) -> None:
        """The Hessian and its factorisation stay for as long as they serve."""
        self._systems.restart()
        self._prover = Prover(self._systems, self.tol)
        self._idle_steps, self._lowest_gap, self._gain = 0, math.inf, math.inf
        self._may_reuse, self.is_stalled, self.is_polished, self.is_at_rounding = True, False, False, False

    def take_over(self, working: WorkingSet, current: Evaluation, trend: Trend | None = None) -> None:
        super().take_over(working, current, trend)
        self._left = math.inf  # the error that the last step should have left

    def distance(self) -> float:
        return min(super().distance(), self._left)

    def quote(self, working: WorkingSet, gap: float, is_predicted: bool) -> Quote:
        problem, (*prices, is_sure) = working.problem, self._systems.quote(working)
        step, least = (costs.newton_step(working.whole, problem, price) for price in prices)
        n_steps, self._is_sure = 1, is_sure
        if is_sure and not is_predicted and (problem.penalty.is_sparse or not problem.loss.is_quadratic):
            # Each step doubles the correct digits, once there are any.
            digits = math.log(min(self.tol, 0.1) / 3) / math.log(min(3 * gap + 1e-100, 0.6))
            n_steps = max(2, math.ceil(math.log2(digits)))
        return Quote(step, n_steps, is_sure, 2 * n_steps * step if is_sure else least)

    def is_check_due(self) -> bool:
        return True

    def advance(self, number: int, allowance: float) -> None:
        current, whole = self._current, self.working.whole
        self._select()
        try:
            found, length = self._step(allowance)
        except FloatingPointError:
            found, length, self._gain = current, 0.0, math.inf
        self.work += costs.newton_step(whole, self.working.problem, self._systems.take_work())
        self._current = found
        self._review(current, found, length)

    def _select(self) -> None:
        old, self.working = self.working, select_for_newton(self.working, self._current)
        self.work += 0 if self.working.problem is old.problem else costs.copy(old.whole)

    def _step(self, allowance: float) -> tuple[Evaluation, float]:
        """Returns a point that is no worse, and the share of the planned move that led there."""
        working, current, systems = self.working, self._current, self._systems
        systems.is_near = self.trend is not None
        start = self._start()
        hessian = systems.at(working, start, allowance, self._may_reuse, is_careful=self._idle_steps > 0)
        model = Model(start, working.entries, hessian)
        plan = self._minimise(start, model)
        inner, moves, length = _move(working, start, model, plan)
        self._learn(start, model, plan, moves, length)

        found, rounding = working.expand(inner), model.rounding()
        if not found.objective <= current.objective * (1 + NOISE) + rounding:
            found, length = current.on(current.problem), 0.0
        found.inherit(current)
        is_judged = not systems.method.factorises and systems.untaken_work >= allowance / 2
        if (plan.is_last or is_judged) and gap_kind(current.problem) == "duality":
            self.work += self._prover.prove(working, model, moves, found, plan.gain if plan.is_complete else math.inf)
        else:
            found.gradient  # noqa: B018 (the next step needs it, and it makes the gap cheap)
        return found, length

    def _start(self) -> Evaluation:
        """On a path, the first step only corrects a prediction, and so is usually the last."""
        start, trend, self.trend = self.working.restrict(self._current), self.trend, None
        if trend is None or (start.problem.loss.is_quadratic and self._systems.method.factorises):
            return start  # an exact step needs no help
        predicted = evaluate(start.problem, trend.point_from(start, self.working), with_gradient=True)
        return predicted if predicted.objective < start.objective else start

    def _minimise(self, start: Evaluation, model: Model) -> Plan:
        """Roughly, unless the step may be the last: then far enough for a proof."""
        hessian = model.hessian
        x, slope, is_met = self._minimise_roughly(model)
        gain = model.gain(x, slope)
        is_last = self._may_be_last(start, model, gain)
        if is_met and is_last:
            is_provable = self._prover.goal(model)
            if not is_provable(model.violations(x, slope)):
                x, slope, _ = hessian.minimise(model, x, slope, is_provable, ROUNDING)
        if isinstance(hessian, Gram) and (self._prover.has_failed or gain < 0):
            exact = self._systems.exact()
            model, x = Model(start, self.working.entries, exact), x if gain > 0 else model.start
            x, slope = exact.descend_face(model, x, model.slope(x), lambda _: False, math.inf)
        gain = model.gain(x, slope)
        return Plan(x if gain > 0 else model.start, gain if gain > 0 else 0.0, is_last, not self._systems.is_cut_short)

    def _minimise_roughly(self, model: Model) -> tuple[Array, Array, bool]:
        """A model that lacks curvature gets some."""
        for damping in _DAMPINGS:
            rough, worth = self._systems.method.forcing * model.first_size(), _WORTH if model.has_kinks else ROUNDING
            goal = partial(model.is_within, rough)
            x, slope, is_met = model.hessian.minimise(model, model.start, model.gradient, goal, worth)
            if not (model.lacks_curvature(model.decrease(x, slope)) and damping):
                break
            model.damp(damping)
        return x, slope, is_met

    def _may_be_last(self, start: Evaluation, model: Model, gain: float) -> bool:
        is_exact = start.problem.loss.is_quadratic and (isinstance(model.hessian, Gram) or gain < _NEARLY_DONE)
        return is_exact or self._error_after(gain) <= self.tol

    def _error_after(self, gain: float) -> float:
        """At best about the square of the step's gain. The step before shows if it is slower."""
        return gain * max(3 * gain, min(abs(gain) / max(self._gain, 1e-300), 1.0) ** 1.5)

    def _learn(self, start: Evaluation, model: Model, plan: Plan, moves: Spread, length: float) -> None:
        has_served = not self._systems.is_reused or plan.gain < STALE * self._gain
        self._may_reuse = start.problem.loss.is_quadratic or (has_served and not costs.is_tiny(self.working.whole))
        self._left = self._error_after(plan.gain) if self._is_sure and plan.is_complete and length > 0 else self._left
        self._gain = plan.gain
        self._systems.curvatures.learn(start, model.hessian.curvatures, moves, length, plan.gain)

    def _review(self, before: Evaluation, found: Evaluation, length: float) -> None:
        # A row deep in a loss's tail can hold a column back while it changes no digit of the objective.
        has_progressed = (
            found.objective < before.objective * (1 - NOISE)
            or found.gap < 0.9 * self._lowest_gap
            or length > _LONG_STEP
        )
        self._idle_steps = 0 if has_progressed else self._idle_steps + 1
        self._lowest_gap = min(self._lowest_gap, found.gap)
        self.is_stalled = self._idle_steps >= _PATIENCE
        self.is_polished = self._gain < NOISE or self._lowest_gap < EPSILON  # only an objective of zero gets below that
        self.is_at_rounding = self._gain <= max(self.tol, NOISE)


def _move(working: WorkingSet, start: Evaluation, model: Model, plan: Plan) -> tuple[Evaluation, Spread, float]:
    """Towards the plan. Returns the new point, the whole move of the margins, and the share taken.

    If the gain stands clear of rounding, the plan is tried first: where the model was right, that saves a search.
    """
    problem, target, gain = working.problem, start.point.copy(), plan.gain
    target.ravel()[working.entries] = plan.x

    def arrive(point: Array) -> Evaluation:
        if problem.n_outputs > 1:
            point = np.vstack([point[:-1], point[-1] - point[-1].mean()])  # a softmax ignores a common shift
        return evaluate(problem, point, with_gradient=working.places is None and not plan.is_last)

    is_clear = gain * start.objective > _CLEAR * EPSILON * (model.terms + start.objective)
    move, whole = target - start.point, arrive(target) if is_clear else None
    moves = problem.margin_moves(move) if whole is None else whole.margins.map(moved, start.margins, -1)
    is_right = whole is not None and abs(1 - whole.objective / start.objective - gain) <= FLAT_ENOUGH * gain
    is_whole = is_right or problem.loss.is_quadratic or gain < EPSILON**2
    length = 1.0 if is_whole else search_line(start, Direction(move, moves))
    found = (whole or arrive(target)) if length == 1 else arrive(problem.penalty.nearest(start.point + length * move))
    return found, moves, length
