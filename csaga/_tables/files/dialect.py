"""Finds a CSV file's delimiter and header, by the names of the columns that are wanted."""

import csv
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from csaga._tables.batch import loose

LONGEST_RECORD = 2**25  # bytes of a row with line breaks in it; beyond this a quote was surely left open
_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS, _SAMPLED_LINES = 50, 2000


class Dialect(NamedTuple):
    delimiter: str
    has_quotes: bool = True

    def records(self, lines: Sequence[bytes], is_strict: bool = False) -> Any:
        """Python's reader, which unlike Arrow's knows on what line it is."""
        csv.field_size_limit(max(csv.field_size_limit(), 8 * LONGEST_RECORD))
        quoting: Any = csv.QUOTE_MINIMAL if self.has_quotes else csv.QUOTE_NONE
        return csv.reader(map(bytes.decode, lines), delimiter=self.delimiter, quoting=quoting, strict=is_strict)


class Top(NamedTuple):
    """How a file begins."""

    dialect: Dialect
    names: list[str]
    n_lines: int  # to the end of the header


def top_of(lines: Sequence[bytes], wanted: Collection[str]) -> Top | None:
    """The header is the first row with the most of these names. None if all the lines are empty."""
    keys, best, best_rank = set(map(loose, wanted)), None, (-1, False, 0, 0)
    for top in _candidates(lines):
        n_named = sum(1 for name in top.names if name.strip())
        rank = (len(keys.intersection(map(loose, top.names))), n_named > 1, -top.n_lines, n_named)
        if n_named and rank > best_rank:
            best, best_rank = top, rank
        if best and best_rank[:2] == (len(keys), True) and top.n_lines > best.n_lines:
            break
    if best and best.dialect.delimiter == "\t" and _has_plain_quotes(lines[best.n_lines : _SAMPLED_LINES], best):
        return best._replace(dialect=Dialect("\t", has_quotes=False))
    return best


def _candidates(lines: Sequence[bytes]) -> Iterator[Top]:
    readers = {delimiter: Dialect(delimiter).records(lines) for delimiter in _DELIMITERS}
    for _ in range(_MOST_TITLE_ROWS):
        for delimiter, reader in readers.items():
            for names in islice(reader, 1):
                yield Top(Dialect(delimiter), names, reader.line_num)


def _has_plain_quotes(lines: Sequence[bytes], top: Top) -> bool:
    """Whether quotes are just characters, as in many files with tabs."""
    if any(line.strip() and line.count(b"\t") != len(top.names) - 1 for line in lines):
        return False
    with suppress(csv.Error):
        return sum(1 for _ in top.dialect.records(lines, is_strict=True)) < len(lines)
    return True
