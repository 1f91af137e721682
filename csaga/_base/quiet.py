"""Keeps NumPy's floating-point warnings from the user. Trial points may overflow, and results are checked by value."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

_callers_settings: ContextVar[Any] = ContextVar("callers_settings", default=None)


@contextmanager
def quietly() -> Iterator[None]:
    """Silences NumPy's floating-point warnings, around each entry point."""
    token = _callers_settings.set(_callers_settings.get() or np.geterr())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _callers_settings.reset(token)


@contextmanager
def as_the_caller() -> Iterator[None]:
    """Restores NumPy's warnings around the user's own code, whose warnings are theirs to see."""
    settings = _callers_settings.get() or np.geterr()
    token = _callers_settings.set(None)
    try:
        with np.errstate(**settings):
            yield
    finally:
        _callers_settings.reset(token)
