"""A file of text, in any common compression and encoding, as chunks of whole lines of UTF-8."""

import codecs
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any, BinaryIO

import pyarrow as pa

from csaga._io.archives import UnreadableText
from csaga._io.text_source import LONGEST_LINE, text_blocks

CHUNK_BYTES = 2**21
_ARROW_CODECS = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_SPREADSHEET = "this is a spreadsheet; save it as CSV"


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("csaga.windows-1252", _as_windows_1252)


def utf8_chunks(file: BinaryIO) -> Iterator[bytes]:
    """The chunks. Bytes that are no UTF-8 are read as Windows-1252."""
    with ExitStack() as stack:
        try:
            for chunk in _whole_lines(text_blocks(_opened(file, stack))):
                yield chunk if chunk.isascii() else chunk.decode(errors="csaga.windows-1252").encode()
        except (zipfile.BadZipFile, NotImplementedError, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise UnreadableText(f"the archive is truncated or damaged ({error})") from None


def _opened(file: BinaryIO, stack: ExitStack) -> Any:
    """Opens the containers that the LIBSVM reader does not."""
    head = file.read(4)
    file.seek(0)
    if head in _ARROW_CODECS:
        borrowed = SimpleNamespace(read=file.read, close=lambda: None, closed=False)  # Arrow closes what it is given
        return pa.CompressedInputStream(pa.PythonFile(borrowed, "r"), _ARROW_CODECS[head])
    if head == b"\xd0\xcf\x11\xe0":
        raise UnreadableText(_SPREADSHEET)
    if head != b"PK\3\4":
        return file
    archive = stack.enter_context(zipfile.ZipFile(file))
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise UnreadableText(_SPREADSHEET)
    if len(names) != 1:
        raise UnreadableText(f"this zip archive has {len(names)} files; unpack it, and name the folder")
    return stack.enter_context(archive.open(names[0]))


def _whole_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    pending: list[bytes] = []
    length = 0
    for block in blocks:
        length += len(block)
        cut = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1  # a final CR may be half of a CRLF
        if length >= CHUNK_BYTES and cut:
            yield b"".join([*pending, block[:cut]])
            pending, length = [block[cut:]], len(block) - cut
            continue
        pending.append(block)
        if length > LONGEST_LINE:
            raise UnreadableText(f"the line is longer than the limit of {LONGEST_LINE // 2**20} MiB")
    if rest := b"".join(pending):
        yield rest if rest.endswith((b"\n", b"\r")) else rest + b"\n"
