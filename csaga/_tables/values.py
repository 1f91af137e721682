"""What a column's cells mean, as levels, numbers or times. A value means the same in any type and from any file."""

import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from csaga._base.checks import LARGEST_VALUE
from csaga._base.types import Array
from csaga._tables.batch import BadCell

TEXT = pa.large_string()
MISSING = pa.array(["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "null", "NULL", "None", "\\N"], TEXT)
NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
CLOCK = r"(?P<hour>[01]?\d|2[0-3]):[0-5]\d(?::[0-6]\d(?:\.\d+)?)?"
DATE = rf"^(?P<day>\d{{4}}-\d\d-\d\d)(?:[T ]{CLOCK} ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?)?$"
DATE_PARTS = ("month", "weekday", "hour")
_NO_NUMBER = pa.concat_arrays([MISSING, pa.array(["?", "-", ".", "na", "NAN", "Null", "none"], TEXT)])
_WEEKDAYS = pa.array("Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split(), TEXT)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LONGEST_QUOTE = 40


class Levels(NamedTuple):
    """A column as its distinct spellings, and each row's place among them. The missing level is the empty string."""

    names: Any
    places: Array


def quoted(value: Any) -> str:
    text = str(value.as_py() if isinstance(value, pa.Scalar) else value)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def is_text(kind: Any) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == pa.string_view()


def plain(column: Any) -> Any:
    """The column without a dictionary, and with any strings in one type."""
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    if pa.types.is_dictionary(column.type):
        column = plain(column.dictionary).take(column.indices)
    kind = column.type
    is_bytes = pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or kind == pa.binary_view()
    return column.cast(TEXT) if is_text(kind) or is_bytes or pa.types.is_null(kind) else column


def buffers(strings: Any) -> tuple[Array, Array]:
    """Where each string starts, and the letters."""
    _, starts, letters = strings.buffers()
    return np.frombuffer(starts, np.int64, len(strings) + 1, 8 * strings.offset), np.frombuffer(letters or b"\0", "u1")


def flags(column: Any) -> Array:
    return column.fill_null(False).to_numpy(zero_copy_only=False)


def beyond_ascii(strings: Any, change: Callable[[str], str]) -> Any:
    """The strings, with those that are not ASCII changed. They have no nulls."""
    is_other = pc.invert(pc.string_is_ascii(strings))
    if not (others := strings.filter(is_other).to_pylist()):
        return strings
    return pc.replace_with_mask(strings, is_other, pa.array(map(change, others), TEXT, size=len(others)))


def levels(column: Any) -> Levels:
    """7, 7.0 and "7" are one level, and "007" is another."""
    spellings, places = distinct(column)
    return Levels(canonical(spellings), places)


def distinct(column: Any) -> Levels:
    """The column's own spellings."""
    column = plain(column)
    if pa.types.is_nested(column.type):
        raise BadCell(0, f"has the type {column.type}, which has no levels. Leave it out with ignore={{name}}")
    encoded = pc.dictionary_encode(column.cast(pa.float32()) if column.type == pa.float16() else column, "encode")
    values = encoded.dictionary
    if pa.types.is_floating(values.type):
        numbers = values.to_numpy(zero_copy_only=False)
        values = pa.array([str(int(x)) if x.is_integer() and abs(x) < 2**63 else str(x) for x in numbers], TEXT)
    return Levels(pc.utf8_trim_whitespace(values.cast(TEXT).fill_null("")), encoded.indices.to_numpy())


def canonical(spellings: Any) -> Any:
    names = pc.if_else(pc.is_in(spellings, MISSING), "", spellings)
    if pc.any(pc.match_substring_regex(names, r"^\+|\.\d*0$|:\d\d")).as_py():
        names = pc.replace_substring_regex(names, r"^\+(\d(\.\d+)?)$", r"\1")  # a longer one may be a phone number
        names = pc.replace_substring_regex(names, r"^(-?(?:0|[1-9]\d*))(?:\.0+|(\.\d*[1-9])0+)$", r"\1\2")
        moment = r"^(\d{4}-\d\d-\d\d)(?:[T ]00:00:00|[T ](\d\d:\d\d:\d\d))(?:\.0+)?(?:Z|[-+]\d\d:?\d\d)?$"
        names = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(names, moment, r"\1 \2"))
    lower = pc.ascii_lower(names)
    names = pc.if_else(pc.is_in(lower, pa.array(["true", "false"], TEXT)), lower, names)
    return beyond_ascii(names, lambda name: unicodedata.normalize("NFC", name).replace("\xa0", " "))


def filled(strings: Any) -> Any:
    """A column of numbers or dates as text, with a null for each cell that says it has none."""
    strings = pc.utf8_trim_whitespace(strings)
    return pc.if_else(pc.is_in(strings, _NO_NUMBER), pa.scalar(None, TEXT), strings)


def numbers(column: Any, advice: str = ". If it holds codes, use categorical={name}") -> Array:
    """Floats, with NaN for a missing one."""
    column, unit = plain(column), 1.0
    if pa.types.is_duration(column.type):
        column, unit = column.cast(pa.int64()), _SECONDS[column.type.unit]
    elif column.type == TEXT:
        column = filled(column)
    try:
        found = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) * unit
    except pa.ArrowException:
        is_number = (
            pc.match_substring_regex(column, NUMBER).fill_null(True) if column.type == TEXT else pa.array([False])
        )
        row = int(np.argmin(flags(is_number)))
        raise BadCell(row, f"has {quoted(column[row])}, which is not a number{advice}") from None
    if (is_huge := np.abs(found) > LARGEST_VALUE).any():
        raise BadCell(row := int(is_huge.argmax()), f"has {quoted(column[row])}, which is infinite or too large")
    return found


def time_part(column: Any, part: str) -> Levels:
    """The month, weekday or hour, on the clock that the value was written by. A date's hour is 0."""
    column = plain(column)
    if column.type == TEXT:
        return _part_of_text(column, part)
    if not pa.types.is_temporal(column.type) or pa.types.is_duration(column.type):
        if column.null_count < len(column):
            raise BadCell(int(flags(column.is_valid()).argmax()), f"has the type {column.type}, but held times before")
        return levels(column)
    column = column.cast(pa.timestamp("s")) if pa.types.is_date(column.type) else column
    return levels(_WEEKDAYS.take(pc.day_of_week(column)) if part == "weekday" else getattr(pc, part)(column))


def _part_of_text(column: Any, part: str) -> Levels:
    spellings, places = distinct(column)
    spellings = filled(spellings)
    is_clock = part == "hour" and pc.any(pc.match_substring_regex(spellings, f"^{CLOCK}$")).as_py()
    found = pc.extract_regex(spellings, f"^{CLOCK}$" if is_clock else DATE)
    is_bad = found.is_null()
    if not is_clock:
        written = pc.struct_field(found, "day")
        days = pc.strptime(written, "%Y-%m-%d", "s", error_is_null=True)  # which takes February's 30th for March's 2nd
        is_bad = pc.not_equal(days.cast(pa.date32()).cast(TEXT), written).fill_null(True)
    if (is_bad := flags(pc.and_(is_bad, spellings.is_valid()))).any():
        row = int(is_bad[places].argmax())
        raise BadCell(row, f"has {quoted(column[row])}, which is not a date or time such as 2024-12-31 or 23:59")
    if part == "hour":
        own = levels(pc.utf8_lpad(pc.struct_field(found, "hour"), 1, "0").cast(pa.int64()))
    else:
        own = time_part(days, part)
    return Levels(own.names, own.places[places])
