"""A batch's X, as coordinate descent reads it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array, cached
from csaga._matrix.design import Design
from csaga._native.core.views import MatrixView
from csaga._updates.centre import OFF_CENTRE, Centre

_SHORT_COLUMN = 8  # entries. Shorter ones hardly overlap, so a sweep keeps their order, which the cache prefers.


class Columns:
    """Some columns, as the rows of a CSR matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    @cached
    def view(self) -> MatrixView:
        return MatrixView(self.matrix.data, self.matrix.indices, self.matrix.indptr, self.matrix.shape)

    @cached
    def squares(self) -> Any:
        return sp.csr_array((self.matrix.data**2, self.matrix.indices, self.matrix.indptr), self.matrix.shape)

    @cached
    def counts(self) -> Array:
        return np.diff(self.matrix.indptr)

    @cached
    def n_short(self) -> int:
        """The short ones come first."""
        return int(np.count_nonzero(self.counts < _SHORT_COLUMN))

    @cached
    def transposed(self) -> Any:
        return self.matrix.T


class Batch(Columns):
    """The columns that the batch has, then the centred ones less their means, and last the intercept's.

    No other weight can feel it. `rows` are their places in a point.
    """

    def __init__(self, design: Design, centre: Centre) -> None:
        (n_rows, width), by_columns = design.shape, sp.csc_array(design.matrix).T
        counts = np.diff(by_columns.indptr)
        counts[centre.columns] = 0
        plain = np.flatnonzero(counts)
        # Short columns go by their length, so that the processor can foresee where each loop ends.
        plain = plain[np.argsort(np.minimum(counts[plain], _SHORT_COLUMN).astype(np.uint8), kind="stable")]
        self.rows = np.concatenate([plain, centre.columns, [width]])
        self.centre = np.concatenate([np.zeros(len(plain)), centre.means, [0]])
        self.earlier_means = centre.others_of(width)[self.rows]  # of these columns as they are here
        self.earlier_means[-1] = 1
        dense = np.ones((len(centre.columns) + 1, n_rows))
        dense[:-1] = by_columns[centre.columns].toarray() - centre.means[:, None]
        sparse = by_columns[plain]
        index_type = np.int32 if sparse.nnz + dense.size < 2**31 else np.int64
        indices = np.concatenate([sparse.indices, *[np.arange(n_rows)] * len(dense)], dtype=index_type)
        ends = np.concatenate([sparse.indptr, sparse.nnz + n_rows * np.arange(1, len(dense) + 1)], dtype=index_type)
        super().__init__(sp.csr_array((np.append(sparse.data, dense), indices, ends), (len(self.rows), n_rows)))

    def merged_centre(self, old: Centre, weights: Array) -> Centre:
        """The centre of all the rows so far. `weights` are the batch's shares of their total weight."""
        share, centre, count = weights.sum(), self.centre[:-1], len(old.columns)
        sums, squares = (self.matrix @ weights)[:-1], (self.squares @ weights)[:-1]
        squares += centre * (2 * sums + share * centre)
        squares[len(centre) - count :] += (1 - share) * old.squares
        squares[: len(centre) - count] += (1 - share) * self.earlier_means[: -count - 1] ** 2 / OFF_CENTRE  # at least
        means, others = centre + sums + (1 - share) * self.earlier_means[:-1], old.others_of(self.rows[-1])
        new = Centre.of(self.rows[:-1], means, squares)
        others *= 1 - share
        others[self.rows[:-1]], others[new.columns] = means, 0
        return new._replace(others=others[:-1])

    def shifts_to(self, new: Centre) -> tuple[Array, Array]:
        """The places of the columns whose centre moves, and how far."""
        places = np.flatnonzero((self.centre != 0) | np.isin(self.rows, new.columns, kind="table"))
        shifts, is_centred = -self.centre[places], np.isin(self.rows[places], new.columns)
        shifts[is_centred] += new.means[new.columns.searchsorted(self.rows[places][is_centred])]
        return places, shifts
