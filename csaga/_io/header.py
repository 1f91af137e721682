"""The first line of the extreme-classification repository's files: the numbers of rows, features and labels."""

import re
from typing import NamedTuple

_FILLER = re.compile(rb"(?:\xef\xbb\xbf|[ \t\f\v\r\n]|#[^\r\n]*+)*+")
_HEADER = re.compile(rb"([0-9]{1,18})[ \t]+([0-9]{1,18})[ \t]+([0-9]{1,18})[ \t]*(?=[#\r\n])")


class Header(NamedTuple):
    n_rows: int
    n_features: int
    n_labels: int

    def disagreement(self, n_rows: int, largest_index: int, has_zero: bool, largest_label: float) -> str | None:
        """Indices and labels may count from 0, as the repository's do, or from 1."""
        if n_rows != self.n_rows:
            return f"the header gives {self.n_rows} rows, but the file has {n_rows} (a blank line is no row)"
        if largest_index + has_zero > self.n_features:
            return f"the header gives {self.n_features} features, but the file has the index {largest_index}"
        if largest_label > self.n_labels:
            return f"the header gives {self.n_labels} labels, but the file's count up to {largest_label:g}"
        return None


def split_header(text: bytes) -> tuple[Header | None, bytes, bool]:
    """The header if there is one, the text without it, and whether the text holds anything but comments."""
    filler = _FILLER.match(text)
    start = filler.end() if filler else 0
    if (found := _HEADER.match(text, start)) is None:
        return None, text, start < len(text)
    return Header(*map(int, found.groups())), text[:start] + b" " + text[found.end() :], True
