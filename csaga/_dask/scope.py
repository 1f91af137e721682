"""What one call of csaga holds of a Dask cluster, and gives back when it ends."""

import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any


class _Call:
    def __init__(self) -> None:
        self.futures, self.exits = weakref.WeakValueDictionary[int, Any](), ExitStack()


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def freeing_workers() -> Iterator[None]:
    """Releases a call's futures if it ends badly.

    If the call fails or is interrupted, a traceback would keep its futures alive, and the workers busy.

    They are released, never cancelled: that would reach whatever the user has computed from the same keys.
    """
    token = _call.set(call := _Call())
    with call.exits:
        try:
            yield
        except BaseException:
            for future in list(call.futures.values()):
                future.release()
            raise
        finally:
            _call.reset(token)


def owned(future: Any) -> Any:
    """Marks a Dask future as this call's own."""
    if (call := _call.get()) is not None:
        call.futures[id(future)] = future
    return future


def for_this_call(context: AbstractContextManager[None]) -> None:
    """Enters it now, and leaves it when the call ends."""
    if (call := _call.get()) is not None:
        call.exits.enter_context(context)
