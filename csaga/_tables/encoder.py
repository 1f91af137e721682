"""The scikit-learn transformer for tables."""

import copy
import json
from collections.abc import Collection, Iterable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from csaga._base import checks
from csaga._base.types import Array, public
from csaga._tables import state
from csaga._tables.batch import Batch, batch_of
from csaga._tables.encoding import Cells, Encoding
from csaga._tables.kinds import Wishes, fields_for


@public("csaga")
class TableEncoder(TransformerMixin, BaseEstimator):
    """Turn a table into a sparse matrix, in which every column has a name.

    It takes pandas, polars and Arrow tables, and needs the `tables` extra. Strings, booleans and categoricals become
    one-hot columns. A number is standardised, and gets a column that marks a missing one. A date becomes its month,
    weekday and hour. Columns are matched by name, and unseen levels add nothing.

    Parameters
    ----------
    categorical : list of str, or "all"
        Columns to one-hot encode whatever their type. "all" is every column that is neither text nor a date.
    text : list of str
        Columns that become TF-IDF of words and word pairs. Each has unit length in each row.
    ignore : list of str
        Columns to leave out.
    pairs : bool, or list of pairs of str
        Categorical fields to cross: True is every pair. A date's are named as in "departure.hour".
    min_count : int
        The rows that a level, pair or word must be in to get a column.

    Attributes
    ----------
    feature_groups_ : ndarray of shape (n_features_out,)
        The number of each column's field, for an estimator's `feature_groups`.
    feature_names_in_ : ndarray of shape (n_columns,)
        The names of the first table's columns.
    n_features_in_ : int
        Their number.

    Examples
    --------
    >>> import pandas as pd
    >>> from csaga import TableEncoder
    >>> flights = pd.DataFrame({"carrier": ["UA", "AA"], "hour": [19, 7]})
    >>> TableEncoder(categorical="all", pairs=True).fit(flights).get_feature_names_out().tolist()
    ['carrier=AA', 'carrier=UA', 'hour=19', 'hour=7', 'carrier=AA & hour=7', 'carrier=UA & hour=19']
    """

    def __init__(
        self, categorical: Any = (), text: Any = (), ignore: Any = (), pairs: Any = False, min_count: int = 1
    ) -> None:
        self.categorical, self.text, self.ignore, self.pairs, self.min_count = (
            categorical,
            text,
            ignore,
            pairs,
            min_count,
        )

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns' kinds, levels, words and scales.

        Parameters
        ----------
        X : table
            The rows.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted encoder.

        Examples
        --------
        >>> from csaga import TableEncoder
        >>> TableEncoder().fit({"size": [1.0, 3.0]}).get_feature_names_out().tolist()
        ['size', 'size is missing']
        """
        self._learn(batch_of(X), None, keeps_codes=False)
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from more rows. New levels and words get columns after the old ones, which stay as they are.

        Parameters
        ----------
        X : table
            The rows.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted encoder.

        Examples
        --------
        >>> from csaga import TableEncoder
        >>> TableEncoder().partial_fit({"to": ["b"]}).partial_fit({"to": ["a"]}).get_feature_names_out().tolist()
        ['to=b', 'to=a']
        """
        self._learn(batch_of(X), getattr(self, "_encoding", None), keeps_codes=False)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit and transform, in one reading of the table.

        Parameters
        ----------
        X : table
            The rows.
        y : None
            Ignored.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (n_samples, n_features_out)
            The encoded rows.

        Examples
        --------
        >>> from csaga import TableEncoder
        >>> TableEncoder().fit_transform({"size": [1, 3, None]}).toarray().tolist()
        [[-1.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
        """
        coded = self._learn(batch_of(X), None, keeps_codes=True)
        return self._encoding.matrix(coded)

    def transform(self, X: Any) -> Any:
        """Encode a table.

        Parameters
        ----------
        X : table
            The rows. Its columns may come in any order, and it may have more.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (n_samples, n_features_out)
            The encoded rows.

        Examples
        --------
        >>> from csaga import TableEncoder
        >>> TableEncoder().fit({"to": ["a", "b"]}).transform({"to": ["b", "c"]}).toarray().tolist()
        [[0.0, 1.0], [0.0, 0.0]]
        """
        check_is_fitted(self)
        return self._encoding.encode(self._as_wide_as_before(batch_of(X)))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the matrix's columns.

        Parameters
        ----------
        input_features : None
            Ignored: the table's own names are used.

        Returns
        -------
        ndarray of str
            Such as "carrier=UA", "carrier=UA & hour=19", "delay is missing" and "review: not good".

        Examples
        --------
        >>> from csaga import TableEncoder
        >>> TableEncoder(text=["review"]).fit({"review": ["Not good!"]}).get_feature_names_out().tolist()
        ['review: good', 'review: not', 'review: not good']
        """
        check_is_fitted(self)
        return self._encoding.names()

    @property
    def feature_groups_(self) -> Array:
        return self._encoding.groups()

    def _learn(self, batch: Batch, encoding: Encoding | None, keeps_codes: bool) -> list[Cells]:
        if len(batch) == 0:
            raise ValueError("X has 0 sample(s): there are no rows to learn from")
        self._wishes()
        is_new, encoding = encoding is None, encoding or self._new_encoding([batch])
        read: Iterable[Cells] = map(
            encoding.read, encoding.parts([batch if is_new else self._as_wide_as_before(batch)])
        )
        if not is_new:
            read = list(read)  # so that a bad cell leaves the counts as they were
        coded = (encoding.code(cells, learns=True) for cells in read)
        kept = [cells for cells in coded if keeps_codes]
        self._take(encoding, batch.header.names if is_new else None)
        if is_new and not batch.has_names:
            del self.feature_names_in_
        return kept

    def _new_encoding(self, batches: Iterable[Batch], taken: Collection[str] = ()) -> Encoding:
        return Encoding(fields_for(batches, self._wishes(), taken))

    def _take(self, encoding: Encoding, names: list[str] | None) -> None:
        """Ends a fit. The names are the first table's."""
        encoding.admit(self.min_count)
        if encoding.width == 0:
            raise ValueError(f"no level or word is in min_count={self.min_count} rows, so there would be no features")
        self._encoding = encoding
        if names is not None:
            self.feature_names_in_, self.n_features_in_ = np.array(names, object), len(names)

    def _as_wide_as_before(self, batch: Batch) -> Batch:
        """The batch. An array's columns are matched by their places, so it may not have more or fewer."""
        if not batch.has_names and (width := len(batch.header.names)) != self.n_features_in_:
            raise ValueError(
                f"X has {width} features, but TableEncoder is expecting {self.n_features_in_} features as input"
            )
        return batch

    def _wishes(self) -> Wishes:
        checks.integer("min_count", self.min_count, at_least=1)
        is_all = isinstance(self.categorical, str) and self.categorical == "all"
        names = [_names(name, getattr(self, name)) for name in ("categorical", "text", "ignore")]
        return Wishes([] if is_all else names[0], names[1], names[2], _pairs(self.pairs), is_all)

    def _flattened(self) -> tuple[str, dict[str, Array]]:
        """All that it is, as JSON and arrays."""
        facts, arrays = state.flattened(self._encoding)
        inputs = getattr(self, "feature_names_in_", self.n_features_in_)
        whole = {"parameters": self.get_params(), "inputs": inputs, **facts}
        return json.dumps(
            whole, default=lambda value: value.tolist() if hasattr(value, "tolist") else list(value)
        ), arrays

    def _is_same_as(self, other: "TableEncoder") -> bool:
        (facts, arrays), (other_facts, other_arrays) = (state.flattened(own._encoding) for own in (self, other))
        return facts == other_facts and all(np.array_equal(arrays[name], other_arrays[name]) for name in arrays)

    @classmethod
    def _restored(cls, text: str, arrays: dict[str, Array]) -> Self:
        facts = json.loads(text)
        encoder = cls().set_params(
            **{name: () if value == [] else value for name, value in facts["parameters"].items()}
        )
        encoder._encoding, inputs = state.restored(facts, arrays), facts["inputs"]
        encoder.n_features_in_ = inputs if isinstance(inputs, int) else len(inputs)
        if isinstance(inputs, list):
            encoder.feature_names_in_ = np.array(inputs, object)
        return encoder

    def __getstate__(self) -> dict[str, Any]:
        own = copy.copy(super().__getstate__())
        return own | {"_encoding": state.flattened(self._encoding)} if "_encoding" in own else own

    def __setstate__(self, own: dict[str, Any]) -> None:
        super().__setstate__(own | {"_encoding": state.restored(*own["_encoding"])} if "_encoding" in own else own)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags


def _names(argument: str, given: Any) -> list[str]:
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not isinstance(given, Iterable):
        raise TypeError(f"{argument} must be a list of column names; got {given!r}")
    return list(map(str, given))


def _pairs(given: Any) -> bool | list[tuple[str, str]]:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    pairs = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 for pair in pairs):
        raise TypeError(f"pairs must be True, False or a list of pairs of names, as in [('a', 'b')]; got {given!r}")
    return [(str(first), str(second)) for first, second in pairs]
