"""Reads a LIBSVM file in ranges of whole lines, so that many readers can share it."""

import io
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

from csaga._io.archives import is_packed
from csaga._io.header import split_header
from csaga._io.libsvm import Reader
from csaga._io.pile import Table
from csaga._io.text_source import CHUNK_BYTES, LONGEST_LINE

_shared_handles = threading.Lock()


class File(NamedTuple):
    """Can be sent to a worker, and opened there."""

    name: str  # as errors give it
    open: Callable[..., Any]
    size: int | None
    has_own_handle: bool  # each opening has its own position. The members of a tar archive, for one, share theirs.
    is_on_web: bool = False

    @contextmanager
    def opened(self, is_streamed: bool = False) -> Iterator[Any]:
        """Opens the file. A file that `is_streamed` is read once from its start, which any web server allows."""
        with nullcontext() if self.has_own_handle else _shared_handles:
            try:
                stream = self.open(block_size=0) if is_streamed and self.is_on_web else self.open()
            except FileNotFoundError:
                raise FileNotFoundError(f"{self.name}: a worker cannot see this file, and every worker must") from None
            with stream:
                yield stream


Range = tuple[File, int, int] | tuple[File, None, None]  # and the bytes in which its lines begin, or all


def ranges_of(file: File, size: int) -> list[Range]:
    """Cuts a file into ranges.

    A file is one range if it is compressed, has a header, is not plain text with LF ends, or cannot seek.
    """
    if file.size is None or file.size <= size:
        return [(file, None, None)]
    with file.opened(is_streamed=True) as stream:
        head = stream.read(CHUNK_BYTES)
    if is_packed(head) or b"\0" in head or b"\n" not in head or split_header(head)[0] or not _can_seek(file):
        return [(file, None, None)]
    return [(file, start, min(start + size, file.size)) for start in range(0, file.size, size)]


def _can_seek(file: File) -> bool:
    with file.opened() as stream:
        try:
            stream.seek((file.size or 1) - 1)
            stream.read(1)
        except ValueError:  # fsspec's word for a server that takes no range requests
            return False
    return True


def read_range(reader: Reader, file: File, start: int | None, stop: int | None) -> Table:
    reader, name = replace(reader, is_part=True), file.name
    with file.opened(is_streamed=start is None) as stream:
        if start is None or stop is None:
            return reader.read(SimpleNamespace(name=name, read=stream.read))
        if start:  # a line belongs to the range in which it begins
            stream.seek(start - 1)
            start += len(_rest_of_line(stream)) - 1
            stream.seek(start)
        text = stream.read(max(stop - start, 0))
        if text and not text.endswith(b"\n"):
            text += _rest_of_line(stream)
    try:
        return reader.read(SimpleNamespace(name=name, read=io.BytesIO(text).read))
    except ValueError as error:
        with file.opened() as stream:
            before = sum(stream.read(min(CHUNK_BYTES, start - at)).count(b"\n") for at in range(0, start, CHUNK_BYTES))
        rest = str(error).removeprefix(name)
        raise ValueError(name + re.sub(r"\d+", lambda line: str(int(line[0]) + before), rest, count=1)) from None


def _rest_of_line(stream: Any) -> bytes:
    """Reads beyond it. A remote file's own readline takes no limit."""
    parts: list[bytes] = []
    while len(parts) * CHUNK_BYTES < LONGEST_LINE + 2 * CHUNK_BYTES and (block := stream.read(CHUNK_BYTES)):
        line, end, _ = block.partition(b"\n")
        parts.append(line + end)
        if end:
            break
    return b"".join(parts)
