"""Type aliases shared by the package."""

import os
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
MatrixLike: TypeAlias = Any  # an array, a SciPy sparse matrix, a data frame or nested lists
PathLike: TypeAlias = str | os.PathLike[str]
