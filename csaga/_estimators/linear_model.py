"""What the classifiers and regressors share: input checks, one fit per output, and the linear prediction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from csaga._base import checks
from csaga._base.types import Array, MatrixLike
from csaga._problem.design import check_structure
from csaga._problem.problem import Data
from csaga._solver.fit import Options, fit, warn_once
from csaga._solver.monitor import Progress
from csaga._solver.result import Result

# Gives one output's data and targets. Called by the worker, so that only the running fits hold a target column.
Task = Callable[[], tuple[Data, Array]]


@dataclass(kw_only=True, repr=False, eq=False)
class LinearModel(BaseEstimator):
    """The fields are the parameters: a dataclass's __init__ only stores them, as scikit-learn requires."""

    alpha: float = Options.alpha
    l1_ratio: float = Options.l1_ratio
    fit_intercept: bool = Options.fit_intercept
    method: str = Options.method
    order: str | ArrayLike = Options.order
    step_size: float | str = Options.step_size
    max_iter: int = Options.max_iter
    tol: float = Options.tol
    random_state: Any = Options.random_state
    callback: Callable[[Progress], object] | None = None
    verbose: int = Options.verbose
    positive: bool = Options.positive
    penalty_factor: ArrayLike | None = None
    max_table_bytes: float = Options.max_table_bytes
    warm_start: bool = False
    n_jobs: int | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that an older pickle lacks takes its default."""
        super().__setstate__({**{field.name: field.default for field in fields(self)}, **state})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _options(self, losses: Sequence[str]) -> Options:
        options = Options(**{name: getattr(self, name) for name in Options.__dataclass_fields__ if hasattr(self, name)})
        checks.choice("loss", options.loss, losses)
        checks.flag("warm_start", self.warm_start)
        if self.n_jobs is not None and checks.integer("n_jobs", self.n_jobs, at_least=-(2**31)) == 0:
            raise ValueError("n_jobs must not be 0")
        return options

    def _training_data(self, X: MatrixLike, y: Any, options: Options, sample_weight: Any) -> tuple[Data, Any]:
        if getattr(X, "format", None) != "csr":  # our own pass checks CSR, along with NaN
            check_structure(X)
        check_structure(y)
        X, y = validate_data(self, X, y, accept_sparse="csr", ensure_all_finite=False, multi_output=True)
        if isinstance(sample_weight, Real):
            sample_weight = np.full(X.shape[0], sample_weight)
        return options.data(X, sample_weight), y

    def _fit_outputs(self, tasks: list[Task], options: Options, n_coef_rows: int) -> None:
        """Sets the fitted attributes, with a row of coefficients for each output."""
        starts = self._starts(len(tasks), n_coef_rows)
        if len(tasks) == 1:
            outcomes = [_run(tasks[0], options, starts[0])]
        else:
            calls = (delayed(_run)(task, options, start) for task, start in zip(tasks, starts, strict=True))
            outcomes = Parallel(n_jobs=self.n_jobs, prefer="threads")(calls)
        results = [result for result, _ in outcomes]
        warn_once([complaint for _, complaint in outcomes], stacklevel=6)
        self.coef_: Array = np.vstack([result.coef for result in results])
        self.intercept_: Any = np.hstack([result.intercept for result in results])
        self.n_iter_: Any = np.array([result.n_iter for result in results])
        self.objective_: Any = np.array([result.objective for result in results])
        self.gap_: Any = np.array([result.gap for result in results])
        self.converged_: Any = np.array([result.converged for result in results])
        self.history_: Any = [result.history for result in results]
        self.gap_kind_ = results[0].gap_kind
        self._results = results if self.warm_start else []
        self.__dict__.pop("_training_file", None)  # what the command noted of an earlier fit's file

    def _starts(self, n_fits: int, n_coef_rows: int) -> list[Any]:
        if not self.warm_start or not hasattr(self, "coef_"):
            return [None] * n_fits
        coef, shape = np.atleast_2d(self.coef_), (n_coef_rows, self.n_features_in_)
        if coef.shape != shape:
            raise ValueError(f"warm_start needs coefficients of shape {shape}, but the last fit's are {coef.shape}")
        intercept = np.broadcast_to(self.intercept_, n_coef_rows)
        points = list(zip(np.split(coef, n_fits), np.split(intercept, n_fits), strict=True))
        results: list[Result] = getattr(self, "_results", [])
        # A result also carries its table, but the user may have set coef_ since.
        is_current = len(results) == n_fits and all(
            np.all(result.coef == w) and np.all(result.intercept == b)
            for result, (w, b) in zip(results, points, strict=True)
        )
        return list(results if is_current else points)

    def _margins(self, X: MatrixLike) -> Array:
        check_is_fitted(self)
        check_structure(X)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def _fit_or_restore(self, fit_targets: Callable[..., None], *arguments: Any) -> None:
        """A fit that fails or is interrupted leaves the last model whole."""
        before = dict(self.__dict__)
        try:
            fit_targets(*arguments)
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise


def column_of(targets: Any, k: int) -> Array:
    return targets[:, [k]].toarray().ravel() if sp.issparse(targets) else targets[:, k]


def _run(task: Task, options: Options, start: Any) -> tuple[Result, str | None]:
    return fit(options.problem(*task()), options, start)
