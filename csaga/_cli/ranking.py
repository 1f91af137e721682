"""A model's margins for a block of rows, and each row's best labels."""

import copy
from typing import Any

import numpy as np

from csaga._base.types import Array


def for_blocks(model: Any) -> Any:
    """A copy of the model that takes a file's rows."""
    model = copy.copy(model)
    vars(model).pop("feature_names_in_", None)  # a matrix has none to compare
    return model


def margins_of(model: Any, X: Any, offset: Array | None) -> Array:
    """A column for each class or target."""
    margins = model._margins(X, offset).reshape(X.shape[0], -1)
    return model._for_each_class(margins) if hasattr(model, "classes_") else margins


def predicted(model: Any, margins: Array) -> Array:
    """Each row's class; or with many labels, a mark for each that it gets."""
    if model._scheme == "multilabel":
        return margins > model._class_thresholds()
    return (margins - model._class_thresholds()).argmax(axis=1)


def best_labels(margins: Array, count: int) -> Array:
    """Each row's classes, the best first."""
    count = min(count, margins.shape[1])
    best = np.sort(np.argpartition(-margins, count - 1, axis=1)[:, :count], axis=1)
    ranks = np.argsort(-np.take_along_axis(margins, best, axis=1), axis=1, kind="stable")
    return np.take_along_axis(best, ranks, axis=1)
