"""Type aliases, and two decorators for classes and their attributes."""

import os
from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
MatrixLike: TypeAlias = Any  # an array, a SciPy sparse matrix, a data frame or nested lists
PathLike: TypeAlias = str | os.PathLike[str]


Kind = TypeVar("Kind", bound=type)
Value = TypeVar("Value")


def public(module: str) -> Callable[[Kind], Kind]:
    """Gives a class its public path, which is then the one that pickles name, wherever its source moves."""

    def rename(kind: Kind) -> Kind:
        kind.__module__ = module
        return kind

    return rename


class cached(Generic[Value]):
    """functools.cached_property, less its lock: in Python 3.11 all instances share that, so threads would queue."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
