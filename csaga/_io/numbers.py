"""Reads a file with one number a line, such as weights. It may come in any form that a LIBSVM file may."""

import io
import math
import re
from collections.abc import Iterator
from typing import Any

from csaga._base.types import Array
from csaga._io.archives import UnreadableText
from csaga._io.libsvm import Reader
from csaga._io.libsvm_errors import NUMBER, number_fault, quoted
from csaga._io.text_source import line_chunks


def read_numbers(stream: Any, name: str, noun: str, least: float = -math.inf) -> Array:
    """Reads a number from each line. `noun` is what errors call each number, which must be at least `least`."""
    chunks: list[bytes] = []
    try:
        chunks.extend(line_chunks(stream))
    except UnreadableText as error:
        raise ValueError(f"{name}, line {len(b''.join(chunks).splitlines()) + 1}: {error}") from None
    text = b"".join(chunks)
    try:
        table = Reader(is_part=True).read(io.BytesIO(text))
        if b":" not in re.sub(rb"#[^\r\n]*", b"", text) and not table.declared_width and (table.y >= least).all():
            return table.y
    except ValueError:
        pass  # its message would speak of labels and features
    line, fault = next(_faults(text, noun, least), (1, f"this is not a file with one {noun} a line"))
    raise ValueError(f"{name}, line {line}: {fault}")


def _faults(text: bytes, noun: str, least: float) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.splitlines(), 1):
        token = line.partition(b"#")[0].decode(errors="replace").strip("\ufeff \t\f\v")
        if "\0" in token:
            yield number, "the line holds NUL bytes: the file is binary or damaged"
        elif len(token.split()) > 1 and re.match(NUMBER, token):
            yield number, f"{quoted(token)} is more than one {noun}"
        elif token and not (re.fullmatch(NUMBER, token) and math.isfinite(float(token))):
            is_title = number == 1 and number_fault(token) == "is not a number"
            yield number, f"the {noun} {quoted(token)} {number_fault(token)}" + "; start a title with #" * is_title
        elif token and float(token) < least:
            yield number, f"the {noun} {quoted(token)} " + ("is negative" if least == 0 else "is not positive")
