"""Deals the rows of a Dask array's blocks out to shards, at random.

Stored rows are often sorted by date, site or label. Shards that differ pull a round in different directions, and need
several times as many. After the deal each is a fair sample, and all are of one size.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._matrix.orders import make_order
from csaga._matrix.validation import in_floats
from csaga._native.data import copies

_TABLE = 16  # workers that deal to each other, in the square of as many messages
_SMALL_SHARD = 2**23  # entries: a worker's threads get a shard each only above this, since more shards need more rounds
_LARGE_SHARD = 2**26  # a shard is held twice while it is put together


class Cut(NamedTuple):
    """A block's rows for one shard."""

    number: int  # of the block
    size: int
    hand: int = 0
    n_hands: int = 1
    seed: int = 0

    def rows(self) -> Array:
        if self.n_hands == 1:
            return np.arange(self.size)
        shuffled = make_order("shuffle-once", self.size, self.seed + self.number).cycle
        assert shuffled is not None
        return np.sort(shuffled[self.hand :: self.n_hands])


Layout = list[list[list[Cut]]]  # for each shard of each worker


def as_stored(held: Sequence[Sequence[int]], sizes: Sequence[int]) -> Layout:
    """Each block is a shard, where it is. `held` has each worker's block numbers."""
    return [[[Cut(k, sizes[k])] for k in numbers] for numbers in held]


def dealt(
    held: Sequence[Sequence[int]], sizes: Sequence[int], entries: Sequence[int], n_threads: int, seed: int
) -> Layout:
    layout: Layout = [[] for _ in held]
    n_tables = math.ceil(len(held) / _TABLE)
    for table in range(n_tables):
        players = range(table, len(held), n_tables)  # neighbours are likely to hold alike blocks
        numbers = sorted(k for player in players for k in held[player])
        share = sum(entries[k] for k in numbers) / len(players)
        n_shards = max(math.ceil(share / _LARGE_SHARD), min(n_threads, math.ceil(share / _SMALL_SHARD)), 1)
        n_hands = min(n_shards * len(players), sum(sizes[k] for k in numbers))
        # Each block goes on where the last one stopped, so that small ones do not all go to the first hand.
        firsts = np.cumsum([0, *(sizes[k] for k in numbers[:-1])]).tolist()
        for hand in range(n_hands):
            cuts = [
                Cut(k, sizes[k], (hand - first) % n_hands, n_hands, seed)
                for k, first in zip(numbers, firsts, strict=True)
            ]
            layout[players[hand % len(players)]].append([cut for cut in cuts if cut.hand < cut.size])
    return layout


def piece_of_matrix(block: Any, cut: Cut) -> Any:
    """Counts and one-hot fields travel in single precision, which holds them exactly."""
    if not sp.issparse(block):
        return in_floats(np.asarray(block)[cut.rows()])
    piece = in_floats(sp.csr_array(block.tocsr())[cut.rows()])
    if piece.dtype == np.float64 and copies.fits_single(piece.data):
        piece.data = piece.data.astype(np.float32)
    return piece
