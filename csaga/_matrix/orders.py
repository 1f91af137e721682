"""Which rows an epoch visits. An epoch's rows depend on the seed and its number alone, so a fit can resume."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.types import Array
from csaga._native.epochs.between_epochs import permutation_by_blocks

ORDERS = ("cyclic", "shuffle-once", "reshuffle", "iid")
MIXED_BLOCKS = 16  # whose rows are shuffled together; one at a time takes five times the epochs


@dataclass(frozen=True)
class Order:
    name: str
    n_rows: int
    seed: int
    cycle: Array | None = None  # None is the stored order
    block: int = 0  # rows that a reshuffle keeps near each other, as in CorgiPile (Xu and others 2022); 0 is uniform

    @property
    def is_fixed(self) -> bool:
        return is_fixed(self.name)

    def of_range(self, rows: slice) -> "Order":
        """The order of a shard of consecutive rows, which it numbers from 0."""
        if rows.stop - rows.start == self.n_rows:
            return self
        cycle = self.cycle
        if cycle is not None:
            cycle = cycle[(cycle >= rows.start) & (cycle < rows.stop)] - rows.start
        return Order(self.name, rows.stop - rows.start, self.seed + rows.start, cycle, self.block)

    def rows(self, epoch: int, among: Array | None = None) -> Array | None:
        """The rows of an epoch, or None for all as they are stored.

        A random order can be limited to some of the rows.
        """
        if self.is_fixed:
            return self.cycle
        rng = np.random.default_rng([self.seed, epoch])
        count = self.n_rows if among is None else len(among)
        if self.block:
            among = None if among is None else np.sort(among, kind="stable")  # which is quick if they are sorted
            ends = np.append(np.arange(0, self.n_rows, self.block), self.n_rows)
            ends, blocks = ends if among is None else among.searchsorted(ends), _permutation(rng, len(ends) - 1)
            draws = rng.bit_generator.random_raw(count)
            return permutation_by_blocks(draws, among, ends[blocks], ends[blocks + 1], MIXED_BLOCKS)
        if self.name == "reshuffle":
            return _permutation(rng, count, among)
        rows = rng.integers(0, count, count)
        return rows if among is None else among.take(rows)


def is_fixed(name: str) -> bool:
    """Whether every epoch of this order is the same."""
    return name not in ("reshuffle", "iid")


def _permutation(rng: np.random.Generator, n_rows: int, among: Array | None = None) -> Array:
    """A random permutation of the first rows, or of those `among`.

    It is several times as fast as rng.permutation, which would be a fifth of an epoch on short rows.
    """
    return permutation_by_blocks(rng.bit_generator.random_raw(n_rows), among, np.array([0]), np.array([n_rows]), 1)


def sampled_rows(n_rows: int, count: int, weight: Array | None = None) -> Array:
    """Increasing row numbers, drawn in proportion to their weights. A fixed stride would miss periodic rows.

    Each of `count` equal shares of the weight gives one, so sorted rows are fairly sampled too.
    """
    ranks = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    if weight is None:
        return (ranks * n_rows).astype(np.int64)
    cumulative = np.cumsum(weight)
    return cumulative.searchsorted(ranks * cumulative[-1])


def make_order(order: Any, n_rows: int, random_state: Any) -> Order:
    seed = seed_from(random_state)
    if isinstance(order, str):
        checks.choice("order", order, ORDERS)
        cycle = _permutation(np.random.default_rng(seed), n_rows) if order == "shuffle-once" else None
        return Order(order, n_rows, seed, cycle)
    cycle = checks.real_array("order", order)
    if cycle.dtype.kind not in "iu":
        raise TypeError(f"order must be one of {ORDERS} or a permutation of integers; got dtype {cycle.dtype}")
    if cycle.shape != (n_rows,) or not np.array_equal(np.sort(cycle), np.arange(n_rows)):
        raise ValueError(f"order is not a permutation: it must hold each of 0 to {n_rows - 1} exactly once")
    return Order("permutation", n_rows, seed, cycle.astype(np.int64))


def seed_from(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    return checks.integer("random_state", random_state)
