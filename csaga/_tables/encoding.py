"""A table's fields, and the matrix that they make together."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from csaga._base.memory import memory_limit
from csaga._base.types import Array
from csaga._tables.batch import Batch
from csaga._tables.fields import Category, Cross, Field, Text

MOST_LEVELS = 50_000_000  # in all, with those that are too rare for a column: a fit keeps many numbers for each
_CELLS, _MOST_ROWS, _MOST_TEXT_ROWS = 2**22, 2**16, 2**12  # of a batch
_UNNOTICED_ENTRIES, _ENTRY_BYTES = 2**24, 12


class Cells(NamedTuple):
    """A batch, as each field has read it or coded it."""

    n_rows: int
    of_fields: list[Any]


class Encoding:
    """The fields. Crosses come after their categories."""

    def __init__(self, fields: Sequence[Field], width: int = 0) -> None:
        self.fields, self.width = list(fields), width

    def parts(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The same rows, in batches that take little memory."""
        has_text = any(isinstance(field, Text) for field in self.fields)
        size = min(max(_CELLS // len(self.fields), 1), _MOST_TEXT_ROWS if has_text else _MOST_ROWS)
        return (part for batch in batches for part in batch.parts(size))

    def read(self, batch: Batch) -> Cells:
        return Cells(len(batch), [field.read(batch) for field in self.fields])

    def code(self, cells: Cells, learns: bool) -> Cells:
        codes: dict[Field, Any] = {}
        for field, own in zip(self.fields, cells.of_fields, strict=True):
            codes[field] = field.code(
                (codes[field.first], codes[field.second]) if isinstance(field, Cross) else own, learns
            )
        if learns and sum(map(_n_levels, self.fields)) > MOST_LEVELS:
            raise ValueError(self._blame())
        return Cells(cells.n_rows, list(codes.values()))

    def _blame(self) -> str:
        largest = culprit = max(self.fields, key=_n_levels)
        if isinstance(largest, Cross):
            culprit = max(largest.first, largest.second, key=_n_levels)
        column = getattr(culprit, "column", culprit.name)
        return (
            f"The fields have more than the limit of {MOST_LEVELS:,} levels. The column {column!r} is most to blame, "
            f"with {_n_levels(culprit):,} so far{' and its pairs' * (culprit is not largest)}. Leave it out with "
            f"ignore={column!r}{', or name fewer pairs' * (culprit is not largest)}."
        )

    def admit(self, min_count: int) -> None:
        """Appends a column for all that has been learnt and is common enough."""
        for field in self.fields:
            self.width += field.admit(min_count, self.width)

    def encode(self, batch: Batch) -> Any:
        return self.matrix([self.code(self.read(part), learns=False) for part in self.parts([batch])])

    def matrix(self, coded: list[Cells], dtype: Any = np.float64) -> Any:
        """The CSR matrix of some batches. It empties the list, so that their memory is freed as it goes."""
        n_rows, most = sum(cells.n_rows for cells in coded), sum(map(self.most_entries, coded))
        self.check_room(most)
        index_type = np.int32 if most < 2**31 else np.int64
        data, indices, starts = np.empty(most, dtype), np.empty(most, index_type), np.zeros(n_rows + 1, index_type)
        row = end = 0
        while coded:
            part = self._matrix_of(coded.pop(0))
            data[end : end + part.nnz], indices[end : end + part.nnz] = part.data, part.indices
            starts[row + 1 : row + 1 + part.shape[0]] = part.indptr[1:].astype(index_type) + end
            row, end = row + part.shape[0], end + part.nnz
        for array in (data, indices):
            array.resize(end, refcheck=False)
        matrix = sp.csr_matrix((data, indices, starts), (n_rows, self.width))
        matrix.has_canonical_format = True
        return matrix

    def most_entries(self, coded: Cells) -> int:
        sizes = zip(self.fields, coded.of_fields, strict=True)
        return sum(2 * len(codes[0]) if isinstance(field, Text) else coded.n_rows for field, codes in sizes)

    def check_room(self, n_entries: int) -> None:
        if n_entries > _UNNOTICED_ENTRIES and _ENTRY_BYTES * n_entries > memory_limit():
            raise MemoryError(f"the table's {len(self.fields):,} fields make over {n_entries:,} entries")

    def _matrix_of(self, coded: Cells) -> Any:
        pairs: list[tuple[Any, Any]] = list(zip(self.fields, coded.of_fields, strict=True))
        parts = [field.matrix(codes, self.width) for field, codes in pairs if isinstance(field, Text)]
        if entries := [field.entries(codes) for field, codes in pairs if not isinstance(field, Text)]:
            parts.append(_side_by_side(entries, self.width))
        return sum(parts[1:], parts[0])

    def names(self) -> Array:
        names = np.empty(self.width, object)
        for field in self.fields:
            for columns, own in field.named_columns():
                names[columns] = own.to_numpy(zero_copy_only=False)
        return names

    def groups(self) -> Array:
        groups = np.empty(self.width, np.int32)
        for number, field in enumerate(self.fields):
            groups[field.columns()] = number
        return groups

    def table_columns(self) -> list[str]:
        """The names of the table's columns that it reads."""
        plain = [field for field in self.fields if not isinstance(field, Cross)]
        return list(dict.fromkeys(field.column if isinstance(field, Category) else field.name for field in plain))


def _n_levels(field: Field) -> int:
    return sum(map(len, field.vocabularies))


def _side_by_side(entries: Sequence[tuple[Array, Array | None]], width: int) -> Any:
    """The matrix of some fields that give each row one entry at most."""
    columns = np.array([own for own, _ in entries], np.int32).T.copy()
    data, starts = np.ones(columns.shape), np.arange(0, columns.size + 1, len(entries))
    for place, (_, own) in enumerate(entries):
        if own is not None:
            data[:, place] = own
    if columns.min() < 0:
        is_known = columns >= 0
        columns, data, starts = columns[is_known], data[is_known], np.append(0, np.cumsum(is_known.sum(axis=1)))
    matrix = sp.csr_matrix((data.ravel(), columns.ravel(), starts), (len(starts) - 1, width))
    matrix.sort_indices()
    return matrix
