"""What the estimators do to X and y before the solver's own checks."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_array, check_X_y, validate_data

from csaga._base.frames import warn_of_categories
from csaga._base.types import MatrixLike
from csaga._dask import is_dask
from csaga._matrix.validation import check_structure, in_floats, sparse_from_frame

LABEL_SETS_ADVICE = "To make lists of labels a 0/1 matrix, use sklearn.preprocessing.MultiLabelBinarizer."
_OF_COLUMNS = ("n_features_in_", "feature_names_in_")


def training_input(model: Any, X: MatrixLike, y: Any) -> tuple[Any, Any]:
    """X and y, checked. It also notes the width and the names of X's columns on the model."""
    if is_dask(X):
        from csaga._dask.arrays import as_array

        X = as_array("X", X)
        vars(model).pop("feature_names_in_", None)
        model.n_features_in_ = X.shape[-1]
        return X, as_array("y", y) if is_dask(y) else check_array(y, ensure_2d=False, dtype=None, input_name="y")
    if getattr(X, "format", None) != "csr":  # our own pass checks CSR, along with NaN
        check_structure(X)
    check_structure(y)
    if sp.issparse(y) and y.ndim == 1:
        y = y.toarray()
    _refuse_label_sets(y)
    _refuse_missing(y)
    warn_of_categories(X)
    how: dict[str, Any] = {"accept_sparse": "csr", "ensure_all_finite": False, "multi_output": True}
    if (sparse := sparse_from_frame(X)) is X:
        X, y = validate_data(model, plain(X), plain(y), **how)
    else:
        validate_data(model, X, y, skip_check_array=True)
        X, y = check_X_y(sparse, plain(y), **how)
    return in_floats(X), y


def check_added_columns(model: Any, before: dict[str, Any], X: Any) -> None:
    """Checks that X has the earlier columns first. `training_input` has noted its own on the model."""
    own = {name: vars(model).pop(name) for name in _OF_COLUMNS if name in vars(model)}
    vars(model).update({name: before[name] for name in _OF_COLUMNS if name in before})
    width, names = before["n_features_in_"], own.get("feature_names_in_", ())
    if own["n_features_in_"] <= width:
        validate_data(model, X, reset=False, skip_check_array=True)
        return
    if "feature_names_in_" in before and not np.array_equal(before["feature_names_in_"], names[:width]):
        raise ValueError("X must have the earlier rows' columns first, with the same names, and then any new ones")
    vars(model).update(own)


def row_weights(sample_weight: Any, X: Any) -> Any:
    """A vector, which scorers and callbacks need, even for one number."""
    if not isinstance(sample_weight, Real):
        return sample_weight
    return None if is_dask(X) else np.full(X.shape[0], sample_weight)


def plain(values: Any) -> Any:
    """A matrix as an array, and no masked one. scikit-learn refuses a numpy.matrix, and reads through a mask."""
    if np.ma.is_masked(values):
        raise ValueError("the input has masked entries; fill or drop them")
    return np.asarray(values) if isinstance(values, np.matrix) else values


def _refuse_label_sets(y: Any) -> None:
    """Refuses a list of labels for each row.

    Rows of unequal length, or sets, are lists of labels. NumPy's own error would not say so.
    """
    if isinstance(y, list | tuple) or (getattr(y, "dtype", None) == np.dtype(object) and y.ndim == 1):
        first: Any = next(iter(y), None)
        is_listed = isinstance(first, list | tuple | np.ndarray) and np.ndim(first) == 1
        is_ragged = is_listed and (hasattr(y, "dtype") or any(np.size(row) != np.size(first) for row in y))
        if is_ragged or isinstance(first, set | frozenset):
            raise ValueError(f"y has a list of labels for each row. {LABEL_SETS_ADVICE}")


def _refuse_missing(y: Any) -> None:
    """Refuses missing labels. NumPy would call them unorderable, or make the text "nan" a class."""
    if y is None or sp.issparse(y) or getattr(getattr(y, "dtype", None), "char", "O") in "?bBhHiIlLqQfdU":
        return
    if hasattr(y, "isna"):
        is_missing = np.asarray(y.isna())
    else:
        is_missing = np.asarray(np.frompyfunc(_is_missing, 1, 1)(np.asarray(y, dtype=object)), bool)
    if is_missing.any():
        raise ValueError(f"y has a missing value (None or NaN) in row {np.argwhere(np.atleast_1d(is_missing))[0, 0]}")


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA is neither equal nor unequal
        return True
