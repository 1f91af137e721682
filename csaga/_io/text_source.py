"""Turns a stream of text, perhaps compressed or in UTF-16, into chunks of whole ASCII-compatible lines."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

CHUNK_BYTES = 2**19  # with its parsed arrays, stays in cache
_ARCHIVES: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's mark, which it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class DamagedArchive(Exception):
    pass


def line_chunks(stream: Any, on_read: Callable[[int], object] | None = None) -> Iterator[bytes]:
    """Each chunk ends with a line end. `on_read` is told the size of each block taken from the stream."""
    if not hasattr(stream, "read"):
        raise TypeError(f"path must be a path or an open file; got {type(stream).__name__}")
    return _whole_lines(_decoded(_unpacked(_blocks(stream, on_read))))


def _blocks(stream: Any, on_read: Callable[[int], object] | None) -> Iterator[bytes]:
    while True:
        try:
            block = stream.read(CHUNK_BYTES)
        except (EOFError, zlib.error, lzma.LZMAError) as error:  # the caller opened the archive
            raise DamagedArchive(f"the archive is truncated or damaged ({error})") from None
        if not block:
            return
        if on_read is not None:
            on_read(len(block))
        yield block.encode(errors="replace") if isinstance(block, str) else block


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first few bytes, and all the blocks. A pipe cannot seek, and may give a byte at a time."""
    head = b""
    for block in blocks:
        head += block
        if len(head) >= 8:
            break
    return head[:8], chain([head], blocks)


class _BlockStream(io.RawIOBase):
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._current = blocks, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not (size := self._current.readinto(buffer)):
            self._current = io.BytesIO(next(self._blocks, b""))
            size = self._current.readinto(buffer)
        return size


def _unpacked(blocks: Iterator[bytes]) -> Iterator[bytes]:
    head, blocks = _peek(blocks)
    for magic, (name, opener) in _ARCHIVES.items():
        if head.startswith(magic):
            try:
                with opener(io.BufferedReader(_BlockStream(blocks))) as archive:
                    yield from iter(lambda: archive.read(CHUNK_BYTES), b"")
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise DamagedArchive(f"the {name} archive is truncated or damaged ({error})") from None
            return
    yield from blocks


def _decoded(blocks: Iterator[bytes]) -> Iterator[bytes]:
    head, blocks = _peek(blocks)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and head[:2].count(0) == 1 and head[:2].isascii() and len(head) > 1:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    if encoding is None:
        yield from blocks
    else:
        # A character that does not decode is harmless in a comment, and a syntax error anywhere else.
        yield from (text.encode() for text in codecs.iterdecode(blocks, encoding, "replace"))


def _whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    pending: list[bytes | memoryview] = []
    for block in blocks:
        # A final CR may be half of a CRLF.
        cut = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
        if cut:
            yield b"".join([*pending, memoryview(block)[:cut]])
            pending = []
        pending.append(block[cut:])
    if any(pending):
        yield b"".join([*pending, b"\n"])
