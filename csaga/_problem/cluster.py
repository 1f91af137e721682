"""Turns a Dask array of row blocks into shards, on the workers that hold the blocks."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._base.quiet import quietly
from csaga._problem.budget import Budget
from csaga._problem.data import Block, Data, Source, is_dask
from csaga._problem.design import make_design
from csaga._problem.orders import ORDERS, make_order, seed_from
from csaga._problem.spread import Home, Spread, for_this_call, owned

try:
    import dask
    import dask.array as da
    import distributed
except Exception as error:
    raise checks.missing_extra("A Dask array needs dask and distributed", "dask", error) from error

from csaga._problem.cluster_home import ClusterHome, Held

_SHARD_ENTRIES = 2**23  # a worker's smaller blocks are joined up to this size, since more shards need more rounds
_SHARD_COPY_BYTES = 2**30  # by default, since this process's memory says nothing of the workers'
Layout = list[list[list[int]]]  # the numbers of the blocks in each shard of each group


def as_array(name: str, value: Any) -> Any:
    if not isinstance(value, da.Array):
        raise TypeError(f"{name} is a {type(value).__name__}; only a Dask array will do, such as from to_dask_array()")
    return value


def row_blocks(X: Any) -> Any:
    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError(f"X must have two dimensions, and a known number of columns; got shape {X.shape}")
    return X if X.numblocks[1] == 1 else X.rechunk({1: -1})


def aligned(name: str, values: Any, sizes: Sequence[float]) -> Any:
    """A Dask vector with a block for each of X's."""
    values = as_array(name, values) if is_dask(values) else da.from_array(checks.real_array(name, values), name=False)
    if values.ndim != 1:
        raise ValueError(f"{name} must have one entry per row of X; got shape {values.shape}")
    return _in_blocks(name, values, sizes)


def row_pieces(name: str, values: Any, sizes: Sequence[float]) -> list[Any]:
    """Anything with a row for each of X's, cut as X is. A Dask array's pieces are lazy."""
    if sp.issparse(values):
        values = values.tocsr() if values.ndim == 2 else values.toarray()
    elif not is_dask(values):
        values = np.asarray(values)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have one entry per row of X; got shape {values.shape}")
    if not is_dask(values):
        fits = values.shape[0] == sum(sizes)  # then no block carries the whole of it
        chunks = (tuple(sizes) if fits else -1, *values.shape[1:])
        values = da.from_array(values, chunks, name=False, asarray=False)
    values = as_array(name, values)
    values = values if values.ndim == 1 else row_blocks(values)
    return list(_in_blocks(name, values, sizes).to_delayed().ravel())


def _in_blocks(name: str, values: Any, sizes: Sequence[float]) -> Any:
    if math.isnan(values.shape[0] + sum(sizes)):
        if values.numblocks[0] != len(sizes):
            raise ValueError(
                f"{name} and X have blocks of unknown sizes that do not pair up: call compute_chunk_sizes()"
            )
        return values
    if values.shape[0] != sum(sizes):
        raise ValueError(f"{name} must have one entry per row of X, length {sum(sizes)}; got shape {values.shape}")
    return values.rechunk({0: tuple(sizes)})


@contextmanager
def _outside_the_pool() -> Iterator[None]:
    """A fit that is itself a task gives up its worker's thread, which the tasks that it waits for may need."""
    try:
        distributed.secede()
        has_left = True
    except (ValueError, KeyError, AttributeError):  # this thread is in no worker's pool
        has_left = False
    try:
        yield
    finally:
        if has_left:
            distributed.rejoin()


class _Blocks(Source):
    """Without a distributed client, the blocks are computed into this process."""

    def __init__(self, X: Any) -> None:
        try:
            self._client = distributed.get_client()
        except ValueError:
            self._client = None
        self._width, blocks = X.shape[1], self._computed(X)
        if self._client is None:
            facts = [(*_facts(k, block, self._width), "") for k, block in enumerate(blocks)]
        else:
            for_this_call(_outside_the_pool())
            distributed.wait(blocks)
            holders = self._client.who_has(blocks)
            submit = partial(self._client.submit, _facts, pure=False)
            asked = [owned(submit(k, block, self._width)) for k, block in enumerate(blocks)]
            places = [min(holders.get(block.key) or [""]) for block in blocks]
            facts = [(*found, place) for found, place in zip(self._client.gather(asked), places, strict=True)]
        self._sizes, entries, kinds, places = map(list, zip(*facts, strict=True))
        super().__init__(sum(self._sizes))
        if self.n_rows == 0:
            raise ValueError("X has no rows: all its blocks are empty")
        used = [k for k, size in enumerate(self._sizes) if size]
        self.n_entries, self.is_dense = sum(entries), all(kinds[k] for k in used)
        workers = sorted({places[k] for k in used}, key=places.index)
        self.layout: Layout = [_joined([k for k in used if places[k] == worker], entries) for worker in workers]
        self.home = Home() if self._client is None else ClusterHome(self._client, workers)
        self.pending = blocks

    def _computed(self, array: Any) -> list[Any]:
        blocks = list(array.to_delayed().ravel())
        return list(dask.compute(*blocks) if self._client is None else map(owned, self._client.compute(blocks)))

    def spread(self, make: Callable[..., Any], blocks: list[Any], *arguments: Any) -> Spread:
        """`make(numbers, those blocks, *arguments)` for each shard."""
        groups = [[[blocks[k] for k in shard] for shard in group] for group in self.layout]
        if not isinstance(self.home, ClusterHome):
            return _make_group(make, self.layout[0], groups[0], *arguments).results[0]
        tasks = [
            self.home.submit(g, _make_group, make, self.layout[g], own, *arguments) for g, own in enumerate(groups)
        ]
        spread = Spread(self.home, [(task, 0) for task in tasks])
        spread.map(_count)  # waits, and raises here if a block is bad
        return spread

    def locate(self, name: str, values: Any, non_negative: bool = False) -> Spread:
        return self.spread(
            _make_vector, self._computed(aligned(name, values, self._sizes)), name, self._sizes, non_negative
        )


def cluster_data(X: Any, order: Any, random_state: Any, max_copy_bytes: float | None) -> Data:
    if not isinstance(order, str):
        raise ValueError(
            f"order cannot be a permutation for a Dask array, whose rows stay in their blocks; use one of {ORDERS}"
        )
    X = row_blocks(as_array("X", X))
    checks.choice("order", order, ORDERS)
    source = _Blocks(X)
    blocks = source.spread(_make_block, source.pending, order, seed_from(random_state), source.is_dense)
    source.pending = []
    n_shards = sum(map(len, source.layout))
    if max_copy_bytes is None and isinstance(source.home, ClusterHome):
        max_copy_bytes = _SHARD_COPY_BYTES * n_shards
    return Data(
        blocks=blocks,
        source=source,
        n_columns=X.shape[1],
        n_entries=source.n_entries,
        n_shards=n_shards,
        is_dense=source.is_dense,
        order_name=order,
        budget=Budget(max_copy_bytes, 12 * source.n_entries),
        is_mapped=False,
        width=X.shape[1],
    )


def _joined(numbers: list[int], entries: Sequence[int]) -> list[list[int]]:
    """Neighbours go to different shards, which mixes blocks that are sorted by label."""
    count = min(len(numbers), math.ceil(sum(entries[k] for k in numbers) / _SHARD_ENTRIES) or 1)
    return [numbers[first::count] for first in range(count)]


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise (ValueError if isinstance(error, ValueError) else TypeError)(f"block {number}: {error}") from None


@quietly()
def _facts(number: int, block: Any, width: int) -> tuple[int, int, bool]:
    """Checks a block. Returns its rows, its entries, and whether it is dense."""
    with _naming(number):
        if not (sp.issparse(block) or isinstance(block, np.ndarray)):
            raise TypeError(f"X's blocks must be SciPy sparse matrices or NumPy arrays; got {type(block).__name__}")
        if block.ndim != 2 or block.shape[1] != width:
            raise ValueError(f"X has {width} columns, but this block has the shape {block.shape}")
        return block.shape[0], make_design(block).n_entries if block.shape[0] else 0, not sp.issparse(block)


@quietly()
def _make_group(make: Callable[..., Any], numbers: list[list[int]], blocks: list[list[Any]], *arguments: Any) -> Held:
    parts = [make(*shard, *arguments) for shard in zip(numbers, blocks, strict=True)]
    size = sum(12 * part.design.n_entries for part in parts if isinstance(part, Block))
    return Held((Spread(Home(), parts),), size=size)


def _make_block(numbers: list[int], blocks: list[Any], order: str, seed: int, is_dense: bool) -> Block:
    if is_dense:
        design = make_design(blocks[0] if len(blocks) == 1 else np.vstack(blocks))
    else:
        blocks = [sp.csr_array(make_design(block).matrix) for block in blocks]
        design = make_design(blocks[0] if len(blocks) == 1 else sp.vstack(blocks, format="csr"))
    sequence = make_order(order, design.shape[0], seed + numbers[0])
    if len(blocks) > 1 and sequence.cycle is not None:  # it is a copy already
        return Block(design.take(sequence.cycle), replace(sequence, cycle=None), sequence.cycle)
    return Block(design, sequence, slice(None))


def _make_vector(numbers: list[int], blocks: list[Any], name: str, sizes: list[int], non_negative: bool) -> Any:
    checked = []
    for number, block in zip(numbers, blocks, strict=True):
        with _naming(number):
            checked.append(checks.vector(name, block, sizes[number], "row", non_negative=non_negative))
    return np.concatenate(checked)


def _count(_: Any) -> int:
    return 1
