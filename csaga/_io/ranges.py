"""Reads a LIBSVM file in ranges of whole lines, so that many readers can share it."""

import io
import os
import re
from dataclasses import replace

from csaga._io.archives import is_packed
from csaga._io.header import split_header
from csaga._io.libsvm import Reader
from csaga._io.pile import Table
from csaga._io.text_source import CHUNK_BYTES, LONGEST_LINE

Range = tuple[str, int, int] | tuple[str, None, None]  # a path, and the bytes in which its lines begin, or all


def ranges_of(path: str, size: int) -> list[Range]:
    """A file that is compressed, has a header to check, or is not plain text with LF ends, is one range."""
    with open(path, "rb") as file:
        head, length = file.read(CHUNK_BYTES), os.fstat(file.fileno()).st_size
    if length <= size or is_packed(head) or b"\0" in head or b"\n" not in head or split_header(head)[0]:
        return [(path, None, None)]
    return [(path, start, min(start + size, length)) for start in range(0, length, size)]


def read_range(reader: Reader, path: str, start: int | None, stop: int | None) -> Table:
    reader = replace(reader, is_part=True)
    if start is None or stop is None:
        return reader.read(path)
    with open(path, "rb") as file:
        if start:  # a line belongs to the range in which it begins
            file.seek(start - 1)
            file.readline(LONGEST_LINE + CHUNK_BYTES)
        start = file.tell()
        text = file.read(max(stop - start, 0))
        if text and not text.endswith(b"\n"):
            text += file.readline(LONGEST_LINE + 2 * CHUNK_BYTES)
        stream = io.BytesIO(text)
        stream.name = path
        try:
            table = reader.read(stream)
        except ValueError as error:
            file.seek(0)
            before = sum(file.read(min(CHUNK_BYTES, start - at)).count(b"\n") for at in range(0, start, CHUNK_BYTES))
            rest = str(error).removeprefix(path)
            raise ValueError(path + re.sub(r"\d+", lambda line: str(int(line[0]) + before), rest, count=1)) from None
    return table
