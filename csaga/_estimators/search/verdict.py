"""Which of the alphas that were tried is the best, and what the user should hear about it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array, cached
from csaga._matrix.orders import sampled_rows
from csaga._storage.data import Data

_NOISE = 2.5  # standard errors within which the default score cannot tell two alphas apart
_SAMPLED_ROWS, _VARYING_ROWS = 200, 10
_UNEVEN = 30.0  # between two columns' sizes: the L2 penalty then holds one about a thousand times as hard


class Trust(Enum):
    """When one score counts as better than another."""

    EXACTLY = "the user named the scorer"
    BEYOND_NOISE = "it is the default one"
    NEVER = "it is the default one on one fold or one target of many; or R2, of a quantile or with outliers"


class Trial(NamedTuple):
    alpha: float
    l1_ratio: float
    scores: Array  # of each fold
    losses: Array  # held out, of each fold
    mean_losses: Array  # for each fold and fit
    n_nonzero: Array  # weights, likewise
    own_scores: Array  # likewise; NaN unless each target has an alpha of its own

    def of_fit(self, k: int) -> "Trial":
        return self._replace(scores=self.own_scores[:, k], losses=self.mean_losses[:, k])


def standard_error(values: Array) -> Array:
    """The standard error of the mean along the last axis."""
    count = values.shape[-1]
    return np.std(values, axis=-1, ddof=1) / math.sqrt(count) if count > 1 else np.zeros(values.shape[:-1])


@dataclass(frozen=True)
class Verdict:
    """The score leads. Among the alphas that it cannot tell apart, or cannot score, the held-out loss decides."""

    trials: Sequence[Trial]
    trust: Trust

    @property
    def is_named(self) -> bool:
        return self.trust is Trust.EXACTLY

    @cached
    def scores(self) -> Array:
        """The trials' scores, without the folds that are never scored."""
        scores = np.array([trial.scores for trial in self.trials])
        return scores[:, np.isfinite(scores).any(axis=0) & (self.trust is not Trust.NEVER)]

    @cached
    def means(self) -> Array:
        if self.scores.size == 0:
            return np.full(len(self.trials), -math.inf)
        return np.nan_to_num(self.scores.mean(axis=1), nan=-math.inf, neginf=-math.inf)

    @cached
    def losses(self) -> Array:
        return np.array([trial.losses.mean() for trial in self.trials])

    @cached
    def tied(self) -> Array:
        """Marks the trials whose score is as good as the best."""
        leader = self._lowest(is_level := self.means == self.means.max())
        if self.is_named or self.means[leader] == -math.inf:
            return is_level
        behind = self.scores[leader] - self.scores
        return is_level | (self.means > -math.inf) & (behind.mean(axis=1) <= _NOISE * standard_error(behind))

    @cached
    def best(self) -> int:
        return self._lowest(self.tied)

    @cached
    def simplest(self) -> int:
        """The largest alpha within one standard error of the best, by whatever told that from the others."""
        best = self.trials[self.best]
        is_near = np.array([trial.l1_ratio == best.l1_ratio for trial in self.trials])
        if self.scores.size:
            leader = int(np.argmax(np.where(is_near, self.means, -math.inf)))
            is_near &= self.means >= self.means[leader] - standard_error(self.scores[leader])
        if not self.is_named and (self.scores.size == 0 or self.tied[is_near].all() and is_near[0]):
            is_near &= self.losses <= self.losses[self.best] + standard_error(best.losses)
        is_near[self.best] = True
        return max(np.flatnonzero(is_near).tolist(), key=lambda k: self.trials[k].alpha)

    def _lowest(self, among: Array) -> int:
        """The first, among equals."""
        candidates = np.flatnonzero(among)
        return int(candidates[np.argmin(self.losses[candidates])])

    def edge(self) -> int | None:
        """The end of a grid, 0 or -1, if a better alpha may lie beyond that end."""
        last = len(self.trials) - 1
        if last == 0:
            return None
        ends = [k for k in (0, last) if k == self.best or (self.is_named and self.tied[k] and not self.tied.all())]
        return None if not ends else 0 if min(ends, key=lambda k: (k != self.best, self.losses[k])) == 0 else -1


def uneven_columns(data: Data) -> str | None:
    """Says if the units of some common columns are far apart. A rare word or level is not small, only rare."""
    block = data.shards.parts[0]
    sample = block.design.take(np.unique(sampled_rows(block.design.shape[0], _SAMPLED_ROWS, block.weight)))
    columns = np.flatnonzero(sample.counts >= _VARYING_ROWS)
    if len(columns) < 2:
        return None
    values = sample.dense_block(columns)
    distances = np.abs(values - np.sort(values, axis=0)[len(values) // 2])
    counts = np.count_nonzero(distances, axis=0)
    varies = counts >= _VARYING_ROWS
    sizes, columns = distances.sum(axis=0)[varies] / counts[varies], columns[varies]
    if len(sizes) < 2 or sizes.max() < _UNEVEN * sizes.min():
        return None
    large, small = (columns if data.columns is None else data.columns[columns])[[sizes.argmax(), sizes.argmin()]]
    return (
        f"The columns' scales differ: column {large} of X varies by about {sizes.max():.2g}, and column {small} by "
        f"{sizes.min():.2g}. No one alpha suits both. Use standardize=True, unless you mean to favour large columns."
    )
