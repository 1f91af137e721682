"""One split of the rows: what it trains on, and how its held-out rows judge a fit."""

import copy
import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.metrics import check_scoring

from csaga._base import checks
from csaga._base.types import Array
from csaga._estimators.outputs import Outputs
from csaga._estimators.search.verdict import Trust
from csaga._native.proof import passes
from csaga._problem.data import Data
from csaga._problem.design import make_design
from csaga._problem.problem import Shard
from csaga._solver.automatic.compact import may_copy
from csaga._solver.options import Options
from csaga._solver.result import Result


@dataclass(frozen=True)
class Task:
    """What every fold of one call shares."""

    model: Any
    X: Any
    y: Any
    weight: Any
    offset: Any
    outputs: Outputs
    options: Options
    data: Data

    @property
    def trust(self) -> Trust:
        if self.model.scoring is not None:
            return Trust.EXACTLY
        return Trust.BEYOND_NOISE if self.options.loss_object.predicts_mean else Trust.NEVER


class Residuals(NamedTuple):
    losses: Array  # each output's weighted sum
    derivatives: Array  # a row for each held-out row


class Judge:
    """The training loss, with its class weights, on any rows."""

    def __init__(self, task: Task) -> None:
        options = replace(task.options, order="cyclic", n_threads=1, **_NO_COLUMNS)
        data = task.outputs.weighted(options.data(sp.csr_array((task.data.n_rows, 1)), task.weight))
        self._problems = [task.outputs.problem(k, data, options, None) for k in range(task.outputs.n_fits)]

    def seen(self, k: int, train: Array) -> Array | None:
        """The classes that these rows teach. No alpha can predict another, so its rows would only add noise."""
        shard = self._problems[k].shard
        if not shard.loss.is_classification:
            return None
        targets = shard.y[train if shard.weight is None else train[shard.weight[train] > 0]]
        return np.flatnonzero(np.bincount(targets.astype(np.intp) + 1)) - 1

    def residuals(self, fits: Sequence[int], rows: Array, margins: Array, seen: Sequence[Array | None]) -> Residuals:
        blank, found = make_design(sp.csr_array((len(rows), 1))), []
        for k, own in zip(fits, np.split(margins.reshape(len(rows), -1), len(fits), axis=1), strict=True):
            whole, classes = self._problems[k].shard, seen[k]
            y, weight = whole.y[rows], np.ones(len(rows)) if whole.weight is None else whole.weight[rows]
            if classes is not None and len(classes) < max(2, whole.n_outputs):
                weight *= np.isin(y, classes)
            shard = Shard(blank, whole.order, weight, y, None, whole.loss, whole.n_outputs)
            own = np.where(weight[:, None] > 0, own - self._problems[k].shift, 0.0)
            found.append(passes.evaluate(shard.view, None, np.ascontiguousarray(own), False))
        losses = np.nan_to_num([each[0] for each in found], nan=math.inf, posinf=math.inf)
        return Residuals(losses, np.hstack([each[3] for each in found]))


_NO_COLUMNS: dict[str, Any] = {"standardize": False, "group_outputs": False}
_NO_COLUMNS |= dict.fromkeys(("penalty_factor", "bounds", "feature_groups"))


class Fold:
    """It trains on the one prepared matrix, with a weight of zero on the rows that it holds out."""

    def __init__(self, task: Task, judge: Judge, train: Any, test: Any, keeps_rows: bool) -> None:
        rows, data, model = np.arange(task.data.n_rows), task.data, task.model
        self._task, self._judge, self.test = task, judge, rows[test]
        self._keeps_rows, self._kept = keeps_rows, None
        visits = np.bincount(rows[train], minlength=data.n_rows)  # a bootstrap repeats rows
        self.data = task.outputs.weighted(data.weighted(data.per_row("cv", visits)))
        self._seen = [judge.seen(k, rows[train]) for k in range(task.outputs.n_fits)]
        self._y, self._offset = sp.csr_array(task.y)[self.test] if sp.issparse(task.y) else task.y[self.test], None
        if task.offset is not None:
            self._offset = checks.vector("offset", task.offset, data.n_rows, "row")[self.test]
        self._scorer = check_scoring(model, model.scoring)
        is_classes = hasattr(model, "classes_") and model._scheme != "multilabel"
        self._lacks_a_class = is_classes and len(np.unique(self._y)) < len(model.classes_)
        if self._lacks_a_class:
            self._scorer = _with_labels(self._scorer, model.classes_)
        takes_weights = task.weight is not None and _takes_weights(self._scorer)
        self._keywords = {"sample_weight": np.asarray(task.weight)[self.test]} if takes_weights else {}
        self.refusal: str | None = None  # why the scorer cannot judge these rows

    def judged(self, fits: Sequence[int], results: Sequence[Result], l1_ratio: float) -> tuple[float, Residuals]:
        """The score of these outputs together, and their residuals."""
        model, X, y = copy.copy(self._task.model), self._X, self._y
        vars(model).pop("feature_names_in_", None)
        vars(model).update(model._fitted(results), alpha_=results[0].alpha, l1_ratio_=l1_ratio)
        margins = model._linear(X, self._offset)
        model._held_out = X, margins, self._offset
        residuals = self._judge.residuals(fits, self.test, margins, self._seen)
        if len(fits) < self._task.outputs.n_fits:
            if model._scheme != "multilabel" or not isinstance(model.scoring, str):
                return math.nan, residuals
            model.classes_, y = np.arange(len(fits)), y[:, fits]
        is_finite = np.isfinite(residuals.losses).all()
        return self._score(model, X, y.toarray() if sp.issparse(y) else y) if is_finite else -math.inf, residuals

    @property
    def _X(self) -> Any:
        X = self._task.X[self.test] if self._kept is None else self._kept
        self._kept = X if self._keeps_rows else None
        return X

    def _score(self, model: Any, X: Any, y: Any) -> float:
        if model.scoring is None and len(self.test) == 1 and not hasattr(model, "classes_"):
            return math.nan  # one row has no variance to explain
        if not np.any(self._keywords.get("sample_weight", 1)):
            return math.nan
        try:
            return float(self._scorer(model, X, y, **self._keywords))
        except ValueError as error:
            self.refusal = f"scoring={model.scoring!r} cannot judge this model. scikit-learn says: '{_plain(error)}'"
            if self._lacks_a_class and model.scoring is not None:
                return math.nan
            if not isinstance(model.scoring, str):
                raise
            if model.scoring == "roc_auc" and getattr(model, "_scheme", None) in ("multinomial", "ovr"):
                self.refusal = "scoring='roc_auc' is for two classes: use scoring='roc_auc_ovr'"
            raise ValueError(self.refusal) from error


def make_folds(task: Task, splits: Sequence[tuple[Any, Any]]) -> list[Fold]:
    """They keep their held-out rows, if those are one copy of X at most, and that is allowed."""
    judge, data = Judge(task), task.data
    keeps_rows = sum(len(test) for _, test in splits) <= data.n_rows and may_copy(data, data.n_entries)
    return [Fold(task, judge, train, test, keeps_rows) for train, test in splits]


def _plain(error: Exception) -> str:
    return str(error).replace("'", '"')


def _takes_weights(scorer: Any) -> bool:
    function = getattr(scorer, "_score_func", scorer)
    return "sample_weight" in inspect.signature(function).parameters or hasattr(scorer, "_estimator")


def _with_labels(scorer: Any, classes: Array) -> Any:
    """A metric of probabilities or margins must be told which class each column stands for."""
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
