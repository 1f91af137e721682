"""Rewrites a CSV file's decimal commas, thousands and local dates, where its first rows show what they mean."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from csaga._tables.kinds import SAMPLE
from csaga._tables.values import filled

Rewrite = Callable[[Any], Any]
_NUMBER = r"^\s*[-+]?(\d*|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{point}]\d*)?([eE][-+]?\d+)?\s*$"
_WITH_POINT, _WITH_COMMA = _NUMBER.format(group=",", point="."), _NUMBER.format(group=".", point=",")
_DAY, _MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(\d{4})"
_UNUSUAL = r"\d,\d|\d[/.-]\d+[/.-]\d"
_DATES = {  # and each one's year, month and day
    rf"^\s*{_YEAR}[/.]{_MONTH}[/.]{_DAY}(\s|$)": r"\1-\2-\3\4",
    rf"^\s*{_DAY}[/.-]{_MONTH}[/.-]{_YEAR}(\s|$)": r"\3-\2-\1\4",
    rf"^\s*{_MONTH}[/-]{_DAY}[/-]{_YEAR}(\s|$)": r"\3-\1-\2\4",
}


def rewrites_for(columns: Sequence[Any], delimiter: str) -> dict[int, Rewrite]:
    """A rewrite for each column that may need one. A column such as 1,234 goes by the file's other numbers."""
    rewrites: dict[int, Rewrite] = {}
    readings = {}  # whether each column of numbers can have a decimal point, and a decimal comma
    cells = pa.chunked_array([column[:SAMPLE] for column in columns])
    if delimiter != ";" and not pc.any(pc.match_substring_regex(cells, _UNUSUAL)).as_py():  # one call for a wide table
        return rewrites
    for place, column in enumerate(columns):
        sample = filled(column[:SAMPLE]).drop_null().unique()
        if any(possible := (_all_match(sample, _WITH_POINT), _all_match(sample, _WITH_COMMA))):
            readings[place] = possible
        elif len(dates := [pattern for pattern in _DATES if _all_match(sample, pattern)]) == 1:
            rewrites[place] = partial(_as_iso_dates, dates[0])
    shown = {possible for possible in readings.values() if not all(possible)}
    for place, possible in readings.items():
        if all(possible) and len(shown) == 1 and (delimiter != "," or (True, False) in shown):
            (possible,) = shown
        if not all(possible):
            rewrites[place] = _without_thousands if possible[0] else _from_decimal_comma
        elif delimiter == ";" and not shown:  # which is why spreadsheets write semicolons
            rewrites[place] = partial(pc.replace_substring, pattern=",", replacement=".")
    return rewrites


def _all_match(sample: Any, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(sample, pattern), min_count=0).as_py())


def _without_thousands(column: Any) -> Any:
    if not pc.any(pc.match_substring(column, ",")).as_py():
        return column
    return pc.if_else(pc.match_substring_regex(column, _WITH_POINT), pc.replace_substring(column, ",", ""), column)


def _from_decimal_comma(column: Any) -> Any:
    rewritten = pc.replace_substring(pc.replace_substring(column, ".", ""), ",", ".")
    return pc.if_else(pc.match_substring_regex(column, _WITH_COMMA), rewritten, column)


def _as_iso_dates(pattern: str, column: Any) -> Any:
    column = pc.replace_substring_regex(column, pattern, _DATES[pattern])
    column = pc.replace_substring_regex(column, r"^(\d{4})-(\d-)", r"\1-0\2")
    return pc.replace_substring_regex(column, r"^(\d{4}-\d\d)-(\d(\s|$))", r"\1-0\2")
