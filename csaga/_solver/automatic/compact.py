"""Before any fit: leave out the columns that cannot matter, and centre those that would cost digits."""

import numpy as np

from csaga._base.types import Array
from csaga._matrix.design import NARROW_WIDTH
from csaga._matrix.orders import sampled_rows
from csaga._solver import settings
from csaga._storage.copies import centred, may_copy_all, with_columns
from csaga._storage.data import Data
from csaga._storage.shard import MatrixShard


def compact(data: Data, fit_intercept: bool, keeps_empty: bool) -> Data:
    """Centres the nearly constant columns, drops the empty ones, and narrows the indices.

    An empty column must stay if its bounds may keep its weight from zero.
    """
    if fit_intercept and may_copy_all(data) and (centres := data.shards.map(_nearly_constant)):
        data = data if centres[0] is None else centred(data, centres[0]) or data
    # Where vectors of the model's size outweigh X, dropping columns saves memory, and so is no luxury.
    is_affordable = may_copy_all(data) or data.n_entries < settings.ENTRIES_FOR_A_COLUMN * data.width
    if data.is_dense or keeps_empty or not is_affordable:
        return data
    enough = max(settings.WORTH_COPYING * data.width, (NARROW_WIDTH + 1) * (data.width > NARROW_WIDTH))
    marks = data.shards.map(_used_columns, enough)
    if np.count_nonzero(marks) >= enough:
        return data
    return with_columns(data, np.flatnonzero(marks) if marks.any() else np.arange(1)) or data


def _used_columns(block: MatrixShard, enough: float) -> Array:
    return block.design.used_columns(enough)


def _nearly_constant(block: MatrixShard) -> list[Array | None]:
    """Typical values of such columns, from a few rows. Any centre leaves the problem the same."""
    design = block.design
    if block.weight is not None and not block.weight.any():
        return []
    rows = sampled_rows(design.shape[0], settings.CENTRING_SAMPLE, block.weight)
    if design.is_dense:
        columns, sample = np.arange(design.shape[1]), design.values[rows]
    else:
        stored = [slice(design.indptr[i], design.indptr[i + 1]) for i in rows]
        indices = np.concatenate([design.indices[part] for part in stored])
        columns, places, counts = np.unique(indices, return_inverse=True, return_counts=True)
        sample = np.zeros((len(rows), len(columns)))
        owners = np.repeat(np.arange(len(rows)), [part.stop - part.start for part in stored])
        sample[owners, places] = np.concatenate([design.values[part] for part in stored])
        columns, sample = columns[counts >= len(rows) - 1], sample[:, counts >= len(rows) - 1]
    low, middle, high = np.sort(sample, axis=0)[[1, len(rows) // 2, -2]]
    is_indicator = (low == high) & (np.abs(middle) == 1)
    chosen = (high - low < settings.NEARLY_CONSTANT * np.abs(middle)) & ~is_indicator
    if not chosen.any():
        return [None]
    centre = np.zeros(design.shape[1])
    centre[columns[chosen]] = middle[chosen]
    return [centre]
