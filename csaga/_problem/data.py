"""X, the row weights and the order, in shards: what the fits of a path, or of several outputs, share."""

import tempfile
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._base.memory import memory_limit
from csaga._base.types import Array, MatrixLike, cached
from csaga._problem.budget import LARGEST_COPY, Budget, DiskBudget, Empty, Lease
from csaga._problem.columns import ColumnStatistics, column_moments, column_statistics, deviations
from csaga._problem.design import Design, copy_bytes, even_ranges, index_bytes, make_design
from csaga._problem.orders import Order, make_order
from csaga._problem.split_home import SplitHome
from csaga._problem.spread import Home, Kept, Spread, ThreadHome, divisible

_SMALLEST_SHARD = 2**19  # entries: below this, handing work to a thread costs what it saves
_COMMON_COLUMN, _SORTED_SPREAD = 20, 3.0  # entries in a shard; and their counts' variance over their mean
# Rounds beat a plain epoch if each shard has this many rows for each column, or there are this many threads.
_TALL, _MANY_THREADS = 20, 6
_LONG_ROW = 64  # entries: such rows are read as quickly from anywhere
_ROW_COST = 10  # a row's loss takes about as long as this many entries


@dataclass(frozen=True)
class Block:
    """One shard's rows."""

    design: Design
    order: Order
    rows: slice | Array  # where they are in the arrays that the Source gives it
    weight: Array | None = None  # with a mean of 1 over all shards, unless Data.scaled has changed it

    def row_range(self, rows: slice) -> "Block":
        return replace(self, design=self.design.part(rows), weight=None if self.weight is None else self.weight[rows])


class Source:
    """Checks the caller's vectors that have an entry for each row, and brings them to the shards."""

    def __init__(self, n_rows: int) -> None:
        self.n_rows = n_rows

    def locate(self, name: str, values: Any, non_negative: bool = False) -> Any:
        """The whole vector, or a Spread of its parts."""
        return checks.vector(name, values, self.n_rows, "row", non_negative=non_negative)


@dataclass(frozen=True)
class Data:
    blocks: Spread
    source: Source
    n_columns: int
    n_entries: int
    n_shards: int
    is_dense: bool
    order_name: str
    budget: Budget
    is_mapped: bool
    # How these columns stand to the caller's, if they have been chosen, centred and then divided.
    width: int
    columns: Array | None = None
    centre: Array | None = None
    scale: Array | None = None
    leases: tuple[Lease, ...] = ()  # of the copies that the blocks hold
    disk_budget: Budget | None = None  # for working columns that do not fit in memory
    _statistics: dict[bool, ColumnStatistics] = field(default_factory=dict, init=False, repr=False)
    known_redundant: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)  # see free_columns.py

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    @property
    def is_local(self) -> bool:
        return self.blocks.home.is_local

    @cached
    def is_on_disk(self) -> bool:
        """Whether X is a mapped file that the page cache is unlikely to hold, so that each pass reads it again."""
        return self.is_mapped and sum(block.design.n_bytes for block in self.blocks.parts) > memory_limit() / 2

    @property
    def is_far(self) -> bool:
        """Whether getting to the rows costs more than the arithmetic on them."""
        return self.is_on_disk or not self.is_local

    @property
    def is_whole(self) -> bool:
        """Whether one shard, in this process, holds every row."""
        return self.is_local and self.n_shards == 1

    @property
    def has_fixed_order(self) -> bool:
        return self.order_name not in ("reshuffle", "iid")

    @property
    def needs_rounds(self) -> bool:
        """Plain epochs are quick only in random order, on one shard."""
        return self.has_fixed_order or not self.is_whole

    def bytes_of_copy(self, n_entries: int, n_columns: int | None = None) -> int:
        """Of some columns. Without their number it is an upper bound, which costs no look at the values."""
        is_single = n_columns is not None and self._fits_single
        return copy_bytes((self.n_rows, n_columns or self.n_columns), n_entries, self.is_dense, is_single)

    def has_room_for(self, n_entries: int, n_columns: int | None = None) -> bool:
        """In memory."""
        return n_entries <= LARGEST_COPY and self.budget.allows(self.bytes_of_copy(n_entries, n_columns))

    @property
    def budgets(self) -> list[Budget]:
        """The best first."""
        return [self.budget] if self.disk_budget is None else [self.budget, self.disk_budget]

    def room_for(self, n_entries: int, n_columns: int) -> Budget | None:
        """For a copy of some columns."""
        size = self._bytes_of_columns(n_entries, n_columns)
        return next((budget for budget in self.budgets if n_entries <= LARGEST_COPY and budget.allows(size)), None)

    def _bytes_of_columns(self, n_entries: int, n_columns: int) -> int:
        """A copy that keeps every entry of a mapped X has only new indices: the values stay in their file."""
        if self.is_mapped and n_entries == self.n_entries and not self.is_dense:
            return index_bytes((self.n_rows, n_columns), n_entries)
        return self.bytes_of_copy(n_entries, n_columns)

    @property
    def has_room_for_itself(self) -> bool:
        """A mapped X may be larger than memory, so all of it is never copied just to be a little faster."""
        is_allowed = self.budget.allows_whole(self.bytes_of_copy(self.n_entries))
        return is_allowed and self.n_entries <= LARGEST_COPY and not self.is_mapped

    @cached
    def _fits_single(self) -> bool:
        return all(self.blocks.map(_fits_single))

    def __sizeof__(self) -> int:
        """joblib sends an argument to a Dask worker only once if it is large."""
        return 12 * self.n_entries + 2**10

    def per_row(self, name: str, values: Any, non_negative: bool = False) -> Spread:
        return self.blocks.map(_arranged, self.source.locate(name, values, non_negative))

    def row_numbers(self) -> Spread:
        """The caller's."""
        return self.per_row("rows", np.arange(self.n_rows))

    def with_sample_weight(self, sample_weight: Any) -> "Data":
        """One number stands for equal weights, as in scikit-learn. Those change no mean."""
        if isinstance(sample_weight, Real):
            checks.number("sample_weight", sample_weight, positive=True)
        elif sample_weight is not None:
            return self.weighted(self.per_row("sample_weight", sample_weight, non_negative=True))
        return self

    def weighted(self, factors: Spread) -> "Data":
        """The same matrix, with each row's weight multiplied by its factor."""
        weights, extremes = self.blocks.map(_multiplied, factors)
        if max(extremes) == 0:
            raise ValueError("sample_weight is all zero: at least one weight must be non-zero")
        if min(extremes) == max(extremes):
            return replace(self, blocks=self.blocks.map(_with_weight, None, 1.0))
        weights, total = weights.map(_divided, max(extremes))
        return replace(self, blocks=self.blocks.map(_with_weight, weights, total / self.n_rows))

    def scaled(self, factors: Spread) -> "Data":
        """As `weighted`, but a heavier row makes the others no lighter."""
        return replace(self, blocks=self.blocks.map(_with_weight, self.blocks.map(_multiplied, factors)[0], 1.0))

    def with_columns(self, columns: Array, drops_idle_rows: bool = False) -> "Data | None":
        """A copy of some columns, or None if there is no room for one."""
        n_entries = int(self.counts[columns].sum())
        drops_idle_rows &= not (self.is_mapped and n_entries == self.n_entries)  # or it would need values of its own
        while (budget := self.room_for(n_entries, len(columns))) is not None:
            with budget.attempt():
                return self._with_columns(columns, drops_idle_rows, budget)
        return None

    def _with_columns(self, columns: Array, drops_idle_rows: bool, budget: Budget) -> "Data":
        is_small = not self.is_dense and 2 * len(columns) < self.n_columns and drops_idle_rows
        # Threads' parts of a copy are held twice while they are joined.
        is_small = is_small and self.has_room_for(2 * int(self.counts[columns].sum()), len(columns))
        operation = _few_columns if is_small else _columns
        designs, n_entries = self.blocks.map(operation, columns, drops_idle_rows, budget.empty)
        original = columns if self.columns is None else self.columns[columns]
        centre, scale = (None if each is None else each[columns] for each in (self.centre, self.scale))
        copy = replace(
            self,
            blocks=self.blocks.map(_with_design, designs),
            n_columns=len(columns),
            n_entries=n_entries,
            is_mapped=self.is_mapped and designs.parts[0].is_mapped,
            columns=original,
            centre=centre,
            scale=scale,
            leases=(budget.lease(self._bytes_of_columns(n_entries, len(columns)), designs),),
        )
        vars(copy)["_fits_single"] = self._fits_single
        if "counts" in vars(self) and self.counts[columns].sum() == n_entries:
            vars(copy)["counts"] = self.counts[columns]
        return copy

    @cached
    def standardized(self) -> "Data":
        """On a copy whose columns have unit variance under these weights. They are not centred, so zeros stay."""
        scale = deviations(self.blocks, self._moments, self.centre)
        on_disk = self.is_mapped or not self.budget.allows(8 * self.n_entries)
        blocks = self.blocks.map(_scaled, 1 / scale, on_disk)
        leases = (*self.leases, self.budget.lease(0 if on_disk else 8 * self.n_entries, blocks))
        data = replace(self, blocks=blocks, scale=scale, leases=leases)
        vars(data)["_moments"] = self._moments / [np.ones(len(scale)), scale, scale * scale]
        return data

    @property
    def scaled_centre(self) -> Array | None:
        """In the units of these columns."""
        return self.centre if self.centre is None or self.scale is None else self.centre / self.scale

    @property
    def means(self) -> Array:
        return self._moments[1] / self.n_rows

    @cached
    def _moments(self) -> Array:
        return column_moments(self.blocks)

    def statistics(self, fit_intercept: bool) -> ColumnStatistics:
        if fit_intercept not in self._statistics:
            self._statistics[fit_intercept] = column_statistics(self.blocks, self._moments, self.n_rows, fit_intercept)
        return self._statistics[fit_intercept]

    @cached
    def counts(self) -> Array:
        return self.blocks.map(_counts)

    @cached
    def row_sizes(self) -> "RowSizes":
        total, largest, with_ones, heaviest = self.blocks.map(_row_sizes)
        return RowSizes(total / self.n_rows, max(largest), max(with_ones), max(heaviest))

    @cached
    def pairs(self) -> float:
        """The sum over the rows of their squared numbers of entries."""
        return self.n_entries * self.n_columns if self.is_dense else self.blocks.map(_pairs)


@dataclass(frozen=True)
class RowSizes:
    """Weighted squared norms."""

    mean: float
    largest: float
    largest_with_ones: float
    heaviest_weight: float


def is_dask(value: Any) -> bool:
    """An xarray has this method whatever it holds, and answers None for a NumPy array."""
    return hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None


def local_data(
    X: MatrixLike, order: Any = "cyclic", random_state: Any = 0, n_threads: int = 1, max_copy_bytes: float | None = None
) -> Data:
    shape = np.shape(X) if hasattr(X, "shape") and len(X.shape) == 2 else (1, 0)
    work = (
        (X.nnz if sp.issparse(X) and X.format != "csr" else np.size(X.indices if sp.issparse(X) else X))
        if shape[1]
        else 0
    )
    n_shards = max(1, min(n_threads, shape[0], (work + _ROW_COST * shape[0]) // _SMALLEST_SHARD))
    is_wide = shape[0] < _TALL * n_shards * shape[1] and n_shards < _MANY_THREADS
    home = Home() if n_shards == 1 else SplitHome(n_shards, 2 * _SMALLEST_SHARD) if is_wide else ThreadHome(n_shards)
    design = make_design(X, home, n_shards)
    (n_rows, n_columns), n_shards = design.shape, 1 if is_wide else n_shards
    is_shuffled = isinstance(order, str) and order == "shuffle-once" and design.is_packed
    sequence = make_order("cyclic" if is_shuffled else order, n_rows, random_state)
    size = copy_bytes(design.shape, design.n_entries, design.is_dense, design.values.itemsize == 4)
    budget = Budget(max_copy_bytes)
    within_budget = design.n_entries <= LARGEST_COPY and budget.allows_whole(size)
    ranges = even_ranges(n_rows, n_shards)
    blocks = [Block(design.row_range(rows), sequence.of_range(rows), rows) for rows in ranges]
    # Laid out contiguously, a fixed cycle runs as fast as the stored order.
    has_long_rows = design.n_entries >= _LONG_ROW * n_rows and not (design.is_dense or design.is_mapped)
    layout = sequence.cycle if within_budget and not (has_long_rows and n_shards == 1) else None
    if within_budget and n_shards > 1 and not (sequence.is_fixed or design.is_mapped) and _differ(home, blocks):
        layout = make_order("shuffle-once", n_rows, sequence.seed).cycle
    leases: tuple[Lease, ...] = ()
    if layout is not None:
        with budget.attempt():
            copies = home.each(design.take, [layout[rows] for rows in ranges])
            blocks = [
                Block(copy, replace(block.order, cycle=None), layout[rows])
                for copy, block, rows in zip(copies, blocks, ranges, strict=True)
            ]
            leases = (budget.lease(size),)
    return Data(
        blocks=Spread(home, blocks),
        source=Source(n_rows),
        n_columns=n_columns,
        n_entries=design.n_entries,
        n_shards=n_shards,
        is_dense=design.is_dense,
        order_name=sequence.name,
        budget=budget,
        is_mapped=design.is_mapped and not leases,
        width=n_columns,
        leases=leases,
        disk_budget=DiskBudget() if design.is_mapped and max_copy_bytes is None else None,
    )


def _differ(home: Home, blocks: list[Block]) -> bool:
    """Whether consecutive rows are alike, as sorted ones are. Shards that differ need many times the rounds."""
    if blocks[0].design.is_dense:
        return True
    counts = np.array(home.each(_counts, blocks), float)
    common = counts[:, counts.sum(axis=0) >= _COMMON_COLUMN * len(blocks)]
    chi_squared = common.var(axis=0, ddof=1) / common.mean(axis=0)  # about 1 for rows in random order
    return chi_squared.size > 0 and chi_squared.mean() > _SORTED_SPREAD


def _fits_single(block: Block) -> list[bool]:
    return [block.design.fits_single]


def _arranged(block: Block, values: Array) -> Kept:
    return Kept(values[block.rows])


def _multiplied(block: Block, factors: Array) -> tuple[Kept, list[float]]:
    weight = factors if block.weight is None else factors * block.weight
    return Kept(weight), [weight.min(), weight.max()]


def _divided(weight: Array, largest: float) -> tuple[Kept, float]:
    weight = weight / largest
    return Kept(weight), weight.sum()


def _with_weight(block: Block, weight: Array | None, mean: float) -> Kept:
    return Kept(replace(block, weight=None if weight is None else weight / mean))


def _columns(block: Block, columns: Array, drops_idle_rows: bool, empty: Empty) -> tuple[Kept, int]:
    design = block.design.take(None, columns, block.weight if drops_idle_rows else None, empty)
    return Kept(design), design.n_entries


@divisible
def _few_columns(block: Block, columns: Array, drops_idle_rows: bool, empty: Empty) -> tuple[Kept, int]:
    return _columns(block, columns, drops_idle_rows, empty)


def _with_design(block: Block, design: Design) -> Kept:
    return Kept(replace(block, design=design))


def _scaled(block: Block, factors: Array, on_disk: bool) -> Kept:
    """The fit cannot do without this copy, so it goes wherever it fits."""
    size, disk, memory = 8 * block.design.n_entries, DiskBudget(), Budget()
    for budget in (disk, memory) if on_disk else (memory, disk):
        if budget.allows(size / 2):  # a copy that is needed may take twice the usual share
            with budget.attempt():
                return Kept(replace(block, design=block.design.scaled(factors, block.weight, budget.empty)))
    raise checks.TableTooLarge(
        f"standardize=True needs a copy of X's values, of {size / 2**30:.3g} GiB, and neither the memory nor "
        f"{tempfile.gettempdir()} has room for it. Set TMPDIR to a folder on a disk with more space."
    )


@divisible
def _counts(block: Block) -> Array:
    return block.design.counts


def _row_sizes(block: Block) -> tuple[float, list[float], list[float], list[float]]:
    norms, weight = block.design.squared_norms, block.weight
    if weight is None:
        return norms.sum(), [norms.max()], [norms.max() + 1], [1.0]
    return (norms * weight).sum(), [(norms * weight).max()], [((norms + 1) * weight).max()], [weight.max()]


def _pairs(block: Block) -> float:
    lengths = np.diff(block.design.indptr) + 1.0
    return float((lengths * lengths if block.weight is None else lengths * lengths * (block.weight > 0)).sum())
