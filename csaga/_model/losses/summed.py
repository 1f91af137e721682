"""A regression loss summed over several targets, which a penalty may then tie together."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from csaga._base.types import Array
from csaga._model.losses.loss import Loss


@dataclass(frozen=True)
class Summed(Loss):
    """A shard's `y` has a column for each output, and `totals` a row."""

    single: Loss = field(kw_only=True)

    has_linear_tails = False  # so that no target is clipped

    @classmethod
    def of(cls, single: Loss, count: int) -> Self:
        constants = {own.name: getattr(single, own.name) for own in fields(Loss)}
        return replace(cls(**constants, single=single), n_outputs=count)

    def __post_init__(self) -> None:
        for name in ("is_of_residual", "has_log_link", "reaches_zero", "predicts_mean"):
            object.__setattr__(self, name, getattr(self.single, name))

    @property
    def compiled(self) -> Any:
        return self.single.compiled

    @property
    def is_quadratic(self) -> bool:
        return self.single.is_quadratic

    @property
    def longest_wait(self) -> int:
        return 1  # a row is seldom flat in all its outputs

    @property
    def has_straight_parts(self) -> bool:
        return False

    def totals(self, y: Array, weight: Array | None, offset: Array | None) -> Array:
        return np.array([self.single.totals(own, weight, offset) for own in np.ascontiguousarray(y.T)])

    def null_intercept(self, totals: Array) -> Array:
        return np.hstack([self.single.null_intercept(own) for own in totals])

    def typical_curvature(self, totals: Array) -> float:
        return max(map(self.single.typical_curvature, totals))

    def scale(self, totals: Array, null_loss: float) -> float:
        return max(self.single.scale(own, null_loss) for own in totals)

    def rounding(self, totals: Array, loss: float) -> float:
        return float(np.linalg.norm([self.single.rounding(own, loss) for own in totals]))

    def dual_distances(self, y: Array, weight: Array, dual: Array) -> Array:
        weights = np.repeat(weight, self.n_outputs, axis=0)
        return self.single.dual_distances(y.ravel(), weights, dual.reshape(-1, 1)).reshape(dual.shape)
