"""The first stage: leave out the columns that cannot matter, and with L1 those that do not matter yet."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array, cached
from csaga._problem.data import COPY_BUDGET, Block, Data
from csaga._problem.design import NARROW_WIDTH, make_design
from csaga._problem.evaluation import Evaluation
from csaga._problem.problem import Problem
from csaga._problem.spread import Kept

_SAMPLED_ROWS = 9
_NEARLY_CONSTANT = 0.01  # a spread below this share of a column's size costs Newton's method four digits
_NEAR_THRESHOLD = 0.8  # a zero whose gradient is this share of its threshold may well move soon
_SPARE_THRESHOLD, _SPARE = 0.3, 3  # a copy for Newton steps takes up to 3 times as many, down to this share
_SMALLEST_SET = 48  # coefficients
_GROWTH = 2.5  # times the support
_FIRST_SHARE = 0.25  # of the number of rows, which an L1 answer's support never passes: where epochs start
_WORTH_COPYING = 0.75  # a copy must shed a quarter of the entries or of the columns
_WORTH_SHRINKING = 0.5


def compact(data: Data, fit_intercept: bool, keeps_empty: bool) -> Data:
    """For every penalty: centre the nearly constant columns, drop the empty ones, and narrow the indices.

    An empty column must stay if its bounds may keep its weight from zero.
    """
    if not may_copy(data, data.n_entries):
        return data
    if fit_intercept and (centre := data.blocks.map(_nearly_constant)[0]) is not None:
        blocks, n_entries = data.blocks.map(_centred, centre)
        data = replace(data, blocks=blocks, n_entries=n_entries, centre=centre)
    if data.is_dense or keeps_empty:
        return data
    enough = max(_WORTH_COPYING * data.width, (NARROW_WIDTH + 1) * (data.width > NARROW_WIDTH))
    marks = data.blocks.map(_used_columns, enough)
    if np.count_nonzero(marks) >= enough:
        return data
    return data.with_columns(np.flatnonzero(marks) if marks.any() else np.arange(1))


def _used_columns(block: Block, enough: float) -> Array:
    return block.design.used_columns(enough)


def may_copy(data: Data, n_entries: int) -> bool:
    return data.may_copy and n_entries <= COPY_BUDGET * (1 if data.is_local else data.n_shards)


def _nearly_constant(block: Block) -> list[Array | None]:
    """Typical values of such columns, from a few rows. Any centre leaves the problem the same."""
    design = block.design
    rows = np.linspace(0, design.shape[0] - 1, _SAMPLED_ROWS).astype(np.int64)
    if design.is_dense:
        columns, sample = np.arange(design.shape[1]), design.values[rows]
    else:
        stored = [slice(design.indptr[i], design.indptr[i + 1]) for i in rows]
        indices = np.concatenate([design.indices[part] for part in stored])
        columns, places, counts = np.unique(indices, return_inverse=True, return_counts=True)
        sample = np.zeros((len(rows), len(columns)))
        owners = np.repeat(np.arange(len(rows)), [part.stop - part.start for part in stored])
        sample[owners, places] = np.concatenate([design.values[part] for part in stored])
        columns, sample = columns[counts >= len(rows) - 1], sample[:, counts >= len(rows) - 1]
    low, middle, high = np.sort(sample, axis=0)[[1, len(rows) // 2, -2]]
    is_indicator = (low == high) & (np.abs(middle) == 1)
    chosen = (high - low < _NEARLY_CONSTANT * np.abs(middle)) & ~is_indicator
    if not chosen.any():
        return [None]
    centre = np.zeros(design.shape[1])
    centre[columns[chosen]] = middle[chosen]
    return [centre]


def _centred(block: Block, centre: Array) -> tuple[Kept, int]:
    matrix = block.design.matrix
    if not block.design.is_dense:
        centre = sp.csr_array(np.ones((matrix.shape[0], 1))) @ sp.csr_array(centre[None])
    design = make_design(matrix - centre)
    return Kept(replace(block, design=design)), design.n_entries


@dataclass(frozen=True)
class WorkingSet:
    """The coefficients that may move, and a problem that holds their columns. The others stay at zero."""

    whole: Problem
    problem: Problem
    places: Array | None = None  # the rows of a whole point that `problem` has; None for all
    movable: Array | None = None  # marks coefficients of `problem`; None for all

    @cached
    def entries(self) -> Array:
        """Where the movable coefficients and intercepts are in a flattened point, output by output."""
        marks = np.ones(self.problem.shape, bool)
        marks[:-1], marks[-1] = True if self.movable is None else self.movable, self.problem.penalty.fit_intercept
        outputs, columns = np.nonzero(marks.T)
        return columns * marks.shape[1] + outputs

    @property
    def size(self) -> int:
        """Of `entries`, which a wide fit that only asks a price need never make."""
        if self.movable is not None:
            return len(self.entries)
        return (self.problem.data.n_columns + self.problem.penalty.fit_intercept) * self.problem.n_outputs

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


def select_for_newton(old: WorkingSet, at: Evaluation) -> WorkingSet:
    """Returns `old` if it serves. A column that is copied but not moved costs a step little, and may save a copy."""
    if not at.problem.penalty.is_sparse:
        return old
    scores, n_outputs = _scores(at), at.problem.n_outputs
    wanted = _wanted(at.problem, scores, _SMALLEST_SET)
    columns, outputs = np.divmod(wanted, n_outputs)
    is_needed = scores[wanted] > 1
    if _serves(old, columns[is_needed], outputs[is_needed], len(wanted)):
        return old
    spare = _best(at.problem, scores, _SPARE_THRESHOLD, _SPARE * max(len(wanted), _SMALLEST_SET))
    return _holding(old, columns, outputs, spare // n_outputs)


def select_for_epochs(old: WorkingSet, at: Evaluation) -> tuple[WorkingSet, bool]:
    """Also says whether `old` lacked a column that should move. Epochs move every column of the copy."""
    scores, n_outputs = _scores(at), at.problem.n_outputs
    wanted = _wanted(at.problem, scores, max(_SMALLEST_SET, _FIRST_SHARE * at.problem.data.n_rows))
    is_held = np.ones(len(wanted), bool)
    if old.places is not None:
        is_held = old.places[np.searchsorted(old.places, wanted // n_outputs)] == wanted // n_outputs
    is_short = bool(np.any(scores[wanted[~is_held]] > 1))
    columns, outputs = np.divmod(wanted if is_short else wanted[is_held], n_outputs)
    return _holding(old, columns, outputs, columns), is_short


def _scores(at: Evaluation) -> Array:
    return at.problem.penalty.scores(at.point, at.gradient if at.guide is None else at.guide).ravel()


def _wanted(problem: Problem, scores: Array, least: float) -> Array:
    """The support, and the zeros that come nearest to moving.

    This is the working set of Blitz and celer (Johnson and Guestrin 2015; Massias, Gramfort and Salmon 2018). A wrong
    guess costs time only: the gap always counts every column.
    """
    return _best(problem, scores, _NEAR_THRESHOLD, max(least, _GROWTH * np.count_nonzero(scores == np.inf)))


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
    return len(old.entries) * _WORTH_SHRINKING <= max(n_wanted, _SMALLEST_SET)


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
    is_smaller = n_entries < _WORTH_COPYING * data.n_entries or len(distinct) < _WORTH_SHRINKING * data.n_columns
    if is_smaller and len(distinct) and may_copy(data, n_entries):
        problem, places = problem.with_columns(positions), np.append(distinct, whole.data.n_columns)
    movable = np.zeros((problem.data.n_columns, whole.n_outputs), bool)
    movable[columns if places is None else np.searchsorted(places, columns), outputs] = True
    return WorkingSet(whole, problem, places, movable)
