"""The losses, by name."""

from typing import Any

import numpy as np
from scipy import LowLevelCallable

from csaga._base import checks
from csaga._base.types import Array
from csaga._model.losses.log_link import Poisson, Tweedie
from csaga._model.losses.logistic import LogLoss
from csaga._model.losses.loss import Loss
from csaga._model.losses.own.loss import OwnLoss
from csaga._model.losses.piecewise import Absolute, Hinge, MarginLoss, Quantile
from csaga._native.core.views import loss_constants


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
KINKED_LOSSES = tuple(name for name, kind in _KINDS.items() if issubclass(kind, Hinge | Absolute))
# The keyword that holds a loss's parameter.
PARAMETERS = {name: "epsilon" if name == "huber" or "epsilon" in name else "gamma" for name in LOSSES}
PARAMETERS |= {"tweedie": "power", "quantile": "quantile"}


def make_loss(name: Any, gamma: Any = 1.0, epsilon: Any = 1.0, power: Any = 1.5, quantile: Any = 0.5) -> Loss:
    if isinstance(name, LowLevelCallable):
        return OwnLoss.of(name)
    checks.choice("loss, if not a scipy.LowLevelCallable," if callable(name) else "loss", name, LOSSES)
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
