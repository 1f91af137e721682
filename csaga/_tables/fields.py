"""The kinds of field: each turns one column of a table, or two, into some columns of a matrix.

A batch goes through `read`, which checks it and changes nothing; `code`, which looks it up and may learn from it; and
`entries`, once `admit` has given columns to what was learnt.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._tables import values, words
from csaga._tables.batch import Batch
from csaga._tables.hashing import Pairs, Words
from csaga._tables.vocabulary import Vocabulary

Named = Iterator[tuple[Array, Any]]  # some columns, and their names
_CONSTANT = 1e-14  # a standard deviation that is this share of the mean is rounding


class Field(ABC):
    name: str
    vocabularies: tuple[Vocabulary, ...] = ()

    @abstractmethod
    def read(self, batch: Batch) -> Any: ...

    @abstractmethod
    def code(self, cells: Any, learns: bool) -> Any: ...

    @abstractmethod
    def admit(self, min_count: int, first_column: int) -> int:
        """Takes the new columns that it needs, and returns how many."""

    @abstractmethod
    def named_columns(self) -> Named: ...

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """Its kind and its constructor's arguments, for JSON."""

    def columns(self) -> Array:
        return np.concatenate([own.columns[own.admitted()] for own in self.vocabularies])


class Category(Field):
    """A column for each level of a categorical column, or of one `part` of a time."""

    def __init__(self, column: str, part: str | None = None) -> None:
        self.column, self.part, self.name = column, part, column if part is None else f"{column}.{part}"
        self.levels = Vocabulary(Words())
        self.vocabularies = (self.levels,)

    def facts(self) -> dict[str, Any]:
        return {"kind": "category", "column": self.column, "part": self.part}

    def read(self, batch: Batch) -> values.Levels:
        return batch.read(self.column, partial(values.time_part, part=self.part) if self.part else values.levels)

    def code(self, cells: values.Levels, learns: bool) -> Array:
        numbers = self.levels.table.find(*values.buffers(cells.names), learns).take(cells.places)
        if learns:
            self.levels.count(numbers)
        return numbers

    def admit(self, min_count: int, first_column: int) -> int:
        return len(self.levels.admit(min_count, first_column))

    def entries(self, codes: Array) -> tuple[Array, Array | None]:
        """Each row's column, or -1, and its value unless that is 1."""
        return self.levels.columns_of(codes), None

    def names_of(self, numbers: Array) -> Any:
        levels = self.levels.strings(numbers)
        return pc.if_else(pc.equal(levels, ""), f"{self.name} is missing", _joined(f"{self.name}=", levels))

    def named_columns(self) -> Named:
        numbers = self.levels.admitted()
        yield self.levels.columns[numbers], self.names_of(numbers)


class Cross(Field):
    """A column for each pair of two categories' levels. Its cells are their codes."""

    def __init__(self, first: Category, second: Category) -> None:
        self.first, self.second, self.name = first, second, f"{first.name} & {second.name}"
        self.pairs = Vocabulary(Pairs())
        self.vocabularies = (self.pairs,)

    def facts(self) -> dict[str, Any]:
        return {"kind": "cross", "first": self.first.name, "second": self.second.name}

    def read(self, batch: Batch) -> None:
        return None

    def code(self, cells: tuple[Array, Array], learns: bool) -> Array:
        numbers = self.pairs.table.find(*cells, learns)
        if learns:
            self.pairs.count(numbers)
        return numbers

    def admit(self, min_count: int, first_column: int) -> int:
        return len(self.pairs.admit(min_count, first_column, (self.first.levels, self.second.levels)))

    def entries(self, codes: Array) -> tuple[Array, Array | None]:
        return self.pairs.columns_of(codes), None

    def named_columns(self) -> Named:
        first, second = self.pairs.halves(numbers := self.pairs.admitted())
        yield self.pairs.columns[numbers], _joined(self.first.names_of(first), " & ", self.second.names_of(second))


class Number(Field):
    """A standardised number, and after it a column that marks a missing one.

    Its mean and deviation stay as they are once it has a column and has varied, since weights may then depend on them.
    """

    def __init__(self, column: str, first: int = -1, count: int = 0, mean: float = 0.0, squares: float = 0.0) -> None:
        self.name, self._first, self._count, self.mean, self._squares = column, first, count, mean, squares
        self._is_settled = first >= 0 and self.deviation > 0

    def facts(self) -> dict[str, Any]:
        sums = {"count": self._count, "mean": self.mean, "squares": self._squares}
        return {"kind": "number", "column": self.name, "first": self._first, **sums}

    @property
    def deviation(self) -> float:
        deviation = math.sqrt(self._squares / max(self._count, 1))
        return deviation if deviation > _CONSTANT * abs(self.mean) else 0.0

    def read(self, batch: Batch) -> Array:
        return batch.read(self.name, values.numbers)

    def code(self, cells: Array, learns: bool) -> Array:
        if learns and not self._is_settled and len(known := cells[~np.isnan(cells)]):
            count, mean = self._count + len(known), float(known.mean())
            step, share = mean - self.mean, len(known) / count
            self._squares += float(np.square(known - mean).sum()) + step * step * self._count * share
            self._count, self.mean = count, self.mean + step * share
        return cells

    def admit(self, min_count: int, first_column: int) -> int:
        is_new, self._is_settled = self._first < 0, self.deviation > 0
        self._first = first_column if is_new else self._first
        return 2 * is_new

    def entries(self, codes: Array) -> tuple[Array, Array | None]:
        is_missing = np.isnan(codes)
        scaled = np.where(is_missing, 1.0, (codes - self.mean) / (self.deviation or math.inf))
        return np.where(scaled == 0, -1, self._first + is_missing), scaled

    def columns(self) -> Array:
        return self._first + np.arange(2)

    def named_columns(self) -> Named:
        yield self.columns(), pa.array([self.name, f"{self.name} is missing"])


class Text(Field):
    """TF-IDF of words and of pairs of neighbouring words. A term's IDF stays as it was when it got its column."""

    def __init__(self, column: str, n_rows: int = 0) -> None:
        self.name, self._n_rows, self.idf = column, n_rows, np.zeros(0)  # by the matrix's columns
        self.vocabularies = self._words, self._pairs = Vocabulary(Words()), Vocabulary(Pairs())

    def facts(self) -> dict[str, Any]:
        return {"kind": "text", "column": self.name, "n_rows": self._n_rows}

    def read(self, batch: Batch) -> Any:
        return batch.read(self.name, words.folded)

    def code(self, cells: Any, learns: bool) -> tuple[Array, Array, Array]:
        """The words, the pair that each begins, and where each row's end."""
        numbers, ends = self._words.table.split(*values.buffers(cells), words.roles(), learns)
        pairs = self._pairs.table.find(numbers, np.roll(numbers, -1), learns)
        if learns:
            self._words.count(numbers, ends)
            self._pairs.count(pairs, ends)
            self._n_rows += len(cells)
        return numbers, pairs, ends

    def admit(self, min_count: int, first_column: int) -> int:
        new_words = self._words.admit(min_count, first_column)
        new_pairs = self._pairs.admit(min_count, first_column + len(new_words), (self._words, self._words))
        counts = np.append(self._words.counts[new_words], self._pairs.counts[new_pairs])
        others = np.zeros(first_column - len(self.idf))
        self.idf = np.concatenate([self.idf, others, 1 + np.log((1 + self._n_rows) / (1 + counts))])
        return len(counts)

    def matrix(self, codes: tuple[Array, Array, Array], width: int) -> Any:
        numbers, pairs, ends = codes
        columns = np.column_stack([self._words.columns_of(numbers), self._pairs.columns_of(pairs)]).ravel()
        is_known = columns >= 0
        starts = np.append(0, np.cumsum(np.add.reduceat(is_known, 2 * ends[:-1], dtype=np.int64)))
        matrix = sp.csr_matrix((np.ones(starts[-1], np.int32), columns[is_known], starts), (len(ends) - 1, width))
        matrix.sum_duplicates()
        frequencies = 1 + np.log(np.arange(1, matrix.data.max(initial=1) + 1))
        matrix.data = frequencies.take(matrix.data - 1) * self.idf.take(matrix.indices)
        lengths = np.diff(matrix.indptr)
        squares = np.add.reduceat(np.square(matrix.data), matrix.indptr[:-1][lengths > 0]) if matrix.nnz else np.ones(0)
        matrix.data /= np.repeat(np.sqrt(squares), lengths[lengths > 0])
        return matrix

    def named_columns(self) -> Named:
        numbers, prefix = self._words.admitted(), f"{self.name}: "
        yield self._words.columns[numbers], _joined(prefix, self._words.strings(numbers))
        first, second = map(self._words.strings, self._pairs.halves(numbers := self._pairs.admitted()))
        yield self._pairs.columns[numbers], _joined(prefix, first, " ", second)


def _joined(*parts: Any) -> Any:
    typed = [pa.scalar(part, values.TEXT) if isinstance(part, str) else part for part in (*parts, "")]
    return pc.binary_join_element_wise(*typed)
