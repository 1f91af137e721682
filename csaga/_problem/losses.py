"""The losses, by name."""

import math
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.types import Array
from csaga._native.core.views import loss_constants
from csaga._problem.log_link import Poisson, Tweedie
from csaga._problem.loss import LOWEST_LOG, Loss, weighted_sum

_MOST_CLASSES = 2**20


class Absolute(Loss):
    """A regression loss that grows linearly from its kinks."""

    longest_wait = 8  # most rows stay at one end of their range for good

    def totals(self, y: Array, weight: Array | None, offset: Array | None, n_outputs: int) -> Array:
        sizes = weighted_sum(np.abs(y if offset is None else y - offset), weight)
        return np.append(super().totals(y, weight, offset, n_outputs), sizes)

    def typical_curvature(self, n_outputs: int, totals: Array) -> float:
        """As if it turned over the residuals' typical size."""
        return self.curvature if self.is_smooth else (self.high - self.low) / (float(totals[2]) or 1.0)

    def null_intercept(self, totals: Array) -> Array:
        return np.zeros(1)  # the automatic mode has taken their quantile off the targets


class Quantile(Absolute):
    predicts_mean = False


class MarginLoss(Loss):
    """A classification loss whose derivative is a clipped line."""

    family = 1
    is_classification, is_of_residual = True, False

    def notable_targets(self, y: Array) -> list[float]:
        return [y.min(), y.max()] if np.all(np.abs(y) == 1) else np.unique(y)[:_MOST_CLASSES].tolist()

    def classes(self, notable: list[float], others: str = "") -> Array | None:
        if set(notable) <= {-1, 1}:
            return None
        found = np.unique(notable)[:6].tolist()
        raise ValueError(f"y must hold -1 and +1{others} for loss={self.name!r}; got the values {found}")

    def scale(self, totals: Array, null_loss: float) -> float:
        return 1.0

    def rounding(self, totals: Array, loss: float) -> float:
        return 0.0


class Hinge(MarginLoss):
    """The support vector machine's loss, which has a kink."""

    longest_wait = 8  # most rows stay at one end of their range for good

    def typical_curvature(self, n_outputs: int, totals: Array) -> float:
        return 2.0  # the squared hinge's

    def smoothed(self, width: float) -> Loss:
        return make_loss("smooth_hinge", gamma=width)


class LogLoss(MarginLoss):
    """The logistic loss, and with several outputs the multinomial one."""

    family = 0
    longest_wait = 8  # its curvature fades gradually, so a flat row is far from mattering
    has_straight_parts = reaches_zero = False

    def null_curvature(self, totals: Array) -> float:
        return max(float(totals[:-1].min() / totals[:-1].sum()), 1e-12) if len(totals) == 3 else math.inf

    def curvature_for(self, n_outputs: int) -> float:
        return 0.5 if n_outputs > 1 else self.curvature

    def classes(self, notable: list[float], others: str = "") -> Array | None:
        labels = np.unique(notable)
        if 2 < len(labels) < _MOST_CLASSES and np.all(labels == np.round(labels)):
            return labels
        return super().classes(notable, ", or three or more integer classes")

    def totals(self, y: Array, weight: Array | None, offset: Array | None, n_outputs: int) -> Array:
        shares = np.bincount((y if n_outputs > 1 else y > 0).astype(np.intp), weight, max(2, n_outputs))
        return np.append(shares, 0.0 if offset is None else weighted_sum(offset, weight))

    def null_intercept(self, totals: Array) -> Array:
        logs = np.log(np.maximum(totals[:-1], np.exp(LOWEST_LOG)))
        return logs - logs.mean() if len(logs) > 2 else np.diff(logs) - totals[-1]

    def dual_room(self, y: Array, weight: Array, dual: Array) -> Array:
        if dual.shape[1] > 1:
            return np.maximum(dual + weight * (y[:, None] == np.arange(dual.shape[1])), 0)
        return super().dual_room(y, weight, dual)


def _log_logistic(margins: Array) -> Array:
    return -np.logaddexp(0, -margins)


def _log_ramp(margins: Array) -> Array:
    return np.log((np.clip(margins, -1, 1) + 1) / 2)


LOG_PROBABILITIES = {"log_loss": _log_logistic, "modified_huber": _log_ramp}  # of the positive class
# In the order of built_in()'s numbers.
_KINDS: dict[str, type[Loss]] = {
    "log_loss": LogLoss,
    "squared_hinge": MarginLoss,
    "smooth_hinge": MarginLoss,
    "modified_huber": MarginLoss,
    "squared_error": Loss,
    "huber": Loss,
    "hinge": Hinge,
    "poisson": Poisson,
    "tweedie": Tweedie,
    "gamma": Tweedie,
    "quantile": Quantile,
    "epsilon_insensitive": Absolute,
    "squared_epsilon_insensitive": Loss,
}
LOSSES = tuple(_KINDS)
CLASSIFICATION_LOSSES = tuple(name for name, kind in _KINDS.items() if kind.is_classification)
REGRESSION_LOSSES = tuple(name for name in LOSSES if name not in CLASSIFICATION_LOSSES)
LOG_LINK_LOSSES = tuple(name for name, kind in _KINDS.items() if kind.has_log_link)
# The keyword that holds a loss's parameter.
PARAMETERS = {name: "epsilon" if name == "huber" or "epsilon" in name else "gamma" for name in LOSSES}
PARAMETERS |= {"tweedie": "power", "quantile": "quantile"}


def make_loss(name: Any, gamma: Any = 1.0, epsilon: Any = 1.0, power: Any = 1.5, quantile: Any = 0.5) -> Loss:
    checks.choice("loss", name, LOSSES)
    given = {
        "gamma": checks.number("gamma", gamma, positive=True),
        "epsilon": checks.number("epsilon", epsilon, positive="epsilon" not in name),
        "power": checks.number("power", power),
        "quantile": checks.number("quantile", quantile),
    }
    if not 1 <= power <= 2:
        raise ValueError(f"power must be between 1 (Poisson) and 2 (gamma); got {power!r}")
    if not 0 < quantile < 1:
        raise ValueError(f"quantile must be strictly between 0 and 1; got {quantile!r}")
    number, parameter = LOSSES.index(name), given[PARAMETERS[name]]
    return _KINDS[name](name, number, parameter, *loss_constants(number, parameter))
