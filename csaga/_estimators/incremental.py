"""`partial_fit`: checks a batch, and updates each of the model's fits with it."""

from collections.abc import Callable
from dataclasses import replace
from types import MethodType
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.utils.validation import column_or_1d

from csaga._base.types import Array
from csaga._dask import is_dask
from csaga._estimators.continuation import continued
from csaga._estimators.earlier_rows import EarlierRows, why_no_updates
from csaga._estimators.inputs import check_added_columns, row_weights, training_input
from csaga._estimators.labels import distinct
from csaga._estimators.outputs import Outputs, run_jobs, shared_cores
from csaga._estimators.warm_start import places_among
from csaga._matrix.validation import make_design
from csaga._solver.advice import warn_once
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_penalty
from csaga._solver.result import Result
from csaga._updates.summary import Summary
from csaga._updates.update import Update

Method = TypeVar("Method", bound=Callable[..., Any])
_NO_COLUMNS: dict[str, Any] = {"penalty_factor": None, "bounds": None, "order": "reshuffle", "n_threads": 1}


class _Unavailable(AttributeError, ValueError):
    """The first makes `hasattr` false, which is how scikit-learn asks."""


class _IfItCanUpdate:
    """scikit-learn's `available_if`, but with the cause in the error itself."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method, self.__doc__ = method, method.__doc__

    def __get__(self, model: Any, _: Any = None) -> Callable[..., Any]:
        if model is None:
            return self._method
        if cause := why_no_updates(model):
            raise _Unavailable(f"partial_fit cannot take {cause}. A warm start refits such a model exactly.")
        return MethodType(self._method, model)


def only_if_it_can_update(method: Method) -> Method:
    return cast(Method, _IfItCanUpdate(method))


def partial_fit(model: Any, X: Any, y: Any, classes: Any, sample_weight: Any, offset: Any) -> Any:
    if is_dask(X) or is_dask(y):
        raise TypeError("partial_fit cannot take a Dask array: give it one block at a time")
    if model.callback is not None:
        raise ValueError("partial_fit cannot take a callback: set it to None")
    is_first = "coef_" not in vars(model)
    if not (is_first or "_earlier_rows" in vars(model)):
        raise ValueError(
            "This model has no summary of its rows, so partial_fit cannot go on from it. It was fitted before version "
            "0.5, or with parameters that partial_fit cannot take. Fit it once more; a warm start makes that quicker."
        )
    with model._changing(X) as before:
        rows, targets = training_input(model, X, y)
        if not is_first:
            check_added_columns(model, before, X)
        outputs = model._outputs(targets, _classes(classes, before))
        if classes is not None and model._scheme == "multilabel" and np.size(classes) not in (2, outputs.n_fits):
            raise ValueError(f"classes has {np.size(classes)} labels, but y has a column for each of {outputs.n_fits}")
        if not is_first or outputs.lacks_classes:
            _update_all(model, rows, outputs, row_weights(sample_weight, rows), offset, before)
            return model
        vars(model).pop("_is_flat", None)
        per_column = model._per_column
        model.fit(X, y, sample_weight, offset)
        model._per_column = per_column
    return model


def _classes(given: Any, before: dict[str, Any]) -> Array | None:
    known = before.get("classes_")
    if given is None:
        return known
    classes = distinct(column_or_1d(given))
    if before.get("_scheme", "multilabel") != "multilabel" and (places_among(known, classes) < 0).any():
        raise ValueError(f"classes must have all the earlier ones, {known}, and may add more; got {classes}")
    return classes


def _update_all(model: Any, X: Any, outputs: Outputs, sample_weight: Any, offset: Any, before: dict[str, Any]) -> None:
    if hasattr(model, "cv") and not hasattr(model, "alpha_"):
        raise ValueError("a search's first batch must have every class, since alpha is chosen on it")
    model._check_room(outputs, 4)  # the summary, old and new
    chosen = {"alpha": model.alpha_, "l1_ratio": model.l1_ratio_} if hasattr(model, "cv") else {}
    options, n_jobs = shared_cores(model._options(**chosen), X, outputs.n_fits, model.n_jobs)
    design = make_design(X)
    # The batch has its own copy of X, so the fits' problems need only the rows' weights and targets.
    of_rows = replace(options, **_NO_COLUMNS)
    data = outputs.weighted(prepare_data(of_rows, np.zeros((X.shape[0], 1)), sample_weight))
    summaries, centre, unseen = continued(model, outputs, options, before, data)
    penalty = prepare_penalty(options, X.shape[1])
    update = Update(design, data, centre, summaries[0].weight, penalty, options, model.half_life)
    calls = [(update, outputs, k, of_rows, offset, summary) for k, summary in enumerate(summaries)]
    results, new_summaries = zip(*run_jobs(_update_one, calls, n_jobs), strict=True)
    warn_once([None if result.converged or options.tol == 0 else _complaint(result, options) for result in results])
    vars(model).update(model._fitted(results), _results=[])
    model._earlier_rows = vars(EarlierRows.of_update(options, update.new_centre, new_summaries, unseen))
    if "coef_" in before and np.shape(model.intercept_) != np.shape(before["intercept_"]):
        vars(model).pop("thresholds_", None)


def _update_one(
    update: Update, outputs: Outputs, k: int, options: Options, offset: Any, summary: Summary
) -> tuple[Result, Summary]:
    return update.of_fit(outputs.problem(k, update.data, options, offset), summary)


def _complaint(result: Result, options: Options) -> str:
    remedy = "Raise max_iter" if result.n_iter == options.max_iter else "Rounding allows no better, so raise tol"
    return f"The batch's gap is {result.gap:.1e} after {result.n_iter} steps, above tol={options.tol:g}. {remedy}."
