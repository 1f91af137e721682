"""Turns a table's files into training rows: in memory in one pass, or as a pack in two."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from csaga._base import checks
from csaga._base.types import Array
from csaga._io.files import temporary_file
from csaga._io.pack import progress, write_pack
from csaga._io.pile import Chunk, Extent, Extras, Table
from csaga._io.repack import stream_pack
from csaga._tables.batch import Batch
from csaga._tables.encoder import TableEncoder
from csaga._tables.encoding import Cells, Encoding
from csaga._tables.files import review
from csaga._tables.files.sources import OnRead, Source
from csaga._tables.files.targets import Labels, Target, as_y, row_numbers, typed

_ENCODER = "encoder_"  # begins the names of its arrays in a pack


class Roles(NamedTuple):
    """The columns that are no features."""

    target: str
    per_row: dict[str, str]  # the column of any of "weights", "offset" and "exposure"

    @property
    def names(self) -> list[str]:
        return [self.target, *self.per_row.values()]


class Encoded(NamedTuple):
    table: Table
    encoder: TableEncoder
    roles: Roles
    per_row: dict[str, Array]  # in the table's order


@dataclass
class Job:
    """What to read. Reading fits the encoder, or adds to one that is fitted."""

    source: Source
    encoder: TableEncoder
    roles: Roles
    target: Target
    dtype: Any
    shows_progress: bool
    earlier: Table | None = None  # a pack, whose rows come first in the new one

    def after(self, pack: Table) -> "Job":
        """The same job, going on from a table's pack with its encoder and its classes."""
        assert pack.extras is not None
        encoder, roles = _described(pack.extras)
        classes, multilabel = pack.extras.facts["classes"], isinstance(pack.y, list)
        if roles != self.roles or multilabel != self.target.multilabel:
            raise ValueError("the pack has other columns as its target, weights or offsets, or another kind of target")
        target = Target(roles.target, classes is not None, multilabel, self.target.may_lack, classes or ())
        return replace(self, encoder=encoder, target=target, earlier=pack)

    def read(self) -> Encoded:
        coded, labels, n_entries = [], [], 0
        per_row: dict[str, list[Array]] = {role: [] for role in self.roles.per_row}
        for encoding, batch, cells in self._learning():
            coded.append(cells)
            encoding.check_room(n_entries := n_entries + encoding.most_entries(cells))
            labels.append(self.target.read(batch))
            for role, name in self.roles.per_row.items():
                per_row[role].append(row_numbers(batch, role, name))
        X = self.encoder._encoding.matrix(coded, self.dtype)
        ends = np.cumsum(np.concatenate([[0], *(np.diff(own.ends) for own in labels)]))
        whole = Labels(np.concatenate([own.numbers for own in labels]), ends)
        y, label_text = _labelled(
            whole, self.target.spellings if self.target.has_classes else None, self.target.multilabel
        )
        table = Table(X, y, np.arange(0), 0, 0, label_text)
        return Encoded(table, self.encoder, self.roles, {role: np.concatenate(own) for role, own in per_row.items()})

    def pack(self, folder: str, seed: int) -> Extent:
        """Writes a pack. Its target is kept as numbers if all are numbers, since it may serve any loss."""
        with ExitStack() as stack:

            def stream(keep: Callable[[Chunk], None]) -> Extent:
                for _, batch, _ in self._learning():
                    if self.earlier is None and not self.target.has_classes:
                        self.target.has_classes = not self.target.is_numeric(batch)
                with progress("encoding", self.source.n_bytes, self.shows_progress) as on_read:
                    return self._stream(keep, on_read, stack)

            return write_pack(stream, self.dtype, self.target.multilabel, folder, seed, self.shows_progress)

    def _learning(self) -> Iterator[tuple[Encoding, Batch, Cells]]:
        """Fits the encoder, a batch at a time."""
        wishes = self.encoder._wishes()
        named = [*self.roles.names, *wishes.categorical, *wishes.text, *wishes.ignore]
        known, first = getattr(self.encoder, "_encoding", None), None
        encoding = known or self.encoder._new_encoding(self.source.batches(named, reads_all=True), self.roles.names)
        with progress("reading", self.source.n_bytes, self.shows_progress) as on_read:
            for batch in self._batches(encoding, on_read):
                first = first or batch
                yield encoding, batch, encoding.code(encoding.read(batch), learns=True)
        assert first is not None
        self.encoder._take(encoding, None if known else encoding.table_columns())
        for doubt in () if known else review.doubts(encoding, first):
            checks.warn(doubt)

    def _batches(self, encoding: Encoding, on_read: OnRead) -> Iterator[Batch]:
        return encoding.parts(self.source.batches([*self.roles.names, *encoding.table_columns()], on_read))

    def _stream(self, keep: Callable[[Chunk], None], on_read: OnRead, stack: ExitStack) -> Extent:
        encoding, n_rows, n_entries = self.encoder._encoding, 0, 0
        spools = {role: stack.enter_context(temporary_file()) for role in self.roles.per_row}
        if self.earlier is not None and self.earlier.extras is not None:
            (n_rows, _), n_entries = stream_pack(self.earlier, self.dtype, np.int32, 0, keep)[:2]
            for role, spool in spools.items():
                spool.write(self.earlier.extras.arrays[role].data)
        for batch in self._batches(encoding, on_read):
            X, labels, nothing = encoding.encode(batch), self.target.read(batch), np.zeros(len(batch), np.int64)
            keep(Chunk(X.data.astype(self.dtype), X.indices, X.indptr, *labels, nothing, nothing, len(batch), True))
            n_rows, n_entries = n_rows + len(batch), n_entries + X.nnz
            for role, spool in spools.items():
                spool.write(row_numbers(batch, role, self.roles.per_row[role]).data)
                spool.flush()
        text, arrays = self.encoder._flattened()
        arrays = {_ENCODER + name: array for name, array in arrays.items()}
        arrays |= {role: np.memmap(spool, np.float64, "r") for role, spool in spools.items()}
        classes = self.target.spellings if self.target.has_classes else None
        extras = Extras({"encoder": text, "roles": self.roles, "classes": classes}, arrays)
        return Extent((n_rows, encoding.width), n_entries, 0, 0, {}, extras)


def from_pack(table: Table) -> Encoded:
    """A pack that was made from a table, with its classes in place of their numbers."""
    assert table.extras is not None and table.rows is not None
    facts, arrays = table.extras
    encoder, roles = _described(table.extras)
    if facts["classes"] is not None:
        multilabel = isinstance(table.y, list)
        numbers = np.fromiter(chain(*table.y), float) if multilabel else table.y[~np.isnan(table.y)]
        ends = np.append(0, np.cumsum(list(map(len, table.y)) if multilabel else ~np.isnan(table.y)))
        y, label_text = _labelled(Labels(numbers, ends), facts["classes"], multilabel)
        table = replace(table, y=y, label_text=label_text)
    return Encoded(table, encoder, roles, {role: np.array(arrays[role][table.rows]) for role in roles.per_row})


def _described(extras: Extras) -> tuple[TableEncoder, Roles]:
    own = {name.removeprefix(_ENCODER): array for name, array in extras.arrays.items() if name.startswith(_ENCODER)}
    return TableEncoder._restored(extras.facts["encoder"], own), Roles(*extras.facts["roles"])


def _labelled(labels: Labels, spellings: list[str] | None, multilabel: bool) -> tuple[Any, dict[Any, str]]:
    """The targets, and how each class is spelled."""
    if spellings is None:
        return as_y(labels, None, multilabel), {}
    classes = typed(spellings)
    return as_y(labels, classes, multilabel), dict(zip(classes.tolist(), spellings, strict=True))
