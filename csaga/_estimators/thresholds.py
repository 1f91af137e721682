"""Which labels a row gets, and the thresholds that give the best F1. No array has all the rows by all the labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array

_KEPT_FOR_A_POSITIVE, _ALWAYS_KEPT = 30, 2**20  # margins: a threshold that passed more would have next to no precision
_SHARED_TRIALS = 100
_HALF_TRUST = 20  # positive rows, at which a label's threshold lies halfway from the shared one to its own best


def chosen_labels(margins: Array, top: int | None, threshold: Any) -> Any:
    """A CSR matrix of the margins that are above the threshold, and among their row's `top`. Either may be None."""
    is_chosen = np.ones(margins.shape, bool) if threshold is None else margins > threshold
    if top is not None and top < margins.shape[1]:
        best = np.argpartition(np.where(is_chosen, -margins, np.inf), top - 1, axis=1)[:, :top]
        is_best = np.zeros(margins.shape, bool)
        np.put_along_axis(is_best, best, True, axis=1)
        is_chosen &= is_best
    places = np.flatnonzero(is_chosen)
    starts = np.searchsorted(places, margins.shape[1] * np.arange(len(margins) + 1))
    return sp.csr_matrix((margins.ravel()[places], places % margins.shape[1], starts), margins.shape)


def tuned_thresholds(blocks: Iterable[Array], Y: Any, average: str) -> Array:
    """A threshold for each column of Y, a CSR matrix of ones. The blocks hold its rows' margins.

    One threshold for all is best for micro-F1, if the margins are calibrated (Lipton, Elkan and Naryanaswamy 2014).
    """
    margins, labels, is_true = _highest(blocks, Y)
    if average == "micro":
        return np.full(Y.shape[1], _best_cut(margins, is_true, Y.nnz))
    counts = np.bincount(Y.indices, minlength=Y.shape[1])
    shared = _shared_threshold(margins, labels, is_true, counts)
    thresholds, order = np.full(len(counts), shared), np.argsort(labels, kind="stable")
    for label, own in enumerate(np.split(order, np.cumsum(np.bincount(labels, minlength=len(counts)))[:-1])):
        if is_true[own].any():
            trust = counts[label] / (counts[label] + _HALF_TRUST)
            thresholds[label] += trust * (_best_cut(margins[own], is_true[own], counts[label]) - shared)
    return thresholds


def _highest(blocks: Iterable[Array], Y: Any) -> tuple[Array, Array, Array]:
    """The highest margins, in falling order, with their labels and whether each is true."""
    most, floor, first = _KEPT_FOR_A_POSITIVE * Y.nnz + _ALWAYS_KEPT, -np.inf, 0
    parts: list[tuple[Array, ...]] = []
    for block in blocks:
        rows, labels = np.nonzero(block > floor)
        parts.append(
            (block[rows, labels], labels.astype(np.int32), Y[first : first + len(block)].toarray()[rows, labels] > 0)
        )
        first += len(block)
        if sum(len(part[0]) for part in parts) > 2 * most:
            whole = list(map(np.concatenate, zip(*parts, strict=True)))
            kept = np.argpartition(-whole[0], most)[:most]
            parts, floor = [tuple(array[kept] for array in whole)], whole[0][kept].min()
    margins, labels, is_true = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(-margins, kind="stable")
    return margins[order], labels[order], is_true[order]


def _best_cut(margins: Array, is_true: Array, n_positive: int) -> float:
    """The threshold with the best F1, halfway between two of these falling margins."""
    below = np.append(margins[1:], margins[-1] - 1)
    scores = np.cumsum(is_true) / (np.arange(1, len(margins) + 1) + n_positive)
    at = np.argmax(np.where(below < margins, scores, -1))
    return float(margins[at] / 2 + below[at] / 2)


def _shared_threshold(margins: Array, labels: Array, is_true: Array, counts: Array) -> float:
    """The one threshold with about the best macro-F1."""
    hits, chosen, first, scores = np.zeros(len(counts)), np.zeros(len(counts)), 0, {}
    for end in np.unique(np.geomspace(1, len(margins), _SHARED_TRIALS).astype(int)).tolist():
        hits += np.bincount(labels[first:end], is_true[first:end], len(counts))
        chosen += np.bincount(labels[first:end], minlength=len(counts))
        scores[end], first = np.mean(hits / np.maximum(chosen + counts, 1)), end
    end = max(scores, key=scores.__getitem__)
    return float(margins[end - 1] / 2 + (margins[end] if end < len(margins) else margins[-1] - 1) / 2)
