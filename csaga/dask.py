"""LIBSVM files as Dask arrays. It needs the `dask` extra."""

import errno
import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._dask.arrays import da, dask, distributed
from csaga._dask.scope import freeing_workers, owned
from csaga._io.libsvm import MAX_INDEX, Reader
from csaga._io.pile import Table
from csaga._io.ranges import File, ranges_of, read_range

__all__ = ["load_libsvm"]

# File systems that are known to give each opening its own handle. Threads take turns on any other.
_OWN_HANDLES = {"file", "http", "https", "s3", "gs", "abfs", "hdfs"}


def load_libsvm(
    paths: Any,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    dtype: Any = np.float64,
    *,
    blocksize: int | str = "64 MiB",
    max_index: int = MAX_INDEX,
    storage_options: dict[str, Any] | None = None,
) -> tuple[Any, Any]:
    """Read LIBSVM files in blocks, on the workers, with one index base and one width for all.

    The files are parsed at once, and the blocks stay in the workers' memory.

    Parameters
    ----------
    paths : path, URL, pattern or list of them
        Anything that fsspec opens, such as ``"s3://bucket/part-*.svm"``. The client lists the files and reads the start
        of each, and any worker may read any part, so all of them must see the files under these names. A pattern's
        matches are taken in sorted order.
    n_features : int, optional
        The matrix's width. By default it is just enough for the largest index.
    zero_based : bool or "auto"
        Whether indices start at 0. "auto" says yes if any file has an index 0.
    dtype : {numpy.float64, numpy.float32}
        Of the matrix.
    blocksize : int or str
        Bytes of text for each block. A compressed file, or one with a header line, is one block.
    max_index : int
        Without `n_features`, an index above this is an error.
    storage_options : dict, optional
        For fsspec's file system, such as its credentials.

    Returns
    -------
    X : dask.array.Array of shape (n_samples, n_features)
        Its blocks are CSR rows.
    y : dask.array.Array of shape (n_samples,)
        The labels, in matching blocks.

    Examples
    --------
    >>> import pathlib, tempfile, csaga.dask
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.svm").write_text("+1 1:2\\n-1 3:1\\n")
    ...     X, y = csaga.dask.load_libsvm(folder + "/*.svm")
    >>> X.shape, csaga.SAGAClassifier().fit(X, y).predict(X).compute().tolist()
    ((2, 3), [1.0, -1.0])
    """
    size = checks.integer("blocksize", dask.utils.parse_bytes(blocksize), at_least=1)
    reader = Reader(n_features, zero_based, dtype, max_index=max_index, n_threads=1)
    ranges = [part for file in _files(paths, storage_options or {}) for part in ranges_of(file, size)]
    with freeing_workers():
        return _arrays(reader, ranges)


def _arrays(reader: Reader, ranges: list[Any]) -> tuple[Any, Any]:
    n_features, dtype = reader.n_features, reader.dtype
    tables = dask.persist(*(dask.delayed(partial(read_range, reader, *part), pure=False)() for part in ranges))
    for future in distributed.futures_of(tables):
        owned(future)
    rows, bases, ends = zip(*dask.compute(*(dask.delayed(_extent)(table) for table in tables)), strict=True)
    if sum(rows) == 0:
        raise ValueError(f"{ranges[0][0].name}: the files are empty: they have no data lines")
    base = min(bases)
    width = n_features or max(max(ends) - base, 1)
    if max(ends) - base > width:
        path = ranges[ends.index(max(ends))][0].name
        raise ValueError(f"{path}: the index {max(ends) - 1} does not fit n_features={width}, since indices start at 0")
    empty = sp.csr_matrix((0, 0), dtype=dtype)
    blocks = [
        (
            da.from_delayed(dask.delayed(_matrix)(table, base, width), (n, width), meta=empty),
            da.from_delayed(dask.delayed(getattr)(table, "y"), (n,), np.float64),
        )
        for table, n in zip(tables, rows, strict=True)
        if n
    ]
    return dask.persist(*(da.concatenate(parts) for parts in zip(*blocks, strict=True)))


def _files(paths: Any, options: dict[str, Any]) -> Iterator[File]:
    import fsspec

    names = [os.fsdecode(path) for path in ([paths] if isinstance(paths, str | bytes | os.PathLike) else paths)]
    if not names:
        raise ValueError("paths is an empty list: there is no file to read")
    for name in names:
        # A local file's name may hold what would be a pattern, or a chain of protocols.
        if os.path.exists(name):
            system, path = fsspec.filesystem("file"), os.path.abspath(name)
        else:
            system, path = fsspec.core.url_to_fs(name, **options)
        has_own_handle = "::" not in name and not _OWN_HANDLES.isdisjoint(np.ravel(system.protocol))
        is_on_web = "http" in np.ravel(system.protocol)
        if system.isfile(path):
            yield File(name, partial(system.open, path, "rb"), system.size(path), has_own_handle, is_on_web)
            continue
        matches = {
            match: facts for match, facts in system.glob(path, detail=True).items() if facts["type"] != "directory"
        }
        if not matches:
            raise FileNotFoundError(errno.ENOENT, "No file has this name, or matches it", name)
        for match in sorted(matches):
            shown = system.unstrip_protocol(match) if "://" in name else match
            yield File(shown, partial(system.open, match, "rb"), system.size(match), has_own_handle, is_on_web)


def _extent(table: Table) -> tuple[int, int, int]:
    """The rows, the index base as this block alone shows it, and one more than its largest index."""
    return (
        table.X.shape[0],
        table.index_base,
        table.index_base + max(table.declared_width, int(table.X.indices.max(initial=-1)) + 1),
    )


def _matrix(table: Table, base: int, width: int) -> Any:
    X = table.X
    indices = X.indices if table.index_base == base else X.indices + 1
    return sp.csr_matrix((X.data, indices, X.indptr), shape=(X.shape[0], width))
