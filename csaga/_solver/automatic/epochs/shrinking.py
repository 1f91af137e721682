"""Which rows an epoch visits. A row whose table entry would hardly change can be left out, for one of two reasons.

- Where the loss is *nearly flat*, the row waits some epochs, and a very stiff row comes back sooner. Together they
  save a third of the work of an ill-conditioned logistic fit. `due_rows` has the rule.
- Where the loss is *exactly straight*, the row waits until its margin may have crossed its slack, as in liblinear.
  That saves a third of an SVM's work, and at times five sixths.

A check reads every row, so a wrong guess costs time only.
"""

import numpy as np

from csaga._base.types import Array
from csaga._model.problem import Problem, Shard
from csaga._native.epochs.between_epochs import activities, renew_slacks
from csaga._solver import settings
from csaga._solver.automatic.epochs.shared_steps import RidgeStep
from csaga._solver.automatic.epochs.step_sizes import Steps


def longest_wait(problem: Problem, steps: Steps) -> int:
    """The most epochs that a flat row may wait.

    A well-conditioned fit gains so much in each epoch that a row's error after a long wait would be all its gap.
    """
    longest = problem.loss.longest_wait
    return min(longest, max(round(steps.relative + 0.25), 1)) if isinstance(steps, RidgeStep) else longest


def rows_within_slack(
    shard: Shard, rows: Array | None, margins: Array, table: Array, margin_move: float
) -> Array | None:
    """Those of `rows`, in their order, whose derivative a move of this size could change. None stands for all."""
    slacks = np.empty(len(shard.y))
    renew_slacks(shard.view, margins, table, slacks)
    return _among(rows, slacks <= margin_move)


def curved_rows(shard: Shard, rows: Array | None, table: Array, step: float) -> Array | None:
    """The rows that are not nearly flat. Only frugal rounds use it, since they may repeat their epoch."""
    return _among(rows, step * activities(shard.view, table, shard.design.squared_norms) > settings.ROUND_FLAT)


def _among(rows: Array | None, is_due: Array) -> Array | None:
    due = np.flatnonzero(is_due) if rows is None else rows[is_due[rows]]
    return due if len(due) else rows


class PanelShrinking:
    """Shrinking by slacks, for outputs that share their visits. A row's slack is its least among them."""

    def __init__(self, n_rows: int) -> None:
        self.slacks = np.zeros(n_rows)
        self._curved = np.arange(0)  # the last epoch's rows that had none
        self._settling = 0.0  # visits spent on those alone

    @property
    def is_settling(self) -> bool:
        """Whether the last epoch put off rows that are due, so that its signals promise nothing."""
        return self._settling > 0

    def next_rows(self, margin_move: float) -> Array:
        """The rows of the next epoch.

        The few rows that matter to a rare label settle first, which saves a sixth of the visits to the rest.
        """
        self.slacks -= min(settings.SLACK_SAFETY * margin_move, 1e300)
        due = np.flatnonzero(~(self.slacks > 0))
        self._settling += len(self._curved) + settings.INNER_EPOCH_OVERHEAD * len(self.slacks)
        if not (len(self._curved) and self._settling < settings.INNER_EPOCHS_SHARE * len(due)):
            self._settling = 0.0
        return self._curved if self.is_settling else due

    def note_visits(self, rows: Array) -> None:
        self._curved = rows[self.slacks[rows] == 0]
