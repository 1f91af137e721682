"""The Python side of the Cython API's `fit`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._model.losses.by_name import LOSSES, PARAMETERS
from csaga._solver.fit import fit
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_penalty, prepare_problem
from csaga._solver.result import Result


def options_for(width: int, loss: int, parameter: float, **settings: Any) -> Options | None:
    """The options, or None if the penalty is at fault. The C side has checked the rest."""
    keyword = PARAMETERS[LOSSES[loss]]
    is_ignored = keyword == "gamma" and not 0 < parameter < np.inf
    own: dict[str, Any] = {keyword: 1.0 if is_ignored else parameter}
    try:
        options = Options(LOSSES[loss], method="auto", order="reshuffle", **own, **settings)
        prepare_penalty(options, width)
    except ValueError:
        return None
    return options


def fit_buffers(
    shape: tuple[int, int], matrix: tuple[Array, ...], per_row: tuple[Any, ...], options: Options, init: Any
) -> Result:
    """Fits the C caller's problem. The arrays are views of the caller's buffers, which the C side has checked."""
    X = sp.csr_array(shape, dtype=matrix[0].dtype)
    X.data, X.indices, X.indptr = matrix  # the constructor would copy to narrow the indices
    y, weight, offset = per_row
    return fit(prepare_problem(options, prepare_data(options, X, weight), y, offset), options, init).result
