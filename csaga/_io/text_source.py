"""Turns a stream of text, perhaps compressed or in UTF-16, into chunks of whole ASCII-compatible lines."""

import codecs
import re
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from csaga._io.archives import ARCHIVE_ERRORS, UnreadableText, compressed_stream, peek, unpacked

CHUNK_BYTES = 2**19  # with its parsed arrays, stays in cache
LONGEST_LINE = 2**28  # bytes: ten million features in one row
_LINE_END_SAMPLE = 2**16  # bytes after the first CR in which to look for an LF
_COMMENT_WITH_CR = re.compile(rb"#[^\r\n]*\r(?!\n)[^\n]*")
_ROW_AFTER_CR = re.compile(rb"\r[ \t]*[-+0-9.][^\r#]*?[0-9]:[-+0-9.]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's mark, which it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def line_chunks(stream: Any, on_read: Callable[[int], object] | None = None) -> Iterator[bytes]:
    """Each chunk ends with a line end. `on_read` is told the size of each block taken from the stream."""
    if not hasattr(stream, "read"):
        raise TypeError(f"path must be a path or an open file; got {type(stream).__name__}")
    return _whole_lines(text_blocks(stream, on_read))


def text_blocks(stream: Any, on_read: Callable[[int], object] | None = None) -> Iterator[bytes]:
    """The stream's text, unpacked and ASCII-compatible, in blocks that may end anywhere."""
    return _decoded(unpacked(_blocks(compressed_stream(stream), on_read), CHUNK_BYTES))


def _blocks(stream: Any, on_read: Callable[[int], object] | None) -> Iterator[bytes]:
    while True:
        try:
            block = stream.read(CHUNK_BYTES)
        except ARCHIVE_ERRORS as error:  # the caller opened the archive
            raise UnreadableText(f"the archive is truncated or damaged ({error})") from None
        if not block:
            return
        if on_read is not None:
            on_read(len(block))
        yield block.encode(errors="replace") if isinstance(block, str) else block


def _decoded(blocks: Iterator[bytes]) -> Iterator[bytes]:
    head, blocks = peek(blocks, 8)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and head[:2].count(0) == 1 and head[:2].isascii() and len(head) > 1:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    if encoding is None:
        yield from blocks
    else:
        # A character that does not decode is harmless in a comment, and a syntax error anywhere else.
        yield from (text.encode() for text in codecs.iterdecode(blocks, encoding, "replace"))


def _whole_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    has_feeds, blocks = _has_line_feeds(blocks)
    pending: list[bytes | memoryview] = []
    length = 0
    for block in blocks:
        # A final CR may be half of a CRLF.
        cut = block.rfind(b"\n") + 1 or (0 if has_feeds else block.rfind(b"\r", 0, -1) + 1)
        if cut:
            text = b"".join([*pending, memoryview(block)[:cut]])
            yield from _with_whole_comments(text) if has_feeds else [text]
            pending, length = [], 0
        pending.append(block[cut:])
        if (length := length + len(block) - cut) > LONGEST_LINE:
            raise UnreadableText(f"the line is longer than the limit of {LONGEST_LINE // 2**20} MiB")
    if length:
        text = b"".join([*pending, b"\n"])
        yield from _with_whole_comments(text) if has_feeds else [text]


def _has_line_feeds(blocks: Iterator[bytes]) -> tuple[bool, Iterator[bytes]]:
    """Whether lines end with LF or CRLF, rather than with CR alone. Also returns all the blocks."""
    seen: list[bytes] = []
    length, first_cr = 0, None
    for block in blocks:
        seen.append(block)
        if first_cr is None and (at := block.find(b"\r")) >= 0:
            first_cr = length + at
        reach = len(block) if first_cr is None else max(first_cr + _LINE_END_SAMPLE - length, 0)
        if block.find(b"\n", 0, reach) >= 0:
            return True, chain(seen, blocks)
        length += len(block)
        if reach < len(block) or length > LONGEST_LINE:
            break
    return False, chain(seen, blocks)


def _with_whole_comments(text: bytes) -> Iterator[bytes]:
    """The text, with its comments' CRs taken out.

    Where lines end with LF, a stray CR in a comment ends nothing. If rows may hide behind it, nobody can tell.
    """
    if b"#" not in text or b"\r" not in text:
        yield text
        return
    parts: list[Any] = []
    done = 0
    for comment in _COMMENT_WITH_CR.finditer(text):
        start = text.rfind(b"\n", 0, comment.start()) + 1
        if len(_ROW_AFTER_CR.findall(comment[0])) + (b"\r" in text[start : comment.start()]) > 1:
            if start:
                yield b"".join([*parts, text[done:start]])
            raise UnreadableText(
                "lines end with both CR and LF, so it is unclear where this comment ends; use one kind"
            )
        parts += [text[done : comment.start()], b"#"]
        done = comment.end()
    yield b"".join([*parts, text[done:]])
