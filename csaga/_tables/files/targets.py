"""The columns that are no features: the target, and each row's weight, offset or exposure."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from csaga._base.types import Array
from csaga._tables import values
from csaga._tables.batch import BadCell, Batch

MOST_CLASSES = 2**20
_LEAST = {"weights": (0.0, "is negative"), "exposure": (5e-324, "is not positive"), "offset": (-np.inf, "")}
_WHOLE, _PLAIN = re.compile(r"-?(0|[1-9]\d{0,17})"), re.compile(r"[-+]?(?!0\d)\d*\.?\d+([eE][-+]?\d+)?")
_EXACT = r"^[-+]?(0|[1-9]\d{0,14})?(\.\d*)?([eE][-+]?\d+)?$"  # no leading zero, and no more digits than a float has
_NO_ADVICE = ""


class Labels(NamedTuple):
    """The labels of some rows."""

    numbers: Array
    ends: Array


def row_numbers(batch: Batch, role: str, name: str) -> Array:
    """A column of weights, offsets or exposures."""

    def checked(column: Any) -> Array:
        found, (least, fault) = values.numbers(column, _NO_ADVICE), _LEAST[role]
        if (is_bad := ~(found >= least)).any():
            row = int(is_bad.argmax())
            raise BadCell(row, "has a missing value" if np.isnan(found[row]) else f"has {found[row]:g}, which {fault}")
        return found

    return batch.read(name, checked)


class Target:
    """Reads the target as amounts, or as classes, which it numbers as they come. `known` ones come first."""

    def __init__(
        self, name: str, has_classes: bool, multilabel: bool, may_lack: bool = False, known: Sequence[str] = ()
    ) -> None:
        self.name, self.has_classes, self.multilabel, self.may_lack = name, has_classes, multilabel, may_lack
        self.spellings = list(known)
        names = values.canonical(pa.array(self.spellings, values.TEXT)).to_pylist()
        self._numbers = {level: number for number, level in enumerate(names)}

    def is_numeric(self, batch: Batch) -> bool:
        """Whether these rows' targets lose nothing as numbers."""

        def all_plain(column: Any) -> bool:
            column = values.plain(column)
            if column.type != values.TEXT:
                return bool(pa.types.is_floating(column.type) or pa.types.is_integer(column.type))
            return bool(pc.all(pc.match_substring_regex(values.filled(column), _EXACT), min_count=0).as_py())

        return not self.multilabel and batch.read(self.name, all_plain)

    def read(self, batch: Batch) -> Labels:
        if self.multilabel:
            return batch.read(self.name, self._label_sets, rewrites=False)
        return batch.read(self.name, self._single)

    def _single(self, column: Any) -> Labels:
        numbers = self._class_numbers(column) if self.has_classes else values.numbers(column, _NO_ADVICE)
        if (is_missing := np.isnan(numbers)).any() and not self.may_lack:
            raise BadCell(int(is_missing.argmax()), "is the target, and is missing here. Remove the rows that lack it")
        return Labels(numbers[~is_missing], np.append(0, np.cumsum(~is_missing)))

    def _label_sets(self, column: Any) -> Labels:
        column = values.plain(column)
        if not pa.types.is_nested(column.type):
            column = pc.split_pattern(column.cast(values.TEXT), ",")
        numbers = self._class_numbers(column.flatten())
        is_label, ends = ~np.isnan(numbers), np.cumsum(pc.list_value_length(column).fill_null(0).to_numpy())
        return Labels(numbers[is_label], np.append(0, np.cumsum(is_label))[np.append(0, ends)])

    def _class_numbers(self, column: Any) -> Array:
        spellings, places = values.distinct(column)
        numbers = np.full(len(spellings), np.nan)
        for at, level in enumerate(values.canonical(spellings).to_pylist()):
            if level and level not in self._numbers:
                self._numbers[level] = len(self.spellings)
                self.spellings.append(spellings[at].as_py())
            numbers[at] = self._numbers.get(level, np.nan) if level else np.nan
        if len(self.spellings) > MOST_CLASSES:
            raise BadCell(len(column) - 1, f"is the target, and has more than the limit of {MOST_CLASSES:,} classes")
        return numbers[places]


def typed(spellings: Sequence[str]) -> Array:
    """The classes as Python would have them: whole numbers, other numbers, booleans, or else words."""
    names = values.canonical(pa.array(spellings, values.TEXT)).to_pylist()
    if all(map(_WHOLE.fullmatch, names)):
        return np.array(list(map(int, names)), np.int64)
    if all(map(_PLAIN.fullmatch, names)) and len(set(map(float, names))) == len(names):
        return np.array(list(map(float, names)))
    return np.array([name == "true" for name in names] if set(names) <= {"true", "false"} else spellings)


def as_y(labels: Labels, classes: Array | None, multilabel: bool) -> Any:
    """What a LIBSVM file's reader would give: a label or NaN for each row, or with many labels a tuple."""
    found = labels.numbers if classes is None else classes[labels.numbers.astype(np.intp)]
    if multilabel:
        listed = found.tolist()
        return [tuple(listed[start:end]) for start, end in pairwise(labels.ends.tolist())]
    if len(found) == len(labels.ends) - 1:
        return found
    y = np.full(len(labels.ends) - 1, np.nan, float if classes is None else object)
    y[np.diff(labels.ends) > 0] = found
    return y
