"""Reads the LIBSVM text format: chunks are parsed on threads and appended in order."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._base.threads import Pool, usable_cores
from csaga._io import parser
from csaga._io.archives import UnreadableText
from csaga._io.header import Header, split_header
from csaga._io.libsvm_errors import LineError, explain
from csaga._io.pile import LARGEST_INT32, Chunk, Extent, Pile, Table, Tally, error_at_entry
from csaga._io.text_source import line_chunks

MAX_INDEX = 100_000_000  # a fit keeps many numbers for each column, so one stray index could exhaust memory
LARGEST_INDEX = 10**18 - 1
OUT_OF_MEMORY = "out of memory. `csaga pack DATA -o FOLDER`, or pack_libsvm, puts the data on disk to be read in place"
_MOST_THREADS = 8  # more would wait for the thread that reads and appends


def load_libsvm(
    path: Any,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    dtype: Any = np.float64,
    multilabel: bool = False,
    *,
    max_index: int = MAX_INDEX,
    n_threads: int | None = None,
    return_qid: bool = False,
) -> tuple[Any, ...]:
    """Read a LIBSVM (svmlight) file, or several as one set.

    Parameters
    ----------
    path : path, open file, or list of them
        Plain, gzip, bzip2 or xz. Several files' rows follow each other, with one index base and one width.
    n_features : int, optional
        The matrix's width. By default it is what a header line gives, or just enough for the largest index.
    zero_based : bool or "auto"
        Whether indices start at 0. "auto" says yes if there is an index 0, or a header line that allows it.
    dtype : {numpy.float64, numpy.float32}
        Of the matrix. Labels are always float64.
    multilabel : bool
        Whether rows have comma-separated labels, or none.
    max_index : int
        Without `n_features`, an index above this is an error.
    n_threads : int, optional
        By default one for each core, up to 8.
    return_qid : bool
        Whether to return each row's ``qid:`` too. Every row must then have one.

    Returns
    -------
    X : scipy.sparse.csr_matrix of shape (n_samples, n_features)
        The rows.
    y : ndarray of shape (n_samples,), or list of tuple
        The labels; with `multilabel`, a sorted tuple for each row.
    qid : ndarray of shape (n_samples,)
        Only with `return_qid`.

    Raises
    ------
    ValueError
        If a file is malformed. The message names the file, the line and the cause.

    Examples
    --------
    >>> import io, csaga
    >>> X, y = csaga.load_libsvm(io.StringIO("+1 1:0.5 3:2\\n-1 2:1 # a comment\\n"))
    >>> X.toarray().tolist(), y.tolist()
    ([[0.5, 0.0, 2.0], [0.0, 1.0, 0.0]], [1.0, -1.0])
    """
    table = Reader(n_features, zero_based, dtype, multilabel, max_index, n_threads, return_qid).read(path)
    table.X._index_base = table.index_base  # an estimator keeps it, so that `csaga predict` can line a file up
    return (table.X, table.y, table.queries) if return_qid else (table.X, table.y)


@dataclass(frozen=True)
class Reader:
    n_features: int | None = None
    zero_based: bool | str = "auto"
    dtype: Any = np.float64
    multilabel: bool = False
    max_index: int = MAX_INDEX
    n_threads: int | None = None
    keeps_queries: bool = False
    most_spellings: float = 0  # of labels to remember
    may_lack_label: bool = False  # such a row gets NaN
    is_part: bool = False  # of a file, so it may well be empty

    def __post_init__(self) -> None:
        for name in ("n_features", "n_threads"):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name), at_least=1)
        if self.zero_based != "auto":
            checks.flag("zero_based, if not 'auto',", self.zero_based)
        checks.float_type(self.dtype)
        checks.flag("multilabel", self.multilabel)
        checks.flag("return_qid", self.keeps_queries)
        checks.integer("max_index", self.max_index)

    def read(self, paths: Any, on_read: Callable[[int], object] | None = None) -> Table:
        pile = Pile(self)
        try:
            return pile.table(self.stream(paths, pile.add, on_read))
        except MemoryError:
            del pile  # there may be no room even for the message
            raise MemoryError(OUT_OF_MEMORY) from None

    def stream(self, paths: Any, keep: Callable[[Chunk], None], on_read: Callable[[int], object] | None) -> Extent:
        """Reads the files without holding their rows.

        `keep` gets the rows a chunk at a time, with their indices as they are written.
        """
        tally, sources = Tally(self, keep), list(paths) if isinstance(paths, list | tuple) else [paths]
        if not sources:
            raise ValueError("path is an empty list: there is no file to read")
        headers = [self._add_file(tally, source, on_read) for source in sources]
        if tally.n_rows == 0 and not self.is_part:
            raise ValueError(f"{tally.name}, line {max(tally.n_lines, 1)}: the file is empty: it has no data lines")
        if self.multilabel and tally.largest < 0 and not self.is_part:
            raise ValueError(f"{tally.name}, line 1: no line has an index:value pair, so this looks like CSV")
        declared = max((header.n_features for header in headers if header), default=0)
        is_zero_based = tally.has_zero or max(tally.largest, 0) < declared
        is_zero_based = is_zero_based if self.zero_based == "auto" else bool(self.zero_based)
        if is_zero_based and tally.largest == self.n_features:
            raise ValueError(
                f"{tally.largest_place}: the index {tally.largest} does not fit n_features={self.n_features}, "
                "since indices start at 0"
            )
        return tally.extent(0 if is_zero_based else 1, declared)

    def _add_file(self, tally: Tally, source: Any, on_read: Callable[[int], object] | None) -> Header | None:
        is_path = isinstance(source, str | bytes | os.PathLike)
        tally.begin(os.fsdecode(source) if is_path else getattr(source, "name", None) or "<stream>")
        headers: list[Header] = []
        with open(source, "rb") if is_path else nullcontext(source) as stream:
            try:
                for text, rows in self._parsed(_less_header(line_chunks(stream, on_read), headers)):
                    tally.add(text, rows)
            except (LineError, UnreadableText) as error:
                line = tally.n_lines + getattr(error, "line", 0) + 1
                raise ValueError(f"{tally.name}, line {line}: {error}") from None
        for header in headers:
            lowest, highest = tally.own_labels
            n_labels = highest + (lowest == 0) if self.multilabel else 0
            fault = header.disagreement(tally.n_rows - tally.first_row, tally.own_largest, tally.own_has_zero, n_labels)
            if fault is None and self.n_features is None and header.n_features > self.limit:
                fault = (
                    f"the header gives {header.n_features} features, above the limit of {self.limit} set by max_index"
                )
            if fault is not None:
                raise ValueError(f"{tally.name}, line 1: {fault}")
        return headers[0] if headers else None

    @property
    def limit(self) -> int:
        return min(int(self.max_index if self.n_features is None else self.n_features), LARGEST_INDEX)

    @property
    def index_type(self) -> Any:
        return np.int32 if self.limit < LARGEST_INT32 else np.int64

    def _parsed(self, chunks: Iterator[bytes]) -> Iterator[tuple[bytes, Chunk]]:
        n_threads = self.n_threads or min(usable_cores(), _MOST_THREADS)
        if n_threads == 1:
            yield from map(self._parse, chunks)
            return
        waiting: deque[Future[tuple[bytes, Chunk]]] = deque()
        with Pool(n_threads) as pool:
            try:
                for text in chunks:
                    waiting.append(pool.submit(self._parse, text))
                    if len(waiting) > n_threads:
                        yield waiting.popleft().result()
            except UnreadableText:
                yield from (job.result() for job in waiting)  # so that the error's line is the same on any threads
                raise
            yield from (job.result() for job in waiting)

    def _parse(self, text: bytes) -> tuple[bytes, Chunk]:
        may_lack = self.multilabel or self.may_lack_label
        fault, *fields = parser.parse(text, self.dtype, self.index_type, self.multilabel, may_lack, self.limit)
        rows = Chunk(*fields)
        if not rows.increasing and len(rows.indices):
            rows = _sorted(text, rows)
        if self.zero_based != "auto" and not self.zero_based and not rows.indices.all():
            cause = "the index 0 appears, but zero_based=False says that indices start at 1"
            raise error_at_entry(text, rows, int(rows.indices.argmin()), cause)
        if self.keeps_queries and (lacking := np.flatnonzero(rows.queries == parser.NO_QUERY)).size:
            raise LineError(text, rows.offsets[lacking[0]], "return_qid=True needs a whole-number qid: on every row")
        if fault is not None:
            origin = "max_index, which can be raised" if self.n_features is None else "n_features"
            raise LineError(text, fault, explain(text, fault, self.multilabel, self.limit, origin))
        return text, rows


def _less_header(chunks: Iterator[bytes], found: list[Header]) -> Iterator[bytes]:
    for text in chunks:
        header, text, has_begun = split_header(text)
        found += [header] if header else []
        yield text
        if has_begun:
            break
    yield from chunks


def _sorted(text: bytes, rows: Chunk) -> Chunk:
    matrix = sp.csr_array((rows.values, rows.indices, rows.entry_ends)).sorted_indices()
    repeats = np.append(matrix.indices[1:] == matrix.indices[:-1], False)
    repeats[rows.entry_ends - 1] = False  # the last entry of one row, and the first of the next
    if repeats.any():
        at = int(repeats.argmax())
        raise error_at_entry(text, rows, at, f"the index {matrix.indices[at]} is repeated")
    return rows._replace(values=matrix.data, indices=matrix.indices)
