"""Epochs in random order that several threads share without a lock. claims.pyx has the protocol.

When two threads write a weight at once, one write may be lost. The kernel's mean gradient then strays from the table's,
and the epochs head for a slightly wrong optimum. A *rebuild* takes it from the table again, in one product. Lost writes
shrink with the steps, so a few rebuilds serve a whole fit. A check never trusts a sum that threads have shared.
"""

import math

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import Evaluation
from csaga._native.proof import passes
from csaga._proof.gap import Guess
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.random_order import RandomOrder
from csaga._solver.automatic.epochs.step_sizes import Steps
from csaga._solver.automatic.epochs.team import Team
from csaga._storage.sharded import Sharded


class LockFree(RandomOrder):
    """Plain epochs on a team of threads, with a rebuild whenever lost writes begin to matter."""

    def __init__(self, start: Evaluation, steps: Steps, step_factor: float, table: Sharded | None, team: Team) -> None:
        self._team = team
        team.forget_speeds()  # other columns meet more often, or less
        self._written = 0.0  # the table's travel in shared epochs, since the kernel's sum was last exact
        self._last_error, self._waited = math.inf, 0  # that a rebuild found; and the shared epochs since
        super().__init__(start, steps, step_factor, table)

    def epoch(self, number: int) -> int:
        self.reason = ""
        self.steps.intercept_share = settings.INTERCEPT_SHARE / self._team.size  # see `borrow` in claims.pxd
        return super().epoch(number)

    def _run(self, rows: Array) -> tuple[float, float]:
        team = self._team
        entries = len(rows) * self.problem.data.n_entries / self.problem.data.n_rows
        is_shared = team.size > 1 and entries * self.problem.n_outputs >= settings.LEAST_SHARED_ENTRIES
        signal, travel = self.steps.run(
            self._kernel, rows, self.signal, team.reading(self.problem, rows) if is_shared else self._reader(rows)
        )
        if team.is_slow:
            self._use_fewer_threads()
        self._written, self._waited = self._written + travel * is_shared, self._waited + is_shared
        is_felt = team.lost_share * self._written > settings.FELT_LOSSES * travel
        is_stuck = self._waited >= settings.TEAM_PATIENCE and signal > self._lowest_signal
        if 0 < self._written < math.inf and (is_felt or is_stuck or team.size == 1):
            self._judge(self._rebuild())
        return signal, travel

    def _rebuild(self) -> float:
        """Makes the kernel's mean gradient the table's. Returns its squared error, in the units of a travel."""
        steps, kernel, problem = self.steps, self._kernel, self.problem
        strayed = steps.gradient_of(kernel)
        if problem.n_outputs > 1:  # two visits at once may have mixed a row's entries, whose sum no later one mends
            kernel.table[:] = passes.within_range(self._shard.view, kernel.table)
        steps.load(kernel, self.point(), kernel.table, problem.mean_gradient(self._table))
        strayed -= steps.gradient_of(kernel)
        error = problem.data.n_rows**2 * float(np.vdot(strayed[:-1], strayed[:-1] / steps.inverse))
        self._team.lost_share = min(max(error / self._written, settings.LEAST_LOST_SHARE), 1.0)
        self._written, self._waited, self.extra_work = 0.0, 0, self.extra_work + costs.product(problem)
        return error

    def _judge(self, error: float) -> None:
        """Goes on with fewer threads if the error has not fallen since the last rebuild."""
        self.reason = self.reason or "rebuilt"
        if error > self._last_error:
            self._use_fewer_threads()
        else:
            self._last_error = error

    def _use_fewer_threads(self) -> None:
        if self._team.size > 1:
            self._team.halve()
            self.reason, self._last_error = f"{self._team.size} thread{'s' * (self._team.size > 1)}", math.inf

    def _back_off(self) -> None:
        self._written, self._waited = 0.0, 0
        if self._team.size > settings.HARMLESS_TEAM:  # too many steps at once overshoot, however short each is
            self._use_fewer_threads()
            self._restart(self._best.derivatives)
        else:
            super()._back_off()

    def table(self) -> tuple[Sharded, Array]:
        if 0 < self._written < math.inf:
            self._rebuild()
        return super().table()

    def measure(self) -> tuple[Evaluation, Guess]:
        at, guess = super().measure()
        return at, guess if self._team.size == 1 and self._written == 0 else Guess(self._table)
