"""The Python side of the Cython API's `fit`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._problem.losses import LOSSES
from csaga._solver.fit import fit
from csaga._solver.options import Options
from csaga._solver.result import Result


def fit_buffers(
    shape: tuple[int, int], matrix: tuple[Array, ...], per_row: tuple[Any, ...], loss: int, parameter: float,
    init: Any, **settings: Any,
) -> Result:  # fmt: skip
    """The arrays are views of the caller's buffers, which the C side has checked."""
    X = sp.csr_array(shape, dtype=matrix[0].dtype)
    X.data, X.indices, X.indptr = matrix  # the constructor would copy to narrow the indices
    parameter = parameter if 0 < parameter < np.inf else 1.0  # a loss that takes none ignores it
    options = Options(LOSSES[loss], gamma=parameter, epsilon=parameter, method="auto", order="reshuffle", **settings)
    y, weight, offset = per_row
    return fit(options.problem(options.data(X, weight), y, offset), options, init).result
