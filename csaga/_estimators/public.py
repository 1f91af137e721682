"""The four public estimators."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from csaga._base.types import public
from csaga._estimators.classifier import Classifier
from csaga._estimators.regressor import Regressor


@public("csaga")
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


@public("csaga")
@dataclass(kw_only=True, repr=False, eq=False)
class SAGAClassifier(Classifier):
    """:class:`CSAGAClassifier` with the fastest defaults: ``method="auto", order="reshuffle"``."""

    method: str = "auto"
    order: str | ArrayLike = "reshuffle"


@public("csaga")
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


@public("csaga")
@dataclass(kw_only=True, repr=False, eq=False)
class SAGARegressor(Regressor):
    """:class:`CSAGARegressor` with the fastest defaults: ``method="auto", order="reshuffle"``."""

    method: str = "auto"
    order: str | ArrayLike = "reshuffle"


ESTIMATORS = {kind.__name__: kind for kind in (CSAGAClassifier, SAGAClassifier, CSAGARegressor, SAGARegressor)}
