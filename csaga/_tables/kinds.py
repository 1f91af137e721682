"""Which fields a table gets: from what the user named, and otherwise from each column's type or first values."""

from collections.abc import Collection, Iterable, Sequence
from enum import Enum
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from csaga._tables import values
from csaga._tables.batch import BadCell, Batch, Header, loose
from csaga._tables.fields import Category, Cross, Field, Number, Text

MOST_PAIRS = 2000
SAMPLE = 10_000  # cells that are not missing
_NEARLY_ALL, _FEW_LEVELS = 0.9, 20
_CODE = r"^[-+]?0\d|^\d{16,}$"  # as a number it would lose a zero, or its last digits
_DRESSED_NUMBER = r"^[-+(]?[$€£]? ?[-+]?\d[\d.,'\x{a0}\x{202f}]* ?[%€)]?$"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_LOCAL_DATE = rf"^(\d\d?/\d\d?/|\d\d?[ -]{_MONTH}[ -]|{_MONTH} \d\d?,? )(\d\d|\d{{4}})( .*)?$"


class Kind(Enum):
    CATEGORICAL = "categorical"
    NUMBER = "number"
    DATE = "date"
    CLOCK = "time of day"
    TEXT = "text"


class Wishes(NamedTuple):
    """What the user said of the columns."""

    categorical: list[str]
    text: list[str]
    ignore: list[str]
    pairs: bool | list[tuple[str, str]]
    is_all_categorical: bool


def fields_for(batches: Iterable[Batch], wishes: Wishes, taken: Collection[str] = ()) -> list[Field]:
    """The fields, from as many batches as it takes to see a value in each column. `taken` columns are no features."""
    kinds: dict[str, Kind | None] = {}
    for batch in batches:
        kinds = kinds or _named_kinds(batch.header, wishes, taken)
        for name in [name for name, kind in kinds.items() if kind is None]:
            is_typed, is_all = batch.is_typed, wishes.is_all_categorical
            kinds[name] = batch.read(name, lambda column: _kind_of(column, is_typed, is_all))  # noqa: B023
        if None not in kinds.values():
            break
    fields: list[Field] = []
    for name, kind in kinds.items():
        fields += _fields_of(name, kind or (Kind.CATEGORICAL if wishes.is_all_categorical else Kind.NUMBER))
    if len(names := [field.name for field in fields]) > len(set(names)):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"the column {twice!r} has the name of a part of a date: rename it")
    return fields + _crosses([field for field in fields if isinstance(field, Category)], wishes.pairs)


def _named_kinds(header: Header, wishes: Wishes, taken: Collection[str]) -> dict[str, Kind | None]:
    left_out = {place for name in (*wishes.ignore, *taken) for place in header.places_of(name)}
    named: dict[int, Kind] = {}
    for kind, names in ((Kind.CATEGORICAL, wishes.categorical), (Kind.TEXT, wishes.text)):
        for name in names:
            if (place := header.place_of(name)) in left_out or named.setdefault(place, kind) is not kind:
                raise ValueError(f"the column {name!r} is named as {kind.value}, and for another use too")
    used = [place for place, name in enumerate(header.names) if name and place not in left_out]
    if not used:
        raise ValueError(f"{header.source} has no column left to predict from")
    return {header.names[place]: named.get(header.place_of(header.names[place])) for place in used}


def _kind_of(column: Any, is_typed: bool, is_all_categorical: bool) -> Kind | None:
    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return Kind.DATE
    if pa.types.is_time(kind):
        return Kind.CLOCK
    if not is_typed:
        return _kind_of_text(values.filled(column), is_all_categorical)
    if pa.types.is_null(kind):
        return None
    is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return Kind.NUMBER if (is_number or pa.types.is_duration(kind)) and not is_all_categorical else Kind.CATEGORICAL


def _kind_of_text(column: Any, is_all_categorical: bool) -> Kind | None:
    """The kind of a column of a CSV file. It refuses one that would be a poor category, and is no clean number."""
    rows = np.flatnonzero(values.flags(column.is_valid()))[:SAMPLE]
    if not len(sample := column.take(rows)):
        return None

    def matches(pattern: str) -> Any:
        return values.flags(pc.match_substring_regex(sample, pattern))

    is_number = matches(values.NUMBER)
    for kind, pattern in () if is_number.all() else ((Kind.DATE, values.DATE), (Kind.CLOCK, f"^{values.CLOCK}$")):
        if matches(pattern).mean() >= _NEARLY_ALL:
            return kind
    if is_all_categorical or (is_number.any() and matches(_CODE).any()):
        return Kind.CATEGORICAL
    if is_number.all() or (is_number.mean() >= _NEARLY_ALL and len(sample.filter(is_number).unique()) > _FEW_LEVELS):
        return Kind.NUMBER
    odd, advice = int(is_number.argmin()), "or use categorical={name} or ignore={name}"
    if matches(_LOCAL_DATE).all():
        cause = "a date whose form is unclear. Write such dates as 2024-12-31"
    elif matches(_DRESSED_NUMBER).all() and not matches(r"\..*\.").any():
        cause = "a number whose meaning is unclear. Write such numbers as 1234.5"
    else:
        return Kind.CATEGORICAL
    raise BadCell(int(rows[odd]), f"has {values.quoted(sample[odd])}, {cause}, {advice}")


def _fields_of(name: str, kind: Kind) -> list[Field]:
    if kind in (Kind.DATE, Kind.CLOCK):
        return [Category(name, part) for part in (values.DATE_PARTS if kind is Kind.DATE else ["hour"])]
    return [Category(name) if kind is Kind.CATEGORICAL else Number(name) if kind is Kind.NUMBER else Text(name)]


def _crosses(categories: Sequence[Category], pairs: bool | list[tuple[str, str]]) -> list[Field]:
    count = len(pairs) if isinstance(pairs, list) else pairs * len(categories) * (len(categories) - 1) // 2
    if count > MOST_PAIRS:
        raise ValueError(
            f"{len(categories):,} categorical fields, from {categories[0].name!r} to {categories[-1].name!r}, make "
            f"{count:,} pairs, above the limit of {MOST_PAIRS:,}. Name the pairs that you want."
        )
    if not isinstance(pairs, list):
        return [Cross(*pair) for pair in combinations(categories, 2)] if pairs else []
    crosses: dict[frozenset[Category], Field] = {}
    for names in pairs:
        found = [pair for pair in product(*(_named(categories, name) for name in names)) if pair[0] is not pair[1]]
        if not found:
            raise ValueError(f"a pair needs two columns, but names {names[0]!r} twice")
        for pair in found:
            crosses.setdefault(frozenset(pair), Cross(*pair))
    return list(crosses.values())


def _named(categories: Sequence[Category], name: str) -> list[Category]:
    """The field of this name, or all the parts of a date."""
    found = [field for field in categories if name in (field.name, field.column)]
    if found := found or [field for field in categories if loose(name) in map(loose, (field.name, field.column))]:
        return found
    raise ValueError(
        f"a pair names {name!r}, which is no categorical column. If it is a number, use categorical={name!r}"
    )
