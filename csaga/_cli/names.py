"""Feature names, which are read from a file and kept as they are."""

import sys
from contextlib import nullcontext
from typing import Any

from csaga._io.archives import UnreadableText
from csaga._io.text_source import line_chunks


def add_argument(add: Any) -> None:
    add("--feature-names", metavar="FILE", help="a name for each feature, one a line, from the first index on")


def read_lines(path: str, count: int, flag: str = "--feature-names") -> list[str]:
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as stream:
        try:
            lines = b"".join(line_chunks(stream)).removeprefix(b"\xef\xbb\xbf").splitlines()
        except UnreadableText as error:
            raise ValueError(f"{path}: {error}") from None
    while len(lines) > count and not lines[-1].strip():
        lines.pop()
    if len(lines) != count:
        raise ValueError(f"{path} has {len(lines)} lines, but {flag} needs one for each of the {count} features")
    names = []
    for number, line in enumerate(lines, 1):
        try:
            names.append(line.decode())
        except UnicodeDecodeError:
            raise ValueError(f"{path}, line {number}: the line is not UTF-8 or UTF-16 text") from None
    return names
