"""The four public estimators. scikit-learn reads parameters from each signature, so each spells them all out."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from csaga._checks import MAX_TABLE_BYTES
from csaga._classifier import Classifier
from csaga._monitor import Progress
from csaga._regressor import Regressor


def _store(estimator: object, arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        if value is not estimator:
            setattr(estimator, name, value)


class CSAGAClassifier(Classifier):
    """A linear classifier fitted by cyclic SAGA, to a certified gap.

    The parameters are those of :func:`csaga.solve`, and:

    class_weight : None, "balanced", or a dict from label to weight; multiplies `sample_weight`
    multi_class : "auto" is "multinomial" for the log loss and "ovr" (one-vs-rest) for the others
    warm_start : start from the last fit
    n_jobs : how many one-vs-rest classes or labels to fit at once, through joblib

    Attributes
    ----------
    classes_ : the sorted labels, or the column numbers of a multilabel target
    coef_ : array of shape (1, n_features) for two classes, else (n_classes, n_features)
    intercept_ : array with an entry for each row of `coef_`
    n_iter_, objective_, gap_, converged_, history_ : as in :class:`csaga.Result`, an entry for each independent fit
    gap_kind_, n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        *,
        loss: str = "log_loss",
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        method: str = "saga",
        order: str | ArrayLike = "shuffle-once",
        step_size: float | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        random_state: Any = 0,
        callback: Callable[[Progress], object] | None = None,
        verbose: int = 0,
        gamma: float = 1.0,
        positive: bool = False,
        penalty_factor: ArrayLike | None = None,
        max_table_bytes: float = MAX_TABLE_BYTES,
        class_weight: dict[Any, float] | str | None = None,
        multi_class: str = "auto",
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        _store(self, locals())


class SAGAClassifier(Classifier):
    """:class:`CSAGAClassifier` with the fastest defaults: ``method="auto", order="reshuffle"``."""

    def __init__(
        self,
        *,
        loss: str = "log_loss",
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        method: str = "auto",
        order: str | ArrayLike = "reshuffle",
        step_size: float | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        random_state: Any = 0,
        callback: Callable[[Progress], object] | None = None,
        verbose: int = 0,
        gamma: float = 1.0,
        positive: bool = False,
        penalty_factor: ArrayLike | None = None,
        max_table_bytes: float = MAX_TABLE_BYTES,
        class_weight: dict[Any, float] | str | None = None,
        multi_class: str = "auto",
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        _store(self, locals())


class CSAGARegressor(Regressor):
    """A linear regressor fitted by cyclic SAGA, to a certified gap.

    The parameters are those of :func:`csaga.solve`, and:

    warm_start : start from the last fit
    n_jobs : how many targets to fit at once, through joblib

    Attributes
    ----------
    coef_ : array of shape (n_features,), or (n_targets, n_features) if y has two dimensions
    intercept_, n_iter_, objective_, gap_, converged_, history_ : as in :class:`csaga.Result`; an entry for each
        target if y has two dimensions
    gap_kind_, n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        *,
        loss: str = "squared_error",
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        method: str = "saga",
        order: str | ArrayLike = "shuffle-once",
        step_size: float | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        random_state: Any = 0,
        callback: Callable[[Progress], object] | None = None,
        verbose: int = 0,
        epsilon: float = 1.0,
        positive: bool = False,
        penalty_factor: ArrayLike | None = None,
        max_table_bytes: float = MAX_TABLE_BYTES,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        _store(self, locals())


class SAGARegressor(Regressor):
    """:class:`CSAGARegressor` with the fastest defaults: ``method="auto", order="reshuffle"``."""

    def __init__(
        self,
        *,
        loss: str = "squared_error",
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        method: str = "auto",
        order: str | ArrayLike = "reshuffle",
        step_size: float | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        random_state: Any = 0,
        callback: Callable[[Progress], object] | None = None,
        verbose: int = 0,
        epsilon: float = 1.0,
        positive: bool = False,
        penalty_factor: ArrayLike | None = None,
        max_table_bytes: float = MAX_TABLE_BYTES,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        _store(self, locals())


ESTIMATORS = {kind.__name__: kind for kind in (CSAGAClassifier, SAGAClassifier, CSAGARegressor, SAGARegressor)}
