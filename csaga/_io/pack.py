"""Turns LIBSVM text of any size into shuffled arrays on disk, and maps them."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.threads import Pool
from csaga._base.types import PathLike
from csaga._io.folders import replacing_folder
from csaga._io.libsvm import MAX_INDEX, Reader
from csaga._io.pack_format import ArrayWriter, foreign_files, read_pack, write_description
from csaga._io.pile import Chunk, Extent, single_labels
from csaga._io.repack import is_folder, stream_with_packs
from csaga._io.shuffle import Batch, Shuffle

_MOST_CLASSES = 2**16  # whose spelling is kept: a regression has as many labels as rows


def pack_libsvm(
    files: Any,
    folder: PathLike,
    *,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    dtype: Any = np.float64,
    multilabel: bool = False,
    unlabelled: bool = False,
    random_state: int = 0,
    max_index: int = MAX_INDEX,
    n_threads: int | None = None,
    verbose: bool = False,
) -> None:
    """Write LIBSVM files of any size as a *pack*: arrays on disk, with the rows shuffled once.

    It needs little memory, and for a while twice the pack's size on disk.

    Parameters
    ----------
    files : path, open file, or list of them
        Whatever `load_libsvm` takes, and earlier packs, whose first index the text must share.
    folder : path
        The pack. It appears only when it is whole, and then replaces any earlier pack of that name.
    n_features : int, optional
        The matrix's width. By default it is what a header line gives, or just enough for the largest index.
    zero_based : bool or "auto"
        Whether indices start at 0. "auto" says yes if there is an index 0, or a header line that allows it.
    dtype : {numpy.float64, numpy.float32}
        Of the matrix. float32 makes the pack a third smaller.
    multilabel : bool
        Whether rows have comma-separated labels, or none.
    unlabelled : bool
        Whether a row may lack its label, as one to predict may. It then gets NaN.
    random_state : int
        The seed of the shuffle.
    max_index : int
        Without `n_features`, an index above this is an error.
    n_threads : int, optional
        That parse the text. By default one for each core, up to 8.
    verbose : bool
        Whether to show a progress bar.

    Raises
    ------
    ValueError
        If a file is malformed, or the folder holds anything but a pack.

    Examples
    --------
    >>> import io, tempfile, csaga
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     csaga.pack_libsvm(io.StringIO("+1 1:0.5 3:2\\n-1 2:1\\n"), folder + "/train.pack")
    ...     csaga.load_packed(folder + "/train.pack")[0].shape
    (2, 3)
    """
    may_lack_label = checks.flag("unlabelled", unlabelled)
    reader = Reader(n_features, zero_based, dtype, multilabel, max_index, n_threads, may_lack_label=may_lack_label)
    pack(reader, files, folder, checks.integer("random_state", random_state), bool(verbose))


def load_packed(folder: PathLike, return_rows: bool = False, *, verify: bool = True) -> tuple[Any, ...]:
    """Open a pack that `pack_libsvm` or ``csaga pack`` has made, without loading its matrix.

    Parameters
    ----------
    folder : path
        The pack.
    return_rows : bool
        Whether to return each row's number in the files too.
    verify : bool
        Whether to read the files once, to compare their checksums. Their sizes are always checked.

    Returns
    -------
    X : scipy.sparse.csr_matrix of shape (n_samples, n_features)
        The shuffled rows, memory-mapped and read-only. The order "shuffle-once" reads them as they are stored.
    y : ndarray of shape (n_samples,), or list of tuple
        Their labels; for a multilabel pack, a sorted tuple for each row. A table's labels are words, unless all are
        numbers.
    rows : ndarray of shape (n_samples,)
        Only with `return_rows`. They count from 0, so ``weights[rows]`` lines up with X.

    Raises
    ------
    ValueError
        If the pack is truncated, damaged, or of a newer version.

    Examples
    --------
    >>> import io, tempfile, csaga
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     csaga.pack_libsvm(io.StringIO("10 1:1\\n11 1:2\\n12 1:3\\n"), folder + "/train.pack")
    ...     X, y, rows = csaga.load_packed(folder + "/train.pack", return_rows=True)
    >>> (y - rows).tolist()
    [10.0, 10.0, 10.0]
    """
    checks.flag("return_rows", return_rows)
    table = read_pack(os.fsdecode(folder), checks.flag("verify", verify))
    table.X._index_base = table.index_base  # as load_libsvm does
    y, classes = table.y, table.extras and table.extras.facts["classes"]
    if classes and isinstance(y, list):
        y = [tuple(sorted(classes[int(number)] for number in row)) for row in y]
    elif classes:
        y = np.array([*classes, ""])[np.nan_to_num(y, nan=-1).astype(np.intp)]
    return (table.X, y, table.rows) if return_rows else (table.X, y)


def pack(reader: Reader, files: Any, folder: PathLike, seed: int, shows_progress: bool) -> Extent:
    reader = replace(reader, most_spellings=math.inf if reader.multilabel else _MOST_CLASSES)

    def stream(keep: Callable[[Chunk], None]) -> Extent:
        with progress("reading", size_of(files), shows_progress) as on_read:
            if any(map(is_folder, sources := list(files) if isinstance(files, list | tuple) else [files])):
                return stream_with_packs(reader, sources, keep, on_read)
            return reader.stream(files, keep, on_read)

    return write_pack(stream, reader.dtype, reader.multilabel, folder, seed, shows_progress)


def write_pack(
    stream: Callable[[Callable[[Chunk], None]], Extent], dtype: Any, multilabel: bool, folder: PathLike, seed: int,
    shows_progress: bool,
) -> Extent:  # fmt: skip
    """Writes a pack of the rows that `stream` gives to its argument."""
    with replacing_folder(folder, _refuse_to_lose_files) as draft, tempfile.TemporaryFile(dir=draft) as spool:
        shuffle = Shuffle(spool, seed)
        extent = stream(shuffle.add)
        with progress("shuffling", shuffle.n_bytes, shows_progress) as on_written:
            arrays = _write_arrays(draft, shuffle, extent, dtype, multilabel, on_written)
        for name, array in () if extent.extras is None else extent.extras.arrays.items():
            with open(os.path.join(draft, f"{name}.npy"), "xb") as file:
                (writer := ArrayWriter(file, array.dtype, len(array))).write(array)
                arrays[name] = writer.finish()
        write_description(draft, extent, seed, arrays)
    return extent


def _refuse_to_lose_files(folder: str) -> None:
    if foreign := foreign_files(folder):
        raise ValueError(f"{folder} has {foreign[0]!r} in it, which is no part of a pack. Name a new or empty folder.")


def _write_arrays(
    folder: str, shuffle: Shuffle, extent: Extent, dtype: Any, multilabel: bool, on_written: Callable[[int], object]
) -> dict[str, Any]:
    """Writes the pack's arrays, and returns their descriptions."""
    n_rows = extent.shape[0]
    kinds = {
        "data": (dtype, extent.n_entries),
        "indices": (extent.index_type, extent.n_entries),
        "indptr": (extent.index_type, n_rows + 1),
        "rows": (np.int64, n_rows),
        "y": (np.float64, shuffle.n_labels if multilabel else n_rows),
        **({"y_indptr": (np.int64, n_rows + 1)} if multilabel else {}),
    }
    with ExitStack() as stack:
        files = {name: stack.enter_context(open(os.path.join(folder, f"{name}.npy"), "xb")) for name in kinds}
        writers = {name: ArrayWriter(files[name], *kind) for name, kind in kinds.items()}
        n_entries = n_labels = 0
        for name in {"indptr", "y_indptr"} & set(writers):
            writers[name].write(np.zeros(1))

        def write(batch: Batch) -> None:
            nonlocal n_entries, n_labels
            label_ends = np.cumsum(batch.n_labels)
            parts = {
                "data": batch.values,
                "indices": batch.indices - extent.index_base,
                "indptr": n_entries + np.cumsum(batch.n_entries),
                "rows": batch.numbers,
                "y": batch.labels if multilabel else single_labels(batch.labels, np.append(0, label_ends)),
                "y_indptr": n_labels + label_ends,
            }
            for name, writer in writers.items():
                writer.write(parts[name])
            n_entries, n_labels = n_entries + len(batch.values), n_labels + len(batch.labels)
            on_written(batch.nbytes)

        with Pool(1) as pool:  # one batch is written while the next is sorted
            writing = None
            for batch in shuffle.batches():
                if writing is not None:
                    writing.result()
                writing = pool.submit(write, batch)
            if writing is not None:
                writing.result()
        return {name: writer.finish() for name, writer in writers.items()}


def size_of(files: Any) -> int | None:
    """The files' bytes, or None unless all are regular files."""
    listed = list(files) if isinstance(files, list | tuple) else [files]
    are_files = all(isinstance(file, str | bytes | os.PathLike) and os.path.isfile(file) for file in listed)
    return sum(map(os.path.getsize, listed)) if are_files else None


@contextmanager
def progress(title: str, n_bytes: int | None, is_shown: bool) -> Iterator[Callable[[int], object]]:
    if not is_shown:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=n_bytes, unit="B", unit_scale=True, desc=title, leave=False) as bar:
        yield bar.update
