"""Classification: labels, class weights, the split into outputs, and probabilities."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d

from csaga._base import checks
from csaga._base.types import Array, MatrixLike
from csaga._estimators.linear_model import LinearModel, Task, column_of
from csaga._problem.losses import CLASSIFICATION_LOSSES
from csaga._problem.problem import Data
from csaga._solver.fit import Options


def _has_probabilities(model: "Classifier") -> bool:
    if model.loss not in ("log_loss", "modified_huber"):
        raise AttributeError(f"probabilities need loss='log_loss' or 'modified_huber', not {model.loss!r}")
    return True


@dataclass(kw_only=True, repr=False, eq=False)
class Classifier(ClassifierMixin, LinearModel):
    loss: str = Options.loss
    gamma: float = Options.gamma
    class_weight: dict[Any, float] | str | None = None
    multi_class: str = "auto"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(self, X: MatrixLike, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """`y` holds a label for each row, or is a 0/1 matrix, dense or sparse, with a column for each label."""
        self._fit_or_restore(self._fit, X, y, sample_weight)
        return self

    def _fit(self, X: MatrixLike, y: Any, sample_weight: Any) -> None:
        options = self._options(CLASSIFICATION_LOSSES)
        checks.choice("multi_class", self.multi_class, ("auto", "multinomial", "ovr"))
        if self.multi_class == "multinomial" and self.loss != "log_loss":
            raise ValueError(f"multi_class='multinomial' needs loss='log_loss'; got {self.loss!r}")
        if not (self.class_weight is None or isinstance(self.class_weight, dict)):
            checks.choice("class_weight, if not None or a dict,", self.class_weight, ("balanced",))
        data, y = self._training_data(X, y, options, sample_weight)
        old_classes = getattr(self, "classes_", None)
        tasks = self._label_tasks(data, y) if y.ndim == 2 and y.shape[1] > 1 else self._class_tasks(data, y, options)
        n_coef_rows = 1 if self._scheme == "binary" else len(self.classes_)
        if self.warm_start and old_classes is not None and not np.array_equal(old_classes, self.classes_):
            raise ValueError(f"warm_start needs the last fit's classes, {old_classes}; got {self.classes_}")
        self._fit_outputs(tasks, options, n_coef_rows)

    def _label_tasks(self, data: Data, y: Any) -> list[Task]:
        if sp.issparse(y):
            y = sp.csc_array(y, copy=True)
            y.sum_duplicates()
        if not np.isin(y.data if sp.issparse(y) else y, (0, 1)).all():
            raise ValueError("Unknown label type: a y with several columns must hold only 0 and 1")
        self._scheme, self.classes_ = "multilabel", np.arange(y.shape[1])
        return [partial(_one_label, data, y, k, self.class_weight) for k in self.classes_]

    def _class_tasks(self, data: Data, y: Any, options: Options) -> list[Task]:
        if y.ndim > 1:
            y = column_or_1d(y.toarray() if sp.issparse(y) else y, warn=True)
        try:
            self.classes_ = np.unique(y)
        except TypeError as error:
            raise TypeError(f"y mixes labels that cannot be ordered: {error}") from None
        # The usual labels skip scikit-learn's test, which is a visible share of a small fit.
        is_plain = y.dtype.kind in "biuU" or (y.dtype.kind == "f" and not np.any(self.classes_ % 1))
        if not is_plain and (kind := type_of_target(self.classes_, input_name="y")) not in ("binary", "multiclass"):
            raise ValueError(f"Unknown label type: {kind}. y must hold classes; for numbers, use a regressor.")
        if len(self.classes_) == 1:
            raise ValueError(f"y has only one class, {self.classes_.tolist()[0]!r}; a classifier needs at least two")
        is_binary = len(self.classes_) == 2
        labels = (y == self.classes_[1]).view(np.uint8) if is_binary else np.searchsorted(self.classes_, y)
        data = _with_class_weights(data, labels, self.classes_, self.class_weight)
        if data.weight is not None and np.count_nonzero(np.bincount(data.packed(labels), data.weight)) < 2:
            raise ValueError("sample_weight and class_weight leave only one class with any weight")
        if not is_binary and options.loss == "log_loss" and self.multi_class != "ovr":
            self._scheme = "multinomial"
            return [lambda: (data, labels)]
        self._scheme = "binary" if is_binary else "ovr"
        return [partial(_one_class, data, labels, k) for k in range(is_binary, len(self.classes_))]

    def decision_function(self, X: MatrixLike) -> Array:
        """A margin for each row and class; for two classes, one for each row that is positive for ``classes_[1]``."""
        margins = self._margins(X)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict(self, X: MatrixLike) -> Array:
        margins = self.decision_function(X)
        if self._scheme == "multilabel":
            return (margins > 0).astype(np.int64)
        return self.classes_[(margins > 0).astype(np.intp) if margins.ndim == 1 else margins.argmax(axis=1)]

    @available_if(_has_probabilities)
    def predict_proba(self, X: MatrixLike) -> Array:
        """A column for each of ``classes_``. Rows sum to 1, except for multilabel targets."""
        return np.exp(self.predict_log_proba(X))

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: MatrixLike) -> Array:
        logs = self.decision_function(X)
        if logs.ndim == 1:
            logs = np.column_stack([-logs, logs])
        if self.loss == "modified_huber":
            with np.errstate(divide="ignore"):
                logs = np.log((np.clip(logs, -1, 1) + 1) / 2)
        elif self._scheme != "multinomial":
            logs = log_expit(logs)
        if self._scheme == "multilabel":
            return logs
        logs[np.isneginf(logs).all(axis=1)] = 0  # no class claims the row
        return log_softmax(logs, axis=1)


def _one_class(data: Data, labels: Array, k: int) -> tuple[Data, Array]:
    return data, 2.0 * (labels == k) - 1


def _one_label(data: Data, y: Any, k: int, class_weight: Any) -> tuple[Data, Array]:
    labels = column_of(y, k).astype(np.intp)
    return _one_class(_with_class_weights(data, labels, np.arange(2), class_weight), labels, 1)


def _with_class_weights(data: Data, labels: Array, classes: Array, class_weight: Any) -> Data:
    if class_weight is None:
        return data
    if isinstance(class_weight, dict):
        # Not scikit-learn's helper, which reads the label "001" as the number 1.
        labelled = classes.tolist()
        if set(class_weight) - set(labelled) and set(labelled) - set(class_weight):
            raise ValueError(f"class_weight has the keys {list(class_weight)}, but the classes are {labelled}")
        weights = np.array([checks.number(f"class_weight[{c!r}]", class_weight.get(c, 1)) for c in labelled])
    else:
        totals = np.bincount(data.packed(labels), data.weight)
        weights = 1 / np.where(totals > 0, totals, 1)
    return data.reweighted(weights[labels])
