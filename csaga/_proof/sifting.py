"""What a proof needs of a dual point's gradient, which with many classes is too large to keep.

A ridge needs only its sum of squares, and an L1 penalty only its large entries.

A weight's *KKT score* is the L1 penalty that would hold it at zero. One whose score is below l1 adds nothing to the
penalty's conjugate, and will not move. So the gradient is made a block of columns at a time, and only the large scores
are kept. A column is passed over if a cheap ceiling shows that it has none, as most rare words' do.
"""

import math
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._model.points import SparsePoint
from csaga._model.problem import Problem, Shard
from csaga._native.proof import sieve
from csaga._storage.sharded import Sharded, divisible

_LEAST_SHARE = 0.7  # of l1: a working set wants none below this
_BLOCK = 2**22  # numbers
_RIDGE_BLOCKS = 4  # each costs a pass
_KEPT_FOR_A_WEIGHT, _ALWAYS_KEPT = 8, 2**17  # scores: for each weight in use, and whatever those are


class Sifted(NamedTuple):
    entries: Array  # increasing places in a flattened point
    scores: Array
    floor: float  # no other entry's score is larger

    @property
    def largest(self) -> float:
        return float(self.scores.max(initial=self.floor))

    def conjugates(self, problem: Problem) -> list[tuple[float, float]]:
        """The penalty's conjugates, as in Penalty.conjugates, under any strength."""
        penalty, largest = problem.penalty, self.largest
        scaled = [(penalty.l1 / largest if largest > penalty.l1 else 1.0, 0.0)]
        if penalty.l2 == 0 or self.floor > penalty.l1:
            return scaled
        factors = 1.0 if penalty.factor is None else penalty.factor[self.entries // problem.n_outputs]
        squares = float(np.sum(factors * np.maximum(self.scores - penalty.l1, 0) ** 2))
        return [(1.0, squares / (2 * penalty.l2))] + scaled * penalty.is_nearly_l1


class Squares(NamedTuple):
    total: float

    @property
    def largest(self) -> float:
        return math.sqrt(self.total)

    def conjugates(self, problem: Problem) -> list[tuple[float, float]]:
        return [(1.0, self.total / (2 * problem.penalty.l2))] if problem.penalty.l2 else []


Summary = Sifted | Squares


def summary(problem: Problem, dual: Sharded, point: SparsePoint) -> Summary | None:
    """What the proof needs of the gradient, or None if the whole gradient is needed, or is small."""
    if can_sift(problem):
        return sift(problem, dual, point)
    if problem.n_outputs == 1 or not problem.penalty.is_plain_ridge or problem.n_weights <= _BLOCK:
        return None
    blocks = np.array_split(np.arange(problem.data.n_columns), _RIDGE_BLOCKS)
    slopes = (problem.shards.map(_slopes, dual, columns).ravel() for columns in blocks if len(columns))
    return Squares(sum(map(_squared_norm, slopes)) / problem.data.n_rows**2)


def can_sift(problem: Problem) -> bool:
    penalty = problem.penalty
    return problem.n_outputs > 1 and penalty.is_sparse and penalty.is_elastic_net and penalty.factor_range[0] > 0


def sift(problem: Problem, dual: Sharded, point: SparsePoint) -> Sifted:
    """The large KKT scores of a dual point.

    Far from the optimum too many scores are large, and it keeps only the largest.
    """
    most = max(_KEPT_FOR_A_WEIGHT * int(np.count_nonzero(point.values)), _ALWAYS_KEPT)
    return _sift(problem, dual, _LEAST_SHARE * problem.penalty.l1, most)


def largest_kkt_score(problem: Problem, dual: Sharded) -> float:
    return _sift(problem, dual, 0.0, 1).largest


def _sift(problem: Problem, dual: Sharded, least: float, most: int) -> Sifted:
    width = max(_BLOCK // problem.n_outputs, 1)
    scales = 1 / (problem.data.n_rows * problem.penalty.factors(problem.data.n_columns)[:-1, 0])
    ceilings = np.nan_to_num(problem.shards.map(_ceilings, dual) * scales, nan=np.inf, posinf=np.inf)
    found = Sifted(np.arange(0), np.zeros(0), float(ceilings.max(initial=0.0, where=ceilings < least)))
    left = np.flatnonzero(ceilings >= least)
    left = left[np.argsort(-ceilings[left], kind="stable")]  # the common columns then share the cache
    while len(left):
        found = _largest(found, _block(problem, dual, left[:width], scales, max(least, found.floor)), most)
        left = left[width:][ceilings[left[width:]] > found.floor]
    order = np.argsort(found.entries)
    return Sifted(found.entries[order], found.scores[order], found.floor)


def _block(problem: Problem, dual: Sharded, columns: Array, scales: Array, least: float) -> Sifted:
    slopes = problem.shards.map(_slopes, dual, columns)
    places, scores, floor = sieve.large_scores(slopes, scales[columns], problem.penalty.positive, least)
    positions, outputs = np.divmod(places, problem.n_outputs)
    return Sifted(columns[positions] * problem.n_outputs + outputs, scores, floor)


def _largest(one: Sifted, other: Sifted, most: int) -> Sifted:
    entries, scores = np.append(one.entries, other.entries), np.append(one.scores, other.scores)
    floor = max(one.floor, other.floor)
    if len(scores) <= most:
        return Sifted(entries, scores, floor)
    order = np.argpartition(scores, -most - 1)  # a NaN counts as the largest
    return Sifted(entries[order[-most:]], scores[order[-most:]], max(floor, float(scores[order[-most - 1]])))


def _squared_norm(vector: Array) -> float:
    return float(vector @ vector)


@divisible
def _ceilings(shard: Shard, dual: Array) -> Array:
    return sieve.ceilings(shard.view, dual)


@divisible
def _slopes(shard: Shard, dual: Array, columns: Array) -> Array:
    return sieve.slopes(shard.view, dual, columns)
