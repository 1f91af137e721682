"""A user's own loss, as the solver sees it. Its arithmetic is in _native/core/own.pyx."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from csaga._base.types import Array, cached
from csaga._model.losses.loss import Loss, weighted_sum
from csaga._model.losses.own.trials import Shape, check_values, tried
from csaga._native.core.own import OwnFunction

SIGNATURE = "double (double, double, double *, double *, void *)"
_TRIED_TARGETS = 128  # of each shard: their quantiles, with the least and the largest


@dataclass(frozen=True)
class OwnLoss(Loss):
    """A convex function of the margin that is never negative, and has a continuous derivative."""

    function: Any = field(kw_only=True)  # a scipy.LowLevelCallable
    shape: Shape = field(default=Shape(), kw_only=True)

    family = 7
    is_of_residual = is_quadratic = predicts_mean = False
    longest_wait = 1

    @classmethod
    def of(cls, function: Any) -> Self:
        if function.signature.replace(" ", "") != SIGNATURE.replace(" ", ""):
            raise ValueError(f"loss must have the signature {SIGNATURE!r}; got {function.signature!r}")
        return cls("own", -2, 0.0, math.inf, -math.inf, math.inf, function=function)

    @cached
    def compiled(self) -> OwnFunction:  # type: ignore[override]
        return OwnFunction(self.function, self.shape.start, self.shape.width, self.shape.size)

    def identity(self) -> str:
        return f"OwnLoss({self.shape})"

    def notable_targets(self, y: Array) -> list[float]:
        return np.sort(y)[np.linspace(0, len(y) - 1, _TRIED_TARGETS).astype(np.intp)].tolist()

    def for_targets(self, notable: list[float]) -> Loss:
        return replace(self, shape=tried(self.compiled, *np.unique(notable, return_counts=True)))

    def totals(self, y: Array, weight: Array | None, offset: Array | None) -> Array:
        check_values(self.compiled, y if weight is None else y[weight > 0], self.shape.start, self.shape.size)
        return np.array([0.0 if offset is None else weighted_sum(offset, weight)])

    def null_intercept(self, totals: Array) -> Array:
        return self.shape.start - totals

    def null_curvature(self, totals: Array) -> float:
        return self.shape.null_curvature

    def typical_curvature(self, totals: Array) -> float:
        return self.shape.curvature

    def scale(self, totals: Array, null_loss: float) -> float:
        return max(null_loss, self.shape.size)

    def rounding(self, totals: Array, loss: float) -> float:
        margins = abs(self.shape.start) + self.shape.width
        return 4 * margins * math.sqrt(2 * self.shape.curvature * max(loss, 0)) + 100 * abs(loss)

    def dual_distances(self, y: Array, weight: Array, dual: Array) -> Array:
        return weight * self.compiled.curvatures_at(y, dual / np.maximum(weight, 1e-300))

    def onto_near_ends(self, y: Array, weight: Array, dual: Array) -> Array:
        return dual

    def deviance(self, y: Any, mean: Any) -> Any:
        return self.compiled(y, mean)[0]
