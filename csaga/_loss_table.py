"""The losses by name, as the constants that _losses.pxd computes with."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga import _checks
from csaga._core import loss_constants
from csaga._types import Array

LOGISTIC, CLIPPED_MARGIN, CLIPPED_RESIDUAL = range(3)
# In the order of built_in()'s numbers.
LOSSES = ("log_loss", "squared_hinge", "smooth_hinge", "modified_huber", "squared_error", "huber")
REGRESSION_LOSSES = tuple(name for k, name in enumerate(LOSSES) if loss_constants(k, 1)[0] == CLIPPED_RESIDUAL)
CLASSIFICATION_LOSSES = tuple(name for name in LOSSES if name not in REGRESSION_LOSSES)


@dataclass(frozen=True)
class Loss:
    name: str
    number: int
    parameter: float
    family: int
    curvature: float
    low: float
    high: float

    def curvature_for(self, n_outputs: int) -> float:
        return 0.5 if n_outputs > 1 else self.curvature

    def targets(self, y: Any, n_rows: int) -> tuple[Array, int]:
        """Check y. Returns it as the kernels read it, and the number of outputs."""
        y = _checks.vector("y", y, n_rows, "row")
        if self.family == CLIPPED_RESIDUAL or np.all(np.abs(y) == 1):
            return y, 1
        labels, numbered = np.unique(y, return_inverse=True)
        if self.family == LOGISTIC and len(labels) > 2 and np.all(labels == np.round(labels)):
            return numbered.astype(np.float64), len(labels)
        others = ", or three or more integer classes" if self.family == LOGISTIC else ""
        raise ValueError(f"y must hold -1 and +1{others} for loss={self.name!r}; got the values {labels[:6].tolist()}")


def make_loss(name: Any, gamma: Any, epsilon: Any) -> Loss:
    _checks.choice("loss", name, LOSSES)
    gamma = _checks.number("gamma", gamma, positive=True)
    epsilon = _checks.number("epsilon", epsilon, positive=True)
    number, parameter = LOSSES.index(name), epsilon if name == "huber" else gamma
    return Loss(name, number, parameter, *loss_constants(number, parameter))
