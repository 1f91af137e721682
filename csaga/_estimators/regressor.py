"""Regression on one target or several."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from csaga._base.quiet import quietly
from csaga._base.types import Array, MatrixLike
from csaga._estimators.docstrings import documented_fit
from csaga._estimators.incremental import only_if_it_can_update, partial_fit
from csaga._estimators.linear_model import LinearModel
from csaga._estimators.outputs import Outputs, by_columns, column_of
from csaga._estimators.own_loss import SharesItsLoss
from csaga._estimators.prediction import lazy_for_dask
from csaga._estimators.scores import explained_share
from csaga._model.losses.by_name import LOG_LINK_LOSSES, REGRESSION_LOSSES, make_loss
from csaga._model.problem import Problem
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_problem
from csaga._solver.result import Result
from csaga._storage.data import Data

_PER_OUTPUT = ("n_iter_", "objective_", "gap_", "converged_", "history_")


class Targets(Outputs):
    are_numbers = True

    def __init__(self, y: Any) -> None:
        self._y = by_columns(y) if y.ndim == 2 else y[:, None]
        self.n_fits = self.n_coef_rows = self._y.shape[1]

    def __sizeof__(self) -> int:
        return 2**11  # so that joblib sends it to a Dask worker only once

    def problem(self, k: int, data: Data, options: Options, offset: Any) -> Problem:
        return prepare_problem(options, data, column_of(self._y, k), offset)

    def columns(self, fits: Sequence[int]) -> Any:
        chosen = self._y if np.array_equal(fits, range(self.n_fits)) else self._y[:, fits]
        return sp.csr_array(chosen, dtype=float) if sp.issparse(chosen) else np.asarray(chosen, float)


class JointTargets(Outputs):
    """A matrix of targets in one fit, whose penalty keeps or drops a feature for them all."""

    n_fits = 1

    def __init__(self, y: Any) -> None:
        self._y, self.n_coef_rows = y.toarray() if sp.issparse(y) else y, y.shape[1]

    def problem(self, k: int, data: Data, options: Options, offset: Any) -> Problem:
        return prepare_problem(options, data, self._y, offset)


@dataclass(kw_only=True, repr=False, eq=False)
class Regressor(SharesItsLoss, MultiOutputMixin, RegressorMixin, LinearModel):
    loss: Any = "squared_error"
    epsilon: float = Options.epsilon
    power: float = Options.power
    quantile: float = Options.quantile

    _losses = REGRESSION_LOSSES
    _takes_own_loss = True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in LOG_LINK_LOSSES
        return tags

    def _outputs(self, y: Any, classes: Any = None) -> Outputs:
        self._is_flat = y.ndim == 1
        return JointTargets(y) if self.group_outputs and y.ndim == 2 and y.shape[1] > 1 else Targets(y)

    def _point(self, points: Sequence[Any]) -> dict[str, Any]:
        return {name: value[0] if self._is_flat else value for name, value in super()._point(points).items()}

    def _fitted(self, results: Sequence[Result]) -> dict[str, Any]:
        fitted = super()._fitted(results)
        return (
            {**fitted, **{name: fitted[name][0] for name in _PER_OUTPUT}} if self.__dict__.pop("_is_flat") else fitted
        )

    @only_if_it_can_update
    @documented_fit
    def partial_fit(
        self, X: MatrixLike, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Self:
        """Learn from more rows, beside a summary of the earlier ones. X may have more columns than before.

        `gap_` is then that of this batch's problem. The summary is an approximation, so the model is near the one
        that `fit` would give on all the rows.

        Examples
        --------
        >>> from csaga import SAGARegressor
        >>> SAGARegressor().fit([[0], [1]], [1, 3]).partial_fit([[2]], [8]).coef_.round(1)
        array([3.5])
        """
        return partial_fit(self, X, y, None, sample_weight, offset)

    @lazy_for_dask
    def predict(self, X: MatrixLike, offset: ArrayLike | None = None) -> Array:
        """Predict the targets: the margin, or for the Poisson, Tweedie and gamma losses the mean, ``exp(margin)``.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The rows. A Dask array gives a Dask array.
        offset : array-like of shape (n_samples,), optional
            Added to each row's margin, such as the logarithm of its exposure.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions.

        Examples
        --------
        >>> import numpy as np
        >>> from csaga import SAGARegressor
        >>> model = SAGARegressor(loss="poisson").fit([[0], [1]], [2, 12], offset=np.log([1, 2]))
        >>> model.predict([[1], [1]], offset=np.log([1, 10])).round()
        array([ 6., 60.])
        """
        with quietly():
            return make_loss(self.loss, power=self.power).mean(self._margins(X, offset))

    def score(
        self, X: MatrixLike, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """Compute the share of the variance that is explained, or under a log link that of the deviance.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their true targets. Several targets' scores are averaged.
        sample_weight : array-like of shape (n_samples,), optional
            The rows' weights.
        offset : array-like of shape (n_samples,), optional
            Added to each row's margin.

        Returns
        -------
        float
            R², or D² as `sklearn.linear_model.TweedieRegressor` reports it. With your own loss, it is the
            share of the best constant's loss that the model saves. The best is 1.

        Examples
        --------
        >>> from csaga import SAGARegressor
        >>> round(SAGARegressor().fit([[0], [1], [2]], [1, 3, 5]).score([[3], [4]], [7, 9]), 3)
        1.0
        """
        return explained_share(make_loss(self.loss, power=self.power), self.predict(X, offset), y, sample_weight)
