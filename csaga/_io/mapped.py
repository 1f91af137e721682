"""Arrays that live in files."""

import mmap
import os
import shutil
import tempfile
import weakref
from typing import Any

import numpy as np

from csaga._base.memory import is_in_memory, memory_limit
from csaga._base.types import Array

_shuffled: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def note_shuffled(values: Array) -> None:
    if isinstance(values.base, mmap.mmap):
        _shuffled.add(values.base)


def is_shuffled(mapping: mmap.mmap) -> bool:
    """Whether it holds a pack's values."""
    return mapping in _shuffled


def mapping_of(owner: Any) -> mmap.mmap | None:
    """The mapped file that holds an array, if one does."""
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return owner if isinstance(owner, mmap.mmap) else None


def page_in(array: Array) -> None:
    """Reads a contiguous array from its file, by touching each page. Advice to the system took twice as long."""
    array.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE].max(initial=0)


def scratch(shape: Any, dtype: Any = np.float64) -> Array:
    """An empty array in a temporary file. That has no name, and so goes with the array however the process ends."""
    count = int(np.prod(shape))
    size = np.dtype(dtype).itemsize * max(count, 1)
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # a full disk would otherwise end the process at some later write
            os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
        return np.frombuffer(mmap.mmap(file.fileno(), size), dtype, count).reshape(shape)


def scratch_room() -> float:
    """The bytes of disk that temporary files could take. A folder on tmpfs has none: its files count as memory."""
    try:
        folder = tempfile.gettempdir()
        return 0 if is_in_memory(folder) else shutil.disk_usage(folder).free
    except OSError:
        return 0


def spool_room() -> float:
    """The bytes that a temporary file may take, if the work cannot do without it. A full disk speaks for itself."""
    return memory_limit() / 2 if is_in_memory(tempfile.gettempdir()) else float("inf")
