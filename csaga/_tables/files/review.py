"""Says how each column was read, and which look wrong."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from csaga._base.types import Array
from csaga._tables.batch import Batch
from csaga._tables.encoding import Encoding
from csaga._tables.fields import Category, Cross, Number, Text
from csaga._tables.values import quoted

_FEWEST_ROWS, _MOSTLY, _WORDS_OF_TEXT = 30, 0.9, 4
_NAME_OF_A_CODE = re.compile(
    r"(?i:(^|[\W_])(id|key|code|zip|zipcode|postcode|postal|sku|type|category|month|weekday|hour)($|[\W_]))|[a-z](Id|ID|Code)$"
)
_LEAST_CODE = 1000


def descriptions(encoding: Encoding) -> dict[str, str]:
    """A few words for each column of the table, and for all the pairs together."""
    found: dict[str, str] = {}
    for field in encoding.fields:
        if isinstance(field, Category) and field.part:
            found[field.column] = (
                f"{found[field.column]}, {field.part}" if field.column in found else f"time: {field.part}"
            )
        elif isinstance(field, Category):
            found[field.name] = f"categorical: {len(field.columns()):,} levels"
        elif isinstance(field, Number):
            found[field.name] = f"number: mean {field.mean:.4g}, deviation {field.deviation:.4g}"
        elif isinstance(field, Text):
            found[field.name] = f"text: {len(field.columns()):,} words and word pairs"
    if crosses := [field for field in encoding.fields if isinstance(field, Cross)]:
        found["(pairs)"] = f"{len(crosses)} pairs: {sum(len(field.columns()) for field in crosses):,} levels"
    return found


def doubts(encoding: Encoding, first: Batch) -> Iterator[str]:
    """Warnings, from all the rows' levels and the first rows' numbers."""
    for field in encoding.fields:
        if isinstance(field, Number):
            yield from _doubts_of_number(field.name, field.read(first))
        elif isinstance(field, Category) and not field.part:
            yield from _doubts_of_category(field)


def _doubts_of_number(name: str, numbers: Array) -> Iterator[str]:
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) < _FEWEST_ROWS or (numbers % 1).any() or np.isin(numbers, (0, 1)).all():
        return
    is_named, n_levels, spread = _NAME_OF_A_CODE.search(name), len(np.unique(numbers)), np.ptp(numbers) + 1
    if n_levels == len(numbers) and (is_named or (np.diff(numbers) > 0).all() or spread <= 2 * n_levels):
        yield f"the column {name!r} looks like an id, but is read as a number. Leave it out with ignore={name!r}"
        return
    has_one_width = numbers.min() >= _LEAST_CODE and len(str(int(numbers.min()))) == len(str(int(numbers.max())))
    if is_named or (has_one_width and (numbers % 10).any() and 2 * n_levels <= len(numbers) and spread > 10 * n_levels):
        yield f"the column {name!r} looks like a code, but is read as a number. If it is one, use categorical={name!r}"


def _doubts_of_category(field: Category) -> Iterator[str]:
    name, n_rows = field.name, int(field.levels.counts.sum())
    if n_rows < _FEWEST_ROWS:
        return
    sample = field.levels.strings(np.arange(min(len(field.levels), 100)))
    if len(field.levels) > n_rows / 10 and pc.mean(pc.count_substring(sample, " ")).as_py() >= _WORDS_OF_TEXT:
        yield f"the column {name!r} looks like text, but each value is read as one level. Use text={name!r}"
    elif len(field.levels) >= _MOSTLY * n_rows:
        yield (
            f"the column {name!r} looks like an id: nearly every row has a level of its own, such as "
            f"{quoted(sample[-1])}. Leave it out with ignore={name!r}"
        )
