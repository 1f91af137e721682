"""Class labels: their checks, their weights, and the fits that they call for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d

from csaga._base import checks
from csaga._base.types import Array
from csaga._dask import is_dask
from csaga._estimators.inputs import LABEL_SETS_ADVICE
from csaga._estimators.outputs import Outputs, by_columns, column_of
from csaga._model.problem import Problem
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_problem
from csaga._storage.data import Data
from csaga._storage.shard import MatrixShard
from csaga._storage.sharded import Kept, Sharded

_MANY_CLASSES = 20  # with more, and under two rows each, y looks like a regression target


class Classes(Outputs):
    """One label for each row. The scheme is "binary", "multinomial" or "ovr"."""

    def __init__(self, y: Any, class_weight: Any, is_multinomial: bool, weighs_rest: bool, known: Any = None) -> None:
        """`known` are the sorted classes, if y need not have them all."""
        if y.ndim > 1:
            y = y[:, 0] if is_dask(y) else column_or_1d(y.toarray() if sp.issparse(y) else y, warn=True)
        found, self._class_weight = distinct(y), class_weight
        self.classes = found if known is None else known
        if known is not None and (unknown := set(found.tolist()) - set(known.tolist())):
            raise ValueError(f"y has the classes {sorted(unknown)}, which are not among {known}: add them to `classes`")
        if (count := len(self.classes)) == 1:
            raise ValueError(f"y has only one class, {found.tolist()[0]!r}; a classifier needs at least two")
        self.lacks_classes = len(found) < count
        if known is None and count > _MANY_CLASSES and count > y.shape[0] / 2:
            message = f"y has {count} classes in {y.shape[0]} rows. If they are amounts, use a regressor."
            checks.warn(message)
        if is_dask(y):
            self._numbers = y.map_blocks(self.classes.searchsorted, dtype=np.intp)
        else:
            self._numbers = (y == self.classes[1]).view(np.uint8) if count == 2 else self.classes.searchsorted(y)
        self.scheme = "binary" if count == 2 else "multinomial" if is_multinomial else "ovr"
        self.n_fits, self.n_coef_rows = count if self.scheme == "ovr" else 1, 1 if count == 2 else count
        self._weighs_own_fit = class_weight is not None and self.scheme == "ovr" and not weighs_rest

    def __sizeof__(self) -> int:
        return 2**11  # so that joblib sends it to a Dask worker only once

    def weighted(self, data: Data) -> Data:
        if self._class_weight is None or self._weighs_own_fit:
            return data
        return _with_class_weights(data, data.per_row("y", self._numbers), self.classes, self._class_weight)

    def problem(self, k: int, data: Data, options: Options, offset: Any) -> Problem:
        numbers = data.per_row("y", self._numbers)
        if self._weighs_own_fit:
            own = _class_weights(data, numbers, self.classes, self._class_weight)[k]
            data = data.scaled(numbers.defer(_looked_up, np.where(np.arange(self.n_fits) == k, own, 1.0)))
        if self.scheme == "multinomial":
            return prepare_problem(options, data, numbers, offset, list(range(len(self.classes))))
        return prepare_problem(options, data, numbers.defer(_signs, 1 if self.scheme == "binary" else k), offset)

    def sizes(self) -> Sequence[float]:
        return np.bincount(self._numbers, minlength=len(self.classes)).tolist()


class Labels(Outputs):
    """A 0/1 matrix, with a fit for each column."""

    scheme = "multilabel"

    def __init__(self, y: Any, class_weight: Any) -> None:
        self._y, self._class_weight = by_columns(y), class_weight
        values = self._y.data if sp.issparse(y) else y
        if not ((values == 0) | (values == 1)).all():
            raise ValueError(
                f"Unknown label type: a y with several columns must hold only 0 and 1. {LABEL_SETS_ADVICE}"
            )
        self.classes = np.arange(y.shape[1])
        self.n_fits = self.n_coef_rows = y.shape[1]

    __sizeof__ = Classes.__sizeof__

    def problem(self, k: int, data: Data, options: Options, offset: Any) -> Problem:
        numbers = data.per_row("y", column_of(self._y, k))
        if self._class_weight is not None:
            data = _with_class_weights(data, numbers, np.arange(2), self._class_weight)
        return prepare_problem(options, data, numbers.defer(_signs, 1), offset)

    def sizes(self) -> Sequence[float]:
        return np.asarray(self._y.sum(axis=0)).ravel().tolist()


def distinct(y: Any) -> Array:
    try:
        classes: Any = np.unique(y)
        classes = classes.compute() if is_dask(y) else classes
    except TypeError as error:
        raise TypeError(f"y mixes labels that cannot be ordered: {error}") from None
    if y.dtype.kind == "f" and not np.isfinite(classes).all():
        raise ValueError("y contains NaN or infinity: a label is missing")
    # The usual labels skip scikit-learn's test, which is a visible share of a small fit.
    if not (y.dtype.kind in "biuU" or (y.dtype.kind == "f" and not np.any(classes % 1))):
        kind = type_of_target(classes.repeat(2), input_name="y")
        if kind not in ("binary", "multiclass"):
            raise ValueError(f"Unknown label type: {kind}. y must hold classes; for numbers, use a regressor.")
    return classes


def _with_class_weights(data: Data, numbers: Sharded, classes: Array, class_weight: Any) -> Data:
    return data.weighted(numbers.defer(_looked_up, _class_weights(data, numbers, classes, class_weight)))


def _class_weights(data: Data, numbers: Sharded, classes: Array, class_weight: Any) -> Array:
    if isinstance(class_weight, dict):
        # Not scikit-learn's helper, which reads the label "001" as the number 1.
        labelled = classes.tolist()
        if set(class_weight) - set(labelled) and set(labelled) - set(class_weight):
            raise ValueError(f"class_weight has the keys {list(class_weight)}, but the classes are {labelled}")
        weights = np.array([checks.number(f"class_weight[{c!r}]", class_weight.get(c, 1)) for c in labelled])
        if np.count_nonzero(weights) < 2:
            raise ValueError("class_weight leaves only one class, or none, with any weight")
    else:
        totals = data.shards.map(_class_totals, numbers, len(classes))
        weights = totals.mean() / np.where(totals > 0, totals, totals.mean())
    return weights


def _class_totals(block: MatrixShard, numbers: Array, count: int) -> Array:
    return np.bincount(numbers.astype(np.intp), block.weight, count)


def _looked_up(numbers: Array, values: Array) -> Kept:
    return Kept(values[numbers.astype(np.intp)])


def _signs(numbers: Array, k: int) -> Kept:
    return Kept(2.0 * (numbers == k) - 1)
