"""Descent on a fixed cycle, or on several shards.

With its table refilled at the current point, an epoch is a map of that point alone, so shards can run it side by side.
A round averages their moves, and then minimises the objective over that move and the last few steps, as sequential
subspace optimisation does (Narkiss and Zibulevsky 2005). The objective cannot rise.
"""

import copy
import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._problem.evaluation import NOISE, Evaluation, evaluate
from csaga._problem.gap import Guess
from csaga._problem.parcel import shortened
from csaga._problem.problem import Shard
from csaga._problem.spread import Kept, Spread
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.descent import Descent
from csaga._solver.automatic.epochs.shared_steps import SharedStep
from csaga._solver.automatic.epochs.shrinking import curved_rows, rows_within_slack
from csaga._solver.automatic.epochs.step_sizes import Steps
from csaga._solver.automatic.line_search import Direction, between, combined, moved, search_line, search_subspace


class _Plan(NamedTuple):
    """Of one round's epochs."""

    number: int
    relative: float  # step
    point: Array | None  # None if the shards' margins stand for it: the gradient then has the ridge's too
    gradient: Array | None  # of the table, if there is one
    staleness: float
    margin_move: float
    affordable: float  # whole epochs, which a shard may spend on running its own again
    is_brief: bool  # the answer is a rounded move, and no gradient


class Rounds(Descent):
    def __init__(self, start: Evaluation, steps: Steps, step_factor: float, is_cold: bool) -> None:
        super().__init__(start, steps, step_factor)
        self._recent: deque[Direction] = deque(maxlen=settings.SUBSPACE_MEMORY)
        self._shared_steps = self.problem.shards.share(steps)
        self._is_fresh, self._is_cold = True, is_cold
        self._table: Spread | None = None
        self._table_gradient: Array | None = None
        self._staleness = self._margin_move = math.inf  # the second: how far a margin is likely to move in a round
        self._start: Evaluation | None = None  # of the last round, if it filled the table

    def point(self) -> Array:
        return self._best.point

    def table(self) -> tuple[Spread, Array] | None:
        if self._table is None:
            return None
        if self._table_gradient is None:
            self._table_gradient = self.problem.mean_gradient(self._table)
        return self._table, self._table_gradient

    @property
    def name(self) -> str:
        return f"{self.steps.name} round"

    def measure(self) -> tuple[Evaluation, Guess | None]:
        """A proof needs margins that have not been carried from round to round."""
        if not self._is_fresh:
            self._best, self._is_fresh = evaluate(self.problem, self._best.point, self.problem.data.is_far), True
        if (last := self.table()) is None:
            return self._best, None
        table, gradient = self._dual_point(*last)
        return self._best, Guess(table, gradient if self.steps.has_exact_gradient else None)

    def _dual_point(self, table: Spread, gradient: Array) -> tuple[Spread, Array]:
        """The errors of an epoch's first and last table are alike in the stiffest directions, which cost the gap most.
        So take the point on the line through both whose gradient best matches the coefficients.
        That saves an eighth of the work."""
        start, l2 = self._start, self.problem.penalty.l2
        if start is None or not self.problem.penalty.is_plain_ridge:
            return table, gradient
        mismatch, back = gradient[:-1] + l2 * self._best.point[:-1], start.gradient - gradient
        curvature = np.vdot(back[:-1], back[:-1]) + 2 * l2 * self.signal
        share = float(np.clip(np.nan_to_num(-np.vdot(mismatch, back[:-1]) / curvature), *settings.FIRST_TABLE_SHARES))
        return table.map(between, start.derivatives, share), gradient + share * back

    def epoch(self, number: int) -> int:
        if not self.problem.data.is_local and number % settings.CLUSTER_MEMORY == 0:
            self._cut_history()
        problem, start = self.problem, self._best
        plan, table = self._plan(number), None if self._is_cold else start.derivatives
        *sums, n_visits, self._table = problem.shards.map(_epoch, self._shared_steps, plan, start.margins, table)
        move, self._table_gradient, self._staleness = sums
        move = shortened(move) if plan.is_brief else move
        self._start, self._is_cold = None if self._is_cold else start, False
        end = None
        if problem.penalty.is_nonsmooth:  # the mean of zeros must be zero
            plain = start.point + move
            end = problem.penalty.nonsmooth(move.shape).snapped(plain, NOISE * np.abs(move))
            np.copyto(move, end - start.point, where=end != plain)
        length, found = 0.0, None
        if np.isfinite(move.sum()):
            length, found = self._search(Direction(move, problem.margin_moves(move)), end)
        if found is not None and found.objective <= start.objective * (1 + NOISE):
            self._best, self._is_fresh = found, end is not None
            if problem.loss.has_straight_parts:
                self._follow_curved_rows(start, found)
            self.signal = max(start.objective - found.objective, 0.0)
        change = min(
            max(math.sqrt(max(length, 0) / settings.GOOD_LENGTH), settings.ROUND_STEP_CHANGES[0]),
            settings.ROUND_STEP_CHANGES[1],
        )
        self.step_factor = min(max(self.step_factor * change, 1e-12), 1.0)
        if problem.penalty.is_nearly_l1:
            self.complementarity = problem.penalty.complementarity(self._best.point[:-1], self._table_gradient)
        self.objective = self._best.objective
        return n_visits

    def _plan(self, number: int) -> _Plan:
        problem, point = self.problem, self._best.point
        # Averaging divides each shard's move, and a longer step makes up for some of that.
        self.steps.set(relative := self.step_factor * math.sqrt(problem.data.n_shards) * self.steps.suggested())
        # Far from the optimum a table would only add noise.
        gradient = None if self._is_cold else self._best.gradient
        # A cluster's time goes into sending vectors. With L1 they are short, and their zeros must be exact.
        is_brief = not (problem.data.is_local or problem.penalty.is_nonsmooth)
        affordable = 0.0 if self._is_cold else costs.affordable_epochs(problem)
        plan = _Plan(number, relative, point, gradient, self._staleness, self._margin_move, affordable, is_brief)
        if is_brief and gradient is not None and problem.n_outputs == 1:  # only then can margins be an offset
            return plan._replace(point=None, gradient=shortened(problem.penalty.smooth_gradient(point, gradient)))
        return plan

    def _follow_curved_rows(self, start: Evaluation, found: Evaluation) -> None:
        """Where the loss is straight, a row's derivative has not changed, and the next epoch can leave it out."""
        problem = self.problem
        self._margin_move = settings.ROUND_SLACK_SAFETY * math.sqrt(
            found.margins.map(_squared_move, start.margins) / problem.data.n_rows
        )
        if found.known_gradient is None and start.known_gradient is not None:
            change = problem.mean_gradient(found.derivatives.map(moved, start.derivatives, -1))
            found.known_gradient = start.known_gradient + change

    def _cut_history(self) -> None:
        """Margins that are carried on depend on every earlier round, whose vectors a cluster keeps in case it must
        replay them. Margins made anew depend on the point alone."""
        problem = self.problem
        self._best, self._is_fresh = evaluate(problem, self._best.point, with_gradient=True), True
        self._recent = deque(
            (Direction(move, problem.margin_moves(move)) for move, _ in self._recent), settings.SUBSPACE_MEMORY
        )

    def _search(self, newest: Direction, end: Array | None) -> tuple[float, Evaluation]:
        """The length along the newest move, and the point that was found. With L1 or bounds, `end` is the move's."""
        problem, start = self.problem, self._best
        directions = [newest, *self._recent]
        lengths = search_subspace(start, directions)
        step = combined(directions, lengths)
        point = start.point + step.move
        if end is None:
            self._recent.appendleft(step)
            margins = start.margins.map(moved, step.margins)
            return lengths[0], evaluate(problem, point, not problem.data.is_local, margins)  # which saves a round trip
        # The search saw a smooth penalty, so keep to the epoch's face.
        point = problem.penalty.nonsmooth(point.shape).onto_face(point, end)
        found, length = evaluate(problem, point, with_gradient=True), lengths[0]
        if not found.objective <= start.objective:
            self._recent.clear()
            length = search_line(start, newest)
            point = end if length == 1 else problem.penalty.nearest(start.point + length * newest.move)
            found = evaluate(problem, point, with_gradient=True)
        self._recent.appendleft(Direction(found.point - start.point, found.margins.map(moved, start.margins, -1)))
        return length, found


def _epoch(
    shard: Shard, steps: Steps, plan: _Plan, margins: Array, table: Array | None
) -> tuple[Array, Array | None, float, int, Kept]:
    """The shard's share of the move, of the last mean gradient and of the staleness; its visits; and its table."""
    steps, point, rows = copy.copy(steps), plan.point, shard.order.rows(plan.number)
    steps.set(plan.relative)
    if table is not None and isinstance(steps, SharedStep):
        if plan.margin_move < math.inf:
            rows = rows_within_slack(shard, rows, margins, table, plan.margin_move)
        elif plan.affordable:
            rows = curved_rows(shard, rows, table, steps.typical_step)
    n_visits = len(shard.y if rows is None else rows)
    if point is None:
        shard, point = replace(shard, offset=margins[:, 0]), np.zeros((shard.design.shape[1] + 1, 1))
    steps.load(kernel := steps.new_kernel(shard), point, table, plan.gradient)
    staleness = plan.staleness
    n_epochs = round(plan.affordable * len(shard.y) / n_visits)
    for _ in range(min(max(n_epochs, 1), settings.MOST_LOCAL_EPOCHS)):
        staleness = steps.run(kernel, rows, staleness)[0]
    move, share = steps.point_of(kernel), len(shard.y) / steps.n_rows
    move -= point
    move *= share
    move, gradient = (shortened(move), None) if plan.is_brief else (move, share * steps.gradient_of(kernel))
    return move, gradient, share * staleness, n_visits, Kept(kernel.table.copy())


def _squared_move(margins: Array, old: Array) -> float:
    return float(np.square(margins - old).sum())
