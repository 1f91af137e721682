"""Labels as a file has them and as an estimator takes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array


@dataclass(frozen=True)
class TrainingFile:
    """What a model remembers of its file. A classifier's k-th class is `labels[k]`, spelled `label_text[k]`."""

    index_base: int
    labels: list[Any]  # numbers, or a table's words
    label_text: list[str]


def indicator(label_sets: Sequence[tuple[Any, ...]], labels: Sequence[Any]) -> Any:
    """A 0/1 matrix with a column for each of `labels`; other labels are left out."""
    column_of = {label: k for k, label in enumerate(labels)}
    rows = [sorted({column_of[label] for label in row if label in column_of}) for row in label_sets]
    ends = np.cumsum([0, *map(len, rows)])
    columns = np.array([k for row in rows for k in row], dtype=np.intp)
    return sp.csr_array((np.ones(len(columns)), columns, ends), shape=(len(rows), len(labels)))


def known_of_file(model: Any, encoder: Any = None) -> dict[str, Any]:
    """What a model remembers of its file. One that was fitted in Python knows at most the index base."""
    classes = getattr(model, "classes_", np.empty(0))
    own = {
        "labels": _as_numbers(classes) if encoder is None else classes.tolist(),
        "label_text": list(map(str, classes)),
    }
    return {**own, **getattr(model, "_training_file", {})}


def _as_numbers(classes: Array) -> list[float]:
    """NaN, which equals no label in a file, for a class that is not a number."""
    numbers = []
    for label in classes.tolist():
        try:
            numbers.append(float(label))
        except (TypeError, ValueError):
            numbers.append(np.nan)
    return numbers
