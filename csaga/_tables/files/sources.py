"""The files of a table: CSV or Parquet, named one by one or as a folder of parts."""

import os
import re
import shutil
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from csaga._io.files import temporary_file
from csaga._tables.batch import Batch, Header, loose
from csaga._tables.files.delimited import DelimitedFile
from csaga._tables.values import TEXT

OnRead = Callable[[int], object]
_PARQUET_CELLS, _MOST_PARQUET_ROWS = 2**20, 2**16  # of a batch
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_NOTES = re.compile(r"(?i)(readme|licen[cs]e)(\..*)?|.*\.(md|json|crc)")  # in a folder, but no parts


class Part(NamedTuple):
    name: str
    spool: BinaryIO | None  # a copy of a pipe, since a table is read more than once
    constants: dict[str, str]  # the columns that folders such as day=3 stand for


class Source:
    """Some files that are read as one table, as often as is needed. `stack` closes any temporary ones."""

    def __init__(self, names: Sequence[str], stack: ExitStack) -> None:
        self.name, self._parts = ", ".join(names), [part for name in names for part in _parts_of(name, stack)]
        self.n_bytes = sum(os.stat(part.spool.fileno() if part.spool else part.name).st_size for part in self._parts)

    def paths(self) -> list[str]:
        return [part.name for part in self._parts]

    def header(self, wanted: Collection[str]) -> Header:
        return next(self.batches(wanted)).header

    def batches(
        self, wanted: Collection[str], on_read: OnRead | None = None, reads_all: bool = False
    ) -> Iterator[Batch]:
        """The rows, of which there must be some. Unless `reads_all`, only the `wanted` columns can be read."""
        n_rows = 0
        for part in self._parts:
            with open(os.dup(part.spool.fileno()) if part.spool else part.name, "rb") as file:
                file.seek(0)
                for batch in _with_progress(_batches_of(file, part.name, wanted, reads_all), on_read):
                    n_rows += len(batch)
                    yield _with_constants(batch, part.constants)
        if n_rows == 0:
            raise ValueError(f"{self.name} is empty: it has no rows")


def _parts_of(name: str, stack: ExitStack) -> list[Part]:
    if name != "-" and os.path.isdir(name):
        return _parts_in(name)
    if name != "-" and os.path.isfile(name):
        return [Part(name, None, {})]
    spool = stack.enter_context(temporary_file())
    shutil.copyfileobj(sys.stdin.buffer if name == "-" else stack.enter_context(open(name, "rb")), spool)
    spool.flush()
    return [Part("<stdin>" if name == "-" else name, spool, {})]


def _parts_in(folder: str) -> list[Part]:
    """A folder's files, with part-2 before part-10. Those such as _SUCCESS and .crc are left out."""
    parts = []
    for path in sorted(Path(folder).rglob("*"), key=_natural_order):
        steps = path.relative_to(folder).parts
        if path.is_file() and not any(step[0] in "._" for step in steps) and not _NOTES.fullmatch(path.name):
            pairs = (map(unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step)
            parts.append(Part(str(path), None, {key: value.replace(_NO_PARTITION, "") for key, value in pairs}))
    if not parts:
        raise ValueError(f"{folder} is a folder with no files to read")
    return parts


def _natural_order(path: Path) -> list[Any]:
    return [int(piece) if k % 2 else piece for k, piece in enumerate(re.split(r"([0-9]+)", str(path)))]


def _batches_of(file: BinaryIO, name: str, wanted: Collection[str], reads_all: bool) -> Iterator[tuple[Batch, int]]:
    """Each batch, and about how many of the file's bytes have been read."""
    is_parquet = file.read(4) == b"PAR1"
    file.seek(0)
    if not is_parquet:
        yield from ((batch, file.tell()) for batch in DelimitedFile(file, name).batches(wanted))
        return
    try:
        yield from _parquet_batches(file, name, None if reads_all else set(map(loose, wanted)))
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise ValueError(f"{name} is a truncated or damaged Parquet file ({error})") from None


def _parquet_batches(file: BinaryIO, name: str, keys: set[str] | None) -> Iterator[tuple[Batch, int]]:
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True)
    names, n_rows, n_bytes = parquet.schema_arrow.names, parquet.metadata.num_rows, os.fstat(file.fileno()).st_size
    header = Header(["" if own.startswith("__index_level_") else own for own in names], name)  # pandas' row labels
    read = [own for own in names if keys is None or loose(own) in keys]
    size, first = min(1 + _PARQUET_CELLS // max(len(read), 1), _MOST_PARQUET_ROWS), 0
    for rows in parquet.iter_batches(size, columns=read, use_threads=False):

        def column_at(place: int, rows: Any = rows) -> Any:
            return rows.column(names[place])

        def locate(row: int, first: int = first) -> str:
            return f"{name}, row {first + row + 1}"

        first += len(rows)
        yield Batch(header, column_at, range(len(rows)), locate), n_bytes * first // n_rows


def _with_progress(batches: Iterator[tuple[Batch, int]], on_read: OnRead | None) -> Iterator[Batch]:
    done = 0
    for batch, position in batches:
        yield batch
        if on_read is not None:
            on_read(position - done)
        done = position


def _with_constants(batch: Batch, constants: dict[str, str]) -> Batch:
    if not (added := {key: value for key, value in constants.items() if not batch.header.has(key)}):
        return batch
    width, cells = len(batch.header.names), list(added.values())

    def column_at(place: int) -> Any:
        return batch.column_at(place) if place < width else pa.repeat(pa.scalar(cells[place - width], TEXT), len(batch))

    return replace(batch, header=Header([*batch.header.names, *added], batch.header.source), column_at=column_at)
