"""The fits of a search: every output on every fold, at one alpha after another."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._estimators.outputs import Member, run_jobs
from csaga._estimators.search.folds import Fold, Task
from csaga._estimators.search.held_out import Residuals
from csaga._estimators.search.verdict import Trial
from csaga._solver.fit import with_alpha
from csaga._solver.grid import Span
from csaga._solver.least_squares.group import RidgeGroup
from csaga._solver.many import Group, Sharing, groups_of, sharing_of
from csaga._solver.monitor import Bar
from csaga._solver.result import Result

Place = tuple[int, int]  # an output and a fold

_MOST_LIVE_GROUPS = 16  # that keep their solver's state between alphas; more keep their coefficients only
_MOST_LIVE_ENTRIES = 2**25  # of the tables of panels, which may be more
_TYPICAL_ALPHAS = 12
_LARGE = 2**22  # entries of X, above which a waiting fold holds no copy of it
_CHANCE = 4.0  # added to the largest squared z-score that chance gives


class Paths:
    """The paths on every fold of all the outputs, or of a sample."""

    def __init__(
        self, task: Task, folds: Sequence[Fold], l1_ratio: float, n_jobs: int | None, bar: Bar,
        sample: Sequence[int] | None = None,
    ) -> None:  # fmt: skip
        self._task, self._folds, self._n_jobs, self._bar = task, folds, n_jobs, bar
        self._options = replace(task.options, l1_ratio=l1_ratio)
        self._fits = sample or range(task.outputs.n_fits)
        self.members = [(k, f) for k in self._fits for f in range(len(folds))]
        self._results: dict[Place, Result] = {}
        self._groups: dict[int, Group | RidgeGroup] = {}
        self._sharing = Sharing.NOTHING
        self._grouping: list[list[Place]] = []
        self._derivatives: list[Array] = []
        self._units: Array | None = None
        self.complaints: list[str | None] = []

    def trial(self, alpha: float) -> Trial:
        self._grouping = self._grouping or self._grouped(alpha)
        calls = [(number, members, alpha) for number, members in enumerate(self._grouping)]
        for found in run_jobs(self._fit_group, calls, self._n_jobs, require="sharedmem"):
            self.complaints += found
        scores, residuals = zip(*map(self._judged, range(len(self._folds))), strict=True)
        self._derivatives = [own.derivatives for own in residuals]
        results = [[self._results[k, f] for k in self._fits] for f in range(len(self._folds))]
        return Trial(
            alpha,
            self._options.l1_ratio,
            np.array(scores),
            self._pooled([own.losses for own in residuals]),
            np.array([own.losses / fold.total_weight for own, fold in zip(residuals, self._folds, strict=True)]),
            np.array([[np.count_nonzero(result.coef) for result in own] for own in results]),
            np.array([fold.own_scores(own) for fold, own in zip(self._folds, results, strict=True)]),
        )

    def _grouped(self, alpha: float) -> list[list[Place]]:
        task, sizes = self._task, self._task.outputs.sizes()
        first = task.outputs.problem(0, self._folds[0].data, self._options, task.offset)
        first = with_alpha(first, alpha, self._options.l1_ratio)
        sharing = sharing_of(first, self._options, task.outputs.are_numbers, len(self._fits), _TYPICAL_ALPHAS)
        self._sharing = sharing
        # A panel needs one matrix, and each fold is standardised by its own rows. A factorisation needs one fold.
        is_by_fold = self._options.standardize or sharing is Sharing.FACTORISATION
        keys = [f if is_by_fold else 0 for _, f in self.members]
        parts: dict[int, list[Place]] = {}
        for key, member in zip(keys, self.members, strict=True):
            parts.setdefault(key, []).append(member)
        return [
            [part[at] for at in group]
            for part in parts.values()
            for group in groups_of(len(part), sharing, lambda part=part: [sizes[k] for k, _ in part])  # type: ignore[misc]
        ]

    def _fit_group(self, number: int, members: list[Place], alpha: float) -> list[str | None]:
        task = self._task
        if (group := self._groups.get(number)) is None:
            described = [Member(k, self._folds[f].data, self._options, self._name(k, f)) for k, f in members]
            starts = [self._results.get(member) for member in members]
            group = task.outputs.group(self._sharing, described, task.offset, starts)
        outcomes = group.fit(alpha, self._bar)
        self._groups.pop(number, None)
        has_room = group.is_light and len(self.members) * task.data.n_rows <= _MOST_LIVE_ENTRIES
        if has_room or len(self._grouping) <= _MOST_LIVE_GROUPS:
            self._groups[number] = group
            if task.data.n_entries > _LARGE:
                group.release()
        self._results.update(zip(members, (outcome.result for outcome in outcomes), strict=True))
        return [outcome.complaint for outcome in outcomes]

    def _name(self, k: int, f: int) -> str:
        return f"l1_ratio={self._options.l1_ratio:g} fold={f} {self._task.outputs.name(k)}"

    def _judged(self, f: int) -> tuple[float, Residuals]:
        return self._folds[f].judged(self._fits, [self._results[k, f] for k in self._fits], self._options.l1_ratio)

    def _pooled(self, losses: Sequence[Array]) -> Array:
        """A number for each fold. Regression targets count alike, whatever their units, as they do in the score."""
        if self._task.options.loss_object.is_classification or self._task.outputs.n_fits == 1:
            return np.array([own.sum() for own in losses]) / self._task.data.n_rows
        if self._units is None:
            self._units = np.nan_to_num(1 / np.mean(losses, axis=0), posinf=0.0)
        return np.nan_to_num(np.array(losses) @ self._units, nan=math.inf, posinf=math.inf)

    def promise(self, span: Span) -> float:
        """About the share of the last loss that a smaller alpha could remove, by a score test of each column.

        A column that is small beside the rest is still held near zero when they have begun to overfit. It shows in the
        held-out residuals, which then correlate with it by more than chance allows.
        """
        task, options, alpha = self._task, self._options, self._results[self.members[0]].alpha
        chance = 2 * math.log(task.data.n_columns * self._derivatives[0].shape[1]) + _CHANCE
        counts = np.zeros(task.data.width)  # no squared z-score passes its column's count
        counts[slice(None) if task.data.columns is None else task.data.columns] = task.data.counts
        if not len(held := np.flatnonzero((span.holds < alpha) & (counts > chance))):
            return 0.0
        derivatives = np.zeros((task.judge.data.n_rows, self._derivatives[0].shape[1]))
        np.add.at(derivatives, np.concatenate([fold.test for fold in self._folds]), np.vstack(self._derivatives))
        derivatives /= np.abs(derivatives).max(axis=0) + 1e-300
        parts = np.array_split(held, min(1 + int(counts[held].sum()) // _LARGE, len(held)))
        copies = (task.judge.X[:, part].astype(float) for part in parts)
        scores = np.vstack([_z_scores(X, derivatives, options.fit_intercept) for X in copies])
        excess = np.square(np.minimum(scores, 0) if options.positive else scores) - chance
        sizes = np.abs(derivatives).sum(axis=0) ** 2 / np.square(derivatives).sum(axis=0)  # effective rows
        return float(np.maximum(excess, 0).sum() / np.nansum(sizes))


def _z_scores(X: Any, derivatives: Array, has_intercept: bool) -> Array:
    """Each column's product with the derivatives, over the standard deviation that this has by chance."""
    if has_intercept:
        derivatives = derivatives - derivatives.mean(axis=0)
        means = np.asarray(X.mean(axis=0)).ravel()
        if not sp.issparse(X):
            X = X - means
        elif (is_full := np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0] / 2).any():
            X = sp.hstack([X[:, ~is_full], X[:, is_full].toarray() - means[is_full]], format="csr")
    squared, squares = X.power(2) if sp.issparse(X) else np.square(X), np.square(derivatives)
    # The first suits rows of unequal variance; the second a column that happens to miss every rare positive.
    variances = np.maximum(squared.T @ squares, np.outer(squared.sum(axis=0), squares.mean(axis=0)))
    return np.nan_to_num(X.T @ derivatives / np.sqrt(variances), posinf=0, neginf=0)
