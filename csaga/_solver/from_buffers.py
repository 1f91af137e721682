"""The Python side of the Cython API's `fit`."""

import ctypes
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import LowLevelCallable

from csaga._base.types import Array
from csaga._model.losses.by_name import LOSSES, PARAMETERS
from csaga._model.losses.own.loss import SIGNATURE
from csaga._model.losses.own.trials import BadLoss
from csaga._solver.fit import fit
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_penalty, prepare_problem
from csaga._solver.result import Result

__all__ = ["BadLoss", "built_in_loss", "fit_buffers", "options_for", "own_loss"]


def built_in_loss(number: int, parameter: float) -> dict[str, Any]:
    keyword = PARAMETERS[LOSSES[number]]
    is_ignored = keyword == "gamma" and not 0 < parameter < np.inf
    return {"loss": LOSSES[number], keyword: 1.0 if is_ignored else parameter}


def own_loss(function: int, user_data: int) -> dict[str, Any]:
    pointer = ctypes.CFUNCTYPE(ctypes.c_double)(function)
    return {"loss": LowLevelCallable(pointer, ctypes.c_void_p(user_data) if user_data else None, SIGNATURE)}


def options_for(width: int, **settings: Any) -> Options | None:
    """The options, or None if the penalty is at fault. The C side has checked the rest."""
    try:
        options = Options(method="auto", order="reshuffle", **settings)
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
