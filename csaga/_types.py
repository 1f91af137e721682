"""Type aliases shared by the package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
MatrixLike: TypeAlias = Any  # an array, a SciPy sparse matrix, a data frame or nested lists
