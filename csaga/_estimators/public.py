"""The public estimators. Their docstrings are put together from the parts in docstrings.py."""

from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike

from csaga._base.types import MatrixLike, public
from csaga._estimators.classifier import Classifier
from csaga._estimators.cross_validation import ChosenAlpha
from csaga._estimators.docstrings import documented, documented_fit
from csaga._estimators.linear_model import GivenAlpha
from csaga._estimators.regressor import Regressor


@dataclass(kw_only=True, repr=False, eq=False)
class _Plain(GivenAlpha):
    @documented_fit
    def fit(
        self,
        X: MatrixLike,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        **metadata: Any,
    ) -> Self:
        """Fit the model, to a proved gap.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier().fit([[-1], [1], [2]], [0, 1, 1], sample_weight=[2, 1, 1]).converged_
        array([ True])
        """
        return self._fit(X, y, sample_weight, offset, metadata=metadata)


@dataclass(kw_only=True, repr=False, eq=False)
class _Validated(ChosenAlpha):
    @documented_fit
    def fit(
        self,
        X: MatrixLike,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **metadata: Any,
    ) -> Self:
        """Choose `alpha_` and `l1_ratio_` by cross-validation, and then fit all the rows.

        Examples
        --------
        >>> import csaga
        >>> X, y = csaga.datasets.make_text_classification(500, 300)
        >>> csaga.SAGAClassifierCV(cv=3, scoring="neg_log_loss").fit(X, y).converged_
        array([ True])
        """
        return self._fit(X, y, sample_weight, offset, groups=groups, metadata=metadata)


@public("csaga")
@documented
@dataclass(kw_only=True, repr=False, eq=False)
class CSAGAClassifier(_Plain, Classifier):
    """A linear classifier fitted by cyclic SAGA, the paper's method, to a proved gap.

    Its objective never rises, and with ``order="cyclic"`` it reads X in stored order. `SAGAClassifier` is faster.

    Examples
    --------
    >>> import csaga
    >>> X, y = csaga.datasets.make_text_classification(2000, 1000)
    >>> model = csaga.CSAGAClassifier(alpha=1e-3, tol=1e-6).fit(X, y)
    >>> bool(model.gap_[0] <= 1e-6), model.coef_.shape
    (True, (1, 1000))
    """


@public("csaga")
@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SAGAClassifier(_Plain, Classifier):
    """A linear classifier with the fastest defaults, fitted to a proved gap.

    It is logistic regression, or a support vector machine with ``loss="hinge"`` or ``"squared_hinge"``. It takes two
    classes, many, or a matrix of labels. Use `SAGAClassifierCV` if you do not know `alpha`.

    Examples
    --------
    >>> import csaga
    >>> X, y = csaga.datasets.make_text_classification(2000, 1000, n_classes=3)
    >>> model = csaga.SAGAClassifier(alpha=1e-3, l1_ratio=1).fit(X, y)
    >>> model.converged_, model.coef_.shape, bool((model.coef_ == 0).mean() > 0.9)
    (array([ True]), (3, 1000), True)
    """

    method: str = "auto"
    order: str | ArrayLike = "reshuffle"


@public("csaga")
@documented
@dataclass(kw_only=True, repr=False, eq=False)
class CSAGARegressor(_Plain, Regressor):
    """A linear regressor fitted by cyclic SAGA, the paper's method, to a proved gap.

    Its objective never rises, and with ``order="cyclic"`` it reads X in stored order. `SAGARegressor` is faster.

    Examples
    --------
    >>> import csaga
    >>> csaga.CSAGARegressor(alpha=1e-6).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([2.])
    """


@public("csaga")
@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SAGARegressor(_Plain, Regressor):
    """A linear regressor with the fastest defaults, fitted to a proved gap.

    It is ridge regression, the lasso or the elastic net, by `l1_ratio`; and other kinds of regression, by `loss`.
    Use `SAGARegressorCV` if you do not know `alpha`.

    Examples
    --------
    >>> import csaga
    >>> X = [[0, 1], [1, 0], [2, 1], [3, 0]]
    >>> csaga.SAGARegressor(alpha=0.125, l1_ratio=1).fit(X, [1, 3, 5, 7]).coef_.round(3)
    array([1.9, 0. ])
    """

    method: str = "auto"
    order: str | ArrayLike = "reshuffle"


@public("csaga")
@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SAGAClassifierCV(_Validated, Classifier):
    """`SAGAClassifier` with `alpha` and `l1_ratio` chosen by cross-validation.

    Examples
    --------
    >>> import csaga
    >>> X, y = csaga.datasets.make_text_classification(1000, 500)
    >>> model = csaga.SAGAClassifierCV(scoring="neg_log_loss").fit(X, y)
    >>> bool(model.alphas_[-1] < model.alpha_ < model.alphas_[0]), model.scores_.shape[1]
    (True, 5)
    """


@public("csaga")
@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SAGARegressorCV(_Validated, Regressor):
    """`SAGARegressor` with `alpha` and `l1_ratio` chosen by cross-validation.

    Examples
    --------
    >>> import csaga
    >>> from sklearn.datasets import make_regression
    >>> X, y = make_regression(100, 200, n_informative=3, noise=5, random_state=0)
    >>> csaga.SAGARegressorCV(l1_ratio=[0, 1]).fit(X, y).l1_ratio_
    1.0
    """

    alpha_per_target: bool = False


ESTIMATORS = {
    kind.__name__: kind
    for kind in (CSAGAClassifier, SAGAClassifier, SAGAClassifierCV, CSAGARegressor, SAGARegressor, SAGARegressorCV)
}
