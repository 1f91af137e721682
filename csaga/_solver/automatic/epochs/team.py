"""Who runs an epoch's steps: several threads at once, or one that reads a file ahead. claims.pyx has the protocol."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

from csaga._base.types import Array
from csaga._model.problem import Problem
from csaga._native.epochs.claims import Claims
from csaga._solver import settings
from csaga._solver.automatic.epochs.read_ahead import ReadAhead, reads_ahead
from csaga._storage.sharded import Executor

Sums = tuple[float, ...]
Work = Callable[[Claims, bool], Sums]
Share = Callable[[Work, int, int], list[Sums]]  # what a kernel takes as its `team`


class Team:
    """The threads that share a fit's epochs, and what it has learnt of them.

    Whether sharing pays turns on how soon a cache line gets from one core to another, which no count can tell. So this
    is the one place where the solver goes by a clock. With `lock_free` its bits are not fixed anyway.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor, self.size = executor, executor.n_writers
        self.lost_share = settings.FIRST_LOST_SHARE * (self.size - 1)  # of the writes' squared size
        self.forget_speeds()

    def forget_speeds(self) -> None:
        self._alone = math.nan  # seconds for a step, on one thread
        self._together: list[float] = []  # and on all of them, in each epoch

    @property
    def is_slow(self) -> bool:
        """Whether one thread would do as well."""
        return len(self._together) > 1 and min(self._together[-2:]) > settings.SLOW_TEAM * self._alone

    def halve(self) -> None:
        self.size //= 2
        self._together = []

    def reading(self, problem: Problem, rows: Array) -> Share:
        """The team for an epoch of these rows."""
        return partial(self._run, ReadAhead(problem.shard, rows) if reads_ahead(problem) else None)

    def _run(self, ahead: ReadAhead | None, work: Work, n_steps: int, n_parts: int) -> list[Sums]:
        fewest, most = settings.CLAIMED_STEPS
        size = min(max(n_steps // (2 * n_parts * self.size), fewest), most)

        def claims(first: int, end: int) -> Claims:
            return Claims(first, min(end, n_steps), size, self.size)

        sums, first = [], 0
        if ahead is None and self._together and math.isnan(self._alone):  # the first epoch has warmed the caches
            count = math.ceil(settings.TIMED_ALONE * n_steps / self.size)
            sums.append(work(claims(0, count), True))
            began, first = time.perf_counter(), 2 * count
            sums.append(work(claims(count, first), True))
            self._alone = (time.perf_counter() - began) / count

        length = n_steps if ahead is None else ahead.stretch
        stretches = {start: claims(start, start + length) for start in range(first, n_steps, length)}

        def run_thread(number: int) -> list[Sums]:
            own = []
            for start, steps in stretches.items():
                if ahead is not None and number == 0:
                    ahead.before(start)
                own.append(work(steps, number == 0))
            return own

        began = time.perf_counter()
        with ahead or nullcontext():
            sums += [each for own in self._executor.each(run_thread, range(self.size)) for each in own]
        self._together.append((time.perf_counter() - began) / max(n_steps - first, 1))
        return sums
