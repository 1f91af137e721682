"""Unpacks gzip, bzip2 and xz to their last byte, and names the containers that it cannot read.

Python's own readers for bzip2 and xz take a later stream that is damaged for trailing rubbish, and say nothing.
"""

import bz2
import lzma
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

ARCHIVE_ERRORS = (EOFError, zlib.error, lzma.LZMAError)
_TAR_MARK = slice(257, 262)
_FOREIGN = {
    b"PK\3\4": "a zip archive",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x04\x22\x4d\x18": "compressed with lz4",
}


class UnreadableText(Exception):
    pass


class _Inflater:
    """zlib, with the interface of the other two."""

    def __init__(self) -> None:
        self._zlib, self.needs_input = zlib.decompressobj(zlib.MAX_WBITS + 16), True

    def decompress(self, data: bytes, max_length: int) -> bytes:
        text = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.needs_input = not self._zlib.unconsumed_tail and len(text) < max_length
        self.eof, self.unused_data = self._zlib.eof, self._zlib.unused_data
        return text


# The name, the decompressor, and the unit in which zero bytes may follow a stream (xz's format, section 2.2).
_FORMATS: dict[bytes, tuple[str, Callable[[], Any], int | None]] = {
    b"\x1f\x8b": ("gzip", _Inflater, 1),
    b"BZh": ("bzip2", bz2.BZ2Decompressor, None),
    b"\xfd7zXZ\0": ("xz", lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ), 4),
}


def peek(blocks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """The first few bytes, and all the blocks. A pipe cannot seek, and may give a byte at a time."""
    head = b""
    for block in blocks:
        head += block
        if len(head) >= size:
            break
    return head[:size], chain([head], blocks)


def is_packed(head: bytes) -> bool:
    return head.startswith((*_FORMATS, *_FOREIGN)) or head[_TAR_MARK] == b"ustar"


def compressed_stream(stream: Any) -> Any:
    """The file behind an unread BZ2File or LZMAFile, so that it too is read to the end."""
    raw = getattr(stream, "_fp", None) if isinstance(stream, bz2.BZ2File | lzma.LZMAFile) else None
    if raw is None or not hasattr(raw, "seekable") or not raw.seekable() or stream.tell():
        return stream
    start, head = raw.tell(), raw.read(8)
    raw.seek(start)
    return raw if head.startswith(tuple(_FORMATS)) else stream


def unpacked(blocks: Iterator[bytes], size: int) -> Iterator[bytes]:
    head, blocks = peek(blocks, 8)
    for magic, form in _FORMATS.items():
        if head.startswith(magic):
            blocks = _streams(blocks, size, *form)
    head, blocks = peek(blocks, _TAR_MARK.stop)
    kind = next((name for magic, name in _FOREIGN.items() if head.startswith(magic)), None)
    if kind or (head[_TAR_MARK] == b"ustar" and 0 in head):
        raise UnreadableText(f"this is {kind or 'a tar archive'}; unpack it, or use gzip, bzip2 or xz alone")
    yield from blocks


def _streams(
    blocks: Iterator[bytes], size: int, name: str, new_stream: Callable[[], Any], padding_unit: int | None
) -> Iterator[bytes]:
    stream, padding = None, 0
    for data in blocks:
        while data or (stream is not None and not stream.needs_input):
            if stream is None:
                rest = data.lstrip(b"\0") if padding_unit else data
                data, padding = rest, padding + len(data) - len(rest)
                if not data or padding % (padding_unit or 1):
                    break
                stream, padding = new_stream(), 0
            try:
                text, data = stream.decompress(data, size), b""
            except (*ARCHIVE_ERRORS, OSError) as error:
                raise UnreadableText(f"the {name} archive is truncated or damaged ({error})") from None
            yield text
            if stream.eof:
                data, stream = stream.unused_data, None
        if data:
            break
    if stream is not None or padding % (padding_unit or 1):
        raise UnreadableText(f"the {name} archive is truncated or damaged (it ends inside a stream, or its padding)")
