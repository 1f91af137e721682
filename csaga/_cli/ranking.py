"""A model's margins for a block of rows, and each row's best labels."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array


def for_blocks(model: Any) -> Any:
    """A copy of the model, ready for many products with a file's rows."""
    model = copy.copy(model)
    vars(model).pop("feature_names_in_", None)  # a matrix has none to compare
    if sp.issparse(model.coef_):
        model.coef_ = model.coef_.tocsc()  # or each product would convert it
    return model


def margins_of(model: Any, X: Any, offset: Array | None) -> Array:
    """A column for each class or target."""
    margins = model._margins(X, offset).reshape(X.shape[0], -1)
    return np.hstack([-margins, margins]) if getattr(model, "_scheme", None) == "binary" else margins


def best_labels(margins: Array, count: int) -> Array:
    """Each row's classes, the best first."""
    count = min(count, margins.shape[1])
    best = np.sort(np.argpartition(-margins, count - 1, axis=1)[:, :count], axis=1)
    ranks = np.argsort(-np.take_along_axis(margins, best, axis=1), axis=1, kind="stable")
    return np.take_along_axis(best, ranks, axis=1)
