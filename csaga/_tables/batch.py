"""Some rows of a table, as Arrow columns that are found by name."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from csaga._base.types import cached

Value = TypeVar("Value")
MOST_COLUMNS = 100_000
_LISTED, _LONGEST_NAME = 12, 40  # in a message


class BadCell(ValueError):
    """A value that its column cannot hold. A batch adds where it is."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def loose(name: str) -> str:
    """A name, less what differs between two spellings of it: case, spaces and underscores."""
    return " ".join(re.split(r"[\s_]+", unicodedata.normalize("NFKC", name).casefold().strip()))


class Header:
    """A table's column names. `source` is what messages call the table."""

    def __init__(self, names: Sequence[str], source: str) -> None:
        if len(names) > MOST_COLUMNS:
            raise ValueError(f"{source} has {len(names):,} columns, above the limit of {MOST_COLUMNS:,}")
        self.names, self.source = [name.strip() for name in names], source

    @cached
    def _places(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for place, name in enumerate(self.names):
            places[loose(name)].append(place)
        return dict(places)

    def has(self, name: str) -> bool:
        return loose(name) in self._places

    def places_of(self, name: str) -> list[int]:
        """The columns of exactly this name, or else of another spelling of it."""
        if not self.has(name):
            near = difflib.get_close_matches(name, self.names, 1)
            listed = ", ".join(repr(own[:_LONGEST_NAME]) for own in self.names[:_LISTED]) + ", ..." * (
                len(self.names) > _LISTED
            )
            raise ValueError(
                f"{self.source} has no column {name!r}. " + (f"Is it {near[0]!r}?" if near else f"It has {listed}")
            )
        places = self._places[loose(name)]
        return [place for place in places if self.names[place] == name.strip()] or places

    def place_of(self, name: str) -> int:
        first, *others = self.places_of(name)
        if others:
            raise ValueError(
                f"{self.source} has the name {name!r} twice, as columns {first + 1} and {others[0] + 1}: rename one"
            )
        return first


@dataclass(frozen=True)
class Batch:
    """Some rows. Their columns are converted only when they are read."""

    header: Header
    column_at: Callable[[int], Any]  # an Arrow array, perhaps of more rows
    rows: range
    locate: Callable[[int], str]  # says where one of `rows` is, for a message
    is_typed: bool = True  # otherwise every column is a file's text
    has_names: bool = True  # otherwise they are made up from the columns' places
    rewrites: Callable[[], dict[int, Callable[[Any], Any]]] = dict  # of some columns, into their usual spelling

    def __len__(self) -> int:
        return len(self.rows)

    def raw(self, name: str) -> Any:
        column = self.column_at(self.header.place_of(name)).slice(self.rows.start, len(self.rows))
        return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column

    def read(self, name: str, convert: Callable[[Any], Value], rewrites: bool = True) -> Value:
        column, rewrite = self.raw(name), self.rewrites().get(self.header.place_of(name)) if rewrites else None
        try:
            return convert(column if rewrite is None else rewrite(column))
        except BadCell as error:
            cause = str(error).replace("{name}", repr(name))
            raise ValueError(f"{self.locate(self.rows[error.row])}: the column {name!r} {cause}") from None
        except pa.ArrowException as error:
            if isinstance(error, MemoryError):
                raise
            raise ValueError(f"{self.header.source}: the column {name!r} cannot be read: {error}") from None

    def parts(self, size: int) -> Iterator["Batch"]:
        return (replace(self, rows=self.rows[first : first + size]) for first in range(0, len(self), size))


def batch_of(X: Any) -> Batch:
    """A data frame, an Arrow table, a dict of columns, or an array, whose columns are then x0, x1 and so on."""
    if sp.issparse(X):
        raise TypeError("X must be a table, and a sparse matrix is none: give it to the estimator as it is")
    has_names = True
    if isinstance(X, dict):
        names, get = list(X), list(X.values()).__getitem__
        if len(lengths := {len(column) for column in X.values()}) > 1:
            raise ValueError(f"X's columns differ in length, from {min(lengths)} to {max(lengths)}")
        n_rows = max(lengths, default=0)
    elif hasattr(X, "iloc") and X.ndim == 2:
        names, get, n_rows = list(X.columns), lambda place: X.iloc[:, place], len(X)
    elif hasattr(X, "to_series") and hasattr(X, "columns"):  # polars
        names, get, n_rows = X.columns, lambda place: X.to_series(place).to_arrow(), len(X)
    elif isinstance(X, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        table = pa.table(X)
        names, get, n_rows = table.column_names, table.column, len(table)
    else:
        array, has_names = _as_matrix(X), False
        names, get, n_rows = [f"x{j}" for j in range(array.shape[1])], array.T.__getitem__, len(array)
    converted: dict[int, Any] = {}

    def column_at(place: int) -> Any:
        if place not in converted:
            converted[place] = _as_arrow(get(place))
        return converted[place]

    return Batch(
        Header(list(map(str, names)), "X"), column_at, range(n_rows), "row {} of X".format, has_names=has_names
    )


def _as_matrix(X: Any) -> Any:
    array = np.asarray(X, object if isinstance(X, list | tuple) else None)
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported")
    if array.ndim != 2:
        raise ValueError(f"X must be a table, with two dimensions; got shape {array.shape}. Reshape your data.")
    if array.shape[1] == 0:
        raise ValueError(f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required.")
    return array


def _as_arrow(column: Any) -> Any:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if hasattr(column, "sparse"):
        column = column.sparse.to_dense()
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # it mixes numbers and words, say
        return pa.array([None if value is None else str(value) for value in column], pa.large_string())
