"""Turns an X in this process into shards: it chooses the threads, checks X, picks the store, and lays out the order."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array, MatrixLike
from csaga._matrix.design import LARGEST_COPY, Design, copy_bytes, even_ranges
from csaga._matrix.orders import Order, make_order
from csaga._matrix.validation import make_design
from csaga._storage.budget import Budget, DiskBudget
from csaga._storage.data import Data, Source
from csaga._storage.shard import MatrixShard
from csaga._storage.sharded import Executor, Sharded
from csaga._storage.statistics import Structure
from csaga._storage.store import MappedStore, Store
from csaga._storage.threads import SplittingExecutor, ThreadExecutor

_SMALLEST_SHARD = 2**19  # entries: below this, handing work to a thread costs what it saves
_COMMON_COLUMN, _SORTED_SPREAD = 20, 3.0  # entries in a shard; and their counts' variance over their mean
# Rounds beat a plain epoch if each shard has this many rows for each column, or there are this many threads.
_TALL, _MANY_THREADS = 20, 6
_DENSEST_SHARED = 0.01  # in a denser X, any two rows meet on too many cache lines for threads to share an epoch
_BLOCK_BYTES, _FEWEST_BLOCKS = 2**22, 256  # of a pack's random order: a disk reads such blocks at full speed
_LONG_ROW = 64  # entries: such rows are read as quickly from anywhere
_ROW_COST = 10  # a row's loss takes about as long as this many entries


def local_data(
    X: MatrixLike,
    order: Any = "cyclic",
    random_state: Any = 0,
    n_threads: int = 1,
    max_copy_bytes: float | None = None,
    lock_free: bool = False,
    is_exact: bool = False,
) -> Data:
    """`is_exact` asks for the order as the textbook has it."""
    n_threads = _useful_threads(X, n_threads)
    executor, n_shards = _executor_for(X, n_threads, lock_free)
    design = make_design(X, executor.each, n_threads)
    store, sequence = _store_for(design, max_copy_bytes), _order_for(design, order, random_state, is_exact)
    ranges = even_ranges(design.shape[0], n_shards)
    shards = Sharded(
        executor, [MatrixShard(design.row_range(rows), sequence.of_range(rows), rows, None) for rows in ranges]
    )
    if (copy := _laid_out(design, sequence, shards, store)) is not None:
        shards, store = copy, store.holding(copy)
    structure = Structure(shards, design.shape[1], design.n_entries, design.is_dense)
    return Data.of(shards, n_shards, store, Source(design.shape[0]), sequence.name, structure)


def _useful_threads(X: MatrixLike, n_threads: int) -> int:
    """How many threads X has work for. It has not been checked yet, and may be anything."""
    if n_threads == 1 or len(getattr(X, "shape", ())) != 2:
        return 1
    return max(1, min(n_threads, X.shape[0], (_n_entries(X) + _ROW_COST * X.shape[0]) // _SMALLEST_SHARD))


def _n_entries(X: Any) -> int:
    return np.size(X) if not sp.issparse(X) else np.size(X.indices) if X.format == "csr" else X.nnz


def _executor_for(X: MatrixLike, n_threads: int, lock_free: bool) -> tuple[Executor, int]:
    """The executor, and the number of shards. Tall data has one for each thread, and wide data one that they share."""
    if n_threads == 1:
        return Executor(), 1
    if lock_free and _rows_seldom_meet(X):
        return SplittingExecutor(n_threads, 2 * _SMALLEST_SHARD, lock_free=True), 1
    if _is_tall(X, n_threads) or n_threads >= _MANY_THREADS:
        return ThreadExecutor(n_threads), n_threads
    return SplittingExecutor(n_threads, 2 * _SMALLEST_SHARD), 1


def _rows_seldom_meet(X: Any) -> bool:
    return sp.issparse(X) and _n_entries(X) < _DENSEST_SHARED * X.shape[0] * X.shape[1]


def _is_tall(X: Any, n_threads: int) -> bool:
    return X.shape[0] >= _TALL * n_threads * X.shape[1]


def wants_lock_free(X: MatrixLike, n_threads: int) -> bool:
    """Whether these threads would gain little on X, unless they may share its epochs."""
    n_threads = _useful_threads(X, n_threads)
    return n_threads > 1 and _rows_seldom_meet(X) and not _is_tall(X, n_threads)


def _store_for(design: Design, max_copy_bytes: float | None) -> Store:
    if not design.is_mapped:
        return Store(Budget(max_copy_bytes))
    return MappedStore(Budget(max_copy_bytes), DiskBudget() if max_copy_bytes is None else None, design.n_bytes)


def _order_for(design: Design, order: Any, random_state: Any, is_exact: bool) -> Order:
    """A pack's rows are shuffled already, so it can be read forwards: as it is stored, or by blocks."""
    n_rows, name = design.shape[0], order if isinstance(order, str) and design.is_packed else None
    sequence = make_order("cyclic" if name == "shuffle-once" else order, n_rows, random_state)
    if name != "reshuffle" or is_exact:
        return sequence
    return replace(sequence, block=max(n_rows // max(design.n_bytes // _BLOCK_BYTES, _FEWEST_BLOCKS), 1))


def _laid_out(design: Design, sequence: Order, shards: Sharded, store: Store) -> Sharded | None:
    """A copy with the rows in a better order, if there is one, and room for it and as much again."""
    size = copy_bytes(design.shape, design.n_entries, design.is_dense, design.values.itemsize == 4)
    if design.n_entries > LARGEST_COPY or not store.budget.allows(2 * size):
        return None
    if (layout := _better_layout(design, sequence, shards)) is None:
        return None

    def copy_of(shard: MatrixShard) -> MatrixShard:
        rows = layout[shard.rows]
        return MatrixShard(design.take(rows), replace(shard.order, cycle=None), rows, None)

    return store.copy(size, lambda _: Sharded(shards.executor, shards.executor.each(copy_of, shards.parts)))


def _better_layout(design: Design, sequence: Order, shards: Sharded) -> Array | None:
    """A better order to store the rows in, if there is one.

    A fixed cycle runs faster if it is contiguous. In a random order, several shards should be fair samples.
    """
    is_single = len(shards.parts) == 1
    if sequence.is_fixed:
        has_long_rows = design.n_entries >= _LONG_ROW * design.shape[0] and not (design.is_dense or design.is_mapped)
        return None if has_long_rows and is_single else sequence.cycle
    if is_single or design.is_mapped or not _differ(shards):
        return None
    return make_order("shuffle-once", design.shape[0], sequence.seed).cycle


def _differ(shards: Sharded) -> bool:
    """Whether consecutive rows are alike, as sorted ones are. Shards that differ need many times the rounds."""
    if shards.parts[0].design.is_dense:
        return True
    counts = np.array(shards.executor.each(lambda shard: shard.design.counts, shards.parts), float)
    common = counts[:, counts.sum(axis=0) >= _COMMON_COLUMN * len(counts)]
    chi_squared = common.var(axis=0, ddof=1) / common.mean(axis=0)  # about 1 for rows in random order
    return chi_squared.size > 0 and chi_squared.mean() > _SORTED_SPREAD
