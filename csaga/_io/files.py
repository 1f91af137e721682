"""Writes a file whole or not at all, and otherwise as `open(path, "wb")` would."""

import errno
import io
import math
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO

from csaga._base.types import PathLike
from csaga._io.drafts import draft_beside
from csaga._io.folders import sync_folder
from csaga._io.mapped import spool_room

STANDARD_OUTPUT = "standard output"  # as errors name it
_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?:self|thread-self|(?P<pid>\d+)(?:/task/\d+)?))/fd/(?P<number>\d+)")
_MOST_LINKS = 40


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose bytes reach `path` only if the block ends without an exception."""
    name = os.fsdecode(path)
    if name.endswith(("/", os.sep)):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), name)
    if (descriptor := _descriptor(name)) is not None:
        # The shell has already chosen between replacing and appending.
        with _writer(os.dup(descriptor), name) as stream, _spooled(stream) as spool:
            yield spool
        return
    try:
        old = os.stat(name)
    except FileNotFoundError:
        old = None
    if old is not None and not stat.S_ISREG(old.st_mode):  # a pipe or a device cannot be replaced
        with _writer(name, name) as stream, _spooled(stream) as spool:
            yield spool
        return
    if old is not None:
        os.close(os.open(name, os.O_WRONLY))  # refuses a write-protected file
    target = os.path.realpath(name)
    with ExitStack() as stack:
        if (draft := _draft_of(target, name, old, stack)) is None:
            with _writer(os.open(name, os.O_WRONLY), name) as stream:
                with _spooled(stream) as spool:
                    yield spool
                stream.truncate()
            return
        with _writer(draft, name) as stream:
            yield stream
            stream.flush()
            with naming(name):
                os.fsync(stream.fileno())
        with naming(name):
            os.replace(draft, target)
        sync_folder(os.path.dirname(target))


@contextmanager
def standard_output() -> Iterator[BinaryIO]:
    with _spooled(sys.stdout.buffer, STANDARD_OUTPUT) as spool:
        yield spool


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Gives a system error the name that the user knows. A failed write has none, and a draft's would mean nothing."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, name) if error.errno else error from None


class _NamedFile(io.FileIO):
    """A file whose failed writes name it, and which may not grow beyond `room` bytes."""

    def __init__(self, file: str | int, mode: str, name: str, room: float = math.inf) -> None:
        with naming(name):
            super().__init__(file, mode)
        self.name, self._room = name, room

    def write(self, data: Any) -> int:
        with naming(self.name):
            if self._room < math.inf and self.tell() + memoryview(data).nbytes > self._room:
                raise OSError(errno.ENOMEM, "It is in memory, and too small. Set TMPDIR to a folder on disk")
            return super().write(data)


def _writer(file: str | int, name: str) -> BinaryIO:
    return io.BufferedWriter(_NamedFile(file, "w", name))


def _draft_of(target: str, name: str, old: os.stat_result | None, stack: ExitStack) -> str | None:
    """A draft with the old file's owner and permissions. None if only writing into the old file can keep those."""
    try:
        with naming(name):
            draft = stack.enter_context(draft_beside(target, lambda path: open(path, "xb").close()))
            if old is not None:
                new = os.stat(draft)
                if hasattr(os, "chown") and (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
                    os.chown(draft, old.st_uid, old.st_gid)
                shutil.copystat(name, draft)
                os.utime(draft)
    except PermissionError:
        if old is None:
            raise
        return None
    return draft


@contextmanager
def temporary_file() -> Iterator[Any]:
    """A file in TMPDIR. A failed write names that folder, and it may not fill a folder that is in memory."""
    with tempfile.TemporaryFile() as file:
        with io.BufferedRandom(_NamedFile(os.dup(file.fileno()), "r+", tempfile.gettempdir(), spool_room())) as named:
            yield named


@contextmanager
def _spooled(stream: BinaryIO, name: str | None = None) -> Iterator[Any]:
    """A temporary file, whose bytes go on to the stream if the block ends well."""
    with temporary_file() as spool:
        yield spool
        spool.seek(0)
        with naming(name or stream.name):
            with suppress(AttributeError, ValueError):
                sys.stdout.flush()  # it may be the same file
            shutil.copyfileobj(spool, stream)
            stream.flush()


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
