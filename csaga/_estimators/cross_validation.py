"""Chooses alpha by cross-validation along warm-started paths, then refits.

A fold is the one prepared matrix with a weight of zero on the rows that it holds out.
"""

import copy
import inspect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from csaga._base import checks
from csaga._base.types import Array
from csaga._estimators.callbacks import reporting
from csaga._estimators.linear_model import LinearModel
from csaga._estimators.outputs import Outputs, run_jobs, shared_cores
from csaga._problem.data import Data, is_dask
from csaga._solver.advice import warn_once
from csaga._solver.fit import Outcome, with_alpha
from csaga._solver.grid import Span, span_of
from csaga._solver.many import Group, groups_of, may_share
from csaga._solver.monitor import Bar
from csaga._solver.options import Options
from csaga._solver.result import Result

_SAMPLED_OUTPUTS = 5  # from the commonest to the rarest; the grid spans what they ask for
_MOST_LIVE_GROUPS = 16  # that keep their solver's state between alphas; more keep their coefficients only
_TURN = 2  # alphas in a row that are clearly worse than the best
_CLEAR_SHARE = 0.003  # of all that the score has gained: a smaller change is none


@dataclass(kw_only=True, repr=False, eq=False)
class ChosenAlpha(LinearModel):
    alphas: Any = 20
    cv: Any = None
    scoring: Any = None
    one_standard_error: bool = False
    method: str = "auto"
    order: Any = "reshuffle"

    def _options(self, **changes: Any) -> Options:
        return super()._options(**{"l1_ratio": self._l1_ratios()[0], **changes})

    def _l1_ratios(self) -> list[float]:
        ratios = np.atleast_1d(self.l1_ratio).tolist()
        if not ratios:
            raise ValueError("l1_ratio must be a number, or a non-empty list of numbers")
        return [checks.number("l1_ratio", ratio, at_most=1) for ratio in ratios]

    def _learn(self, X: Any, y: Any, outputs: Outputs, sample_weight: Any, offset: Any, **others: Any) -> None:
        if is_dask(X):
            raise TypeError("cross-validation cannot take a Dask array: fit the plain estimator, or use solve_path")
        checks.flag("one_standard_error", self.one_standard_error)
        splits = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, others["groups"]))
        if not splits:
            raise ValueError("cv gave no splits")
        options, n_jobs = shared_cores(self._options(), X, outputs.n_fits * len(splits), self.n_jobs)
        data = options.data(X, sample_weight)
        folds = [Fold(self, X, y, sample_weight, offset, outputs, data, *split) for split in splits]
        grids = [self._grid(outputs, data, options, offset, ratio) for ratio in self._l1_ratios()]
        n_fits = sum(len(grid.alphas) for grid in grids) * len(folds) * outputs.n_fits
        with reporting(self, X, y, sample_weight, outputs.n_fits) as report:
            with Bar(n_fits, self.verbose) as bar:
                searches = [Search(grid, folds, outputs, options, offset, n_jobs, bar) for grid in grids]
                complaints = [complaint for search in searches for complaint in search.run()]
            warn_once(complaints)
            chosen, at = self._choose(searches)
            self._describe(searches)
            self.alpha_, self.l1_ratio_ = chosen.alphas[at], chosen.grid.l1_ratio
            options = replace(options, alpha=self.alpha_, l1_ratio=self.l1_ratio_, verbose=0)
            self._solve(outputs, data, options, offset, [None] * outputs.n_fits, n_jobs, report)

    def _grid(self, outputs: Outputs, data: Data, options: Options, offset: Any, l1_ratio: float) -> "Grid":
        if not isinstance(self.alphas, Integral):
            alphas = np.atleast_1d(checks.finite_array("alphas", self.alphas))
            if alphas.ndim != 1 or alphas.size == 0 or alphas.min() < 0:
                raise ValueError(
                    f"alphas must be a count, or a non-empty list of non-negative numbers; got {self.alphas!r}"
                )
            return Grid(l1_ratio, np.sort(alphas)[::-1].tolist(), None)
        count, data = checks.integer("alphas", self.alphas, at_least=1), outputs.weighted(data)
        ranked = np.argsort(outputs.sizes(), kind="stable")
        sampled = np.unique(ranked[np.linspace(0, len(ranked) - 1, _SAMPLED_OUTPUTS).astype(int)])
        spans = [span_of(outputs.problem(k, data, options, offset), l1_ratio) for k in sampled.tolist()]
        top, bottom = max(span.top for span in spans), float(np.median([span.bottom for span in spans]))
        span = Span(top, min(span.released for span in spans), bottom)
        return Grid(l1_ratio, np.geomspace(top, bottom, count).tolist(), span)

    def _choose(self, searches: Sequence["Search"]) -> tuple["Search", int]:
        if all(np.isnan(search.means).all() for search in searches):
            raise ValueError("the score is NaN at every alpha: a fold may be too small for this scoring")
        chosen = max(
            searches, key=lambda search: search.means[search.best] if not np.isnan(search.means).all() else -math.inf
        )
        at = best = chosen.best
        if len(chosen.alphas) > 1 and best in (0, len(chosen.alphas) - 1):
            end, way = ("largest", "larger") if best == 0 else ("smallest", "smaller")
            message = (
                f"The best alpha, {chosen.alphas[best]:.3g}, is the {end} that was tried. A {way} one may score better."
            )
            checks.warn(message)
        if self.one_standard_error:
            at = int(np.argmax(chosen.means >= chosen.means[best] - standard_error(chosen.scores[best])))
        return chosen, at

    def _describe(self, searches: Sequence["Search"]) -> None:
        length, n_folds = max(len(search.alphas) for search in searches), len(searches[0].scores[0])
        alphas, scores = np.full((len(searches), length), np.nan), np.full((len(searches), length, n_folds), np.nan)
        for k, search in enumerate(searches):
            alphas[k, : len(search.alphas)], scores[k, : len(search.alphas)] = search.alphas, search.scores
        self.alphas_: Array = alphas if len(searches) > 1 else alphas[0]
        self.scores_: Array = scores if len(searches) > 1 else scores[0]


@dataclass(frozen=True)
class Grid:
    l1_ratio: float
    alphas: list[float]
    span: Span | None  # None if the caller chose them, so that each must be tried


class Fold:
    def __init__(
        self, model: Any, X: Any, y: Any, weight: Any, offset: Any, outputs: Outputs, data: Data, train: Any, test: Any
    ) -> None:
        rows = np.arange(data.n_rows)
        visits = np.bincount(rows[train], minlength=data.n_rows)  # a bootstrap repeats rows
        self.data = outputs.weighted(data.weighted(data.per_row("cv", visits)))
        self._model, self._scorer = copy.copy(model), check_scoring(model, model.scoring)
        self._X, self._test = X, rows[test]
        self._y = sp.csr_array(y)[self._test].toarray() if sp.issparse(y) else y[self._test]
        if offset is not None:
            self._model._held_out_offset = checks.vector("offset", offset, data.n_rows, "row")[self._test]
        takes_weights = weight is not None and _takes_weights(self._scorer)
        self._keywords = {"sample_weight": np.asarray(weight)[self._test]} if takes_weights else {}

    def score(self, results: Sequence[Result], l1_ratio: float) -> float:
        model = copy.copy(self._model)
        vars(model).pop("feature_names_in_", None)
        vars(model).update(model._fitted(results), alpha_=results[0].alpha, l1_ratio_=l1_ratio)
        return float(self._scorer(model, self._X[self._test], self._y, **self._keywords))


def _takes_weights(scorer: Any) -> bool:
    function = getattr(scorer, "_score_func", scorer)
    return "sample_weight" in inspect.signature(function).parameters or hasattr(scorer, "_estimator")


class Search:
    """All the folds go down one grid together, so that they can stop together."""

    def __init__(
        self, grid: Grid, folds: Sequence[Fold], outputs: Outputs, options: Options, offset: Any, n_jobs: int | None,
        bar: Bar,
    ) -> None:  # fmt: skip
        self.grid, self._folds, self._outputs, self._offset = grid, folds, outputs, offset
        self._options, self._n_jobs, self._bar = replace(options, l1_ratio=grid.l1_ratio), n_jobs, bar
        self.alphas: list[float] = []
        self.scores: list[Array] = []
        self._results: dict[int, Result] = {}
        self._groups: dict[int, Group] = {}

    @property
    def means(self) -> Array:
        return np.mean(self.scores, axis=1)

    @property
    def best(self) -> int:
        """The largest alpha, among equals."""
        return int(np.argmax(np.nan_to_num(self.means, nan=-np.inf)))

    def run(self) -> list[str | None]:
        n_folds, n_fits, complaints = len(self._folds), self._outputs.n_fits, []
        first = self._outputs.problem(0, self._folds[0].data, self._options, self._offset)
        shares = may_share(with_alpha(first, self.grid.alphas[0], self.grid.l1_ratio), self._options)
        groups = groups_of(n_fits * n_folds, shares, lambda: np.repeat(self._outputs.sizes(), n_folds).tolist())
        for alpha in self._alphas():
            calls = [(number, group, alpha, len(groups) <= _MOST_LIVE_GROUPS) for number, group in enumerate(groups)]
            for found in run_jobs(self._fit_group, calls, self._n_jobs, require="sharedmem"):
                complaints += found
            fitted = [
                ([self._results[k * n_folds + f] for k in range(n_fits)], fold) for f, fold in enumerate(self._folds)
            ]
            self.scores.append(np.array([fold.score(results, self.grid.l1_ratio) for results, fold in fitted]))
            self.alphas.append(alpha)
        self._results, self._groups = {}, {}
        return complaints

    def _fit_group(self, number: int, members: list[int], alpha: float, stays_alive: bool) -> list[str | None]:
        if (group := self._groups.get(number)) is None:
            pairs = (divmod(member, len(self._folds)) for member in members)
            problems = [self._outputs.problem(k, self._folds[f].data, self._options, self._offset) for k, f in pairs]
            group = Group(problems, [self._options] * len(members), [self._results.get(member) for member in members])
        outcomes: list[Outcome] = group.fit(alpha, self._bar)
        if stays_alive:
            self._groups[number] = group
        self._results.update(zip(members, (outcome.result for outcome in outcomes), strict=True))
        return [outcome.complaint for outcome in outcomes]

    def _alphas(self) -> Iterator[float]:
        """A default grid ends once the score has turned, and goes on, to twice its length, while it still climbs."""
        alphas, span = self.grid.alphas, self.grid.span
        for alpha in alphas:
            yield alpha
            if span is not None and alpha < span.released and self._has_turned():
                return
        for _ in alphas if span is not None and len(alphas) > 1 else []:
            means = self.means
            if self.best < len(means) - 1 or not means[-1] - means[-2] > _CLEAR_SHARE * 1e-3 * (means[-1] - means[0]):
                return
            yield self.alphas[-1] * alphas[1] / alphas[0]

    def _has_turned(self) -> bool:
        best, means = self.best, self.means
        if best == 0 or len(means) - best <= _TURN:
            return False
        losses = [self.scores[best] - scores for scores in self.scores[-_TURN:]]
        least = _CLEAR_SHARE * (means[best] - means[0])
        return all(loss.mean() > max(least, 2 * standard_error(loss)) for loss in losses)


def standard_error(values: Array) -> float:
    return float(np.std(values, ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0
