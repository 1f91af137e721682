"""The copies that are made of a sharded X: of some columns, centred, standardised, or stored by columns."""

import tempfile

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._base.types import Array
from csaga._matrix.design import LARGEST_COPY, Empty, copy_bytes, index_bytes
from csaga._matrix.validation import make_design
from csaga._storage.budget import Budget, DiskBudget
from csaga._storage.data import Data
from csaga._storage.shard import MatrixShard
from csaga._storage.sharded import Kept, Sharded, divisible
from csaga._storage.statistics import Structure, WeightedStatistics

CSC_ENTRY_BYTES = 12


def most_bytes(data: Data, n_entries: int) -> int:
    """An upper bound on the size of a copy with this many entries. It costs no look at the values."""
    return copy_bytes((data.n_rows, data.n_columns), n_entries, data.is_dense, False)


def may_copy_all(data: Data) -> bool:
    """Whether all of X may be copied. That gains far less than a working set does, so it must leave room for one."""
    return data.n_entries <= LARGEST_COPY and data.store.may_duplicate(2 * most_bytes(data, data.n_entries))


def with_columns(data: Data, columns: Array, drops_idle_rows: bool = False) -> Data | None:
    """A copy of some columns, or None if there is no room. It may leave the rows of weight 0 empty."""
    counts, shape = data.counts[columns], (data.n_rows, len(columns))
    n_entries, fits_single = int(counts.sum()), data.structure.fits_single
    n_bytes = copy_bytes(shape, n_entries, data.is_dense, fits_single)
    if n_entries == data.n_entries and not data.is_dense and not may_copy_all(data):  # the values stay where they are
        n_bytes, drops_idle_rows = index_bytes(shape, n_entries), False
    is_small = drops_idle_rows and not data.is_dense and 2 * len(columns) < data.n_columns

    def make(budget: Budget) -> tuple[Sharded, int]:
        # Threads' parts of a copy are held twice, in memory, while they are joined.
        is_shared = is_small and budget.is_in_memory and budget.allows(n_bytes)
        return data.shards.map(_few_columns if is_shared else _columns, columns, drops_idle_rows, budget.empty)

    if n_entries > LARGEST_COPY or (made := data.store.copy(n_bytes, make)) is None:
        return None
    shards, n_kept = made
    structure = Structure(
        shards, len(columns), n_kept, data.is_dense, counts if n_kept == n_entries else None, fits_single
    )
    centre, scale = (None if each is None else each[columns] for each in (data.centre, data.scale))
    original = columns if data.columns is None else data.columns[columns]
    return data.with_matrix(shards, structure, columns=original, centre=centre, scale=scale)


def centred(data: Data, centre: Array) -> Data | None:
    """A copy with these numbers taken from its columns, or None if there is no room."""
    if (made := data.store.copy(most_bytes(data, data.n_entries), lambda _: data.shards.map(_centred, centre))) is None:
        return None
    shards, n_entries = made
    return data.with_matrix(shards, Structure(shards, data.n_columns, n_entries, data.is_dense), centre=centre)


def standardized(data: Data) -> Data:
    """A copy whose columns have unit variance under these weights. They are not centred, so zeros stay.

    It is made once, so that all the outputs share it.
    """
    if "standardized" not in data.statistics.derived:
        scale, n_bytes = data.statistics.deviations(data.centre), 8 * data.n_entries
        is_in_memory = data.store.may_duplicate(n_bytes)
        shards = data.shards.defer(_scaled, 1 / scale, is_in_memory)
        data.store.budget.charge(shards, n_bytes * is_in_memory)
        structure = Structure(shards, data.n_columns, data.n_entries, data.is_dense, indices_of=data.structure)
        moments = data.statistics.moments / [scale, scale * scale]
        statistics = WeightedStatistics(shards, structure, data.n_rows, moments)
        data.statistics.derived["standardized"] = data.with_matrix(
            shards, structure, scale=scale, statistics=statistics
        )
    return data.statistics.derived["standardized"]


def by_columns(data: Data, spare: float = 0) -> Sharded | None:
    """Each shard's `Design.by_columns`, which is kept for the next time. None unless it leaves `spare` bytes."""
    structure, n_entries = data.structure, data.n_entries + data.n_rows
    if structure.by_columns is None and n_entries <= LARGEST_COPY:
        structure.by_columns = data.store.copy(
            CSC_ENTRY_BYTES * n_entries, lambda budget: data.shards.defer(_by_columns, budget.empty), spare
        )
    return structure.by_columns


def _columns(shard: MatrixShard, columns: Array, drops_idle_rows: bool, empty: Empty) -> tuple[Kept, int]:
    design = shard.design.take(None, columns, shard.weight if drops_idle_rows else None, empty)
    return Kept(shard.with_design(design)), design.n_entries


@divisible
def _few_columns(shard: MatrixShard, columns: Array, drops_idle_rows: bool, empty: Empty) -> tuple[Kept, int]:
    return _columns(shard, columns, drops_idle_rows, empty)


def _centred(shard: MatrixShard, centre: Array) -> tuple[Kept, int]:
    matrix = shard.design.matrix
    if not shard.design.is_dense:
        centre = sp.csr_array(np.ones((matrix.shape[0], 1))) @ sp.csr_array(centre[None])
    design = make_design(matrix - centre)
    return Kept(shard.with_design(design)), design.n_entries


def _scaled(shard: MatrixShard, factors: Array, is_in_memory: bool) -> Kept:
    """Scales the values. The fit cannot do without this copy, so it goes wherever it fits."""
    size, disk, memory = 8 * shard.design.n_entries, DiskBudget(), Budget()
    for budget in (memory, disk) if is_in_memory else (disk, memory):
        if budget.allows(size / 2):  # a copy that is needed may take twice the usual share
            with budget.attempt(size):
                return Kept(shard.with_design(shard.design.scaled(factors, shard.weight, budget.empty)))
    raise checks.TableTooLarge(
        f"standardize=True needs a copy of X's values, of {size / 2**30:.3g} GiB, and neither the memory nor "
        f"{tempfile.gettempdir()} has room for it. Set TMPDIR to a folder on a disk with more space."
    )


def _by_columns(shard: MatrixShard, empty: Empty) -> Kept:
    return Kept(shard.design.by_columns(empty))
