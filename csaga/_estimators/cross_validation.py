"""Chooses alpha by cross-validation along warm-started paths, then refits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import is_classifier
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from csaga._base import checks
from csaga._base.types import Array
from csaga._dask import is_dask
from csaga._estimators.callbacks import reporting, with_callback_routing
from csaga._estimators.linear_model import LinearModel
from csaga._estimators.outputs import Outputs, shared_cores
from csaga._estimators.search.folds import Task, make_folds
from csaga._estimators.search.scorers import scorers_metadata
from csaga._estimators.search.search import Search
from csaga._estimators.search.verdict import Trial, Verdict, uneven_columns
from csaga._matrix.orders import seed_from
from csaga._solver.advice import warn_once
from csaga._solver.monitor import Bar
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data

_FOLDS = 5


@dataclass(kw_only=True, repr=False, eq=False)
class ChosenAlpha(LinearModel):
    alphas: Any = 20
    cv: Any = None
    scoring: Any = None
    one_standard_error: bool = False
    method: str = "auto"
    order: Any = "reshuffle"

    def get_metadata_routing(self) -> Any:
        """Say which metadata the methods take. `fit` asks for what the scorer does, and the splitter's ``groups``.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest or MetadataRouter
            What scikit-learn's meta-estimators read.

        Examples
        --------
        >>> from csaga import SAGAClassifierCV
        >>> from sklearn.model_selection import GroupKFold
        >>> SAGAClassifierCV(cv=GroupKFold()).get_metadata_routing().consumes("fit", ["groups"])
        {'groups'}
        """
        request = self._get_metadata_request()
        if hasattr(self.cv, "get_metadata_routing") and request.fit.requests.get("groups") is None:
            request.fit.add_request(param="groups", alias=get_routing_for_object(self.cv).split.requests.get("groups"))
        for key in scorers_metadata(self.scoring).values():
            if request.fit.requests.get(key) is None:
                request.fit.add_request(param=key, alias=True)
        return with_callback_routing(self, request)

    def _check_metadata(self, metadata: dict[str, Any]) -> None:
        taken = scorers_metadata(self.scoring).values()
        super()._check_metadata({key: value for key, value in metadata.items() if key not in taken})

    def _options(self, **changes: Any) -> Options:
        return super()._options(**{"l1_ratio": self._l1_ratios()[0], **changes})

    def _l1_ratios(self) -> list[float]:
        ratios = np.atleast_1d(self.l1_ratio).tolist()
        if not ratios:
            raise ValueError("l1_ratio must be a number, or a non-empty list of numbers")
        return [checks.number("l1_ratio", ratio, at_most=1) for ratio in ratios]

    def _alphas(self) -> int | list[float]:
        if isinstance(self.alphas, Integral):
            return checks.integer("alphas", self.alphas, at_least=1)
        alphas = np.atleast_1d(checks.finite_array("alphas", self.alphas))
        if alphas.ndim != 1 or alphas.size == 0 or alphas.min() < 0:
            raise ValueError(
                f"alphas must be a count, or a non-empty list of non-negative numbers; got {self.alphas!r}"
            )
        return np.sort(alphas)[::-1].tolist()

    def _splitter(self, y: Any, groups: Any) -> Any:
        """Tables are often stored by date or by site, so our own folds are shuffled."""
        if not (self.cv is None or isinstance(self.cv, Integral)):
            if groups is not None and not hasattr(self.cv, "split"):
                checks.warn("groups is ignored, because cv lists its own splits")
            return check_cv(self.cv)
        is_stratified = is_classifier(self) and self._scheme != "multilabel"  # type: ignore[attr-defined]
        n_folds: Any = self.cv
        if n_folds is None:  # as many as the rows allow
            most = np.unique(y, return_counts=True)[1].max() if is_stratified else y.shape[0]
            n_folds = max(2, min(_FOLDS, most, _FOLDS if groups is None else len(np.unique(groups))))
        if groups is None:
            kind = StratifiedKFold if is_stratified else KFold
        else:
            kind = StratifiedGroupKFold if is_stratified else GroupKFold
        return kind(n_folds, shuffle=True, random_state=seed_from(self.random_state) % 2**32)

    def _learn(self, X: Any, y: Any, outputs: Outputs, sample_weight: Any, offset: Any, **others: Any) -> None:
        if is_dask(X):
            raise TypeError("cross-validation cannot take a Dask array: fit the plain estimator, or use solve_path")
        checks.flag("one_standard_error", self.one_standard_error)
        if checks.flag("alpha_per_target", getattr(self, "alpha_per_target", False)) and self.group_outputs:
            raise ValueError(
                "alpha_per_target=True needs a fit for each target, and group_outputs=True makes one of all"
            )
        alphas, ratios = self._alphas(), self._l1_ratios()
        for ratio in ratios:
            self._options(l1_ratio=ratio)  # so that none is refused after the others' fits
        held_out, n_rows = getattr(self, "_validation", None), X.shape[0]  # the command's, in place of any folds
        if held_out is None:
            splits = list(self._splitter(y, others["groups"]).split(X, y, others["groups"]))
        else:
            splits = [(np.arange(n_rows), n_rows + np.arange(held_out[0].shape[0]))]
        if not splits:
            raise ValueError("cv gave no splits")
        self._check_room(outputs, len(splits))
        options, n_jobs = shared_cores(self._options(), X, outputs.n_fits * len(splits), self.n_jobs)
        given = {"sample_weight": sample_weight, "offset": offset, "groups": others["groups"], **others["metadata"]}
        task = Task(self, X, y, sample_weight, offset, outputs, options, prepare_data(options, X, sample_weight), given)
        task = task if held_out is None else replace(task, validation=self._judge(task, *held_out))
        with (
            reporting(self, X, y, sample_weight, others["metadata"], outputs.n_fits) as report,
            Bar(1, self.verbose) as bar,
        ):
            folds = make_folds(task, splits)
            searches = [Search(task, ratio, alphas, n_jobs, bar) for ratio in ratios]
            complaints = [each for k, search in enumerate(searches) for each in search.run(folds, searches[k + 1 :])]
            warn_once([] if task.is_covered else complaints)
            self._choose(task, searches, next((fold.refusal for fold in folds if fold.refusal), None))
            self._describe(searches, task.is_per_target)
            del folds
            strengths = zip(np.ravel(self.alpha_).tolist(), np.ravel(self.l1_ratio_).tolist(), strict=True)
            chosen = [replace(options, alpha=alpha, l1_ratio=ratio) for alpha, ratio in strengths]
            chosen *= outputs.n_fits // len(chosen)
            bar.expect(outputs.n_fits)
            self._solve(outputs, task.data, chosen, offset, [None] * outputs.n_fits, n_jobs, report, bar)

    def _judge(self, task: Task, X: Any, y: Any, weight: Any, offset: Any) -> Task:
        """The task of some more rows, which follow the training rows. It holds no copy of those."""
        counts = task.data.n_rows, X.shape[0]

        def joined(parts: tuple[Any, Any], filler: float) -> Any:
            if all(part is None for part in parts):
                return None
            return np.hstack(
                [np.full(n, filler) if part is None else part for n, part in zip(counts, parts, strict=True)]
            )

        X = sp.vstack([sp.csr_array((counts[0], X.shape[1])), X], format="csr")
        y = sp.vstack([task.y, y], format="csr") if sp.issparse(y) else np.concatenate([task.y, y])
        weight, offset = joined((task.weight, weight), 1.0), joined((task.offset, offset), 0.0)
        data = prepare_data(replace(task.options, order="reshuffle", n_threads=1, bounds=None), X, weight)
        return Task(self, X, y, weight, offset, self._outputs(y), task.options, data, {"sample_weight": weight})

    def _choose(self, task: Task, searches: Sequence[Search], refusal: str | None) -> None:
        trials, choices = [trial for search in searches for trial in search.trials], []
        advice: list[str | None] = []
        for k in range(task.outputs.n_fits) if task.is_per_target else [None]:
            verdict = Verdict([trial if k is None else trial.of_fit(k) for trial in trials], task.trust)
            if verdict.is_named and all(np.isnan(trial.scores).all() for trial in verdict.trials):
                raise ValueError(refusal or "the score is NaN at every alpha: a fold may be too small for this scoring")
            best, simplest = trials[verdict.best], trials[verdict.simplest]
            choices.append((best.alpha, simplest.alpha, best.l1_ratio))
            message = next(search for search in searches if search.l1_ratio == best.l1_ratio).advice(k)
            advice += [message if k is None else f"Target {k}: {message}"] if message and not advice else []
        chosen: Any = np.transpose(choices) if task.is_per_target else choices[0]
        self.best_alpha_, self.one_standard_error_alpha_, self.l1_ratio_ = chosen
        self.alpha_: Any = self.one_standard_error_alpha_ if self.one_standard_error else self.best_alpha_
        if len(trials) > 1 and not self.standardize and self.penalty_factor is None:
            advice.append(uneven_columns(task.data))
        for message in filter(None, [] if task.is_covered else advice):
            checks.warn(message)

    def _describe(self, searches: Sequence[Search], is_per_target: bool) -> None:
        def table(entry: Callable[[Trial], Any]) -> Array:
            rows = [np.array([entry(trial) for trial in search.trials], float) for search in searches]
            whole = np.full((len(rows), max(map(len, rows)), *rows[0].shape[1:]), np.nan)
            for k, row in enumerate(rows):
                whole[k, : len(row)] = row
            return whole if len(rows) > 1 else whole[0]

        over_fits = () if is_per_target else -1
        self.alphas_, self.scores_ = table(lambda trial: trial.alpha), table(lambda trial: trial.scores)
        self.losses_ = table(lambda trial: trial.mean_losses.sum(axis=over_fits))
        self.n_nonzero_ = table(lambda trial: trial.n_nonzero.mean(axis=0).sum(axis=over_fits))
