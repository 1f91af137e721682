"""The product of X with a model's weights. X may be larger than memory, so it is converted a block at a time."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import assert_all_finite, check_array, check_is_fitted, validate_data

from csaga._base.types import Array, MatrixLike
from csaga._dask import is_dask
from csaga._estimators.inputs import plain
from csaga._matrix.design import even_ranges
from csaga._matrix.validation import check_structure, in_floats, sparse_from_frame

Method = TypeVar("Method", bound=Callable[..., Any])
_BLOCK = 2**20  # entries


def lazy_for_dask(method: Method) -> Method:
    """Lets a method that predicts take a Dask array, and give one back."""

    @wraps(method)
    def predict(model: Any, X: MatrixLike, offset: Any = None) -> Any:
        if not is_dask(X):
            return method(model, X, offset)
        from csaga._dask.blockwise import blockwise

        check_is_fitted(model)
        return blockwise(model, method.__name__, X, offset)

    return cast(Method, predict)


def checked_product(model: Any, X: MatrixLike) -> Array:
    """``X @ model.coef_.T``, for an X that the caller gave."""
    check_structure(X)
    if sp.issparse(X) and X.format not in ("csr", "csc", "coo", "lil"):
        X = X.tocsr()  # it has no rows to slice
    if len(getattr(X, "shape", ())) == 2 and 0 not in X.shape and (sp.issparse(X) or _has_rows(X)):
        validate_data(model, X, skip_check_array=True, reset=False)
    else:  # a list, or something that scikit-learn should refuse in its own words
        X = validate_data(model, plain(X), accept_sparse="csr", reset=False, ensure_all_finite=False)
    return product(X, model.coef_, is_checked=False)


def product(X: Any, coef: Any, is_checked: bool = True) -> Array:
    """``X @ coef.T``, as a dense array."""
    weights = coef.T.tocsr() if sp.issparse(coef) else coef.T
    result = np.zeros((X.shape[0], *weights.shape[1:]))
    for rows, columns, block in _blocks(X):
        part = (block if is_checked else _checked(block)) @ (weights if columns is None else weights[columns])
        result[rows] += part.toarray() if sp.issparse(part) else part
    return result


def _has_rows(X: Any) -> bool:
    return isinstance(X, np.ndarray) or hasattr(X, "iloc") or hasattr(X, "slice")  # the last: polars and Arrow


def _checked(block: Any) -> Any:
    block = plain(sparse_from_frame(block))
    block = in_floats(check_array(block, accept_sparse=["csr", "csc", "coo"], ensure_all_finite=False, input_name="X"))
    assert_all_finite(block, input_name="X")  # a long double may have overflowed
    return block


def _blocks(X: Any) -> Iterator[tuple[slice, slice | None, Any]]:
    """Parts that add up to X, each with its rows and, unless it has all, its columns."""
    layout, everything = X.format if sp.issparse(X) else None, slice(None)
    size = X.nnz if layout else X.shape[0] * X.shape[1]
    if hasattr(X, "sparse"):  # a frame of sparse columns is far smaller than its shape
        size = int(size * X.sparse.density)
    if size <= _BLOCK:
        yield everything, None, X
        return
    length = X.nnz if layout == "coo" else X.shape[layout == "csc"]
    for part in even_ranges(length, min(1 + size // _BLOCK, length)):
        if layout == "coo":
            first = int(X.row[part].min())
            shape = (int(X.row[part].max()) + 1 - first, X.shape[1])
            block = sp.coo_array((X.data[part], (X.row[part] - first, X.col[part])), shape)
            yield slice(first, first + shape[0]), None, block
        elif layout == "csc":
            yield everything, part, _compressed_part(X, part, (X.shape[0], part.stop - part.start))
        elif layout == "csr":
            yield part, None, _compressed_part(X, part, (part.stop - part.start, X.shape[1]))
        else:
            yield part, None, X.iloc[part] if hasattr(X, "iloc") else X[part]


def _compressed_part(X: Any, part: slice, shape: tuple[int, int]) -> Any:
    """Some rows of a CSR matrix or columns of a CSC one. It shares the entries, which SciPy's slicing would copy."""
    starts, block = X.indptr[part.start : part.stop + 1], type(X)(shape)
    stored = slice(starts[0], starts[-1])
    block.data, block.indices, block.indptr = X.data[stored], X.indices[stored], starts - starts[0]
    return block
