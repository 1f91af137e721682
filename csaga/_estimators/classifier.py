"""Classification: predictions, margins and probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if

from csaga._base import checks
from csaga._base.quiet import quietly
from csaga._base.types import Array, MatrixLike
from csaga._estimators.labels import Classes, Labels
from csaga._estimators.linear_model import LinearModel
from csaga._estimators.outputs import Outputs
from csaga._estimators.prediction import lazy_for_dask
from csaga._estimators.scores import accuracy
from csaga._model.losses.by_name import CLASSIFICATION_LOSSES, LOG_PROBABILITIES
from csaga._solver.options import Options


def _has_probabilities(model: "Classifier") -> bool:
    if model.loss not in list(LOG_PROBABILITIES):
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

    def _outputs(self, y: Any) -> Outputs:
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
            outputs = Classes(y, self.class_weight, is_multinomial, checks.flag("weigh_rest", self.weigh_rest))
        old = getattr(self, "classes_", outputs.classes)
        if getattr(self, "warm_start", False) and not np.array_equal(old, outputs.classes):
            raise ValueError(f"warm_start needs the last fit's classes, {old}; got {outputs.classes}")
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
            Entries of `classes_`, or a 0/1 matrix for a multilabel model.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier().fit([[-1], [1]], ["no", "yes"]).predict([[2], [-3]]).tolist()
        ['yes', 'no']
        """
        margins = self.decision_function(X, offset)
        if self._scheme == "multilabel":
            return (margins > 0).astype(np.int64)
        return self.classes_[(margins > 0).astype(np.intp) if margins.ndim == 1 else margins.argmax(axis=1)]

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
        with quietly():
            return np.exp(self.predict_log_proba(X, offset))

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
