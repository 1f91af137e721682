"""Type aliases, and the public paths of classes."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
MatrixLike: TypeAlias = Any  # an array, a SciPy sparse matrix, a data frame or nested lists
PathLike: TypeAlias = str | os.PathLike[str]


Kind = TypeVar("Kind", bound=type)


def public(module: str) -> Callable[[Kind], Kind]:
    """Gives a class its public path, which is then the one that pickles name, wherever its source moves."""

    def rename(kind: Kind) -> Kind:
        kind.__module__ = module
        return kind

    return rename
