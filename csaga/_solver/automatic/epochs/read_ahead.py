"""Reads a pack's blocks from the disk while the epoch is busy with earlier ones."""

import math

import numpy as np

from csaga._base.threads import Pool
from csaga._base.types import Array
from csaga._matrix.orders import MIXED_BLOCKS
from csaga._model.problem import Problem, Shard

_READERS = 4  # threads, which mostly wait: a disk needs several requests at once to reach its speed


def reads_ahead(problem: Problem) -> bool:
    """Whether its rows come from a disk, in blocks that are worth asking for."""
    return problem.shard.order.block > 0 and problem.data.store.cost(read=1) > 0


class ReadAhead:
    """Reads the blocks of an epoch's rows, a stretch of steps before they are needed. Leaving it ends its threads."""

    def __init__(self, shard: Shard, rows: Array) -> None:
        self._design, self._block, self._rows = shard.design, shard.order.block, rows
        self.stretch = math.ceil(MIXED_BLOCKS * self._block * len(rows) / shard.design.shape[0])
        self._is_asked, self._end = np.zeros(shard.design.shape[0] // self._block + 1, bool), 0
        self._readers = Pool(_READERS, "csaga-read")

    def __enter__(self) -> None:
        pass

    def __exit__(self, error: type | None, *_: object) -> None:
        self._readers.shutdown(cancel_futures=error is not None)

    def before(self, step: int) -> None:
        """Covers the stretch that begins at this step, and the next."""
        start, self._end = self._end, step + 2 * self.stretch
        blocks = np.flatnonzero(np.bincount(self._rows[start : self._end] // self._block))
        for block in blocks[~self._is_asked[blocks]].tolist():
            self._readers.submit(self._design.page_in, slice(block * self._block, (block + 1) * self._block))
        self._is_asked[blocks] = True
