"""Classification: predictions, margins and probabilities."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import _num_samples, check_array, check_is_fitted, column_or_1d

from csaga._base import checks
from csaga._base.quiet import quietly
from csaga._base.types import Array, MatrixLike
from csaga._dask import is_dask
from csaga._estimators.docstrings import documented_fit
from csaga._estimators.incremental import only_if_it_can_update, partial_fit
from csaga._estimators.inputs import LABEL_SETS_ADVICE
from csaga._estimators.labels import Classes, Labels
from csaga._estimators.linear_model import LinearModel
from csaga._estimators.outputs import Outputs
from csaga._estimators.prediction import lazy_for_dask
from csaga._estimators.scores import accuracy
from csaga._estimators.thresholds import chosen_labels, tuned_thresholds
from csaga._matrix.design import even_ranges
from csaga._matrix.validation import check_structure
from csaga._model.losses.by_name import CLASSIFICATION_LOSSES, LOG_PROBABILITIES
from csaga._native.data.predict import Link, logistic_probabilities
from csaga._solver.options import Options

_PROBABILISTIC = tuple(LOG_PROBABILITIES)
_LINKS = {"binary": Link.BINARY, "multinomial": Link.SOFTMAX, "ovr": Link.ONE_VS_REST, "multilabel": Link.EACH_LABEL}
_MARGINS_AT_ONCE = 2**21


def _has_probabilities(model: "Classifier") -> bool:
    if model.loss not in _PROBABILISTIC:
        raise AttributeError(f"probabilities need loss='log_loss' or 'modified_huber', not {model.loss!r}")
    return True


@dataclass(kw_only=True, repr=False, eq=False)
class Classifier(ClassifierMixin, LinearModel):
    loss: str = Options.loss
    gamma: float = Options.gamma
    class_weight: dict[Any, float] | str | None = None
    multi_class: str = "auto"
    weigh_rest: bool = True

    _losses = CLASSIFICATION_LOSSES

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _outputs(self, y: Any, classes: Any = None) -> Outputs:
        checks.choice("multi_class", self.multi_class, ("auto", "multinomial", "ovr"))
        if self.multi_class == "multinomial" and self.loss != "log_loss":
            raise ValueError(f"multi_class='multinomial' needs loss='log_loss'; got {self.loss!r}")
        if not (self.class_weight is None or isinstance(self.class_weight, dict)):
            checks.choice("class_weight, if not None or a dict,", self.class_weight, ("balanced",))
        outputs: Labels | Classes
        is_multinomial = self.loss == "log_loss" and self.multi_class != "ovr"
        if y.ndim == 2 and y.shape[1] > 1:
            outputs = Labels(y, self.class_weight)
        else:
            weighs_rest = checks.flag("weigh_rest", self.weigh_rest)
            outputs = Classes(y, self.class_weight, is_multinomial, weighs_rest, classes)
        self._scheme, self.classes_ = outputs.scheme, outputs.classes
        return outputs

    @lazy_for_dask
    def decision_function(self, X: MatrixLike, offset: ArrayLike | None = None) -> Array:
        """Compute the margins.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The rows. A Dask array gives a Dask array.
        offset : array-like of shape (n_samples,), optional
            Added to each row's margins.

        Returns
        -------
        ndarray of shape (n_samples, n_classes) or (n_samples,)
            For two classes, one margin for each row, which is positive for ``classes_[1]``.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier(alpha=0.1).fit([[-1], [1]], ["no", "yes"]).decision_function([[2]]).round(1)
        array([3.3])
        """
        margins = self._margins(X, offset)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    @lazy_for_dask
    def predict(self, X: MatrixLike, offset: ArrayLike | None = None) -> Array:
        """Predict each row's class, or its labels.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The rows. A Dask array gives a Dask array.
        offset : array-like of shape (n_samples,), optional
            Added to each row's margins.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_labels)
            Entries of `classes_`, or a 0/1 matrix for a multilabel model. It goes by any `thresholds_`.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier().fit([[-1], [1]], ["no", "yes"]).predict([[2], [-3]]).tolist()
        ['yes', 'no']
        """
        margins = self.decision_function(X, offset)
        if margins.ndim > 1 and self._scheme != "multilabel":
            return self.classes_[margins.argmax(axis=1)]
        is_chosen = margins > getattr(self, "thresholds_", 0.0)
        return is_chosen.astype(np.int64) if margins.ndim > 1 else self.classes_[is_chosen.astype(np.intp)]

    def predict_labels(
        self, X: MatrixLike, top: int | None = None, threshold: Any = None, offset: ArrayLike | None = None
    ) -> Any:
        """Choose each row's labels, in little memory however many there are.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows.
        top : int, optional
            Choose each row's best labels, up to this many.
        threshold : float or array-like of shape (n_classes,), optional
            Choose only those whose margin is above it. Without `top`, the default is `thresholds_` or 0.
        offset : array-like of shape (n_samples,), optional
            Added to each row's margins.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (n_samples, n_classes)
            An entry for each chosen label, which is its margin.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> model = SAGAClassifier().fit([[1, 0], [0, 1], [1, 1]], [[1, 0], [0, 1], [1, 1]])
        >>> model.predict_labels([[2, 0], [0, 2]], top=1).indices.tolist()
        [0, 1]
        """
        check_is_fitted(self)
        if top is not None:
            checks.integer("top", top, at_least=1)
        if threshold is not None:
            threshold = checks.finite_array("threshold", threshold)
            if threshold.shape not in ((), (1,), self.classes_.shape):
                raise ValueError(f"threshold must be a number, or one for each of the {len(self.classes_)} classes")
        elif top is None:
            threshold = self._class_thresholds()
        blocks = (self._for_each_class(margins) for margins in self._margins_in_blocks(X, offset))
        return sp.vstack([chosen_labels(margins, top, threshold) for margins in blocks], format="csr")

    def tune_thresholds(self, X: MatrixLike, Y: Any, average: str = "micro", offset: ArrayLike | None = None) -> Self:
        """Set `thresholds_` for the best F1 on held-out rows. `predict` then compares the margins with them.

        It is for a matrix of labels, or for two classes.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Rows that the model was not fitted on.
        Y : array-like or sparse matrix of shape (n_samples, n_labels), or (n_samples,) for two classes
            Their true labels.
        average : {"micro", "macro"}
            "micro" gives all labels one threshold. "macro" moves each towards its own best, and further if more rows
            have it.
        offset : array-like of shape (n_samples,), optional
            Added to each row's margins.

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> X, y = [[0], [1], [2], [3]], [0, 0, 0, 1]
        >>> SAGAClassifier(alpha=10).fit(X, y).tune_thresholds(X, y).predict(X).tolist()
        [0, 0, 0, 1]
        """
        check_is_fitted(self)
        checks.choice("average", average, ("micro", "macro"))
        truth = self._as_indicator(Y)
        if truth.shape != (shape := (_num_samples(X), len(self.intercept_))):
            raise ValueError(
                f"Y must have a row for each of X's and a column for each label, {shape}; got {truth.shape}"
            )
        if truth.nnz == 0:
            raise ValueError("Y has no label in any row, so no threshold is better than another")
        average = "micro" if shape[1] == 1 else average
        self.thresholds_ = tuned_thresholds(self._margins_in_blocks(X, offset), truth, average)
        return self

    @only_if_it_can_update
    @documented_fit
    def partial_fit(
        self,
        X: MatrixLike,
        y: Any,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Learn from more rows, beside a summary of the earlier ones. X may have more columns than before.

        `gap_` is then that of this batch's problem. The summary is an approximation, so the model is near the one
        that `fit` would give on all the rows.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> model = SAGAClassifier(alpha=0.1).fit([[1, 0], [0, 1]], ["a", "b"])
        >>> model.partial_fit([[0, 0, 1]], ["c"], classes=["a", "b", "c"]).predict([[0, 0, 2]]).tolist()
        ['c']
        """
        return partial_fit(self, X, y, classes, sample_weight, offset)

    def _as_indicator(self, Y: Any) -> Any:
        if self._scheme == "binary":
            if not np.isin(y := column_or_1d(Y), self.classes_).all():
                raise ValueError(f"Y has a class that is not among the model's, {self.classes_.tolist()}")
            return sp.csr_array((y == self.classes_[1])[:, None])
        if self._scheme != "multilabel":
            raise ValueError(
                "thresholds are for a matrix of labels or two classes; with more, a row gets its best class"
            )
        check_structure(Y)
        truth = sp.csr_array(check_array(Y, accept_sparse="csr", input_name="Y"), copy=True)
        truth.sum_duplicates()
        truth.eliminate_zeros()
        if (truth.data != 1).any():
            raise ValueError(f"Y must hold only 0 and 1. {LABEL_SETS_ADVICE}")
        return truth

    def _class_thresholds(self) -> Array:
        return self._for_each_class(getattr(self, "thresholds_", np.zeros(np.size(self.intercept_)))[None])[0]

    def _for_each_class(self, margins: Array) -> Array:
        return np.hstack([-margins, margins]) if self._scheme == "binary" else margins

    def _margins_in_blocks(self, X: Any, offset: Any) -> Iterator[Array]:
        if is_dask(X):
            raise TypeError("X must be in memory here: use map_blocks, or decision_function")
        check_structure(X)
        X, n_rows = X.tocsr() if sp.issparse(X) else X, _num_samples(X)
        offset = None if offset is None else checks.vector("offset", offset, n_rows, "row")
        for rows in even_ranges(n_rows, max(min(1 + n_rows * len(self.classes_) // _MARGINS_AT_ONCE, n_rows), 1)):
            yield self._margins(
                X.iloc[rows] if hasattr(X, "iloc") else X[rows], None if offset is None else offset[rows]
            )

    @available_if(_has_probabilities)
    def predict_proba(self, X: MatrixLike, offset: ArrayLike | None = None) -> Array:
        """Estimate each class's probability. It needs the loss "log_loss" or "modified_huber".

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The rows. A Dask array gives a Dask array.
        offset : array-like of shape (n_samples,), optional
            Added to each row's margins.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            A column for each of `classes_`. Rows sum to 1, except for a multilabel model.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier(alpha=0.1).fit([[-1], [1]], ["no", "yes"]).predict_proba([[1]]).round(2)
        array([[0.16, 0.84]])
        """
        if self.loss == "log_loss" and (type(X) is np.ndarray or not is_dask(X)):
            return self._probabilities(self._margins(X, offset))
        with quietly():
            return np.exp(self.predict_log_proba(X, offset))

    def _probabilities(self, margins: Array) -> Array:
        """The probabilities, from margins with a column for each row of `coef_`, which it may overwrite."""
        found = np.empty((len(margins), 2)) if self._scheme == "binary" else margins
        if self.loss == "log_loss" and logistic_probabilities(margins, found, _LINKS[self._scheme], margins.shape[1]):
            return found
        with quietly():
            return np.exp(self._log_probabilities(margins[:, 0] if self._scheme == "binary" else margins))

    @available_if(_has_probabilities)
    @lazy_for_dask
    def predict_log_proba(self, X: MatrixLike, offset: ArrayLike | None = None) -> Array:
        """Compute the logarithm of `predict_proba`, without underflow.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The rows. A Dask array gives a Dask array.
        offset : array-like of shape (n_samples,), optional
            Added to each row's margins.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            A column for each of `classes_`.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier(alpha=0.1).fit([[-1], [1]], ["no", "yes"]).predict_log_proba([[0]]).round(2)
        array([[-0.69, -0.69]])
        """
        with quietly():
            return self._log_probabilities(self.decision_function(X, offset))

    def _log_probabilities(self, logs: Array) -> Array:
        """The logarithms of the probabilities, from the margins."""
        if logs.ndim == 1:
            logs = np.column_stack([-logs, logs])
        if self._scheme != "multinomial":
            logs = LOG_PROBABILITIES[self.loss](logs)
        if self._scheme == "multilabel":
            return logs
        logs[np.isneginf(logs).all(axis=1)] = 0  # no class claims the row
        return log_softmax(logs, axis=1)

    def score(
        self, X: MatrixLike, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """Compute the accuracy. A multilabel row counts only if all its labels are right.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,) or (n_samples, n_labels)
            Their true classes or labels.
        sample_weight : array-like of shape (n_samples,), optional
            The rows' weights.
        offset : array-like of shape (n_samples,), optional
            Added to each row's margins.

        Returns
        -------
        float
            The share of the rows that are predicted correctly.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier().fit([[-1], [1]], ["no", "yes"]).score([[2], [3]], ["yes", "no"])
        0.5
        """
        return accuracy(self.predict(X, offset), y, sample_weight)
