"""Reads a CSV or TSV file a chunk at a time, as text, and knows each row's line.

Arrow parses every chunk. Where its rows and lines do not tally, Python's reader first finds where each row begins.
"""

import csv
from collections.abc import Collection, Iterator
from functools import cache, partial, reduce
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from csaga._base.types import Array
from csaga._io.archives import UnreadableText
from csaga._tables.batch import Batch, Header
from csaga._tables.files.dialect import LONGEST_RECORD, Top, top_of
from csaga._tables.files.spellings import rewrites_for
from csaga._tables.files.text import utf8_chunks
from csaga._tables.values import TEXT, flags

_OPEN_QUOTE = "a quote opens in this row, and is not closed where a value ends"


class DelimitedFile:
    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self._name, self._line = file, name, 1  # the next that is to be parsed

    def batches(self, wanted: Collection[str]) -> Iterator[Batch]:
        """The rows. A file that has only its header gives one empty batch, and an empty file none."""
        try:
            yield from self._batches(utf8_chunks(self._file), wanted)
        except UnreadableText as error:
            raise ValueError(f"{self._name}, line {self._line}: {error}") from None

    def _batches(self, chunks: Iterator[bytes], wanted: Collection[str]) -> Iterator[Batch]:
        lines = next(chunks, b"").removeprefix(b"\xef\xbb\xbf").splitlines(keepends=True)
        if lines and b"\0" in lines[0]:
            raise UnreadableText("the line holds NUL bytes: the file is neither CSV nor Parquet, or is damaged")
        if (top := top_of(lines, wanted)) is None:
            return
        self._top: Top = top
        header, rewrites = Header(top.names, f"{self._name}, line {top.n_lines}: the header"), None
        self._line, rest = top.n_lines + 1, b""
        for chunk in chain([b"".join(lines[top.n_lines :])], chunks):
            columns, starts, rest = self._parsed(rest + chunk)
            columns, starts = self._less_fillers(columns, starts)
            if rewrites is None and len(starts):
                rewrites = cache(partial(rewrites_for, columns, top.dialect.delimiter))

            def locate(row: int, starts: Array = starts) -> str:
                return f"{self._name}, line {starts[row]}"

            yield Batch(header, columns.__getitem__, range(len(starts)), locate, False, rewrites=rewrites or dict)
            if len(rest) > LONGEST_RECORD:
                break
        if rest:
            raise UnreadableText(_OPEN_QUOTE)

    def _parsed(self, text: bytes) -> tuple[list[Any], Array, bytes]:
        """The columns of the whole rows, each row's first line, and the text of any row that is not yet whole."""
        n_lines = text.count(b"\n") + (text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else 0)
        try:
            columns = self._columns(text)
            if len(columns[0]) == n_lines and not (n_lines and columns[-1][-1].as_py().endswith(("\n", "\r"))):
                self._line += n_lines
                return columns, np.arange(self._line - n_lines, self._line), b""
        except pa.ArrowInvalid:
            pass  # its message has no line
        rows, starts, rest = self._rows(text.splitlines(keepends=True))
        return self._columns(b"".join(rows)), np.array(starts, np.int64), rest

    def _rows(self, lines: list[bytes]) -> tuple[list[bytes], list[int], bytes]:
        dialect, width = self._top.dialect, len(self._top.names)
        reader, first = dialect.records(lines), 0
        rows: list[bytes] = []
        starts: list[int] = []
        for cells in reader:
            own = lines[first : reader.line_num]
            if len(own) > 1 or reader.line_num == len(lines):
                try:
                    next(dialect.records(own, is_strict=True))
                except csv.Error as error:
                    if "end of data" in str(error):
                        return rows, starts, b"".join(own)
                    if len(own) > 1:
                        raise UnreadableText(_OPEN_QUOTE) from None
            if len(cells) == width:
                rows += own
                starts.append(self._line)
            elif any(map(str.strip, cells)):
                advice = f". Put quotes round a value that has a {dialect.delimiter!r} in it" * (len(cells) > width)
                raise UnreadableText(f"the row has {len(cells)} values, but the header has {width}{advice}")
            first, self._line = reader.line_num, self._line + len(own)
        return rows, starts, b""

    def _columns(self, text: bytes) -> list[Any]:
        dialect, names = self._top.dialect, list(map(str, range(len(self._top.names))))
        if not text:
            return [pa.array([], TEXT)] * len(names)
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter, quote_char=dialect.has_quotes and '"', newlines_in_values=True
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, TEXT)),
        )
        return [column.combine_chunks() for column in table.columns]

    def _less_fillers(self, columns: list[Any], starts: Array) -> tuple[list[Any], Array]:
        """Leaves out the rows that are empty, and those that repeat the header, as joined files do."""
        names = [name.strip() for name in self._top.names]
        is_filler = np.zeros(len(starts), bool)
        for filler in [[""] * len(names), *[names] * (len(names) > 1)]:
            rows = reduce(_where_equal, zip(columns, filler, strict=True), np.arange(len(starts)))
            is_filler[rows] = True
        if not is_filler.any():
            return columns, starts
        return [column.filter(~is_filler) for column in columns], starts[~is_filler]


def _where_equal(rows: Array, pair: tuple[Any, str]) -> Array:
    column, text = pair
    return rows[flags(pc.equal(pc.utf8_trim(column.take(rows), " \t\ufeff"), text))] if len(rows) else rows
