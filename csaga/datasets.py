"""Generated data that behaves like real text."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._base.types import Array
from csaga._matrix.orders import seed_from

__all__ = ["make_text_classification"]

_BLOCK_ROWS = 8192
_TABLE_SIZE = 2**20


def make_text_classification(
    n_samples: int = 20_242,
    n_features: int = 47_236,
    *,
    n_classes: int = 2,
    n_topics: int = 40,
    words_per_row: int = 75,
    label_noise: float = 0.02,
    dtype: Any = np.float64,
    random_state: Any = 0,
) -> tuple[Any, Array]:
    """Documents as CSR rows of tf-idf with unit norm, and their labels.

    Words follow Zipf's law. Each document mixes common words with those of a main and a second topic, and takes
    its class from the main one. The defaults give the shape of RCV1's training set.

    Parameters
    ----------
    n_samples : int
        The number of documents.
    n_features : int
        The size of the vocabulary.
    n_classes : int
        At least 2.
    n_topics : int
        How many topics the classes share out.
    words_per_row : int
        About this many non-zeros a row, when the vocabulary is much larger.
    label_noise : float
        The share of the labels that is redrawn at random.
    dtype : {numpy.float64, numpy.float32}
        Of the matrix.
    random_state : int, NumPy generator or None
        The seed.

    Returns
    -------
    X : CSR matrix of shape (n_samples, n_features)
        The documents.
    y : ndarray of shape (n_samples,)
        -1 and +1 for two classes; more count from 0.

    Examples
    --------
    >>> from csaga.datasets import make_text_classification
    >>> X, y = make_text_classification(100, 5000)
    >>> X.shape, sorted(set(y.tolist()))
    ((100, 5000), [-1, 1])
    """
    checks.integer("n_samples", n_samples, at_least=1)
    checks.integer("n_features", n_features, at_least=1)
    checks.integer("n_classes", n_classes, at_least=2)
    checks.integer("words_per_row", words_per_row, at_least=1)
    checks.number("label_noise", label_noise, at_most=1)
    n_topics = max(checks.integer("n_topics", n_topics, at_least=1), n_classes)
    checks.float_type(dtype)
    rng = np.random.default_rng(seed_from(random_state))

    # A table of quantiles turns each Zipf draw into one look-up.
    frequency = np.cumsum((np.arange(n_features) + 10.0) ** -1.15)
    size = max(_TABLE_SIZE, 8 * n_features)
    ranks = np.searchsorted(frequency / frequency[-1], (np.arange(size) + 0.5) / size).astype(np.int32)
    column_of_rank = rng.permutation(n_features).astype(np.int32)
    topics = rng.integers(n_topics, size=(n_samples, 2))
    lengths = np.maximum(1, rng.lognormal(np.log(0.97 * words_per_row), 0.6, n_samples).astype(np.int64))
    topic_ranks = rng.integers(0, min(n_features, 4000), (n_topics, 128), dtype=np.int32)

    blocks = []
    for start in range(0, n_samples, _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        rows = np.repeat(np.arange(len(lengths[block])), lengths[block])
        words = ranks[rng.integers(size, size=len(rows), dtype=np.int32)]
        source = rng.random(len(rows), dtype=np.float32)
        topical = np.flatnonzero(source < 0.3)
        topic = topics[block][rows[topical], (source[topical] < 0.09).astype(np.intp)]
        words[topical] = topic_ranks[topic, words[topical] % 128]
        blocks.append(_count_words(rows, column_of_rank[words], len(lengths[block]), n_features, dtype))

    documents_with = sum(np.bincount(counts.indices, minlength=n_features) for counts in blocks)
    idf = 1 + np.log((1 + n_samples) / (1 + documents_with))
    for counts in blocks:
        values = (1 + np.log(counts.data)) * idf[counts.indices]
        norms = np.sqrt(np.add.reduceat(values**2, counts.indptr[:-1]))
        counts.data[:] = values / np.repeat(norms, np.diff(counts.indptr))

    labels = np.where(rng.random(n_samples) < label_noise, rng.integers(n_classes, size=n_samples), topics[:, 0])
    labels %= n_classes
    return sp.vstack(blocks, format="csr"), 2 * labels - 1 if n_classes == 2 else labels


def _count_words(rows: Array, columns: Array, n_rows: int, n_features: int, dtype: Any) -> Any:
    key_type = np.int32 if n_rows * n_features < 2**31 else np.int64
    keys, counts = np.unique((rows * n_features + columns).astype(key_type), return_counts=True)
    indptr = np.searchsorted(keys, np.arange(n_rows + 1, dtype=key_type) * n_features)
    return sp.csr_matrix((counts.astype(dtype), keys % n_features, indptr), shape=(n_rows, n_features))
