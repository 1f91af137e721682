"""Hidden files and folders that are being written, and are removed unless they take their real name.

A draft is locked for as long as its process lives. So a later run can tell one that a killed run left behind.
"""

import os
import re
import secrets
import shutil
import signal
import socket
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from csaga._base import checks

ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_HIDDEN = re.compile(r"\.csaga-(?:(?P<host>[0-9a-f]{8})-)?[0-9a-f]{16}\.(?P<kind>tmp|old)")
_drafts: set[str] = set()


def hidden_beside(target: str, kind: str = "tmp") -> str:
    """A new name in the target's folder. Only those of the kind "tmp" are drafts, which a later run may remove."""
    return os.path.join(os.path.dirname(target), f".csaga-{_host()}-{secrets.token_hex(8)}.{kind}")


@contextmanager
def draft_beside(target: str, create: Callable[[str], object]) -> Iterator[str]:
    """The name of a draft that `create` has made. What has that name is removed in the end, even after a signal."""
    draft = hidden_beside(target)
    taken = [number for number in ENDING_SIGNALS if _is_main_thread() and signal.getsignal(number) == signal.SIG_DFL]
    _drafts.add(draft)
    for number in taken:
        signal.signal(number, _remove_drafts_and_end)
    try:
        with ExitStack() as locks:
            create(draft)
            while _lock(draft, locks, waits=True) is False:  # another run took it for abandoned before it was locked
                create(draft)
            yield draft
    finally:
        with signals_deferred():
            remove(draft)
            _drafts.discard(draft)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def remove_abandoned(folder: str) -> None:
    """Removes the drafts that killed runs left in a folder, and names what may or may not be one."""
    try:
        found = list(filter(None, map(_HIDDEN.fullmatch, os.listdir(folder))))
    except OSError:
        return
    for match in found:
        path, is_free = os.path.join(folder, match[0]), None
        with ExitStack() as locks:
            if match["host"] == _host() and match["kind"] == "tmp":  # a lock on a shared disk may not reach other hosts
                is_free = _lock(path, locks, waits=False)
            if is_free:
                remove(path)
        if is_free is None:
            what = "the pack that it was replacing" if match["kind"] == "old" else "its unfinished output"
            checks.warn(f"Another run of csaga has left {what} in {path}. If that run has ended, you can remove it.")


def remove(path: str) -> None:
    with suppress(OSError):
        (shutil.rmtree if os.path.isdir(path) else os.unlink)(path)


def remove_drafts() -> None:
    """Removes all the drafts of a process that is about to end without unwinding."""
    for draft in list(_drafts):
        remove(draft)


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Ctrl-C and the ending signals take effect only after the block."""
    numbers = [signal.SIGINT, *ENDING_SIGNALS] if _is_main_thread() else []
    handlers = {number: handler for number in numbers if (handler := signal.getsignal(number)) is not None}
    received: list[int] = []
    try:
        for number in handlers:
            signal.signal(number, lambda arrived, _: received.append(arrived))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for arrived in received:
            signal.raise_signal(arrived)


def _lock(path: str, locks: ExitStack, waits: bool) -> bool | None:
    """Whether what has this name is now locked by us, until `locks` closes. None if the system cannot say."""
    try:
        import fcntl

        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        locks.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
        return os.path.samestat(os.fstat(descriptor), os.lstat(path))
    except (BlockingIOError, FileNotFoundError):
        return False
    except (ImportError, OSError):
        return None


def _host() -> str:
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _remove_drafts_and_end(number: int, _: Any) -> None:
    remove_drafts()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
