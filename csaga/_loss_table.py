"""The losses by name, as the constants that _losses.pxd computes with."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from csaga import _checks
from csaga._types import Array

LOGISTIC, CLIPPED_MARGIN, CLIPPED_RESIDUAL = range(3)
CLASSIFICATION_LOSSES = ("log_loss", "squared_hinge", "smooth_hinge", "modified_huber")
REGRESSION_LOSSES = ("squared_error", "huber")


@dataclass(frozen=True)
class Loss:
    name: str
    family: int
    curvature: float
    low: float
    high: float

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
    _checks.choice("loss", name, CLASSIFICATION_LOSSES + REGRESSION_LOSSES)
    gamma = _checks.number("gamma", gamma, positive=True)
    epsilon = _checks.number("epsilon", epsilon, positive=True)
    constants = {
        "log_loss": (LOGISTIC, 0.25, -1.0, 0.0),
        "squared_hinge": (CLIPPED_MARGIN, 2.0, -math.inf, 0.0),
        "smooth_hinge": (CLIPPED_MARGIN, 1 / gamma, -1.0, 0.0),
        "modified_huber": (CLIPPED_MARGIN, 2.0, -4.0, 0.0),
        "squared_error": (CLIPPED_RESIDUAL, 1.0, -math.inf, math.inf),
        "huber": (CLIPPED_RESIDUAL, 1.0, -epsilon, epsilon),
    }
    return Loss(name, *constants[name])
