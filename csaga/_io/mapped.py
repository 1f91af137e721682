"""Arrays that live in files."""

import mmap
import os
import tempfile
import weakref

import numpy as np

from csaga._base.types import Array

_shuffled: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def note_shuffled(values: Array) -> None:
    if isinstance(values.base, mmap.mmap):
        _shuffled.add(values.base)


def is_shuffled(mapping: mmap.mmap) -> bool:
    """Whether it holds a pack's values."""
    return mapping in _shuffled


def scratch_doubles(count: int) -> Array:
    """In a temporary file that has no name, and so goes with the array however the process ends."""
    size = max(8 * count, 8)
    with tempfile.TemporaryFile() as file:
        try:
            if hasattr(os, "posix_fallocate"):  # a full disk would otherwise end the process at some later write
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
        except OSError as error:
            cause = f"{error.strerror} for a scaled copy of X, of {size / 2**30:.3g} GiB. Set TMPDIR to another folder"
            raise OSError(error.errno, cause, tempfile.gettempdir()) from None
        return np.frombuffer(mmap.mmap(file.fileno(), size), np.float64, count)
