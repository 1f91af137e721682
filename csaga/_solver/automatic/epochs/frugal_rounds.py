"""Rounds for a store where each answer and each vector that is sent costs more than the arithmetic, as on a cluster.

They send less, ask less often, and let each shard run several epochs in a round.
"""

import copy
import math
from collections import deque
from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import evaluate
from csaga._model.problem import Shard
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.rounds import Epoch, Plan, Rounds, rows_of_round, run_epochs
from csaga._solver.automatic.epochs.shrinking import curved_rows
from csaga._solver.automatic.epochs.step_sizes import Steps
from csaga._solver.automatic.line_search import Direction
from csaga._storage.sharded import Sharded

_NO_POINT = np.zeros((0, 1))  # stands in a plan for the point that the shards' margins already hold


class FrugalRounds(Rounds):
    _close_enough = settings.FRUGAL_CLOSE_ENOUGH
    _evaluates_with_gradient = True

    def epoch(self, number: int) -> int:
        if number % self.problem.data.store.longest_history == 0:
            self._cut_history()
        return super().epoch(number)

    def _cut_history(self) -> None:
        """Makes the margins anew. Carried on, they would depend on every earlier round; now only on the point."""
        problem = self.problem
        self._best, self._is_fresh = evaluate(problem, self._best.point, with_gradient=True), True
        self._recent = deque(
            (Direction(move, problem.margin_moves(move)) for move, _ in self._recent), settings.SUBSPACE_MEMORY
        )

    def _run_on_shards(self, plan: Plan, table: Sharded | None) -> Epoch:
        problem, affordable = self.problem, 0.0 if table is None else costs.affordable_epochs(self.problem)
        is_brief = not problem.penalty.is_nonsmooth  # with L1 the vectors are short, and their zeros must be exact
        if is_brief and plan.gradient is not None and problem.n_outputs == 1:  # only then can margins be an offset
            gradient = shortened(problem.penalty.smooth_gradient(plan.point, plan.gradient))
            plan = plan._replace(point=_NO_POINT, gradient=gradient)
        arguments = self._shared_steps, plan, self._best.margins, table, affordable, is_brief
        found = Epoch(*problem.shards.map(_epochs, *arguments))
        return found._replace(move=shortened(found.move)) if is_brief else found


def _epochs(
    shard: Shard, steps: Steps, plan: Plan, margins: Array, table: Array | None, affordable: float, is_brief: bool
) -> Epoch:
    """Runs as many epochs as `affordable` whole ones would cost. A brief answer is a rounded move, and no gradient."""
    rows = rows_of_round(shard, steps, plan, margins, table)
    if table is not None and steps.may_skip_rows and plan.margin_move == math.inf:
        (sized := copy.copy(steps)).set(plan.relative)
        rows = curved_rows(shard, rows, table, sized.typical_step)
    count = round(affordable * len(shard.y) / len(shard.y if rows is None else rows))
    if not plan.point.size:
        shard = replace(shard, offset=margins[:, 0])
        plan = plan._replace(point=np.zeros((shard.design.shape[1] + 1, 1)))
    found = run_epochs(shard, steps, plan, table, rows, min(max(count, 1), settings.MOST_LOCAL_EPOCHS))
    return found._replace(move=shortened(found.move), gradient=None) if is_brief else found


def shortened(vector: Array) -> Array:
    """A vector that only steers a fit, rounded to single precision so that it travels at half the size."""
    return vector.astype(np.float32).astype(np.float64) if 1e-20 < np.abs(vector).max() < 1e20 else vector
