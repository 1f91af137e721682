"""Descent on a fixed cycle, or on several shards.

With its table refilled at the current point, an epoch is a map of that point alone, so shards can run it side by side.
A round averages their moves, and then minimises the objective over that move and the last few steps, as sequential
subspace optimisation does (Narkiss and Zibulevsky 2005). The objective cannot rise.
"""

import math
from collections import deque

import numpy as np

from csaga._base.types import Array
from csaga._problem.evaluation import NOISE, Evaluation, evaluate
from csaga._problem.gap import Guess
from csaga._problem.problem import Shard
from csaga._problem.spread import Kept, Spread
from csaga._solver import settings
from csaga._solver.automatic.epochs.descent import Descent
from csaga._solver.automatic.epochs.shared_steps import SharedStep
from csaga._solver.automatic.epochs.shrinking import rows_within_slack
from csaga._solver.automatic.epochs.step_sizes import Steps
from csaga._solver.automatic.line_search import Direction, between, combined, moved, search_line, search_subspace


class Rounds(Descent):
    def __init__(self, start: Evaluation, steps: Steps, step_factor: float, is_cold: bool) -> None:
        super().__init__(start, steps, step_factor)
        self._recent: deque[Direction] = deque(maxlen=settings.SUBSPACE_MEMORY)
        self._is_fresh, self._is_cold = True, is_cold
        self._table: tuple[Spread, Array] | None = None
        self._staleness = self._margin_move = math.inf  # the second: how far a margin is likely to move in a round
        self._start: Evaluation | None = None  # of the last round, if it filled the table

    def point(self) -> Array:
        return self._best.point

    def table(self) -> tuple[Spread, Array] | None:
        return self._table

    @property
    def name(self) -> str:
        return f"{self.steps.name} round"

    def measure(self) -> tuple[Evaluation, Guess | None]:
        """A proof needs margins that have not been carried from round to round."""
        if not self._is_fresh:
            self._best, self._is_fresh = evaluate(self.problem, self._best.point), True
        if self._table is None:
            return self._best, None
        table, gradient = self._dual_point(*self._table)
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
        problem, start, steps = self.problem, self._best, self.steps
        # Averaging divides each shard's move, and a longer step makes up for some of that.
        steps.set(self.step_factor * math.sqrt(problem.data.n_shards) * steps.suggested())
        # Far from the optimum a table would only add noise.
        table, gradient = (None, None) if self._is_cold else (start.derivatives, start.gradient)
        arguments = table, steps, start.point, gradient, self._staleness, number, start.margins, self._margin_move
        *sums, n_visits, table = problem.shards.map(_epoch, *arguments)
        move, running, self._staleness = (total / problem.data.n_rows for total in sums)
        self._table, self._start, self._is_cold = (table, running), None if self._is_cold else start, False
        end = None
        if problem.penalty.is_nonsmooth:  # the mean of zeros must be zero
            plain = start.point + move
            end = problem.penalty.nonsmooth(move.shape).snapped(plain, NOISE * np.abs(move))
            np.copyto(move, end - start.point, where=end != plain)
        length, found = 0.0, None
        if np.isfinite(move.sum()):
            length, found = self._search(Direction(move, problem.margin_moves(move)), end)
        if found is not None and found.objective <= start.objective * (1 + NOISE):
            self._best, self._is_fresh = found, found.known_gradient is not None
            if problem.loss.has_straight_parts:
                self._follow_curved_rows(start, found)
            self.signal = max(start.objective - found.objective, 0.0)
        change = min(
            max(math.sqrt(max(length, 0) / settings.GOOD_LENGTH), settings.ROUND_STEP_CHANGES[0]),
            settings.ROUND_STEP_CHANGES[1],
        )
        self.step_factor = min(max(self.step_factor * change, 1e-12), 1.0)
        if problem.penalty.is_nearly_l1:
            self.complementarity = problem.penalty.complementarity(self._best.point[:-1], running)
        self.objective = self._best.objective
        return n_visits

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
            return lengths[0], evaluate(problem, point, margins=start.margins.map(moved, step.margins))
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
    shard: Shard, derivatives: Array | None, steps: Steps, point: Array, gradient: Array | None, staleness: float,
    number: int, margins: Array, margin_move: float,
) -> tuple[Array, Array, float, int, Kept]:  # fmt: skip
    """The epoch's move, last mean gradient and staleness, all times the shard's rows; its visits; and its table."""
    kernel, n_rows, rows = steps.new_kernel(shard), len(shard.y), shard.order.rows(number)
    if derivatives is not None and margin_move < math.inf and isinstance(steps, SharedStep):
        rows = rows_within_slack(shard, rows, margins, derivatives, margin_move)
    steps.load(kernel, point, derivatives, gradient)
    staleness, _ = steps.run(kernel, rows, staleness)
    move, running = steps.point_of(kernel), steps.gradient_of(kernel)
    move -= point
    move *= n_rows
    running *= n_rows
    return move, running, staleness * n_rows, n_rows if rows is None else len(rows), Kept(kernel.table.copy())


def _squared_move(margins: Array, old: Array) -> float:
    return float(np.square(margins - old).sum())
