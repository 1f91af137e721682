"""One split of the rows: what it trains on, and how its held-out rows judge a fit."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.metrics import check_scoring

from csaga._base import checks
from csaga._base.types import Array, cached
from csaga._estimators.outputs import Outputs
from csaga._estimators.search.held_out import HeldOut, Residuals, squared_errors
from csaga._estimators.search.scorers import scorers_keywords, with_labels
from csaga._estimators.search.verdict import Trust
from csaga._matrix.design import even_ranges, row_blocks
from csaga._model.problem import Problem
from csaga._solver.advice import covered_by_epsilon
from csaga._solver.grid import null_fit
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_penalty
from csaga._solver.result import Result
from csaga._storage.copies import may_copy_all, most_bytes
from csaga._storage.data import Data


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
    metadata: dict[str, Any]  # all that `fit` was given besides X and y, by name
    validation: "Task | None" = None  # these rows, without their X, and after them others that judge the fits

    @property
    def judge(self) -> "Task":
        """The task that has the held-out rows."""
        return self.validation or self

    @property
    def is_per_target(self) -> bool:
        return bool(getattr(self.model, "alpha_per_target", False)) and self.outputs.n_fits > 1

    @cached
    def blank_problems(self) -> list[Problem]:
        """Each output's targets, weights and loss on all the rows, without X."""
        options = replace(
            self.options, order="cyclic", n_threads=1, lock_free=False, max_copy_bytes=None, **_NO_COLUMNS
        )
        data = self.outputs.weighted(prepare_data(options, sp.csr_array((self.data.n_rows, 1)), self.weight))
        return [self.outputs.problem(k, data, options, self.offset) for k in range(self.outputs.n_fits)]

    @cached
    def trust(self) -> Trust:
        if self.model.scoring is not None:
            return Trust.EXACTLY
        if self.validation is not None or self.is_per_target:
            return Trust.NEVER
        loss = self.options.loss_object
        has_outliers = loss.has_linear_tails and any(problem.outliers is not None for problem in self.blank_problems)
        return Trust.BEYOND_NOISE if loss.predicts_mean and not has_outliers else Trust.NEVER

    @cached
    def is_covered(self) -> bool:
        """Whether the loss's epsilon covers the targets. No alpha can matter then, and the last fit says why."""
        return self.options.loss_object.dead > 0 and all(map(covered_by_epsilon, self.blank_problems))


_NO_COLUMNS: dict[str, Any] = {"standardize": False}
_NO_COLUMNS |= dict.fromkeys(("penalty_factor", "bounds", "feature_groups"))


class Fold:
    """One split of the rows.

    It trains on the one prepared matrix, with a weight of zero on the rows that it holds out.
    """

    def __init__(self, training: Task, train: Any, test: Any, keeps_rows: bool) -> None:
        self._training, task = training, training.judge
        rows, data, model = np.arange(task.data.n_rows), task.data, task.model
        self._task, self.test, train = task, rows[test], rows[train]
        n_bytes = most_bytes(data, data.n_entries) * len(self.test) // data.n_rows
        self._kept = data.store.copy(n_bytes, lambda _: task.X[self.test]) if keeps_rows else None
        visits = np.bincount(train, minlength=training.data.n_rows)  # a bootstrap repeats rows
        self.data = training.outputs.weighted(training.data.weighted(training.data.per_row("cv", visits)))
        self._is_quadratic = task.outputs.are_numbers and task.options.loss_object.is_quadratic
        self._held_out = [] if self._is_quadratic else [HeldOut(own, train, self.test) for own in task.blank_problems]
        self._y, self._offset = sp.csr_array(task.y)[self.test] if sp.issparse(task.y) else task.y[self.test], None
        if task.offset is not None:
            self._offset = checks.vector("offset", task.offset, data.n_rows, "row")[self.test]
        self._scorer = check_scoring(model, model.scoring)
        is_classes = hasattr(model, "classes_") and model._scheme != "multilabel"
        self._lacks_a_class = is_classes and len(np.unique(self._y)) < len(model.classes_)
        if self._lacks_a_class:
            self._scorer = with_labels(self._scorer, model.classes_)
        self._keywords = scorers_keywords(model, task.metadata, self.test, data.n_rows)
        self.refusal: str | None = None  # why the scorer cannot judge these rows
        if task.options.loss_object.has_log_link or not task.options.loss_object.reaches_zero:
            self._note_free_margins()

    def _note_free_margins(self) -> None:
        task = self._training
        if (free := prepare_penalty(task.options, task.data.width).unpenalised) is None or not free.any():
            return
        for k, held_out in enumerate(self._held_out):
            problem = task.outputs.problem(k, self.data, task.options, task.offset)
            coef, intercept = problem.to_callers(null_fit(problem).at.sparse_point)
            margins = np.concatenate([np.asarray(X @ coef) for X, _ in self._blocks()]) + intercept
            held_out.note_free_margins(margins + (0 if self._offset is None else self._offset[:, None]), self._offset)

    def judged(self, fits: Sequence[int], results: Sequence[Result], l1_ratio: float) -> tuple[float, Residuals]:
        """The score of these outputs together, and their residuals."""
        model, X, y = copy.copy(self._task.model), self._scorers_rows(), self._y
        vars(model).pop("feature_names_in_", None)
        vars(model).update(model._fitted(results), alpha_=results[0].alpha, l1_ratio_=l1_ratio)
        margins = np.concatenate([model._linear(*block) for block in self._blocks()])
        residuals = self._residuals(fits, margins.reshape(len(self.test), -1))
        model._held_out = X, margins, self._offset
        if len(fits) < self._task.outputs.n_fits:
            if model._scheme != "multilabel" or not isinstance(model.scoring, str):
                return math.nan, residuals
            model.classes_, y = np.arange(len(fits)), y[:, fits]
        is_finite = np.isfinite(residuals.losses).all()
        return self._score(model, X, y.toarray() if sp.issparse(y) else y) if is_finite else -math.inf, residuals

    def own_scores(self, results: Sequence[Result]) -> Array:
        """Each target's score alone, if it is to have an alpha of its own."""
        if not self._task.is_per_target:
            return np.full(len(results), math.nan)
        X, y, scores = self._scorers_rows(), self._y.toarray() if sp.issparse(self._y) else self._y, []
        for result, target in zip(results, y.T, strict=True) if self._task.model.scoring is not None else ():
            vars(model := copy.copy(self._task.model)).pop("feature_names_in_", None)
            vars(model).update(coef_=result.coef, intercept_=np.float64(result.intercept))
            model._held_out = X, np.concatenate([model._linear(*block) for block in self._blocks()]), self._offset
            scores.append(self._score(model, X, target))
        return np.array(scores or [math.nan] * len(results))

    @cached
    def total_weight(self) -> float:
        """The held-out rows' weight, on the scale of their losses."""
        if self._is_quadratic:
            return len(self.test) if self._weight is None else float(self._weight.sum()) or math.nan
        return float(self._task.blank_problems[0].shard.weight_column[self.test].sum()) or math.nan

    def _residuals(self, fits: Sequence[int], margins: Array) -> Residuals:
        if self._is_quadratic:
            targets = (self._y.toarray() if sp.issparse(self._y) else self._y).reshape(len(margins), -1)
            return squared_errors(self._task.options.loss_object, targets, margins, self._weight)
        found = []
        for k, own in zip(fits, np.split(margins, len(fits), axis=1), strict=True):
            self._held_out[k].spare_the_hopeless(own)
            found.append(self._held_out[k].residuals(own, self._offset))
        return Residuals(np.array([loss for loss, _ in found]), np.hstack([each for _, each in found]))

    @cached
    def _weight(self) -> Array | None:
        """The held-out rows' weights, on the scale of the training loss."""
        if self._task.weight is None:
            return None
        weight = np.asarray(self._task.weight, float)
        weight = weight / weight.max()
        return weight[self.test] / weight.mean()

    def _blocks(self) -> Iterator[tuple[Any, Array | None]]:
        """The held-out rows, with their offsets."""
        X = self._task.X
        if self._kept is not None:
            yield self._kept, self._offset
            return
        for rows in even_ranges(len(self.test), max(len(row_blocks(X)) * len(self.test) // X.shape[0], 1)):
            yield X[self.test[rows]], None if self._offset is None else self._offset[rows]

    def _scorers_rows(self) -> Any:
        """The held-out rows, or a stand-in.

        Only a user's own scorer may look at them: the others get the margins that are known.
        """
        X = self._task.X
        if self._kept is not None:
            return self._kept
        return X[self.test] if callable(self._task.model.scoring) else sp.csr_array((len(self.test), X.shape[1]))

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
    """A fold for each split. They keep their held-out rows, if those are one copy of X at most, and that is allowed."""
    data = task.judge.data
    keeps_rows = sum(len(test) for _, test in splits) <= data.n_rows and may_copy_all(data)
    return [Fold(task, train, test, keeps_rows) for train, test in splits]


def _plain(error: Exception) -> str:
    return str(error).replace("'", '"')
