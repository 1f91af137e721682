"""Arrays that live in files."""

import mmap
import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from csaga._base.types import Array

_shuffled: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def note_shuffled(values: Array) -> None:
    if isinstance(values.base, mmap.mmap):
        _shuffled.add(values.base)


def is_shuffled(mapping: mmap.mmap) -> bool:
    """Whether it holds a pack's values."""
    return mapping in _shuffled


def scratch(shape: Any, dtype: Any = np.float64) -> Array:
    """As numpy.empty, in a temporary file. That has no name, and so goes with the array however the process ends."""
    count = int(np.prod(shape))
    size = np.dtype(dtype).itemsize * max(count, 1)
    with tempfile.TemporaryFile() as file:
        try:
            if hasattr(os, "posix_fallocate"):  # a full disk would otherwise end the process at some later write
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
        except OSError as error:
            cause = f"{error.strerror} for a copy of X, of {size / 2**30:.3g} GiB. Set TMPDIR to another folder"
            raise OSError(error.errno, cause, tempfile.gettempdir()) from None
        return np.frombuffer(mmap.mmap(file.fileno(), size), dtype, count).reshape(shape)


def scratch_room() -> int:
    """The bytes that temporary files could take. There are none if those would lie in memory."""
    try:
        folder = Path(tempfile.gettempdir()).resolve()
        free = shutil.disk_usage(folder).free
    except OSError:
        return 0
    with suppress(OSError, ValueError):
        kinds = dict(line.split()[1:3] for line in Path("/proc/self/mounts").read_text().splitlines())
        if next((kinds[str(up)] for up in (folder, *folder.parents) if str(up) in kinds), "") in ("tmpfs", "ramfs"):
            return 0
    return free
