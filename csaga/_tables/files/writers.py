"""Writes predictions as CSV, TSV or Parquet, a block at a time."""

import bz2
import gzip
import lzma
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from csaga._base.types import Array
from csaga._tables.values import NUMBER, TEXT, plain

_COMPRESSORS: dict[str, Any] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_FORMULA = r"^\s*[-+=@]|^[\t\r]"  # as a spreadsheet would take it


class TableWriter:
    """`suffixes` are those of the file's name: its format, and any compression."""

    def __init__(self, stream: BinaryIO, suffixes: list[str], stack: ExitStack) -> None:
        self._format, self._stack, self._writer = suffixes[0], stack, None
        self._stream = stack.enter_context(_COMPRESSORS[suffixes[1]](stream, "wb")) if suffixes[1:] else stream

    def write(self, names: list[str], values: Array, ids: tuple[str, Any] | None) -> None:
        columns = [pa.array(column, TEXT if values.dtype == object else None) for column in values.T]
        if ids is not None:
            if ids[0] in names:
                raise ValueError(f"the id column {ids[0]!r} has the name of a column of the predictions: rename it")
            names, columns = [ids[0], *names], [plain(ids[1]), *columns]
        if self._format != "parquet":
            names, columns = _as_text(pa.array(names, TEXT)).to_pylist(), list(map(_as_text, columns))
        table = pa.Table.from_arrays(columns, names)
        if self._writer is None:
            self._schema, self._writer = table.schema, self._stack.enter_context(self._opened(table.schema))
        self._writer.write_table(table.cast(self._schema))

    def _opened(self, schema: Any) -> Any:
        if self._format == "parquet":
            from pyarrow.parquet import ParquetWriter

            return ParquetWriter(self._stream, schema)
        options = pyarrow.csv.WriteOptions(delimiter="\t" if self._format == "tsv" else ",", batch_size=2**14)
        return pyarrow.csv.CSVWriter(self._stream, schema, write_options=options)


@contextmanager
def table_writer(stream: BinaryIO, suffixes: list[str]) -> Iterator[TableWriter]:
    with ExitStack() as stack:
        yield TableWriter(stream, suffixes, stack)


def _as_text(column: Any) -> Any:
    """The column, with an apostrophe before each string that a spreadsheet would run."""
    if column.type != TEXT:
        return column
    is_formula = pc.and_not(pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, NUMBER))
    if not pc.any(is_formula).as_py():
        return column
    return pc.if_else(is_formula, pc.utf8_replace_slice(column, 0, 0, "'"), column)
