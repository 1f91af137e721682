"""What work costs, in rough nanoseconds on one core. Only the ratios matter.

They are counted, never timed, so that a fit gives the same bits however busy the machine is.
"""

import math
from dataclasses import dataclass

from csaga._model.problem import Problem
from csaga._proof.sifting import can_sift
from csaga._storage.copies import most_bytes
from csaga._storage.data import Data

_SPARSE_ENTRY = 1.0  # one entry of X in one product
_DENSE_ENTRY = 0.3
_ROW = 10.0  # a row's loss, or its bookkeeping
_EXPONENTIALS = 50.0  # of a visit under a log link, one at a time
_SEARCHED_ROW = 30.0  # a round's search evaluates every row's loss a few times, however few the epoch visits
_CLASS = 5.0  # a step, for each further output beyond the row's bookkeeping
_COPYING = 3.0  # products
_COEFFICIENT = 5.0  # a few passes over a vector of the model's size
_PAIR = 1.0  # two entries of a sparse row, added to a Gram matrix
_CACHED_WIDTH = 1200  # of a Gram matrix at which cache misses double that
_BLAS = 0.06  # a multiply-add in a matrix product or a factorisation
_PYTHON = 1e5  # the interpreter's share of an epoch
_TRIPS_IN_A_ROUND, _TRIPS_IN_A_CHECK, _TRIPS_IN_A_STEP, _TRIPS_FOR_A_ROW = 3, 3, 6, 0.25
_LANES = 3.0  # outputs that a vector instruction handles for the price of one

DENSE_ENOUGH = math.sqrt(1.5 * _BLAS / _PAIR)  # density above which BLAS builds a Gram matrix sooner
LARGEST_SYSTEM = 3000  # rows of a dense matrix: 72 MB, and a factorisation that Ctrl-C need not wait long for
UNNOTICED = 2e6  # what the certainty of a factorisation is worth
NEGLIGIBLE = 3e5
_TINY_SYSTEM, _FEW_ROWS = 128, 1000
PRODUCTS_IN_A_PASS = 2.0  # that makes both the margins and the gradient


@dataclass
class Meter:
    """Adds up what a fit has done."""

    work: float = 0.0
    cg_iterations: int = 0


def is_tiny(problem: Problem) -> bool:
    """Whether it has an optimum that Newton's method finds in next to no time."""
    size, penalty = problem.shape[0] * problem.shape[1], problem.penalty
    return penalty.alpha > 0 and size <= _TINY_SYSTEM and gram(problem, size) <= NEGLIGIBLE


def product(problem: Problem) -> float:
    """The cost of one product with X."""
    rows, coefficients = problem.data.n_rows * _lanes(problem), problem.data.n_columns * problem.n_outputs
    return _entries(problem) + (_ROW * rows + _COEFFICIENT * coefficients) / 2


def _entries(problem: Problem) -> float:
    return problem.data.n_entries * (_DENSE_ENTRY if problem.data.is_dense else _SPARSE_ENTRY) * _lanes(problem)


def _lanes(problem: Problem) -> float:
    return 1 + (problem.n_outputs - 1) / _LANES


def hessian_product(problem: Problem, share: float) -> float:
    return 2 * share * product(problem) + _PYTHON / 2 + access(problem, trips=1, vectors=2, passes=1)


def epoch(problem: Problem, share: float = 1.0, tile_share: float = 1.0) -> float:
    """The cost of an epoch.

    It may visit only a share of the rows, and of the tiles. A round reads them all for its search.
    """
    visits = 0.5 + 2.5 * share
    passes = (2 + 4 * share if problem.data.needs_rounds else visits) * product(problem)
    skipped = (1 - tile_share) * visits * _entries(problem)
    row = _EXPONENTIALS * (problem.loss.curvature == math.inf) + _CLASS * (problem.n_outputs - 1) * share
    row += _SEARCHED_ROW * problem.data.needs_rounds
    distance = access(problem, _TRIPS_IN_A_ROUND, vectors=3, passes=3 if problem.data.needs_rounds else 1)
    return passes - skipped + row * problem.data.n_rows + 1.5 * _PYTHON + distance


def affordable_epochs(problem: Problem) -> float:
    """How many epochs a shard may run in a frugal round: they may take a third as long as the rest of it."""
    own = 3 * product(problem) / problem.data.n_shards  # an epoch, and as much for the round's products
    return (own + access(problem, _TRIPS_IN_A_ROUND, vectors=3)) / (3 * own)


def check(whole: Problem, working: Problem) -> float:
    """The cost of a check: the margins on a working set, and the gradient in all the columns."""
    gradient = 0.0 if working is whole and not whole.penalty.is_sparse else 2 * product(whole)
    if can_sift(whole):  # it passes over the rare columns, and makes nothing of the model's size
        gradient = 2 * _entries(whole) + _ROW * whole.data.n_rows * _lanes(whole)
    return product(working) + gradient + 3 * _PYTHON + access(whole, _TRIPS_IN_A_CHECK, vectors=1, passes=1)


def copy(source: Problem) -> float:
    return _COPYING * product(source) + access(source, trips=1, passes=1)


def repair(problem: Problem, n_sweeps: float = 12) -> float:
    return 2 * copy(problem) + n_sweeps * (product(problem) + _PYTHON)


def newton_step(whole: Problem, working: Problem, system: float) -> float:
    distance = access(working, _TRIPS_IN_A_STEP, vectors=3, passes=2)
    return system + check(whole, working) + 3 * product(working) + 5 * _PYTHON + distance


def gram(problem: Problem, size: int, share: float = 1.0) -> float:
    """The cost of building and factorising the Hessian in this many coefficients, whose columns have this share of the
    entries.
    """
    data, n_outputs = problem.data, problem.n_outputs
    if size > LARGEST_SYSTEM:
        return math.inf
    width = min(size, data.n_columns + 1)
    one = (
        _pairs(data, _row_pairs(data) * share**2 * (1 + width / _CACHED_WIDTH), data.n_rows * width * width)
        + data.n_entries * _DENSE_ENTRY
        + 5 * width**2
    )
    one += (n_outputs > 1) * 3 * _ROW * max(data.n_rows - _FEW_ROWS, 0)  # each block is a pass of its own
    n_pairs = problem.loss.hessian.n_blocks(n_outputs)
    return n_pairs * one + factorisation(size) + access(problem, size * _TRIPS_FOR_A_ROW, passes=n_pairs)


def few_rows(problem: Problem, reuses: float) -> float:
    """The cost of a solve by Woodbury's identity, if the products of the rows serve this many steps."""
    data, size = problem.data, problem.data.n_rows * problem.n_outputs
    if size > LARGEST_SYSTEM or not data.can_visit_rows:
        return math.inf
    if not (data.is_dense or data.store.has_room(most_bytes(data, 2 * data.n_entries))):
        return math.inf
    pairs = 0.0 if data.is_dense else float(data.counts @ data.counts.astype(float))
    kernel = _pairs(data, pairs, data.n_columns * data.n_rows**2) + 2 * data.n_entries
    return kernel / reuses + factorisation(size) + 3 * size * size * problem.n_outputs + 14 * product(problem)


def dense_kernel(problem: Problem) -> float:
    """The cost of building and factorising the products of a dense X's rows."""
    data = problem.data
    if data.n_rows > LARGEST_SYSTEM or not data.is_dense:
        return math.inf
    return data.n_columns * data.n_rows**2 * _BLAS / 2 + factorisation(data.n_rows)


def _pairs(data: Data, sparse: float, dense: float) -> float:
    is_dense = data.is_dense or data.n_entries >= DENSE_ENOUGH * data.n_rows * data.n_columns
    return dense * _BLAS / 2 if is_dense else sparse * _PAIR / 2


def _row_pairs(data: Data) -> float:
    """The sum over the rows of their squared numbers of entries."""
    return data.n_entries * data.n_columns if data.is_dense else data.statistics.sparse_pairs


def access(problem: Problem, trips: float, vectors: float = 0, passes: float = 0) -> float:
    """What the store charges for getting to the rows: for answers, vectors of the model's size, and passes over X."""
    return problem.data.store.cost(trips, vectors * problem.n_weights, passes * problem.data.n_entries)


def factorisation(size: int) -> float:
    return size**3 / 6 * _BLAS + 10 * size * size
