"""Descent on a fixed cycle, or on several shards.

With its table refilled at the current point, an epoch is a map of that point alone, so shards can run it side by side.
A round averages their moves, and then minimises the objective over that move and the last few steps, as sequential
subspace optimisation does (Narkiss and Zibulevsky 2005). The objective cannot rise.
"""

import copy
import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import NOISE, Evaluation, evaluate
from csaga._model.problem import Shard
from csaga._proof.gap import Guess
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.descent import Descent
from csaga._solver.automatic.epochs.shrinking import rows_within_slack
from csaga._solver.automatic.epochs.step_sizes import Steps
from csaga._solver.automatic.line_search import Direction, between, combined, moved, search_line, search_subspace
from csaga._storage.sharded import Kept, Sharded


class Plan(NamedTuple):
    """What the shards need to know of one round."""

    number: int
    relative: float  # step
    point: Array
    gradient: Array | None  # of the table, if there is one
    staleness: float
    margin_move: float  # how far a margin is likely to move in this round


class Epoch(NamedTuple):
    """What a round's epoch gives. A shard returns its share of each, and keeps its table."""

    move: Array
    gradient: Array | None  # of the table, as the kernel has summed it
    staleness: float
    n_visits: int
    table: Any


class Rounds(Descent):
    _close_enough = settings.CLOSE_ENOUGH  # for a search
    _evaluates_with_gradient = False  # otherwise the next round asks for it

    def __init__(self, start: Evaluation, steps: Steps, step_factor: float, is_cold: bool) -> None:
        super().__init__(start, steps, step_factor)
        self._recent: deque[Direction] = deque(maxlen=settings.SUBSPACE_MEMORY)
        self._shared_steps = self.problem.shards.share(steps)
        self._is_fresh, self._is_cold = True, is_cold
        self._table: Sharded | None = None
        self._table_gradient: Array | None = None
        self._staleness = self._margin_move = math.inf
        self._start: Evaluation | None = None  # of the last round, if it filled the table

    def epoch(self, number: int) -> int:
        problem, start = self.problem, self._best
        # Far from the optimum a table would only add noise.
        table, gradient = (None, None) if self._is_cold else (start.derivatives, start.gradient)
        # Averaging divides each shard's move, and a longer step makes up for some of that.
        self.steps.set(relative := self.step_factor * math.sqrt(problem.data.n_shards) * self.steps.suggested())
        plan = Plan(number, relative, start.point, gradient, self._staleness, self._margin_move)
        move, self._table_gradient, self._staleness, n_visits, self._table = self._run_on_shards(plan, table)
        self._start, self._is_cold = None if self._is_cold else start, False

        length = self._follow(move)

        shortest, longest = settings.ROUND_STEP_CHANGES
        change = min(max(math.sqrt(max(length, 0) / settings.GOOD_LENGTH), shortest), longest)
        self.step_factor = min(max(self.step_factor * change, 1e-12), 1.0)
        if problem.penalty.is_nearly_l1 and self._table_gradient is not None:
            self.complementarity = problem.penalty.complementarity(self._best.point[:-1], self._table_gradient)
        self.objective = self._best.objective
        return n_visits

    def _run_on_shards(self, plan: Plan, table: Sharded | None) -> Epoch:
        return Epoch(*self.problem.shards.map(_epoch, self._shared_steps, plan, self._best.margins, table))

    def _follow(self, move: Array) -> float:
        """Goes to the best point that a search finds. Returns its length along the move."""
        problem, start, end = self.problem, self._best, None
        if problem.penalty.is_nonsmooth:  # the mean of zeros must be zero
            plain = start.point + move
            end = problem.penalty.nonsmooth(move.shape).snapped(plain, NOISE * np.abs(move))
            np.copyto(move, end - start.point, where=end != plain)
        if not np.isfinite(move.sum()):
            return 0.0
        length, found = self._search(Direction(move, problem.margin_moves(move)), end)
        if found.objective <= start.objective * (1 + NOISE):
            self._best, self._is_fresh = found, end is not None
            if problem.loss.has_straight_parts:
                self._follow_curved_rows(start, found)
            self.signal = max(start.objective - found.objective, 0.0)
        return length

    def _search(self, newest: Direction, end: Array | None) -> tuple[float, Evaluation]:
        """The length along the newest move, and the point that was found. With L1 or bounds, `end` is the move's."""
        problem, start = self.problem, self._best
        directions = [newest, *self._recent]
        lengths = search_subspace(start, directions, self._close_enough)
        step = combined(directions, lengths)
        point = start.point + step.move
        if end is None:
            self._recent.appendleft(step)
            margins = start.margins.defer(moved, step.margins)
            return lengths[0], evaluate(problem, point, self._evaluates_with_gradient, margins)
        # The search saw a smooth penalty, so keep to the epoch's face.
        point = problem.penalty.nonsmooth(point.shape).onto_face(point, end)
        found, length = evaluate(problem, point, with_gradient=True), lengths[0]
        if not found.objective <= start.objective:
            self._recent.clear()
            length = search_line(start, newest)
            point = end if length == 1 else problem.penalty.nearest(start.point + length * newest.move)
            found = evaluate(problem, point, with_gradient=True)
        self._recent.appendleft(Direction(found.point - start.point, found.margins.defer(moved, start.margins, -1)))
        return length, found

    def _follow_curved_rows(self, start: Evaluation, found: Evaluation) -> None:
        """Notes how far the margins moved. Where the loss is straight, the next epoch can then leave a row out."""
        problem = self.problem
        self._margin_move = settings.ROUND_SLACK_SAFETY * math.sqrt(
            found.margins.map(_squared_move, start.margins) / problem.data.n_rows
        )
        if found.known_gradient is None and start.known_gradient is not None:
            change = problem.mean_gradient(found.derivatives.defer(moved, start.derivatives, -1))
            found.known_gradient = start.known_gradient + change

    @property
    def name(self) -> str:
        return f"{self.steps.name} round"

    def point(self) -> Array:
        return self._best.point

    def table(self) -> tuple[Sharded, Array] | None:
        if self._table is None:
            return None
        if self._table_gradient is None:
            self._table_gradient = self.problem.mean_gradient(self._table)
        return self._table, self._table_gradient

    def measure(self) -> tuple[Evaluation, Guess | None]:
        """Evaluates the point anew: a proof needs margins that have not been carried from round to round."""
        if not self._is_fresh:
            saves_a_pass = costs.access(self.problem, trips=1, passes=1) > 0
            self._best, self._is_fresh = evaluate(self.problem, self._best.point, with_gradient=saves_a_pass), True
        if (last := self.table()) is None:
            return self._best, None
        table, gradient = self._dual_point(*last)
        return self._best, Guess(table, gradient if self.steps.has_exact_gradient else None)

    def _dual_point(self, table: Sharded, gradient: Array) -> tuple[Sharded, Array]:
        """The point on the line through an epoch's first and last table whose gradient best matches the coefficients.

        Their errors are alike in the stiffest directions, which cost the gap most. This saves an eighth of the work.
        """
        start, l2 = self._start, self.problem.penalty.l2
        if start is None or not self.problem.penalty.is_plain_ridge:
            return table, gradient
        mismatch, back = gradient[:-1] + l2 * self._best.point[:-1], start.gradient - gradient
        curvature = np.vdot(back[:-1], back[:-1]) + 2 * l2 * self.signal
        share = float(np.clip(np.nan_to_num(-np.vdot(mismatch, back[:-1]) / curvature), *settings.FIRST_TABLE_SHARES))
        return table.defer(between, start.derivatives, share), gradient + share * back


def _epoch(shard: Shard, steps: Steps, plan: Plan, margins: Array, table: Array | None) -> Epoch:
    return run_epochs(shard, steps, plan, table, rows_of_round(shard, steps, plan, margins, table))


def rows_of_round(shard: Shard, steps: Steps, plan: Plan, margins: Array, table: Array | None) -> Array | None:
    """The shard's cycle, less the rows whose derivative cannot change. None stands for all, as they are stored."""
    rows = shard.order.rows(plan.number)
    if table is None or not steps.may_skip_rows or plan.margin_move == math.inf:
        return rows
    return rows_within_slack(shard, rows, margins, table, plan.margin_move)


def run_epochs(
    shard: Shard, steps: Steps, plan: Plan, table: Array | None, rows: Array | None, count: int = 1
) -> Epoch:
    """Runs C-SAGA on one shard, from the plan's point and this table."""
    steps, staleness = copy.copy(steps), plan.staleness
    steps.set(plan.relative)
    steps.load(kernel := steps.new_kernel(shard), plan.point, table, plan.gradient)
    for _ in range(count):
        staleness = steps.run(kernel, rows, staleness)[0]
    move, share = steps.point_of(kernel), len(shard.y) / steps.n_rows
    move -= plan.point
    move *= share
    n_visits = len(shard.y if rows is None else rows)
    return Epoch(move, share * steps.gradient_of(kernel), share * staleness, n_visits, Kept(kernel.table.copy()))


def _squared_move(margins: Array, old: Array) -> float:
    return float(np.square(margins - old).sum())
