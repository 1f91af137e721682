"""Which meta-estimators may hold a model that goes to ONNX. skl2onnx converts some of them wrongly, without a word."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

_ALWAYS_FAITHFUL = (
    *("Pipeline", "GridSearchCV", "MultiOutputClassifier", "VotingClassifier", "AdaBoostClassifier"),
    *("MultiOutputRegressor", "VotingRegressor", "AdaBoostRegressor", "BaggingRegressor", "StackingRegressor"),
    "RANSACRegressor",
)


def check_wrappers(model: Any, converted: Iterable[Any]) -> None:
    """Refuses a meta-estimator that would convert wrongly.

    `converted` are the estimators that have an operator in the graph.
    """
    for wrapper in converted:
        is_theirs = type(wrapper).__module__.startswith("sklearn.")  # a user's own comes with the user's converter
        if is_theirs and _is_among(model, _parts(wrapper)) and (fault := _fault(wrapper, model)):
            raise NotImplementedError(
                f"skl2onnx's graph of this {type(wrapper).__name__} would not give its predictions: {fault}"
            )


def _fault(wrapper: Any, model: Any) -> str | None:
    """A request for margins reaches only the estimator that the wrapper holds directly."""
    name, is_nested = type(wrapper).__name__, f"it must hold the {type(model).__name__} directly"
    if name == "CalibratedClassifierCV":
        if wrapper.method != "sigmoid":
            return "it needs method='sigmoid'"
        return None if _is_among(model, (each.estimator for each in wrapper.calibrated_classifiers_)) else is_nested
    if name in ("OneVsRestClassifier", "BaggingClassifier"):
        return None if hasattr(model, "predict_proba") else "it needs a loss that has probabilities"
    if name == "OneVsOneClassifier":
        if not np.array_equal(wrapper.classes_, np.arange(len(wrapper.classes_))):
            return "its classes must be 0, 1, 2 and so on"
        return None if _is_among(model, wrapper.estimators_) else is_nested
    if name == "StackingClassifier":
        if set(wrapper.stack_method_) == {"predict_proba"}:
            return None
        if len(wrapper.classes_) == 2 or "predict" in wrapper.stack_method_:
            return "it must stack probabilities, or the margins of three or more classes"
        return None if _is_among(model, [*wrapper.estimators_, wrapper.final_estimator_]) else is_nested
    return None if name in _ALWAYS_FAITHFUL else "it is not among those that are known to convert"


def _is_among(model: Any, others: Iterable[Any]) -> bool:
    return any(other is model for other in others)


def _parts(holder: Any) -> Iterator[Any]:
    if isinstance(holder, BaseEstimator) or type(holder).__module__ == "sklearn.calibration":
        holder = list(vars(holder).values())
    for child in holder if isinstance(holder, list | tuple) else ():
        yield child
        yield from _parts(child)
