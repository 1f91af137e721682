"""A classifier's best labels for each row, a few rows at a time, so that thousands of labels need little memory."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array

_MARGINS_AT_ONCE = 2**21


def _margins(model: Any, X: Any, offset: Array | None) -> Iterator[Array]:
    """A column for each class."""
    model, size = copy.copy(model), min(max(_MARGINS_AT_ONCE // len(model.classes_), 1), X.blocks[0].stop)
    if sp.issparse(model.coef_):
        model.coef_ = model.coef_.tocsc()  # or each product would convert it
    for first in range(0, X.shape[0], size):
        margins = model._margins(X[first : first + size], None if offset is None else offset[first : first + size])
        yield np.hstack([-margins, margins]) if model._scheme == "binary" else margins


def positive_labels(model: Any, X: Any, offset: Array | None) -> list[list[int]]:
    return [np.flatnonzero(row).tolist() for margins in _margins(model, X, offset) for row in margins > 0]


def best_labels(
    model: Any, X: Any, offset: Array | None, count: int, as_probabilities: bool = False
) -> tuple[list[list[int]], list[list[float]]]:
    """Each row's labels, the best first, and their margins or probabilities."""
    labels, scores, count = [], [], min(count, len(model.classes_))
    for margins in _margins(model, X, offset):
        best = np.sort(np.argpartition(-margins, count - 1, axis=1)[:, :count], axis=1)
        ranks = np.argsort(-np.take_along_axis(margins, best, axis=1), axis=1, kind="stable")
        best = np.take_along_axis(best, ranks, axis=1)
        values = np.exp(model._log_probabilities(margins)) if as_probabilities else margins
        labels += best.tolist()
        scores += np.take_along_axis(values, best, axis=1).tolist()
    return labels, scores


def precisions(ranked: Sequence[Sequence[float]], truths: Sequence[Any], count: int) -> dict[str, float]:
    """The share of the first k labels that are true, at the customary k up to `count`, and at that."""
    hits = np.array([[label in truth for label in row] for row, truth in zip(ranked, map(set, truths), strict=True)])
    return {
        f"precision_at_{k}": float(hits[:, :k].sum() / len(hits) / k) for k in sorted({1, 3, 5, count}) if k <= count
    }
