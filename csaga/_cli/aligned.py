"""A file's rows in a model's columns."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._cli import console
from csaga._matrix.design import row_blocks


class Aligned:
    """Slices are made when they are asked for, so a pack is never in memory whole.

    X's column j has the index `first + j` in its file, and the model's has `base + j`.
    """

    def __init__(self, X: Any, first: int, base: int, width: int) -> None:
        self._X, self._shift, self.shape = X, first - base, (X.shape[0], width)
        self.blocks = row_blocks(X)
        if self._shift < 0 or X.shape[1] + self._shift > width:
            self._note_unseen(base)

    def __getitem__(self, rows: slice) -> Any:
        part, width = self._X[rows], self.shape[1]
        indices = part.indices.astype(np.int64) + self._shift
        is_seen = (indices >= 0) & (indices < width)
        if is_seen.all():
            return sp.csr_matrix((part.data, indices, part.indptr), (part.shape[0], width))
        starts = np.append(0, np.cumsum(is_seen))[part.indptr]
        return sp.csr_matrix((part.data[is_seen], indices[is_seen], starts), (part.shape[0], width))

    def _note_unseen(self, base: int) -> None:
        width, example, unseen = self.shape[1], None, np.arange(0)
        for rows in self.blocks:
            indices = self._X.indices[self._X.indptr[rows.start] : self._X.indptr[rows.stop]]
            found = indices[(indices < -self._shift) | (indices >= width - self._shift)]
            example = int(found[0]) + self._shift + base if example is None and len(found) else example
            unseen = np.union1d(unseen, found)
        if len(unseen):
            console.notice(
                f"notice: ignored {len(unseen)} feature(s) not seen in training, such as index {example}; "
                f"the model has indices {base} to {base + width - 1}{self._shift_advice(unseen + self._shift, base)}"
            )

    def _shift_advice(self, unseen: Array, base: int) -> str:
        """Names the other index base, if the file may have it. `unseen` has the columns that the model lacks."""
        if base == 1:
            is_suspect = unseen[0] == -1
        else:  # it runs just over the model's end, and leaves the first column empty
            is_suspect = unseen[0] == self.shape[1] and (self._shift > 0 or self._X.indices.all())
        advice = f". If this file counts from {1 - base}, every column is shifted: give --index-base {1 - base}"
        return advice if is_suspect else ""
