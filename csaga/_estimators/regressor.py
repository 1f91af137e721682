"""Regression on one target or several."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from csaga._base.types import Array, MatrixLike
from csaga._estimators.linear_model import LinearModel, column_of
from csaga._problem.losses import REGRESSION_LOSSES
from csaga._problem.problem import Data
from csaga._solver.fit import Options

_PER_OUTPUT = ("coef_", "intercept_", "n_iter_", "objective_", "gap_", "converged_", "history_")


@dataclass(kw_only=True, repr=False, eq=False)
class Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    loss: str = "squared_error"
    epsilon: float = Options.epsilon

    def fit(self, X: MatrixLike, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """`y` has a value for each row, or a column for each output."""
        self._fit_or_restore(self._fit, X, y, sample_weight)
        return self

    def _fit(self, X: MatrixLike, y: Any, sample_weight: Any) -> None:
        options = self._options(REGRESSION_LOSSES)
        data, y = self._training_data(X, y, options, sample_weight)
        targets = y.tocsc() if sp.issparse(y) else y.reshape(len(y), -1)
        n_outputs = targets.shape[1]
        self._fit_outputs([partial(_one_target, data, targets, k) for k in range(n_outputs)], options, n_outputs)
        if y.ndim == 1:
            for name in _PER_OUTPUT:
                setattr(self, name, getattr(self, name)[0])

    def predict(self, X: MatrixLike) -> Array:
        return self._margins(X)


def _one_target(data: Data, targets: Any, k: int) -> tuple[Data, Array]:
    return data, column_of(targets, k)
