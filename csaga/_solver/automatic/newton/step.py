"""The phase of proximal Newton steps. Bad scaling and collinear columns do not slow them."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import EPSILON, NOISE, Evaluation, evaluate
from csaga._proof.certificate import gap_kind
from csaga._proof.gap import Checked, better, check, with_bound
from csaga._proof.sifting import can_sift
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.dual.predict import Prover
from csaga._solver.automatic.extrapolation import Extrapolation
from csaga._solver.automatic.line_search import Direction, moved, search_line
from csaga._solver.automatic.newton.curvature import Curvatures
from csaga._solver.automatic.newton.linear_solver import CG, CHOLESKY, WOODBURY, LinearSolver, Method, cg_price, choose
from csaga._solver.automatic.newton.model import ROUNDING, Model
from csaga._solver.automatic.schedule import NewtonForecast
from csaga._solver.automatic.stepper import Stepper
from csaga._solver.automatic.working_set import WorkingSet, select_for_newton
from csaga._solver.trace import Step
from csaga._storage.sharded import Sharded


class Plan(NamedTuple):
    """The model's minimum, as far as it was found."""

    x: Array
    decrease: float  # that the model promises, over the objective
    is_last: bool  # it should leave an error within tol
    is_complete: bool  # its solve was not cut short


class Move(NamedTuple):
    """A step, for its check."""

    model: Model
    plan: Plan
    margins: Sharded  # their whole planned move
    length: float  # the share of that which was taken
    found: Evaluation  # of the whole problem


class Newton(Stepper):
    is_check_due = True  # the next step needs the gradient anyway

    def __init__(self, tol: float, meter: costs.Meter) -> None:
        self._tol, self._meter = tol, meter
        self._solver, self._curvatures = LinearSolver(meter), Curvatures()
        self._move: Move | None = None
        self.restart()

    def restart(self) -> None:
        """Forgets that it has stalled, since the problem or the point is another. The Hessian stays if it serves."""
        self._solver.restart()
        self._prover = Prover(self._solver, self._tol, self._meter)
        self._n_idle, self._lowest_gap, self._decrease, self._may_reuse = 0, math.inf, math.inf, True

    def take_over(self, best: Checked) -> None:
        self._error = math.inf  # that the last step should have left
        if self.is_stalled:  # epochs have since found a better point
            self.restart()

    def release(self) -> None:
        self._solver.release()

    @property
    def is_stalled(self) -> bool:
        return self._n_idle >= settings.NEWTON_PATIENCE

    @property
    def is_at_rounding(self) -> bool:
        """Whether its model sees nothing left to gain."""
        return self._decrease <= max(self._tol, NOISE)

    @property
    def is_polished(self) -> bool:
        return self._decrease < NOISE or self._lowest_gap < EPSILON  # only an objective of zero gets below that

    def estimated_gap(self, best: Checked) -> float:
        return min(best.gap, self._error)

    def forecast(self, working: WorkingSet, gap: float, is_extrapolated: bool) -> NewtonForecast:
        problem, prices = working.problem, self._solver.prices(working)
        step = costs.newton_step(working.whole, problem, min(prices.values()))
        n_problems = 1 if problem.loss.is_smooth else settings.SUBPROBLEMS
        if not _can_factorise(prices):
            shortest = costs.newton_step(working.whole, problem, cg_price(working, settings.FEWEST_PRODUCTS))
            return NewtonForecast(step, n_problems, False, n_problems * shortest)
        n_steps = n_problems
        if not is_extrapolated and (problem.penalty.is_sparse or not problem.loss.is_quadratic):
            # Each step doubles the correct digits, once there are any.
            digits = math.log(min(self._tol, 0.1) / 3) / math.log(min(3 * gap + 1e-100, 0.6))
            n_steps *= max(2, math.ceil(math.log2(digits)))
        return NewtonForecast(step, n_steps, True, 2 * n_steps * step)

    def select(self, working: WorkingSet, best: Checked) -> WorkingSet:
        new = select_for_newton(working, best) if working.whole.penalty.is_sparse else working
        self._meter.work += 0 if new.problem is working.problem else costs.copy(working.whole)
        return new

    def step(
        self, working: WorkingSet, best: Checked, number: int, allowance: float, extrapolation: Extrapolation | None
    ) -> Step:
        work, cg_iterations = self._meter.work, self._meter.cg_iterations
        self._n_rows = 0
        try:
            self._move = self._move_that_fits(partial(self._make_move, working, best.at, allowance, extrapolation))
        except FloatingPointError:  # its check will count it as idle
            self._move, self._decrease = None, math.inf
        self._solver.learn(self._meter.work - work)
        self._meter.work += costs.newton_step(working.whole, working.problem, 0.0)
        length = 0.0 if self._move is None else self._move.length
        cg_iterations = self._meter.cg_iterations - cg_iterations
        return Step("newton", self._solver.name, working.size, self._n_rows, length, cg_iterations)

    def _move_that_fits(self, make_move: Callable[[], Move]) -> Move:
        """If the system refuses a matrix or its factor, this step and the later ones iterate instead."""
        try:
            return make_move()
        except MemoryError:
            if not self._solver.method.factorises:
                raise
        self._solver.stop_factorising()  # out here the error no longer holds the failed step's arrays
        return make_move()

    def _make_move(
        self, working: WorkingSet, current: Evaluation, allowance: float, extrapolation: Extrapolation | None
    ) -> Move:
        """Takes a step, to a point that is no worse."""
        solver, start = self._solver, working.restrict(current)
        # On a path, the first step only corrects a prediction, and so is usually the last. An exact one needs no help.
        if extrapolation is not None and not (start.problem.loss.is_quadratic and solver.method.factorises):
            start = extrapolation.from_point(start, working, with_gradient=True)

        prices, is_careful = solver.prices(working), self._n_idle > 0
        method = choose(prices, is_careful)
        # The rows that a last step leaves out would spoil its proof.
        flat = method.flat if extrapolation is None else min(method.flat, CHOLESKY.flat)
        curvatures, self._n_rows = self._curvatures.at(
            start, 0.0 if is_careful or costs.is_tiny(working.whole) else flat
        )
        hessian = solver.prepare(method, working, curvatures, self._may_reuse, prices, allowance)

        model = Model(start, working.entries, hessian)
        plan = self._minimise(working, model)
        inner, margins, length = _search(working, model, plan)
        self._learn(working, model, plan, margins, length, _can_factorise(prices))
        found = working.expand(inner)
        if not found.objective <= current.objective * (1 + NOISE) + model.rounding():
            found, length = current, 0.0
        return Move(model, plan, margins, length, found)

    def _minimise(self, working: WorkingSet, model: Model) -> Plan:
        """Minimises the model roughly, unless the step may be the last: then far enough for a proof."""
        hessian = model.hessian
        x, slope, is_met = self._minimise_roughly(model)
        decrease = model.relative_decrease(x, slope)
        is_last = self._may_be_last(model, decrease)
        if is_met and is_last:
            is_provable = self._prover.goal(model)
            if not is_provable(model.violations(x, slope)):
                x, slope, _ = hessian.minimise(model, x, slope, is_provable, ROUNDING)
        if hessian.is_formed and (self._prover.has_failed or decrease < 0):
            exact = self._solver.exact()
            model, x = Model(model.at, working.entries, exact), x if decrease > 0 else model.start
            x, slope = exact.descend_face(model, x, model.slope(x), lambda _: False, math.inf)
        decrease, is_complete = model.relative_decrease(x, slope), not self._solver.is_cut_short
        return Plan(x, decrease, is_last, is_complete) if decrease > 0 else Plan(model.start, 0.0, is_last, is_complete)

    def _minimise_roughly(self, model: Model) -> tuple[Array, Array, bool]:
        """Minimises the model as far as an early step needs. A model that lacks curvature gets some."""
        worth = settings.WORTH if model.is_nonsmooth else ROUNDING
        for damping in settings.DAMPINGS:
            goal = partial(model.is_within, self._solver.method.forcing * model.first_size())
            x, slope, is_met = model.hessian.minimise(model, model.start, model.gradient, goal, worth)
            if not (model.lacks_curvature(model.decrease(x, slope)) and damping):
                break
            model.damp(damping)
        return x, slope, is_met

    def _may_be_last(self, model: Model, decrease: float) -> bool:
        is_exact = model.hessian.is_formed or decrease < settings.NEARLY_DONE
        return (is_exact and model.at.problem.loss.is_quadratic) or self._error_after(decrease) <= self._tol

    def _error_after(self, decrease: float) -> float:
        """The error that a step should leave: at best about the square of the step's decrease.

        The step before shows if it is slower.
        """
        return decrease * max(3 * decrease, min(abs(decrease) / max(self._decrease, 1e-300), 1.0) ** 1.5)

    def _learn(
        self, working: WorkingSet, model: Model, plan: Plan, margins: Sharded, length: float, is_sure: bool
    ) -> None:
        has_served = not self._solver.is_reused or plan.decrease < settings.STALE_HESSIAN * self._decrease
        self._may_reuse = working.problem.loss.is_quadratic or (has_served and not costs.is_tiny(working.whole))
        if is_sure and plan.is_complete and length > 0:
            self._error = self._error_after(plan.decrease)
        self._decrease = plan.decrease
        self._curvatures.learn(model.at, model.hessian.curvatures, margins, length, plan.decrease)

    def check(self, working: WorkingSet, best: Checked) -> Checked:
        move, self._move = self._move, None
        checked = best if move is None else self._prove(working, move, best)
        self._solver.drop_spent_hessian()
        # A row deep in a loss's tail can hold a column back while it changes no digit of the objective.
        has_progressed = (
            checked.objective < best.objective * (1 - NOISE)
            or checked.gap < settings.PROGRESS * self._lowest_gap
            or (move is not None and move.length > settings.LONG_STEP)
        )
        self._n_idle, self._lowest_gap = 0 if has_progressed else self._n_idle + 1, min(self._lowest_gap, checked.gap)
        return checked

    def _prove(self, working: WorkingSet, move: Move, best: Checked) -> Checked:
        found, plan = move.found, move.plan
        if plan.is_last and gap_kind(found.problem) == "duality":
            decrease = plan.decrease if plan.is_complete else math.inf
            try:
                bound, gradient = self._prover.prove(working, move.model, move.margins, found, decrease)
                return with_bound(found, better(bound, best.bound), gradient)
            except FloatingPointError:
                pass  # the point's own derivatives still give a bound
        if not can_sift(found.problem):  # the next step then shares the check's gradient
            found = found.on(found.problem, found.sparse_point, found.gradient)
        return check(found, earlier=best.bound)


def _can_factorise(prices: dict[Method, float]) -> bool:
    """Whether a factorisation is the cheapest method, or near enough to fall back on."""
    return bool(min(prices[CHOLESKY], prices[WOODBURY]) <= settings.FALLBACK * prices[CG])


def _search(working: WorkingSet, model: Model, plan: Plan) -> tuple[Evaluation, Sharded, float]:
    """Searches towards the plan. Returns the new point, the whole move of the margins, and the share taken.

    If the decrease stands clear of rounding, the plan is tried first: where the model was right, that saves a search.
    """
    problem, start, decrease = working.problem, model.at, plan.decrease
    target = start.point.copy()
    target.ravel()[working.entries] = plan.x

    def arrive(point: Array) -> Evaluation:
        if problem.loss.hessian.ignores_common_shift:
            point = np.vstack([point[:-1], point[-1] - point[-1].mean()])
        return evaluate(problem, point, with_gradient=working.places is None and not plan.is_last)

    is_clear = decrease * start.objective > settings.CLEAR_DECREASE * EPSILON * (model.terms + start.objective)
    move, whole = target - start.point, arrive(target) if is_clear else None
    margins = problem.margin_moves(move) if whole is None else whole.margins.defer(moved, start.margins, -1)
    error = math.inf if whole is None else abs(1 - whole.objective / start.objective - decrease)
    takes_all = error <= settings.FLAT_ENOUGH * decrease or problem.loss.is_quadratic or decrease < EPSILON**2
    length = 1.0 if takes_all else search_line(start, Direction(move, margins))
    found = (whole or arrive(target)) if length == 1 else arrive(problem.penalty.nearest(start.point + length * move))
    return found, margins, length
