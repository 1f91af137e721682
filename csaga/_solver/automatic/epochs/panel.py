"""Descent for several outputs at once, in random order. Each has a vector lane, its own targets and its own weights."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import Evaluation, evaluate
from csaga._model.problem import Problem
from csaga._native.core.views import ProblemView, aligned_zeros
from csaga._native.epochs import panel
from csaga._native.epochs.between_epochs import due_rows, renew_slacks
from csaga._proof.certificate import Bound, balanced, loss_conjugate
from csaga._proof.gap import Checked, check, with_bound
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.choose_steps import make_steps
from csaga._solver.automatic.epochs.column_steps import ColumnSteps
from csaga._solver.automatic.epochs.random_order import adapted
from csaga._solver.automatic.epochs.shared_steps import RidgeStep
from csaga._solver.automatic.epochs.shrinking import PanelShrinking, longest_wait
from csaga._solver.automatic.working_set import WorkingSet
from csaga._storage.sharded import Sharded

N_LANES = panel.N_LANES


def suits_panel(problem: Problem, tol: float) -> bool:
    data, loss = problem.data, problem.loss
    if data.needs_rounds or not problem.penalty.is_plain_ridge or tol < settings.PANEL_LEAST_TOL:
        return False
    if problem.n_outputs > 1 or problem.shard.offset is not None or not loss.is_smooth or loss.curvature == math.inf:
        return False
    newton = costs.newton_step(problem, problem, costs.gram(problem, problem.shape[0])) * (
        1 if loss.is_quadratic else settings.TYPICAL_NEWTON_STEPS
    )
    is_worthwhile = (
        data.n_entries >= settings.PANEL_LEAST_ENTRIES and newton > settings.TYPICAL_PANEL_EPOCHS * costs.epoch(problem)
    )
    return is_worthwhile and not isinstance(make_steps(WorkingSet(problem, problem)), ColumnSteps)


class Panel:
    """Up to eight outputs, which one epoch serves together.

    The problems share their matrix, loss and penalty. The tables stay from one alpha to the next.
    """

    starts: Sequence[Checked | None]

    def __init__(self, problems: Sequence[Problem], starts: Sequence[Array | None]) -> None:
        first, count, n_rows = problems[0], len(problems), problems[0].data.n_rows
        self._shard = replace(first.shard, weight=None, loss=replace(first.loss, n_outputs=N_LANES))
        self._weights, self._bases = (_lanes_of_zeros(first.shape[0], np.float32) for _ in range(2))
        self._records = np.zeros((n_rows, 3, N_LANES), np.float32)
        self._records[:, 1, :count] = np.transpose([problem.shard.y for problem in problems])
        self._records[:, 2, :count] = np.transpose([problem.shard.weight_column[:, 0] for problem in problems])
        self._shrinking = PanelShrinking(n_rows) if first.loss.has_straight_parts else None
        self._step_factor, self._age, self._margin_move, self.n_visits = 1.0, 0, math.inf, 0
        self._gain, self._has_prox_centre = 1.0, False  # the bases are weights + gain * the table's mean gradient
        self._intercept_gains = np.zeros(N_LANES, np.float32)
        self._sums = np.zeros(N_LANES)  # of the tables
        self._table_travel: Array | None = None
        self.retarget(problems)
        for lane, (problem, start) in enumerate(zip(problems, starts, strict=True)):
            if start is None:
                self._weights[-1, lane] = problem.loss.null_intercept(problem.totals)[0] * problem.penalty.fit_intercept
            else:
                self._weights[:, lane] = start[:, 0]
        if any(start is not None for start in starts):
            self._fill_tables()

    def _fill_tables(self) -> None:
        """Fills the tables at the weights that were given."""
        lanes, tables = range(len(self._problems)), np.zeros((N_LANES, len(self._records)))
        found, gradients = self._evaluated(lanes), _lanes_of_zeros(len(self._weights), np.float64)
        tables[: len(found)] = [each.derivatives.whole[:, 0] for each in found]
        panel.add_gradients(self._view, tables, gradients)
        self._records[:, 0] = tables.T
        gradients[-1] = self._sums = tables.sum(axis=1)
        gradients /= len(self._records)
        self._gain, self._has_prox_centre, self._age = 1 / self._problems[0].penalty.l2, True, 1
        self._bases[:] = self._weights + self._gain * gradients
        for lane, each in enumerate(found):
            each.known_gradient = gradients[:, lane, None].copy()
        self.starts = [check(each) for each in found]

    def retarget(self, problems: Sequence[Problem]) -> None:
        self._problems, self._steps, self._table_travel = problems, RidgeStep(problems[0]), None
        self._view, self._margin_move = ProblemView(self._shard, problems[0].penalty), math.inf
        self.starts = [None] * len(problems)  # checks of the points that it was given, if any
        self._curvatures = [problem.loss.null_curvature(problem.totals) for problem in problems]

    @property
    def step_size(self) -> float:
        return self._steps.typical_step

    def point(self, lane: int) -> Array:
        return self._weights[:, lane, None].astype(float)

    def epoch(self, number: int, lanes: Sequence[int]) -> Array:
        """Returns every lane's signal. The step is adapted to those in `lanes`."""
        self._steps.set(self._step_factor * self._steps.suggested())
        self._move_prox_centres(lanes)
        rows = self._shard.order.rows(number, self._due_rows(number))
        assert rows is not None
        if self._age == 0:
            rows = np.concatenate([*[self._rare_rows()] * settings.RARE_CLASS_VISITS, rows])
        slacks = None if self._shrinking is None else self._shrinking.slacks
        arguments = self._weights, self._records, slacks, rows, self._gain, self._intercept_gains
        staleness, table_travel, changes, self._margin_move = panel.epoch(self._view, *arguments)
        self._sums += changes
        if self._shrinking is not None:
            self._shrinking.note_visits(rows)
        self._table_travel, self._age = table_travel if self._age else None, self._age + 1
        self.n_visits = len(rows)
        return staleness / len(self._records)

    def _rare_rows(self) -> Array:
        """The rows of rare classes.

        They decide which others matter, so a cold start visits them first. It saves a sixth.
        """
        classes = [np.flatnonzero(each.shard.y > 0) for each in self._problems if each.loss.is_classification]
        return np.concatenate(
            [np.arange(0), *(rows for rows in classes if len(rows) < settings.RARE_CLASS * len(self._records))]
        )

    def _move_prox_centres(self, lanes: Sequence[int]) -> None:
        """Moves the prox centres to the weights.

        The jump that this causes measures the last epoch's travel, to which the step after this one adapts.
        """
        steps, gains = self._steps, self._intercept_gains
        # A rare class's first entries are large, and must not meet the gain that its small curvature allows.
        gains[: len(self._problems)] = [
            steps.intercept_gain(own if self._age else math.inf) for own in self._curvatures
        ]
        shift = -gains * self._sums / len(self._records)
        self._weights[-1] += shift
        if self._has_prox_centre or steps.kept or (self._age and steps.gain != self._gain):
            jumps = panel.drift(self._view, self._weights, self._bases, steps.gain / self._gain, steps.kept)
            if steps.adapts and self._table_travel is not None:
                travel = (jumps / steps.kept**2 / steps.gain + shift**2 / np.maximum(gains, 1e-30)) * len(self._records)
                ratio = float(np.sort(travel[lanes] / self._table_travel[lanes])[len(lanes) // 2])
                self._step_factor = adapted(self._step_factor, ratio) if 0 < ratio < math.inf else self._step_factor
        self._gain, self._has_prox_centre = steps.gain, steps.kept > 0

    def _due_rows(self, number: int) -> Array | None:
        longest = longest_wait(self._problems[0], self._steps)
        if self._shrinking is not None:
            rows = self._shrinking.next_rows(self._margin_move)
        elif self._age >= 2 and longest > 1:
            rows = due_rows(panel.activities(self._view, self._records), number, longest, 0.0)
        else:
            return None
        return rows if len(rows) else None

    @property
    def is_settling(self) -> bool:
        return self._shrinking is not None and self._shrinking.is_settling

    def check(self, lanes: Sequence[int]) -> list[Checked]:
        """Checks these lanes in double precision, with each lane's table as its dual point."""
        n_rows, gradients = len(self._records), _lanes_of_zeros(len(self._weights), np.float64)
        tables, duals = panel.by_lanes(self._records, n_rows, 3), np.zeros((N_LANES, n_rows))
        for lane in lanes:
            duals[lane] = balanced(self._problems[lane], self._sharded(tables[lane])).whole[:, 0]
        panel.add_gradients(self._view, duals, gradients)
        found, checked = self._evaluated(lanes), []
        squares = np.einsum("jc,jc->c", gradients[:-1], gradients[:-1]) / n_rows**2
        for lane, each in zip(lanes, found, strict=True):
            conjugate = squares[lane] / (2 * each.problem.penalty.l2)
            bound = -loss_conjugate(each.problem, self._sharded(duals[lane])) - conjugate
            checked.append(with_bound(each, Bound(bound if bound > 0 else 0.0)))
        if self._shrinking is not None:
            slacks, own = self._shrinking.slacks, np.empty(n_rows)
            slacks[:] = math.inf
            for lane, each in zip(lanes, found, strict=True):
                renew_slacks(each.problem.shard.view, each.margins.whole, tables[lane], own)
                np.minimum(slacks, own, out=slacks)
        return checked

    def _evaluated(self, lanes: Sequence[int]) -> list[Evaluation]:
        margins, points = np.empty((N_LANES, len(self._records))), panel.by_lanes(self._weights, len(self._weights), 1)
        panel.write_margins(self._view, self._weights, margins)
        for lane in lanes:
            if (weight := self._problems[lane].shard.weight) is not None:
                margins[lane] *= weight > 0
        return [evaluate(self._problems[k], points[k, :, None], margins=self._sharded(margins[k])) for k in lanes]

    def _sharded(self, per_row: Array) -> Sharded:
        return self._problems[0].shards.like(per_row[:, None])


def _lanes_of_zeros(count: int, dtype: type) -> Array:
    """Zeros, aligned so that no column's lanes straddle two cache lines."""
    return aligned_zeros(count * N_LANES, dtype).reshape(count, N_LANES)
