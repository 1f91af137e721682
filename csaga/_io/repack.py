"""Streams packs and LIBSVM text as one set of rows, so that a new pack need not parse the old text again."""

import os
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, groupby
from typing import Any

import numpy as np

from csaga._io.libsvm import Reader
from csaga._io.pack_format import read_pack
from csaga._io.pile import Chunk, Extent, Table

_ENTRIES = 2**20  # of a chunk


def is_folder(source: Any) -> bool:
    return isinstance(source, str | bytes | os.PathLike) and os.path.isdir(source)


def stream_with_packs(
    reader: Reader, sources: list[Any], keep: Callable[..., None], on_read: Callable[[int], object]
) -> Extent:
    """As `Reader.stream`. A pack's chunks come with their rows' numbers, since those are shuffled."""
    packs = {os.fsdecode(source): read_pack(os.fsdecode(source)) for source in sources if is_folder(source)}
    base = next(iter(packs.values())).index_base if reader.zero_based == "auto" else int(not reader.zero_based)
    for name, table in packs.items():
        _check(reader, name, table, base)
    extents: list[Extent] = []
    for are_packs, run in groupby(sources, is_folder):
        if not are_packs:
            extents.append(replace(reader, zero_based=base == 0).stream(list(run), keep, on_read))
        for source in run if are_packs else ():
            first_row = sum(extent.shape[0] for extent in extents)
            extents.append(stream_pack(packs[os.fsdecode(source)], reader.dtype, reader.index_type, first_row, keep))
    shape = sum(own.shape[0] for own in extents), reader.n_features or max(own.shape[1] for own in extents)
    label_text = {label: text for own in reversed(extents) for label, text in own.label_text.items()}
    return Extent(shape, sum(own.n_entries for own in extents), base, 0, label_text)


def _check(reader: Reader, name: str, table: Table, base: int) -> None:
    if table.extras is not None:
        raise ValueError(f"{name} is a table's pack, which grows only by tables, and as the first of csaga pack's DATA")
    if table.index_base != base:
        raise ValueError(f"{name} has indices that start at {table.index_base}, and the other data's start at {base}")
    if isinstance(table.y, list) != reader.multilabel:
        kind = (
            "many labels for each row, which need multilabel=True"
            if not reader.multilabel
            else "one label for each row"
        )
        raise ValueError(f"{name} has {kind}")
    if table.X.shape[1] > reader.limit:
        raise ValueError(f"{name} has {table.X.shape[1]} features, above the limit of {reader.limit}")
    if not (reader.multilabel or reader.may_lack_label) and np.isnan(table.y).any():
        raise ValueError(f"{name} has rows without a label")


def stream_pack(table: Table, dtype: Any, index_type: Any, first_row: int, keep: Callable[..., None]) -> Extent:
    X, n_rows, multilabel = table.X, table.X.shape[0], isinstance(table.y, list)
    assert table.rows is not None
    size = max(_ENTRIES * n_rows // (len(X.data) + n_rows), 1)
    for first in range(0, n_rows, size):
        starts, y = X.indptr[first : first + size + 1].astype(np.int64), table.y[first : first + size]
        values, indices = X.data[starts[0] : starts[-1]].astype(dtype), X.indices[starts[0] : starts[-1]]
        if not np.isfinite(values).all():
            raise ValueError("a pack has a value that is too large for float32")
        labels = np.fromiter(chain(*y), float) if multilabel else y[~np.isnan(y)]
        ends = np.append(0, np.cumsum(list(map(len, y)) if multilabel else ~np.isnan(y)))
        indices, nothing = indices.astype(index_type) + table.index_base, np.zeros(len(y), np.int64)
        chunk = Chunk(values, indices, starts - starts[0], labels, ends, nothing, nothing, len(y), True)
        keep(chunk, first_row + table.rows[first : first + size])
    return Extent(X.shape, len(X.data), table.index_base, 0, table.label_text)
