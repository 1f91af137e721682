"""Which weights a working set should hold: those in use, and the zeros that come nearest to moving.

This is the rule of Blitz and celer (Johnson and Guestrin 2015; Massias, Gramfort and Salmon 2018). A wrong guess costs
time only: the gap always counts every weight.
"""

import numpy as np

from csaga._base.types import Array
from csaga._proof.gap import Checked
from csaga._proof.sifting import Sifted, can_sift, sift
from csaga._solver import settings


class Candidates:
    """The weights that may be worth moving, ranked.

    A weight's *score* is its gradient over its threshold, or infinity if it is in use. Low ones are left out.
    """

    def __init__(self, best: Checked) -> None:
        at, gradient = best.at, best.dual_gradient
        self._problem = problem = at.problem
        if gradient is None:
            gradient = sift(problem, at.derivatives, at.sparse_point) if can_sift(problem) else at.gradient
        if isinstance(gradient, Sifted):
            self._entries = union(gradient.entries, support := at.sparse_point.support())
            self._scores = np.zeros(len(self._entries))
            self._scores[np.searchsorted(self._entries, gradient.entries)] = gradient.scores / problem.penalty.l1
            self._scores[np.searchsorted(self._entries, support)] = np.inf
        else:
            assert isinstance(gradient, np.ndarray)
            scores = problem.penalty.scores(at.point, gradient).ravel()
            self._entries = np.flatnonzero(scores >= settings.SPARE_THRESHOLD)
            self._scores = scores[self._entries]

    def wanted(self, least: float) -> Array:
        """Increasing places in a flattened point: at least this many, if as many are near their threshold."""
        n_in_use = np.count_nonzero(self._scores == np.inf)
        return self.best(settings.NEAR_THRESHOLD, max(least, settings.SET_GROWTH * n_in_use))

    def best(self, lowest: float, most: float) -> Array:
        found = np.flatnonzero(self._scores >= lowest)
        if len(found) <= most:
            return self._entries[found]
        best = np.sort(found[np.argpartition(-self._scores[found], int(most))[: int(most)]])
        return self._problem.penalty.together(self._entries[best], self._problem.shape)

    def spare_columns(self, entries: Array) -> Array:
        """The other columns that noise is likeliest to push over their threshold: it grows with the root of their
        length.
        """
        counts, n_outputs = self._problem.data.counts, self._problem.n_outputs
        if not self._problem.penalty.is_separable:
            return np.arange(0)
        distances, own = np.ones(len(counts)), union(entries // n_outputs)
        np.minimum.at(distances, self._entries // n_outputs, 1 - self._scores)
        distances /= np.sqrt(counts + 1e-9)
        distances[own] = np.inf
        most = min(int(settings.EPOCH_SPARE_COLUMNS * len(own)), len(counts) - len(own), len(counts) - 1)
        nearest = np.argpartition(distances, most)[:most]
        nearest = nearest[np.argsort(distances[nearest], kind="stable")]
        return np.sort(nearest[np.cumsum(counts[nearest]) <= settings.EPOCH_SPARE_ENTRIES * counts[own].sum()])

    def are_needed(self, entries: Array) -> Array:
        """Marks those that are in use, or violate optimality."""
        return self._scores[np.searchsorted(self._entries, entries)] > 1


def union(*parts: Array) -> Array:
    """The sorted union of some arrays.

    That of NumPy uses a hash table, which is many times slower on numbers that are nearly in order.
    """
    merged = np.sort(np.concatenate(parts), kind="stable")
    return merged[np.diff(merged, prepend=-1) > 0]
