"""Hints on speed. They are no warnings, since nothing is wrong."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


def give_hint(text: str, verbose: int) -> None:
    if (listener := _listener.get()) is not None:
        listener(text)
    elif verbose:
        print(text, file=sys.stderr)


@contextmanager
def hints_to(listener: Callable[[str], object]) -> Iterator[None]:
    """Sends this thread's hints to a listener, whatever `verbose` is."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
