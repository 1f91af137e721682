"""The rows that a model is applied to, a block at a time: from LIBSVM text, a pack or a table."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._cli import console, packs, tables
from csaga._cli.aligned import Aligned
from csaga._cli.labels import known_of_file
from csaga._io.libsvm import LARGEST_INDEX, Reader
from csaga._io.pack import progress
from csaga._io.pile import Table

_MARGINS_AT_ONCE = 2**21
_OFFSETS = ("offset", "exposure")


class Block(NamedTuple):
    X: Any
    y: Any  # as a reader gives them: NaN for a row without a label. None if there is no such column.
    offset: Array | None
    weight: Array | None = None
    ids: tuple[str, Any] | None = None  # a column's name, and its cells


class Blocks(NamedTuple):
    each: Iterator[Block]
    rows: Array | None = None  # of a pack: each one's number in the files


def blocks_of(model: Any, encoder: Any, arguments: argparse.Namespace, stack: ExitStack) -> Blocks:
    """The rows of `arguments.data`. Only a table is read as it is needed."""
    if encoder is not None and not packs.is_given(arguments, may_be_tables=True):
        return Blocks(_of_table(model, encoder, arguments, stack))
    if arguments.id is not None:
        raise ValueError("--id names a column, so it needs a table and a model that was trained on one")
    multilabel = getattr(model, "_scheme", None) == "multilabel"
    reader = Reader(zero_based=True, multilabel=multilabel, max_index=LARGEST_INDEX, may_lack_label=True)
    table = console.read(reader, arguments)
    per_row: dict[str, Array] = {}
    if encoder is not None or table.extras is not None:
        table, per_row = _of_packed_table(table, encoder, arguments)
        X = Aligned(table.X, 0, 0, model.n_features_in_)
    else:
        first = 0 if table.rows is None else table.index_base  # text is read with its indices as they are
        X = Aligned(table.X, first, _index_base(model, table.X, first, arguments.index_base), model.n_features_in_)
    offset = console.total_offset(
        *(per_row.get(role, _from_file(arguments, role, table, per_row)) for role in _OFFSETS)
    )
    size = min(_most_rows(model), X.blocks[0].stop)
    ranges = (slice(first, first + size) for first in range(0, X.shape[0], size))
    return Blocks(
        (Block(X[rows], table.y[rows], None if offset is None else offset[rows]) for rows in ranges), table.rows
    )


def _from_file(arguments: argparse.Namespace, role: str, table: Table, known: dict[str, Array]) -> Array | None:
    return None if role in known else console.read_numbers(getattr(arguments, role), f"--{role}", table)


def _most_rows(model: Any) -> int:
    """The rows of a block, so that thousands of labels need little memory."""
    return max(_MARGINS_AT_ONCE // np.size(model.intercept_), 1)


def _index_base(model: Any, X: Any, first: int, index_base: int | None) -> int:
    if index_base is None:
        index_base = known_of_file(model).get("index_base")
    if index_base is None:  # the model was fitted in Python, and not on a matrix from load_libsvm
        lacks_zero = first > 0 or X.indices.all()
        if lacks_zero and X.shape[1] + first != model.n_features_in_ + 1:
            raise ValueError("neither the model nor the data shows if indices start at 0 or 1: give --index-base")
        index_base = int(lacks_zero)
    return index_base


def _of_packed_table(table: Table, encoder: Any, arguments: argparse.Namespace) -> tuple[Table, dict[str, Array]]:
    from csaga._tables.files.training import from_pack

    encoded = None if table.extras is None or encoder is None else from_pack(table)
    if encoded is None or not encoded.encoder._is_same_as(encoder):
        raise ValueError(
            f"{arguments.data[0]} is a pack whose columns are not the model's. Give the files that it was made from."
        )
    own = encoded.roles.per_row
    return encoded.table, {
        role: encoded.per_row[role] for role in own if getattr(arguments, role, None) in (None, own[role])
    }


def _of_table(model: Any, encoder: Any, arguments: argparse.Namespace, stack: ExitStack) -> Iterator[Block]:
    from csaga._tables.files.sources import Source
    from csaga._tables.files.targets import row_numbers

    known, encoding, source = known_of_file(model, encoder), encoder._encoding, Source(arguments.data, stack)
    trained, features = known.get("columns", {}), encoding.table_columns()
    header, columns = source.header(features), tables.row_columns(arguments, source, features, takes_files=True)
    columns |= {role: trained[role] for role in _OFFSETS if role in trained and getattr(arguments, role) is None}
    columns = {role: name for role, name in columns.items() if header.has(name)}
    files = {
        role: console.numbers_in(name, f"--{role}")
        for role in _OFFSETS
        if role not in columns and (name := getattr(arguments, role))
    }
    if (target := arguments.target or trained.get("target")) is not None and (arguments.target or header.has(target)):
        labels = _Labels(model, target, known)
    else:
        labels = None
    wanted, done = [*features, *columns.values(), *filter(None, [target, arguments.id])], 0
    with progress("predicting", source.n_bytes, console.shows_progress(arguments)) as on_read:
        for batch in (
            part for own in encoding.parts(source.batches(wanted, on_read)) for part in own.parts(_most_rows(model))
        ):
            per_row = {role: row_numbers(batch, role, name) for role, name in columns.items()}
            per_row |= {role: numbers[done : done + len(batch)] for role, numbers in files.items()}
            done += len(batch)
            if any(len(numbers) < done for numbers in files.values()):
                continue  # the error comes when the rows have been counted
            offset = console.total_offset(per_row.get("offset"), per_row.get("exposure"))
            ids = None if arguments.id is None else (arguments.id, batch.raw(arguments.id))
            yield Block(encoding.encode(batch), labels and labels.of(batch), offset, per_row.get("weights"), ids)
    for role, numbers in files.items():
        console.check_count(getattr(arguments, role), f"--{role}", len(numbers), done)


class _Labels:
    """A table's target, in the model's own labels. One that the model lacks stays as it is spelled."""

    def __init__(self, model: Any, name: str, known: dict[str, Sequence[Any]]) -> None:
        from csaga._tables.files.targets import Target

        multilabel, self._labels = getattr(model, "_scheme", None) == "multilabel", list(known["labels"])
        self._target = Target(name, hasattr(model, "classes_"), multilabel, may_lack=True, known=known["label_text"])

    def of(self, batch: Any) -> Any:
        from csaga._tables.files.targets import as_y

        target, labels = self._target, self._target.read(batch)
        classes = np.array(self._labels + target.spellings[len(self._labels) :], object)
        return as_y(labels, classes if target.has_classes else None, target.multilabel)
