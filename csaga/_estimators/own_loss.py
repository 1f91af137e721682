"""What a regressor does differently with a loss of the user's own, which can be shared but not copied or saved."""

import copy
from typing import Any, Self

import numpy as np
from scipy import LowLevelCallable
from sklearn.base import clone

from csaga._base.quiet import quietly
from csaga._base.types import Array
from csaga._model.losses.own.loss import OwnLoss
from csaga._model.losses.own.trials import best_constant


def check_saveable(model: Any) -> None:
    if isinstance(model.loss, LowLevelCallable):
        raise TypeError(
            "A model with a loss of your own cannot be saved or pickled, since that is an address in this process. "
            "After set_params(loss='squared_error') it can, and it predicts the same margins."
        )


class SharesItsLoss:
    """Copies of the estimator have the same function."""

    loss: Any

    def __copy__(self) -> Self:
        vars(other := object.__new__(type(self))).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        memo[id(self.loss)] = self.loss
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def __reduce_ex__(self, protocol: Any) -> Any:
        check_saveable(self)
        return super().__reduce_ex__(protocol)

    def __sklearn_clone__(self) -> Self:
        if not isinstance(self.loss, LowLevelCallable):
            return super().__sklearn_clone__()  # type: ignore[misc]
        return clone(copy.copy(self).set_params(loss="")).set_params(loss=self.loss)  # type: ignore[attr-defined]


@quietly()
def explained_loss(loss: OwnLoss, margins: Array, y: Array, weight: Array) -> float:
    """The share of the best constant margin's loss that these margins save, as a mean over the targets."""
    shares = []
    for own, target in zip(margins[weight > 0].T, y[weight > 0].T, strict=True):
        constant = best_constant(loss.compiled, target, kept := weight[weight > 0])
        left, null = (kept @ loss.deviance(target, z) for z in (own, constant))
        shares.append(1 - left / null if null > 0 else float(left == 0))
    return float(np.mean(shares))
