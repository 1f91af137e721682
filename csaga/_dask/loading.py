"""Turns a Dask array of row blocks into shards, on the workers that hold the blocks."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._base.memory import memory_limit
from csaga._base.quiet import quietly
from csaga._base.types import Array
from csaga._dask.arrays import aligned, as_array, dask, distributed, row_blocks
from csaga._dask.executor import ClusterExecutor, Held
from csaga._dask.mixing import Cut, Layout, as_stored, dealt, piece_of_matrix
from csaga._dask.scope import for_this_call, owned
from csaga._dask.store import ClusterStore
from csaga._matrix.design import copy_bytes
from csaga._matrix.orders import ORDERS, make_order, seed_from
from csaga._matrix.validation import make_design
from csaga._storage.budget import Budget
from csaga._storage.data import Data, Source
from csaga._storage.shard import MatrixShard
from csaga._storage.sharded import Executor, Operation, Sharded
from csaga._storage.statistics import Structure
from csaga._storage.store import Store


@contextmanager
def _outside_the_pool() -> Iterator[None]:
    """Leaves the worker's pool of threads.

    A fit that is itself a task gives up its worker's thread, which the tasks that it waits for may need.
    """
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


@dataclass(frozen=True)
class _Worker:
    address: str
    n_threads: int
    memory: float  # its own limit
    host: str


@dataclass(frozen=True)
class _Facts:
    """What the client must know of a block."""

    worker: _Worker  # that holds it
    host_memory: float  # that was left on its machine
    n_rows: int = 0
    n_entries: int = 0
    n_bytes: int = 0
    is_dense: bool = True
    fits_single: bool = True


class _Dealer(Source):
    """Brings each block's rows to their shards, for X and for every vector alike."""

    def __init__(
        self, client: Any, cluster: ClusterExecutor | None, sizes: list[int], holders: dict[int, int], layout: Layout
    ) -> None:
        """Without a client there is no cluster, and all happens in this thread."""
        super().__init__(sum(sizes))
        self._client, self._cluster, self._sizes, self._holders, self._layout = client, cluster, sizes, holders, layout

    def locate(self, name: str, values: Any, non_negative: bool = False) -> Sharded:
        blocks = _computed(self._client, aligned(name, values, self._sizes))
        return self.deal(partial(_piece_of_vector, name, non_negative), _make_vector, blocks)

    def deal(self, cut_out: Operation, join: Operation, blocks: list[Any]) -> Sharded:
        """Makes the parts: a block's holder calls `cut_out(block, cut)`, and a shard's `join(cuts, pieces)`.

        Each worker makes one shard at a time, so that few pieces wait.
        """
        n_waves = max(map(len, self._layout))
        shards: list[list[Any]] = [[] for _ in self._layout]
        for position in range(n_waves):
            wave = {g: own[position] for g, own in enumerate(self._layout) if position < len(own)}
            for g, cuts in wave.items():
                shards[g].append(self._submit(g, partial(_joined, join, cuts), self._pieces(cut_out, cuts, blocks)))
            if self._cluster and position + 1 < n_waves and any(len(cuts) > 1 for cuts in wave.values()):
                distributed.wait([shards[g][-1] for g in wave])
        if self._cluster is None:
            return _grouped(shards[0]).results[0]
        sharded = self._cluster.sharded_of([self._submit(g, _grouped, own) for g, own in enumerate(shards)])
        sharded.map(_count)  # waits, and raises here if a block is bad
        return sharded

    def _submit(self, group: int, function: Operation, *arguments: Any) -> Any:
        return function(*arguments) if self._cluster is None else self._cluster.submit(group, function, *arguments)

    def _pieces(self, cut_out: Operation, cuts: list[Cut], blocks: list[Any]) -> list[Any]:
        """A task for each worker that holds any."""
        by_holder: dict[int, list[Cut]] = {}
        for cut in cuts:
            by_holder.setdefault(self._holders[cut.number], []).append(cut)
        return [
            self._submit(g, partial(_cut_out, cut_out, own), [blocks[cut.number] for cut in own])
            for g, own in by_holder.items()
        ]


def cluster_data(X: Any, order: Any, random_state: Any, max_copy_bytes: float | None) -> Data:
    """The data of a Dask array. Without a distributed client, the blocks are computed into this process."""
    if not isinstance(order, str):
        raise ValueError(
            f"order cannot be a permutation for a Dask array, whose rows lie in several shards; use one of {ORDERS}"
        )
    X = row_blocks(as_array("X", X))
    checks.choice("order", order, ORDERS)
    client, seed = _client(), seed_from(random_state)
    blocks = _computed(client, X)
    facts = _all_facts(client, blocks, X.shape[1])
    sizes, entries = [each.n_rows for each in facts], [each.n_entries for each in facts]
    used = {k: each for k, each in enumerate(facts) if each.n_rows}
    if not used:
        raise ValueError("X has no rows: all its blocks are empty")
    workers = list(dict.fromkeys(each.worker for each in used.values()))
    held = [[k for k, each in used.items() if each.worker == worker] for worker in workers]

    is_dense = all(each.is_dense for each in used.values())
    size = copy_bytes((sum(sizes), X.shape[1]), sum(entries), is_dense, all(each.fits_single for each in used.values()))
    budget = Budget(max_copy_bytes, _memory_left(list(used.values())))
    is_dealt = len(used) > 1 and budget.allows(size)
    n_threads = min(worker.n_threads for worker in workers)
    layout = dealt(held, sizes, entries, n_threads, seed) if is_dealt else as_stored(held, sizes)

    cluster = None if client is None else ClusterExecutor(client, [worker.address for worker in workers])
    dealer = _Dealer(client, cluster, sizes, {k: g for g, numbers in enumerate(held) for k in numbers}, layout)
    # Rounds gain nothing from a new order each time, and a cycle reads memory a third faster.
    is_cycled = is_dealt and order != "cyclic" and sum(map(len, layout)) > 1
    join = partial(_make_shard, "shuffle-once" if is_cycled else order, seed, is_dense, is_dealt)
    shards = dealer.deal(piece_of_matrix if is_dealt else _as_it_is, join, blocks)
    budget.charge(shards, size * is_dealt)
    store = Store(budget) if cluster is None else ClusterStore(budget, cluster)
    structure = Structure(shards, X.shape[1], sum(entries), is_dense)
    return Data.of(shards, sum(map(len, layout)), store, dealer, order, structure)


def _memory_left(blocks: list[_Facts]) -> float:
    """What X leaves to the workers. Those on one machine share its memory, whatever limits they were given."""
    total = 0.0
    for host in {block.worker.host for block in blocks}:
        own = [block for block in blocks if block.worker.host == host]
        allowed = sum(worker.memory for worker in {block.worker for block in own}) - sum(b.n_bytes for b in own)
        total += max(min(allowed, *(block.host_memory for block in own)), 0)
    return total


def _client() -> Any:
    try:
        client = distributed.get_client()
    except ValueError:
        return None
    for_this_call(_outside_the_pool())
    return client


def _computed(client: Any, array: Any) -> list[Any]:
    blocks = list(array.to_delayed().ravel())
    return list(dask.compute(*blocks) if client is None else map(owned, client.compute(blocks)))


def _all_facts(client: Any, blocks: list[Any], width: int) -> list[_Facts]:
    if client is None:
        return [_facts(k, block, width, False) for k, block in enumerate(blocks)]
    distributed.wait(blocks)  # so that each is checked where it lies
    return client.gather([owned(client.submit(_facts, k, b, width, True, pure=False)) for k, b in enumerate(blocks)])


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise (ValueError if isinstance(error, ValueError) else TypeError)(f"block {number}: {error}") from None


@quietly()
def _facts(number: int, block: Any, width: int, is_on_worker: bool) -> _Facts:
    """Checks a block, and describes it."""
    worker = _Worker("", 1, inf, socket.gethostname())
    if is_on_worker:
        own = distributed.get_worker()
        limit = own.memory_manager.memory_limit or inf
        worker = replace(worker, address=own.address, n_threads=own.state.nthreads, memory=limit)
    with _naming(number):
        if not (sp.issparse(block) or isinstance(block, np.ndarray)):
            raise TypeError(f"X's blocks must be SciPy sparse matrices or NumPy arrays; got {type(block).__name__}")
        if block.ndim != 2 or block.shape[1] != width:
            raise ValueError(f"X has {width} columns, but this block has the shape {block.shape}")
        if block.shape[0] == 0:
            return _Facts(worker, memory_limit())
        design = make_design(block)
    sizes = block.shape[0], design.n_entries, design.n_bytes
    return _Facts(worker, memory_limit(), *sizes, design.is_dense, design.fits_single)


@quietly()
def _cut_out(cut_out: Operation, cuts: list[Cut], blocks: list[Any]) -> dict[int, Any]:
    return {cut.number: cut_out(block, cut) for cut, block in zip(cuts, blocks, strict=True)}


@quietly()
def _joined(join: Operation, cuts: list[Cut], pieces: list[dict[int, Any]]) -> Held:
    """A shard's part, from its pieces in the order of the blocks, whichever workers held them."""
    by_number = {number: piece for some in pieces for number, piece in some.items()}
    part = join(cuts, [by_number[cut.number] for cut in cuts])
    return Held((Sharded(Executor(), [part]),))


def _grouped(shards: list[Held]) -> Held:
    return Held((Sharded(Executor(), [held.results[0].parts[0] for held in shards]),))


def _as_it_is(block: Any, _: Cut) -> Any:
    return block


def _make_shard(
    order: str, seed: int, is_dense: bool, may_copy: bool, cuts: list[Cut], pieces: list[Any]
) -> MatrixShard:
    if len(pieces) > 1:
        pieces = [np.vstack(pieces) if is_dense else sp.vstack(list(map(sp.csr_array, pieces)), format="csr")]
    design = make_design(pieces[0] if is_dense or sp.issparse(pieces[0]) else sp.csr_array(pieces[0]))
    sequence = make_order(order, design.shape[0], seed + cuts[0].number + cuts[0].hand)
    if may_copy and sequence.cycle is not None:  # laid out contiguously, a cycle runs as fast as the stored order
        return MatrixShard(design.take(sequence.cycle), replace(sequence, cycle=None), sequence.cycle, None)
    return MatrixShard(design, sequence, slice(None), None)


def _piece_of_vector(name: str, non_negative: bool, block: Any, cut: Cut) -> Array:
    with _naming(cut.number):
        return checks.vector(name, block, cut.size, "row", non_negative=non_negative)[cut.rows()]


def _make_vector(_: list[Cut], pieces: list[Array]) -> Array:
    return np.concatenate(pieces)


def _count(_: Any) -> int:
    return 1
