"""Writes a file or a folder whole or not at all, and a file otherwise as `open(path, "wb")` would."""

import errno
import os
import re
import secrets
import shutil
import signal
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from csaga._base.types import PathLike

ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?:self|thread-self|(?P<pid>\d+)(?:/task/\d+)?))/fd/(?P<number>\d+)")
_MOST_LINKS = 40
_drafts: set[str] = set()


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose bytes reach `path` only if the block ends without an exception."""
    name = os.fsdecode(path)
    if name.endswith(("/", os.sep)):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), name)
    if (descriptor := _descriptor(name)) is not None:
        # The shell has already chosen between replacing and appending.
        with open(os.dup(descriptor), "wb") as stream, _spooled(stream) as spool:
            yield spool
        return
    try:
        old = os.stat(name)
    except FileNotFoundError:
        old = None
    if old is not None and not stat.S_ISREG(old.st_mode):  # a pipe or a device cannot be replaced
        with open(name, "wb") as stream, _spooled(stream) as spool:
            yield spool
        return
    if old is not None:
        os.close(os.open(name, os.O_WRONLY))  # refuses a write-protected file
    target = os.path.realpath(name)
    draft = _beside(target)
    with _removed_in_the_end(draft):
        if (opened := _open_draft(draft, name, old)) is None:
            with open(os.open(name, os.O_WRONLY), "wb") as stream:
                with _spooled(stream) as spool:
                    yield spool
                stream.truncate()
            return
        with opened:
            yield opened
            opened.flush()
            os.fsync(opened.fileno())
        os.replace(draft, target)


@contextmanager
def replacing_folder(path: PathLike) -> Iterator[str]:
    """An empty folder, which takes the place of `path`, and of all that is in it, if the block ends well."""
    name = os.fsdecode(path)
    target = os.path.realpath(name)
    draft, old, exists = _beside(target), _beside(target), os.path.exists(target)
    if exists and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), name)
    if os.path.ismount(target) or target == os.getcwd():
        raise OSError(errno.EBUSY, "It is a mount point or the working folder; name a folder inside it", name)
    with _removed_in_the_end(draft):
        try:
            os.mkdir(draft)
            if exists:
                shutil.copymode(target, draft)
            yield draft
            if exists:
                os.rename(target, old)
            os.rename(draft, target)
        except OSError as error:
            is_ours = error.filename is None or os.fsdecode(error.filename).startswith(draft)
            raise OSError(error.errno, error.strerror, name) if error.errno and is_ours else error from None
        finally:
            if os.path.exists(old) and not os.path.exists(target):
                os.rename(old, target)
            _remove(old)


def _beside(target: str) -> str:
    return os.path.join(os.path.dirname(target), f".csaga-{secrets.token_hex(8)}.tmp")


def _open_draft(draft: str, name: str, old: os.stat_result | None) -> BinaryIO | None:
    """With the old file's owner and permissions. None if only writing into the old file can keep those."""
    stream = None
    try:
        stream = open(draft, "xb")
        if old is not None:
            if hasattr(os, "chown") and (old.st_uid, old.st_gid) != (os.stat(draft).st_uid, os.stat(draft).st_gid):
                os.chown(draft, old.st_uid, old.st_gid)
            shutil.copystat(name, draft)
            os.utime(draft)
        return stream
    except OSError as error:
        if stream is not None:
            stream.close()
        if old is not None and isinstance(error, PermissionError):
            return None
        raise OSError(error.errno, error.strerror, name) from None


@contextmanager
def _spooled(stream: BinaryIO) -> Iterator[Any]:
    with tempfile.TemporaryFile() as spool:
        yield spool
        spool.seek(0)
        with suppress(AttributeError, ValueError):
            sys.stdout.flush()  # it may be the same file
        shutil.copyfileobj(spool, stream)


def _descriptor(name: str) -> int | None:
    """The number of the open file that a path such as /dev/stdout stands for."""
    for _ in range(_MOST_LINKS):
        name = os.path.join(os.path.realpath(os.path.dirname(name)), os.path.basename(name))
        if (found := _DESCRIPTOR.fullmatch(name)) and int(found["pid"] or os.getpid()) == os.getpid():
            return int(found["number"])
        if not os.path.islink(name):
            break
        name = os.path.join(os.path.dirname(name), os.readlink(name))
    return None


@contextmanager
def _removed_in_the_end(draft: str) -> Iterator[None]:
    """Even if a signal that nobody handles ends the process."""
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in ENDING_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    _drafts.add(draft)
    for number in taken:
        signal.signal(number, _remove_drafts_and_end)
    try:
        yield
    finally:
        _remove(draft)
        _drafts.discard(draft)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _remove(draft: str) -> None:
    with suppress(OSError):
        (shutil.rmtree if os.path.isdir(draft) else os.unlink)(draft)


def _remove_drafts_and_end(number: int, _: Any) -> None:
    for draft in list(_drafts):
        _remove(draft)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextmanager
def standard_output() -> Iterator[BinaryIO]:
    with _spooled(sys.stdout.buffer) as spool:
        yield spool
    sys.stdout.buffer.flush()
