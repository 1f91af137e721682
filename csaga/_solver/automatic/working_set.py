"""With L1 most weights end at zero, so the iterations see only those that are likely to move."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array, cached
from csaga._problem.evaluation import Evaluation
from csaga._problem.free_columns import redundant_columns
from csaga._problem.gap import Checked
from csaga._problem.problem import Problem
from csaga._solver import settings


@dataclass(frozen=True)
class WorkingSet:
    """The coefficients that may move, and a problem that holds their columns. The others stay at zero."""

    whole: Problem
    problem: Problem
    places: Array | None = None  # the rows of a whole point that `problem` has; None for all
    movable: Array | None = None  # marks coefficients of `problem`; None for all
    lacks_room: bool = False  # for a smaller copy, so that `problem` has many columns too many

    @cached
    def entries(self) -> Array:
        """Where the movable coefficients and intercepts are in a flattened point, output by output."""
        marks = np.ones(self.problem.shape, bool)
        marks[:-1], marks[-1] = True if self.movable is None else self.movable, self.problem.penalty.fit_intercept
        marks[self._redundant] = False
        outputs, columns = np.nonzero(marks.T)
        return columns * marks.shape[1] + outputs

    @cached
    def _redundant(self) -> Array:
        """Newton steps hold these still. Rounding would send a model far along a direction that no row feels."""
        columns = redundant_columns(self.whole)
        return columns if self.places is None else np.flatnonzero(np.isin(self.places, columns))

    @property
    def size(self) -> int:
        """Of `entries`, which a wide fit that only asks a price need never make."""
        if self.movable is not None:
            return len(self.entries)
        return self.problem.n_weights

    @cached
    def share(self) -> float:
        """Of the copy's entries, in the columns that may move."""
        data = self.problem.data
        return (
            1.0 if self.movable is None else float(data.counts[self.movable.any(axis=1)].sum() / max(data.n_entries, 1))
        )

    def retargeted(self, whole: Problem) -> "WorkingSet":
        """For the same data and another alpha."""
        if not whole.penalty.is_sparse and self.movable is not None:
            return WorkingSet(whole, whole)
        penalty = self.problem.penalty.as_strong_as(whole.penalty)
        other = replace(
            self, whole=whole, problem=whole if self.places is None else replace(self.problem, penalty=penalty)
        )
        if whole.penalty.alpha > 0:  # otherwise more columns are free
            vars(other)["entries"] = self.entries
        return other

    def sources_in(self, old: "WorkingSet") -> Array:
        """For each of the entries of one output, its number among those of `old`, or -1."""
        own, other = (each.entries if each.places is None else each.places[each.entries] for each in (self, old))
        found = np.searchsorted(other, own)
        return np.where(np.append(other, -1)[found] == own, found, -1)

    def of(self, whole: Array) -> Array:
        """The part of a whole point, or of a gradient."""
        return whole if self.places is None else whole[self.places]

    def restrict(self, outer: Evaluation) -> Evaluation:
        if self.places is None:
            return outer
        gradient = None if outer.known_gradient is None else self.of(outer.known_gradient)
        return outer.on(self.problem, self.of(outer.point), gradient)

    def expand(self, inner: Evaluation) -> Evaluation:
        return inner if self.places is None else inner.on(self.whole, self.whole_point(inner.point))

    def whole_point(self, point: Array) -> Array:
        if self.places is None:
            return point
        whole = np.zeros(self.whole.shape)
        whole[self.places] = point
        return whole


def select_for_newton(old: WorkingSet, best: Checked) -> WorkingSet:
    """Returns `old` if it serves. A column that is copied but not moved costs a step little, and may save a copy."""
    whole, scores = old.whole, _scores(best)
    wanted = _wanted(whole, scores, settings.SMALLEST_SET)
    columns, outputs = np.divmod(wanted, whole.n_outputs)
    is_needed = scores[wanted] > 1
    if _serves(old, columns[is_needed], outputs[is_needed], len(wanted)):
        return old
    most = settings.SPARE_COLUMNS * max(len(wanted), settings.SMALLEST_SET)
    return _holding(old, columns, outputs, _best(whole, scores, settings.SPARE_THRESHOLD, most) // whole.n_outputs)


class Wanted(NamedTuple):
    """The coefficients that epochs should move next."""

    entries: Array
    is_missing: bool  # the working set lacks one that violates optimality


def wanted_by_epochs(old: WorkingSet, best: Checked) -> Wanted:
    """Epochs move every column of the copy, so it is made anew only for a column that must move."""
    whole, scores = old.whole, _scores(best)
    wanted = _wanted(whole, scores, max(settings.SMALLEST_SET, settings.FIRST_SET_SHARE * whole.data.n_rows))
    if old.places is None:
        return Wanted(wanted, False)
    columns = wanted // whole.n_outputs
    is_held = old.places[np.searchsorted(old.places, columns)] == columns
    is_missing = bool(np.any(scores[wanted[~is_held]] > 1))
    return Wanted(wanted if is_missing else wanted[is_held], is_missing)


def select_for_epochs(old: WorkingSet, wanted: Wanted) -> WorkingSet:
    columns, outputs = np.divmod(wanted.entries, old.whole.n_outputs)
    return _holding(old, columns, outputs, columns)


def _scores(best: Checked) -> Array:
    gradient = best.at.gradient if best.dual_gradient is None else best.dual_gradient
    return best.at.problem.penalty.scores(best.at.point, gradient).ravel()


def _wanted(problem: Problem, scores: Array, least: float) -> Array:
    """The support, and the zeros that come nearest to moving.

    This is the working set of Blitz and celer (Johnson and Guestrin 2015; Massias, Gramfort and Salmon 2018). A wrong
    guess costs time only: the gap always counts every column.
    """
    return _best(
        problem, scores, settings.NEAR_THRESHOLD, max(least, settings.SET_GROWTH * np.count_nonzero(scores == np.inf))
    )


def _best(problem: Problem, scores: Array, lowest: float, most: float) -> Array:
    found = np.flatnonzero(scores >= lowest)
    if len(found) <= most:
        return found
    best = np.sort(found[np.argpartition(-scores[found], int(most))[: int(most)]])
    return problem.penalty.together(best, problem.shape)


def _positions(old: WorkingSet, columns: Array) -> Array | None:
    """Of some columns in the old copy, if it has them all."""
    if old.places is None:
        return columns
    positions = np.searchsorted(old.places, columns)
    return positions if np.array_equal(old.places[positions], columns) else None


def _serves(old: WorkingSet, columns: Array, outputs: Array, n_wanted: int) -> bool:
    positions = _positions(old, columns)
    if positions is None or (old.movable is not None and not old.movable[positions, outputs].all()):
        return False
    return len(old.entries) * settings.WORTH_SHRINKING <= max(n_wanted, settings.SMALLEST_SET)


def _union(*parts: Array) -> Array:
    """As numpy.union1d, whose hash table is many times slower on numbers that are nearly in order."""
    merged = np.sort(np.concatenate(parts), kind="stable")
    return merged[np.diff(merged, prepend=-1) > 0]


def _holding(old: WorkingSet, columns: Array, outputs: Array, spare: Array) -> WorkingSet:
    whole = old.whole
    if _positions(old, columns) is None:
        old = WorkingSet(whole, whole)
    distinct = _union(columns, spare) if len(spare) else np.arange(1) if old.places is None else old.places[:1]
    if old.places is not None:
        distinct = distinct[old.places[np.searchsorted(old.places, distinct)] == distinct]
    positions = _positions(old, distinct)
    assert positions is not None
    data, problem, places = old.problem.data, old.problem, old.places
    n_entries = int(data.counts[positions].sum())
    is_smaller = (
        n_entries < settings.WORTH_COPYING * data.n_entries or len(distinct) < settings.WORTH_SHRINKING * data.n_columns
    )
    lacks_room = is_smaller and not data.has_room_for(n_entries)
    if is_smaller and len(distinct) and not lacks_room:
        problem, places = problem.with_columns(positions), np.append(distinct, whole.data.n_columns)
    movable = np.zeros((problem.data.n_columns, whole.n_outputs), bool)
    movable[columns if places is None else np.searchsorted(places, columns), outputs] = True
    return WorkingSet(whole, problem, places, movable, lacks_room)
