"""What all the estimators share: the parameters, one fit for each output, and the linear prediction."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from csaga._base import checks
from csaga._base.frames import PER_COLUMN, aligned_by_name, column_names
from csaga._base.memory import memory_limit
from csaga._base.quiet import quietly
from csaga._base.types import Array, MatrixLike
from csaga._dask.scope import freeing_workers
from csaga._estimators.callbacks import CallbackSupport, check_metadata, reporting
from csaga._estimators.earlier_rows import EarlierRows, why_no_updates
from csaga._estimators.inputs import row_weights, training_input
from csaga._estimators.outputs import Outputs, fit_outputs, shared_cores, stacked
from csaga._estimators.prediction import checked_product, product
from csaga._estimators.serving import quick_margins
from csaga._estimators.warm_start import carried
from csaga._matrix.design import even_ranges
from csaga._solver.advice import warn_once
from csaga._solver.monitor import Bar
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data
from csaga._solver.result import Result
from csaga._storage.data import Data

try:
    from sklearn.utils.metadata_routing import AutoRequestMixin
except ImportError:  # before scikit-learn 1.10, weights are routed only on request

    class AutoRequestMixin:  # type: ignore[no-redef]
        pass


_SMALL_MODEL = 2**26  # bytes, for which nobody need ask
_OF_ONE_FIT = ("thresholds_", "_earlier_rows", "_training_file")  # attributes that the next fit may not set again


@dataclass(kw_only=True, repr=False, eq=False)
class LinearModel(CallbackSupport, AutoRequestMixin, BaseEstimator):
    l1_ratio: Any = Options.l1_ratio
    fit_intercept: bool = Options.fit_intercept
    method: str = Options.method
    order: str | ArrayLike = Options.order
    step_size: float | str = Options.step_size
    max_iter: int = Options.max_iter
    tol: float = Options.tol
    random_state: Any = Options.random_state
    callback: Any = None
    verbose: int = Options.verbose
    positive: bool = Options.positive
    penalty_factor: ArrayLike | None = None
    standardize: bool = Options.standardize
    bounds: Any = None
    feature_groups: ArrayLike | None = None
    group_outputs: bool = Options.group_outputs
    max_table_bytes: float = Options.max_table_bytes
    max_copy_bytes: float | None = None
    prune: float = 0.0
    n_jobs: int | None = None
    n_threads: int = Options.n_threads
    lock_free: bool = Options.lock_free
    half_life: float | None = None

    _losses: ClassVar[Sequence[str]]
    _takes_own_loss: ClassVar[bool] = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that an older pickle lacks takes its default."""
        super().__setstate__({**{field.name: field.default for field in fields(self)}, **state})
        if isinstance(state.get("coef_"), np.ndarray):
            self.coef_: Any = np.asfortranarray(state["coef_"])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @property
    def penalty(self) -> str:
        """The penalty's name in scikit-learn: "l1", "l2" or "elasticnet". `SelectFromModel` reads it.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier(l1_ratio=1).penalty
        'l1'
        """
        ratio = np.asarray(getattr(self, "l1_ratio_", self.l1_ratio))
        return "l1" if np.all(ratio == 1) else "l2" if np.all(ratio == 0) else "elasticnet"

    def sparsify(self) -> Self:
        """Store `coef_` as a sparse matrix, which saves memory when most weights are zero.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier(alpha=0.1, l1_ratio=1).fit([[1, 0], [-1, 0]], [0, 1]).sparsify().coef_.nnz
        1
        """
        check_is_fitted(self)
        if "_earlier_rows" in vars(self):
            self._earlier_rows: dict[str, Any] = vars(EarlierRows(**self._earlier_rows).shortened(self))
        self.coef_ = sp.csr_matrix(self.coef_)
        self._results: list[Result] = []
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> from csaga import SAGAClassifier
        >>> SAGAClassifier().fit([[1, 0], [-1, 0]], [0, 1]).sparsify().densify().coef_.shape
        (1, 2)
        """
        check_is_fitted(self)
        self.coef_ = np.asfortranarray(self._dense_coef())
        return self

    def _dense_coef(self) -> Array:
        if not sp.issparse(self.coef_):
            return self.coef_
        coef = self.coef_.toarray(order="F")
        return coef[0] if np.ndim(self.intercept_) == 0 else coef

    def _outputs(self, y: Any, classes: Any = None) -> Outputs:
        """Checks the targets, and sets the attributes that describe them."""
        raise NotImplementedError

    def _learn(self, X: Any, y: Any, outputs: Outputs, sample_weight: Any, offset: Any, **others: Any) -> None:
        raise NotImplementedError

    def _fit(self, X: MatrixLike, y: Any, sample_weight: Any, offset: Any, **others: Any) -> Self:
        with self._changing(X) as before:
            self._check_metadata(others["metadata"])
            for name in _OF_ONE_FIT:
                self.__dict__.pop(name, None)
            index_base = getattr(X, "_index_base", None) if sp.issparse(X) else None  # from load_libsvm
            X, y = training_input(self, X, y)
            sample_weight = row_weights(sample_weight, X)
            self._check_room(outputs := self._outputs(y))
            self._learn(X, y, outputs, sample_weight, offset, last=before, **others)
            if index_base is not None:
                self._training_file = {"index_base": index_base}
        return self

    @contextmanager
    def _changing(self, X: MatrixLike) -> Iterator[dict[str, Any]]:
        """Checks the parameters, and yields the attributes as they are. A failure or an interruption restores those."""
        before = dict(vars(self))
        try:
            if self.n_jobs is not None and checks.integer("n_jobs", self.n_jobs, at_least=-(2**31)) == 0:
                raise ValueError("n_jobs must not be 0")
            self._per_column = aligned_by_name({name: getattr(self, name) for name in PER_COLUMN}, column_names(X))
            self._options()
            checks.number("prune", self.prune)
            if self.half_life is not None:
                checks.number("half_life", self.half_life, positive=True)
            with quietly(), freeing_workers():
                yield before
            del self._per_column
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _check_metadata(self, metadata: dict[str, Any]) -> None:
        check_metadata(self, metadata)

    def _check_room(self, outputs: Outputs, n_folds: int = 0) -> None:
        """Refuses a model that memory cannot hold.

        Independent fits' weights are held twice while they are put together. A search also holds each fold's.
        """
        size, is_many = 8 * outputs.n_coef_rows * self.n_features_in_, outputs.n_fits > 1
        needed = size * (n_folds + (1 + is_many) * (not self.prune or not is_many))
        if needed > _SMALL_MODEL and needed > (limit := memory_limit()):
            remedy = "Set prune=0.01 to keep only the larger weights" + ", with multi_class='ovr'" * (not is_many)
            remedy = "Choose alpha on some of the labels, then fit all with prune=0.01" if n_folds else remedy
            raise checks.TableTooLarge(
                f"{outputs.n_coef_rows} x {self.n_features_in_} dense weights need {needed / 2**30:.3g} GiB to fit, "
                f"and there are {limit / 2**30:.3g} GiB of memory left. {remedy}."
            )

    def _options(self, **changes: Any) -> Options:
        own = {name: getattr(self, name) for name in Options.__dataclass_fields__ if hasattr(self, name)}
        if isinstance(own["loss"], str) or not self._takes_own_loss:
            checks.choice("loss", own["loss"], self._losses)
        return Options(**{**own, **getattr(self, "_per_column", {}), **changes})

    def _solve(
        self, outputs: Outputs, data: Data, options: Sequence[Options], offset: Any, starts: Sequence[Any],
        n_jobs: int | None, report: Any, bar: Bar,
    ) -> list[Result]:  # fmt: skip
        own_options = report.options_for(options)
        data, may_update = outputs.weighted(data), why_no_updates(self) is None
        fits = fit_outputs(outputs, data, own_options, offset, starts, n_jobs, bar, float(self.prune), may_update)
        warn_once([fit.complaint for fit in fits])
        self.__dict__.update(self._fitted(results := [fit.result for fit in fits]))
        if may_update:
            self._earlier_rows = vars(EarlierRows.of_fit(self, data, options[0], fits))
        return results

    def _point(self, points: Sequence[Any]) -> dict[str, Any]:
        """The attributes that prediction needs, from each fit's `coef` and `intercept`."""
        return {"coef_": stacked([p.coef for p in points]), "intercept_": np.hstack([p.intercept for p in points])}

    def _fitted(self, results: Sequence[Result]) -> dict[str, Any]:
        names = ("n_iter", "objective", "gap", "converged")
        return {
            **self._point(results),
            **{f"{name}_": np.array([getattr(result, name) for result in results]) for name in names},
            "history_": [result.history for result in results],
            "gap_kind_": "residual" if any(result.gap_kind == "residual" for result in results) else "duality",
        }

    def _margins(self, X: MatrixLike, offset: Any) -> Array:
        if "_held_out" not in self.__dict__ and (margins := quick_margins(self, X)) is not None:
            margins = margins.ravel() if self.intercept_.ndim == 0 else margins
            return margins if offset is None else self._with_offset(margins, offset)
        check_is_fitted(self)
        known_rows, known_margins, known_offset = getattr(self, "_held_out", (None, None, None))  # set by a search
        if X is known_rows and known_margins is not None and offset is None:
            return known_margins.copy()
        with quietly():
            return self._with_constants(checked_product(self, X), known_offset if offset is None else offset)

    def _linear(self, X: Any, offset: Any) -> Array:
        """The margins of rows that have been checked."""
        return self._with_constants(product(X, self.coef_), offset)

    def _with_constants(self, margins: Array, offset: Any) -> Array:
        margins += self.intercept_
        if np.ndim(self.intercept_) == 0:
            margins = margins.ravel()
        return margins if offset is None else self._with_offset(margins, offset)

    def _with_offset(self, margins: Array, offset: Any) -> Array:
        margins += checks.vector("offset", offset, len(margins), "row").reshape(-1, *[1] * (margins.ndim - 1))
        return margins


@dataclass(kw_only=True, repr=False, eq=False)
class GivenAlpha(LinearModel):
    alpha: float = Options.alpha
    warm_start: bool = False

    def _learn(self, X: Any, y: Any, outputs: Outputs, sample_weight: Any, offset: Any, **others: Any) -> None:
        options, n_jobs = shared_cores(self._options(), X, outputs.n_fits, self.n_jobs)
        is_warm = checks.flag("warm_start", self.warm_start) and "coef_" in others["last"]
        starts = self._starts(outputs, others["last"]) if is_warm else [None] * outputs.n_fits
        with reporting(self, X, y, sample_weight, others["metadata"], outputs.n_fits) as report:
            data = prepare_data(options, X, sample_weight)
            with Bar(outputs.n_fits, self.verbose) as bar:
                results = self._solve(outputs, data, [options] * outputs.n_fits, offset, starts, n_jobs, report, bar)
            self._results = results if self.warm_start and not self.prune else []

    def _starts(self, outputs: Outputs, last: dict[str, Any]) -> list[Any]:
        n_fits, (coef, intercept) = outputs.n_fits, carried(last, self, outputs.n_coef_rows)
        points = [(coef[rows], intercept[rows]) for rows in even_ranges(outputs.n_coef_rows, n_fits)]
        results: list[Result] = getattr(self, "_results", [])
        # A result also carries its table, but the user may have set coef_ since.
        is_current = (
            len(results) == n_fits
            and not sp.issparse(coef)
            and all(
                np.array_equal(np.atleast_2d(result.coef), w) and np.all(result.intercept == b)
                for result, (w, b) in zip(results, points, strict=True)
            )
        )
        return list(results if is_current else points)
