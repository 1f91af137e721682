"""With L1 most weights end at zero, so the iterations see only those that are likely to move."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csaga._base.types import Array, cached
from csaga._model.evaluation import Evaluation
from csaga._model.points import SparsePoint
from csaga._model.problem import Problem
from csaga._native.epochs.dual_averaging import MOST_CACHED_TILES, TILE_SIZE
from csaga._proof.free_columns import redundant_columns
from csaga._proof.gap import Checked
from csaga._solver import settings
from csaga._solver.automatic.candidates import Candidates, union
from csaga._solver.automatic.epochs.kernels import has_tiles


@dataclass(frozen=True)
class WorkingSet:
    """The coefficients that may move, and a problem that holds their columns. The others stay at zero."""

    whole: Problem
    problem: Problem
    places: Array | None = None  # the rows of a whole point that `problem` has; None for all
    movable: Array | None = None  # marks coefficients of `problem`; None for all
    lacks_room: bool = False  # for a smaller copy, so that `problem` has many columns too many
    tiles: Array | None = None  # marks those that epochs move, as in dual_averaging.pyx; None for all
    known_entries: Array | None = None  # from the last alpha, by which a Hessian knows that it still serves

    @cached
    def entries(self) -> Array:
        """Where the movable coefficients and intercepts are in a flattened point, output by output."""
        if self.known_entries is not None:
            return self.known_entries
        marks = np.ones(self.problem.shape, bool)
        marks[:-1], marks[-1] = True if self.movable is None else self.movable, self.problem.penalty.fit_intercept
        marks[self._redundant] = False
        outputs, columns = np.nonzero(marks.T)
        return columns * marks.shape[1] + outputs

    @cached
    def _redundant(self) -> Array:
        """The free columns that others can stand in for.

        Newton steps hold these still. Rounding would send a model far along a direction that no row feels.
        """
        columns = redundant_columns(self.whole)
        return columns if self.places is None else np.flatnonzero(np.isin(self.places, columns))

    @property
    def size(self) -> int:
        """The length of `entries`, which a wide fit that only asks a price need never make."""
        if self.movable is not None:
            return len(self.entries)
        return self.problem.n_weights

    @cached
    def share(self) -> float:
        """The share of the copy's entries that lie in the columns that may move."""
        data = self.problem.data
        return (
            1.0 if self.movable is None else float(data.counts[self.movable.any(axis=1)].sum() / max(data.n_entries, 1))
        )

    @cached
    def n_entries_by_weight(self) -> int:
        """The entries of X, counting a column once for each of its movable coefficients."""
        data = self.problem.data
        if self.movable is None:
            return data.n_entries * self.problem.n_outputs
        return int(data.counts @ self.movable.sum(axis=1))

    @cached
    def tile_share(self) -> float:
        """The tiles' share of an epoch's work on all the outputs of the copy."""
        return 1.0 if self.tiles is None else _tile_share(self.problem, self.tiles)

    def holds(self, entries: Array) -> Array:
        """Marks those of the whole point that epochs move."""
        columns, outputs = np.divmod(entries, self.whole.n_outputs)
        positions = columns if self.places is None else np.searchsorted(self.places, columns)
        is_held = np.ones(len(entries), bool) if self.places is None else self.places[positions] == columns
        if self.tiles is not None:
            is_held[is_held] = self.tiles[positions[is_held], outputs[is_held] // TILE_SIZE]
        return is_held

    def retargeted(self, whole: Problem) -> "WorkingSet":
        """This working set for the same data and another alpha."""
        if not whole.penalty.is_sparse and self.movable is not None:
            return WorkingSet(whole, whole)
        penalty = self.problem.penalty.as_strong_as(whole.penalty)
        problem = whole if self.places is None else replace(self.problem, penalty=penalty)
        entries = self.entries if whole.penalty.alpha > 0 else None  # otherwise more columns are free
        return replace(self, whole=whole, problem=problem, known_entries=entries)

    def sources_in(self, old: "WorkingSet") -> Array:
        """For each of the entries of one output, its number among those of `old`, or -1."""
        own, other = self._whole_entries, old._whole_entries
        found = other.searchsorted(own)
        return np.where(other.take(found, mode="clip") == own, found, -1) if len(other) else found - 1

    @cached
    def _whole_entries(self) -> Array:
        return self.entries if self.places is None else self.places[self.entries]

    def restrict(self, outer: Evaluation) -> Evaluation:
        if self.places is None:
            return outer
        gradient = None if outer.known_gradient is None else outer.known_gradient[self.places]
        return outer.on(self.problem, SparsePoint(outer.sparse_point.at(self.places)), gradient)

    def expand(self, inner: Evaluation) -> Evaluation:
        return inner if self.places is None else inner.on(self.whole, SparsePoint(inner.point, self.places))


def select_for_newton(old: WorkingSet, best: Checked) -> WorkingSet:
    """The working set of the next Newton step, which is `old` if it serves.

    A column that is copied but not moved costs a step little, and may save a copy.
    """
    candidates, n_outputs = Candidates(best), old.whole.n_outputs
    wanted = candidates.wanted(settings.SMALLEST_SET)
    if _serves(old, *np.divmod(wanted[candidates.are_needed(wanted)], n_outputs), len(wanted)):
        return old
    most = settings.SPARE_COLUMNS * max(len(wanted), settings.SMALLEST_SET)
    return _holding(old, wanted, candidates.best(settings.SPARE_THRESHOLD, most) // n_outputs)


class Wanted(NamedTuple):
    """The coefficients that epochs should move next."""

    entries: Array
    spare: Array  # columns that are worth a place in a new copy
    is_missing: bool  # the working set lacks one that violates optimality


def wanted_by_epochs(old: WorkingSet, best: Checked) -> Wanted:
    """What the epochs' working set should hold.

    Epochs move all that it holds, so it is made anew only for a weight that must move.
    """
    candidates = Candidates(best)
    wanted = candidates.wanted(max(settings.SMALLEST_SET, settings.FIRST_SET_SHARE * old.whole.data.n_rows))
    spare = candidates.spare_columns(wanted)
    is_held = old.holds(wanted)
    is_missing = bool(candidates.are_needed(wanted[~is_held]).any())
    return Wanted(wanted if is_missing else wanted[is_held], spare, is_missing)


def select_for_epochs(old: WorkingSet, wanted: Wanted) -> WorkingSet:
    return _holding(old, wanted.entries, wanted.spare)


def _positions(old: WorkingSet, columns: Array) -> Array | None:
    """The positions of some columns in the old copy, if it has them all."""
    if old.places is None:
        return columns
    positions = np.searchsorted(old.places, columns)
    return positions if np.array_equal(old.places[positions], columns) else None


def _serves(old: WorkingSet, columns: Array, outputs: Array, n_wanted: int) -> bool:
    positions = _positions(old, columns)
    if positions is None or (old.movable is not None and not old.movable[positions, outputs].all()):
        return False
    return old.size * settings.WORTH_SHRINKING <= max(n_wanted, settings.SMALLEST_SET)


def _holding(old: WorkingSet, entries: Array, spare: Array) -> WorkingSet:
    whole = old.whole
    columns, outputs = np.divmod(entries, whole.n_outputs)
    if _positions(old, columns) is None:
        old = WorkingSet(whole, whole)
    distinct = union(columns, spare)
    if old.places is not None:
        distinct = distinct[old.places[np.searchsorted(old.places, distinct)] == distinct]
    if len(distinct) == 0:  # a matrix needs a column
        distinct = np.arange(1) if old.places is None else old.places[:1]
    positions = _positions(old, distinct)
    assert positions is not None
    data, problem, places = old.problem.data, old.problem, old.places
    n_entries = int(data.counts[positions].sum())
    is_smaller = (
        n_entries < settings.WORTH_COPYING * data.n_entries or len(distinct) < settings.WORTH_SHRINKING * data.n_columns
    )
    copy = problem.with_columns(positions) if is_smaller else None
    lacks_room = is_smaller and copy is None
    if lacks_room and len(spare):
        return _holding(old, entries, spare[:0])
    if copy is not None:
        problem, places = copy, np.append(distinct, whole.data.n_columns)
    movable = np.zeros((problem.data.n_columns, whole.n_outputs), bool)
    movable[columns if places is None else np.searchsorted(places, columns), outputs] = True
    return WorkingSet(whole, problem, places, movable, lacks_room, _tiles(old, problem, movable))


def _tiles(old: WorkingSet, problem: Problem, movable: Array) -> Array | None:
    """The tiles that epochs should hold: those of `old` if they serve."""
    if not has_tiles(problem):
        return None
    tiles = np.logical_or.reduceat(movable, np.arange(0, problem.n_outputs, TILE_SIZE), axis=1)
    share = _tile_share(problem, tiles)
    is_covered = problem is old.problem and (old.tiles is None or not np.any(tiles > old.tiles))
    if is_covered and old.tiles is not None and share >= settings.WORTH_COPYING * old.tile_share:
        return old.tiles
    saves_visits = (1 - share) * tiles.shape[1] >= settings.FEWEST_TILES_LEFT_OUT
    saves_cache = tiles.size > MOST_CACHED_TILES and tiles.mean() < settings.WORTH_SHRINKING
    return tiles if saves_visits or saves_cache else None


def _tile_share(problem: Problem, tiles: Array) -> float:
    return float(problem.data.counts @ tiles.mean(axis=1) / max(problem.data.n_entries, 1))
