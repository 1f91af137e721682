"""What a search passes to a scikit-learn scorer, besides the held-out rows."""

import copy
import inspect
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.metrics import check_scoring
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import get_routing_for_object

from csaga._base.types import Array


def scorers_metadata(scoring: Any) -> dict[str, str]:
    """For each keyword that the scorer has requested, the name under which `fit` is given it."""
    return {name: name if key is True else key for name, key in _requests(scoring).items() if key}


def scorers_keywords(model: Any, metadata: dict[str, Any], rows: Array, n_rows: int) -> dict[str, Any]:
    """The scorer's metadata for these rows. It gets the weights unasked, if it takes them and has not declined them."""
    keys = scorers_metadata(model.scoring)
    is_undecided = _requests(model.scoring).get("sample_weight") is None
    if is_undecided and _takes_weights(check_scoring(model, model.scoring)):
        keys["sample_weight"] = "sample_weight"
    return {name: _of_rows(metadata[key], rows, n_rows) for name, key in keys.items() if metadata.get(key) is not None}


def with_labels(scorer: Any, classes: Array) -> Any:
    """The scorer, told the classes.

    A metric of probabilities or margins must be told which class each column stands for.
    """
    function = getattr(scorer, "_score_func", None)
    if (
        function is None
        or scorer._response_method == "predict"
        or "labels" not in inspect.signature(function).parameters
    ):
        return scorer
    scorer = copy.copy(scorer)
    scorer._kwargs = {"labels": classes, **scorer._kwargs}
    return scorer


def _requests(scoring: Any) -> dict[str, Any]:
    """The scorer's requests, by keyword: True, False, an alias, or None if the user has not said."""
    if not (get_config()["enable_metadata_routing"] and hasattr(scoring, "get_metadata_routing")):
        return {}
    requests = getattr(get_routing_for_object(scoring), "score", None)
    return dict(getattr(requests, "requests", {}))


def _takes_weights(scorer: Any) -> bool:
    function = getattr(scorer, "_score_func", scorer)
    return "sample_weight" in inspect.signature(function).parameters or hasattr(scorer, "_estimator")


def _of_rows(value: Any, rows: Array, n_rows: int) -> Any:
    """Some rows of a piece of metadata. As in scikit-learn, only what has an entry for each row is split."""
    if isinstance(value, list | tuple) or (hasattr(value, "__array__") and not hasattr(value, "shape")):
        return np.asarray(value)[rows] if np.shape(np.asarray(value))[:1] == (n_rows,) else value
    return _safe_indexing(value, rows) if getattr(value, "shape", ())[:1] == (n_rows,) else value
