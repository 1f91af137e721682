"""Writes a folder whole or not at all."""

import ctypes
import errno
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from csaga._base.types import PathLike
from csaga._io.drafts import draft_beside, hidden_beside, remove, remove_abandoned, signals_deferred

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # Linux's AT_FDCWD; its RENAME_EXCHANGE, and macOS's RENAME_SWAP


@contextmanager
def replacing_folder(path: PathLike, refuse: Callable[[str], None]) -> Iterator[str]:
    """An empty folder, which takes the place of `path`, and of all that is in it, if the block ends well.

    `refuse` raises if what is at that path must not be lost. It is asked before the work, and again after it.
    """
    name = os.fsdecode(path)
    target = os.path.realpath(name)
    _ask(refuse, name)
    _ask(_refuse_read_only, name)
    if os.path.ismount(target) or target == os.getcwd():
        raise OSError(errno.EBUSY, "It is a mount point or the working folder; name a folder inside it", name)
    remove_abandoned(os.path.dirname(target))
    try:
        with draft_beside(target, os.mkdir) as draft:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            yield draft
            sync_folder(draft)
            while not _has_taken_name(draft, target):
                _ask(refuse, name)
                if _has_replaced(draft, target):
                    break
            sync_folder(os.path.dirname(target))
    except OSError as error:
        is_ours = error.filename is None or f"{os.sep}.csaga-" in os.fsdecode(error.filename)
        raise OSError(error.errno, error.strerror, name) if error.errno and is_ours else error from None


def sync_folder(folder: str) -> None:
    """Makes its list of names survive a power cut, where the system has a way to."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _refuse_read_only(name: str) -> None:
    if not os.access(name, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), name)


def _ask(refuse: Callable[[str], None], name: str) -> None:
    """Asks again if another run replaced the folder meanwhile, since half of it may have been seen."""
    while (before := _identity(name)) is not None:
        try:
            return refuse(name)
        except (ValueError, OSError):
            if _identity(name) == before:
                raise


def _identity(name: str) -> tuple[int, int] | None:
    try:
        status = os.stat(name)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_ctime_ns


def _has_taken_name(draft: str, target: str) -> bool:
    """Tries a plain rename, which can lose no file. False if a folder is in the way."""
    try:
        os.rename(draft, target)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        return False
    return True


def _has_replaced(draft: str, target: str) -> bool:
    """Puts the draft in the old folder's place.

    False if another run came between. Without an exchange, the name is briefly nobody's, so signals must wait.
    """
    if _has_exchanged(draft, target):
        return True
    old = hidden_beside(target, "old")
    with signals_deferred():
        try:
            os.rename(target, old)
        except FileNotFoundError:
            return False
        try:
            is_done = _has_taken_name(draft, target)
        except OSError:
            os.rename(old, target)
            raise
        remove(old)
    return is_done


def _has_exchanged(first: str, second: str) -> bool:
    """Swaps two names in one step, if the system and the file system can."""
    if sys.platform not in ("linux", "darwin"):
        return False
    library, one, other = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    if hasattr(library, "renameat2"):
        return library.renameat2(_CURRENT_FOLDER, one, _CURRENT_FOLDER, other, _EXCHANGE) == 0
    return hasattr(library, "renamex_np") and library.renamex_np(one, other, _EXCHANGE) == 0
