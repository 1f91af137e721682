"""The losses as Python sees them. Their values and derivatives are compiled, in _native/losses.pxd.

Arrays have a row for each row of X and a column for each output. A `dual` holds weighted derivatives.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from csaga._base import checks
from csaga._base.types import Array
from csaga._native.views import loss_constants

_LOWEST_LOG_ODDS = -100.0  # stands in for minus infinity when a class is absent


@dataclass(frozen=True)
class Loss:
    """A regression loss whose derivative is a clipped line. The subclasses change what differs from that."""

    name: str
    number: int
    parameter: float
    curvature: float  # the largest second derivative
    low: float  # the derivative's range; for classification, at y = +1
    high: float

    family: ClassVar[int] = 2  # the compiled family's number
    is_classification: ClassVar[bool] = False

    @property
    def is_quadratic(self) -> bool:
        return self.low == -np.inf and self.high == np.inf

    @property
    def longest_wait(self) -> int:
        """Epochs for which a flat row may rest. Exactly flat says nothing of how soon it will matter again."""
        return 1 if self.is_quadratic else 4

    def identity(self) -> str:
        """Saved results hold a checksum of this text, so it must never change."""
        return (
            f"Loss(name={self.name!r}, number={self.number}, parameter={self.parameter!r}, family={self.family}, "
            f"curvature={self.curvature!r}, low={self.low!r}, high={self.high!r})"
        )

    def curvature_for(self, n_outputs: int) -> float:
        return self.curvature

    def targets(self, y: Any, n_rows: int) -> tuple[Array, int]:
        """Check y. Returns it as the kernels read it, and the number of outputs."""
        return checks.vector("y", y, n_rows, "row"), 1

    def null_model(self, y: Array, weight: Array | None, n_outputs: int, fit_intercept: bool) -> tuple[Array, float]:
        """A good intercept for zero coefficients, and the objective there."""
        constant = float(np.clip(np.average(y, weights=weight), y.min(), y.max())) if fit_intercept else 0.0
        residual = (constant - y) * self._signs(y)
        slope = np.clip(self.curvature * residual, self.low, self.high)
        values = slope * (residual - slope / (2 * self.curvature))
        return np.array([constant]), float(np.average(values, weights=weight))

    def scale(self, y: Array, weight: Array | None) -> float:
        """The size of the loss at a zero margin."""
        size = np.abs(y)
        return float(np.average(size * np.minimum(size, self.high), weights=weight))

    def slack(self, y: Array, weight: Array, dual: Array) -> Array:
        """How far each entry of a dual point is from the edge of its range; for a softmax, weighted probabilities."""
        if self.is_quadratic:
            return weight
        r = dual / np.maximum(weight, 1e-300) * self._signs(y[:, None])
        return weight * np.maximum(np.minimum(r - self.low, self.high - r), 0)

    def curvatures(self, y: Array, weight: Array, dual: Array) -> Array:
        """Weighted second derivatives; for a softmax, weighted probabilities."""
        return self.curvature * weight * (self.slack(y, weight, dual) > 0)

    def _signs(self, y: Array) -> Array | int:
        return y if self.is_classification else 1


class MarginLoss(Loss):
    """A classification loss whose derivative is a clipped line."""

    family = 1
    is_classification = True

    def targets(self, y: Any, n_rows: int) -> tuple[Array, int]:
        y = checks.vector("y", y, n_rows, "row")
        return (y, 1) if np.all(np.abs(y) == 1) else self._classes(y)

    def _classes(self, y: Array, others: str = "") -> tuple[Array, int]:
        raise ValueError(
            f"y must hold -1 and +1{others} for loss={self.name!r}; got the values {np.unique(y)[:6].tolist()}"
        )

    def scale(self, y: Array, weight: Array | None) -> float:
        return 1.0


class LogLoss(MarginLoss):
    """The logistic loss, and with several outputs the multinomial one."""

    family = 0
    longest_wait = 8  # its curvature fades gradually, so a flat row is far from mattering

    def curvature_for(self, n_outputs: int) -> float:
        return 0.5 if n_outputs > 1 else self.curvature

    def _classes(self, y: Array, others: str = "") -> tuple[Array, int]:
        labels, numbered = np.unique(y, return_inverse=True)
        if len(labels) > 2 and np.all(labels == np.round(labels)):
            return numbered.astype(np.float64), len(labels)
        return super()._classes(y, ", or three or more integer classes")

    def null_model(self, y: Array, weight: Array | None, n_outputs: int, fit_intercept: bool) -> tuple[Array, float]:
        n_classes = max(2, n_outputs)
        if not fit_intercept:
            return np.zeros(n_outputs), float(np.log(n_classes))
        labels = (y if n_outputs > 1 else y > 0).astype(np.intp)
        shares = np.bincount(labels, weight, n_classes) / len(labels)
        logs = np.log(np.maximum(shares, np.exp(_LOWEST_LOG_ODDS)))
        return (logs - logs.mean() if n_outputs > 1 else np.diff(logs)), float(abs(shares @ logs))

    def slack(self, y: Array, weight: Array, dual: Array) -> Array:
        if dual.shape[1] > 1:
            return dual + weight * (y[:, None] == np.arange(dual.shape[1]))
        return super().slack(y, weight, dual)

    def curvatures(self, y: Array, weight: Array, dual: Array) -> Array:
        slack = self.slack(y, weight, dual)
        return slack if dual.shape[1] > 1 else slack * (1 - slack / np.maximum(weight, 1e-300))


# In the order of built_in()'s numbers.
_KINDS: dict[str, type[Loss]] = {
    "log_loss": LogLoss,
    "squared_hinge": MarginLoss,
    "smooth_hinge": MarginLoss,
    "modified_huber": MarginLoss,
    "squared_error": Loss,
    "huber": Loss,
}
LOSSES = tuple(_KINDS)
CLASSIFICATION_LOSSES = tuple(name for name, kind in _KINDS.items() if kind.is_classification)
REGRESSION_LOSSES = tuple(name for name in LOSSES if name not in CLASSIFICATION_LOSSES)


def make_loss(name: Any, gamma: Any, epsilon: Any) -> Loss:
    checks.choice("loss", name, LOSSES)
    gamma = checks.number("gamma", gamma, positive=True)
    epsilon = checks.number("epsilon", epsilon, positive=True)
    number, parameter = LOSSES.index(name), epsilon if name == "huber" else gamma
    return _KINDS[name](name, number, parameter, *loss_constants(number, parameter))
