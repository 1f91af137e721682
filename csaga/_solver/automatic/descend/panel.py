"""Descent for several outputs at once, in random order. Each has a vector lane, its own targets and its own weights."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._native.core.views import ProblemView
from csaga._native.descend import panel
from csaga._native.descend.between_epochs import due_rows
from csaga._native.proof import passes
from csaga._problem.certificate import balanced, dual_value
from csaga._problem.evaluation import Evaluation, evaluate
from csaga._problem.problem import Problem
from csaga._problem.spread import Spread
from csaga._solver.automatic import costs
from csaga._solver.automatic.descend.random_order import RESTING_STEP, adapted
from csaga._solver.automatic.descend.steps import SharedStep, is_plain_ridge, make_steps

N_LANES = panel.N_LANES
_LEAST_TOL = 1e-9  # single precision goes no further
_NEWTON_STEPS, _PANEL_EPOCHS = 4, 3  # what an output typically costs alone, or as its share of a panel
_SMALLEST_MATRIX = 2**15  # entries


def suits_panel(problem: Problem, tol: float) -> bool:
    data, loss = problem.data, problem.loss
    if data.needs_rounds or not is_plain_ridge(problem) or tol < _LEAST_TOL:
        return False
    if problem.n_outputs > 1 or problem.shard.offset is not None or not loss.is_smooth or loss.curvature == math.inf:
        return False
    newton = costs.newton_step(problem, problem, costs.gram(problem, problem.shape[0])) * (
        1 if loss.is_quadratic else _NEWTON_STEPS
    )
    is_worthwhile = data.n_entries >= _SMALLEST_MATRIX and newton > _PANEL_EPOCHS * costs.epoch(problem)
    return is_worthwhile and isinstance(make_steps(problem, "auto"), SharedStep)


class Panel:
    """The problems share their matrix, loss and penalty. The tables stay from one alpha to the next."""

    def __init__(self, problems: Sequence[Problem], starts: Sequence[Array | None]) -> None:
        first, count = problems[0], len(problems)
        self._shard = replace(first.shard, weight=None, n_outputs=N_LANES)
        size = first.shape[0] * 2 * N_LANES
        padded = np.zeros(size + 16, np.float32)
        self._fields = padded[-padded.ctypes.data % 64 // 4 :][:size].reshape(-1, 2, N_LANES)  # a cache line each
        self._records = np.zeros((first.data.n_rows, 3, N_LANES), np.float32)
        self._step_factor, self._age = 1.0, 0
        self.retarget(problems)
        for lane, (problem, start) in enumerate(zip(problems, starts, strict=True)):
            self._records[:, 1, lane], self._records[:, 2, lane] = problem.shard.y, problem.shard.weight_column[:, 0]
            self._fields[:, 0, lane] = (problem.null_point() if start is None else start)[:, 0]
        self.first_gaps = [1.0] * count
        if any(start is not None for start in starts):
            found, tables = self._evaluate(problems, range(count)), np.zeros((first.data.n_rows, N_LANES))
            self._records[:, 0, :count] = tables[:, :count] = np.hstack([each.derivatives.parts[0] for each in found])
            self._fields[:, 1] = gradients = passes.transposed_product(self._shard.view, tables) / first.data.n_rows
            for lane, each in enumerate(found):
                each.known_gradient = gradients[:, lane, None].copy()
            self._age, self.first_gaps = 1, [each.gap for each in found]
        self._previous = self._fields[:-1, 0].copy()

    def retarget(self, problems: Sequence[Problem]) -> None:
        self._problems, self._steps = problems, SharedStep(problems[0])
        self._view = ProblemView(self._shard, problems[0].penalty)

    @property
    def step_size(self) -> float:
        return self._steps.typical_step

    def epoch(self, number: int, lanes: Sequence[int]) -> Array:
        """Returns every lane's signal. The step is adapted to those in `lanes`."""
        steps, first, n_rows = self._steps, self._problems[0], len(self._records)
        steps.set(self._step_factor * steps.suggested())
        among = None
        if self._age >= 2 and first.loss.longest_wait > 1 and steps.relative >= RESTING_STEP:
            among = due_rows(panel.activities(self._view, self._records), number, first.loss.longest_wait, 0.0)
        rows = self._shard.order.rows(number, among if among is not None and len(among) else None)
        assert rows is not None
        share, intercept = len(rows) / n_rows, self._fields[-1, 0].copy()
        arguments = self._fields, self._records, self._previous, rows, *steps.while_resting(share), share
        staleness, table_travel, travel = panel.epoch(self._view, *arguments)
        travel = travel * share + (self._fields[-1, 0] - intercept) ** 2 / (steps.intercept_step or 1)
        ratio = float(np.median(travel[lanes] / table_travel[lanes]))
        if self._age and 0 < ratio < math.inf:
            self._step_factor = adapted(self._step_factor, ratio)
        self._age += 1
        return staleness / n_rows

    def evaluate(self, lanes: Sequence[int]) -> list[Evaluation]:
        """In double precision, with each lane's table as its dual point."""
        duals, tables = {}, np.zeros((len(self._records), N_LANES))
        for lane in lanes:
            duals[lane] = balanced(self._problems[lane], self._spread(self._records[:, 0], lane))
            tables[:, lane] = duals[lane].parts[0][:, 0]
        gradients = passes.transposed_product(self._shard.view, tables).T / len(tables)
        found = self._evaluate(self._problems, lanes)
        for lane, each in zip(lanes, found, strict=True):
            each.accept(dual_value(each.problem, duals[lane], gradients[lane, :, None].copy()))
        return found

    def _evaluate(self, problems: Sequence[Problem], lanes: Sequence[int]) -> list[Evaluation]:
        points = self._fields[:, 0].astype(np.float64)
        margins = passes.product(self._shard.view, points)
        if any(problem.shard.weight is not None for problem in problems):
            margins *= self._records[:, 2] > 0
        return [evaluate(problems[k], points[:, k, None], margins=self._spread(margins, k)) for k in lanes]

    def _spread(self, per_row: Array, lane: int) -> Spread:
        return Spread(self._problems[0].shards.home, [per_row[:, lane, None].astype(np.float64)])
