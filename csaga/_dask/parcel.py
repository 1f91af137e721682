"""How values travel between the client and Dask's workers."""

import io
import pickle
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._native.data import copies

_SMALL = 2**10  # numbers: a shorter array stays inside the pickle
_KINDS = (np.float64, np.float32, np.int64, np.int32, np.uint16)


class Parcel:
    """A snapshot of a value. Its long arrays travel beside the pickle, which saves Dask several copies of each.

    They arrive aligned and writable, which Dask's own transport does not promise.
    """

    def __init__(self, value: Any) -> None:
        packer = _Packer(file := io.BytesIO())
        packer.dump(value)
        self._pickle, self._arrays = file.getvalue(), packer.arrays

    def open(self) -> Any:
        return _Unpacker(io.BytesIO(self._pickle), self._arrays).load()

    def __sizeof__(self) -> int:
        return len(self._pickle) + sum(array.nbytes for arrays in self._arrays for array in arrays)


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.arrays: list[tuple[Array, ...]] = []
        self._numbers: dict[int, tuple[int, Array]] = {}  # by id, which only a living array keeps

    def persistent_id(self, value: Any) -> Any:
        is_long = type(value) is np.ndarray and value.size >= _SMALL
        if not (is_long and value.dtype in _KINDS and value.flags.c_contiguous):
            return None
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self.arrays), value
            self.arrays.append(_shortest(value.ravel()))
        return self._numbers[id(value)][0], value.shape, value.dtype


def _shortest(values: Array) -> tuple[Array, ...]:
    """A copy that loses no bit. A shard's sums are zero in the columns that its rows lack, and an L1 point in most."""
    is_used, marks = values.view(f"u{values.itemsize}") != 0, []  # -0.0 is used
    if 2 * np.count_nonzero(is_used) < len(values):
        values, marks = values.compress(is_used), [np.packbits(is_used)]
    is_single = values.dtype == np.float64 and copies.fits_single(values)
    return values.astype(np.float32 if is_single else values.dtype), *marks


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, arrays: list[tuple[Array, ...]]) -> None:
        super().__init__(file)
        self._arrays = arrays
        self._opened: dict[int, Array] = {}

    def persistent_load(self, name: Any) -> Array:
        number, shape, dtype = name
        if number not in self._opened:
            values, *marks = self._arrays[number]
            self._opened[number] = array = np.zeros(shape, dtype)
            array.ravel()[np.flatnonzero(np.unpackbits(marks[0])) if marks else slice(None)] = values
        return self._opened[number]
