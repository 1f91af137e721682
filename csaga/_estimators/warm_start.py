"""Carries the last fit's weights over to a fit that may have more columns, classes or targets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array


def carried(last: Mapping[str, Any], model: Any, n_rows: int) -> tuple[Any, Array]:
    """The weights and intercepts to start from, with `n_rows` rows. `last` has the last fit's attributes."""
    coef = last["coef_"].tocsr() if sp.issparse(last["coef_"]) else np.atleast_2d(last["coef_"])
    intercept, width = np.broadcast_to(last["intercept_"], coef.shape[0]), model.n_features_in_
    names, old_names = getattr(model, "feature_names_in_", None), last.get("feature_names_in_")
    if names is not None and old_names is not None and len(old_names) == coef.shape[1]:
        coef = with_columns(coef, places_among(old_names, names), width)
    elif coef.shape[1] <= width:
        coef = with_columns(coef, np.arange(coef.shape[1]), width)
    else:
        raise ValueError(f"warm_start needs at least the last fit's {coef.shape[1]} columns, but X has {width}")
    if hasattr(model, "classes_"):
        return _for_classes(coef, intercept, last.get("classes_", model.classes_), model)
    if coef.shape[0] > n_rows:
        raise ValueError(f"warm_start needs at least the last fit's {coef.shape[0]} targets, but y has {n_rows}")
    return with_rows(coef, intercept, np.arange(coef.shape[0]), n_rows, 0.0)


def places_among(old: Any, new: Any) -> Array:
    """Where each old name is among the new, or -1."""
    places = {name: place for place, name in enumerate(np.asarray(new).tolist())}
    return np.array([places.get(name, -1) for name in np.asarray(old).tolist()], np.intp)


def with_columns(coef: Any, places: Array, width: int) -> Any:
    """The weights with each column moved to its place, and zeros in the others."""
    if np.array_equal(places, np.arange(width)):
        return coef
    kept = np.flatnonzero(places >= 0)
    if sp.issparse(coef):
        return coef @ sp.csr_matrix((np.ones(len(kept)), (kept, places[kept])), (len(places), width))
    moved = np.zeros((len(coef), width))
    moved[:, places[kept]] = coef[:, kept]
    return moved


def with_rows(coef: Any, intercept: Array, places: Array, count: int, new_intercept: float) -> tuple[Any, Array]:
    intercepts = np.full(count, new_intercept)
    intercepts[places[places >= 0]] = intercept[places >= 0]
    moved = with_columns(coef.T, places, count).T
    return moved.tocsr() if sp.issparse(moved) else moved, intercepts


def as_two_classes(coef: Any, intercept: Array, scheme: str) -> tuple[Any, Array]:
    """A binary model's weights, with a row for each class. A softmax shares their one margin between the two."""
    shares = np.array([[-1.0], [1.0]]) / (2 if scheme == "multinomial" else 1)
    return (sp.csr_matrix(shares) if sp.issparse(coef) else shares) @ coef, shares @ intercept


def _for_classes(coef: Any, intercept: Array, old: Array, model: Any) -> tuple[Any, Array]:
    new, is_binary = model.classes_, model._scheme == "binary"
    if np.array_equal(old, new) and coef.shape[0] == (1 if is_binary else len(new)):
        return coef, intercept
    if ((places := places_among(old, new)) < 0).any() or is_binary:
        raise ValueError(f"warm_start needs the last fit's classes, {old}, and perhaps more; got {new}")
    if coef.shape[0] == 1 and len(old) == 2:
        coef, intercept = as_two_classes(coef, intercept, model._scheme)
    if coef.shape[0] != len(old):
        raise ValueError(f"warm_start needs a row of coefficients for each of {len(old)} classes; got {coef.shape[0]}")
    return with_rows(coef, intercept, places, len(new), float(intercept.min()))
