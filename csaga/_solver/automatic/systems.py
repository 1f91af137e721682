"""Chooses how each Newton step solves its system, and keeps what the next step can use again."""

import math

import numpy as np

from csaga._base.types import Array
from csaga._problem.evaluation import Evaluation
from csaga._problem.problem import Problem
from csaga._solver.automatic import costs
from csaga._solver.automatic.curvature import Curvatures
from csaga._solver.automatic.direct import Gram
from csaga._solver.automatic.few_rows import Woodbury
from csaga._solver.automatic.iterative import Iterative
from csaga._solver.automatic.model import Hessian
from csaga._solver.automatic.products import ByColumns, ByRows
from csaga._solver.automatic.reduce import WorkingSet, may_copy

_TYPICAL_PRODUCTS = 8  # of an iterative step on well-scaled data
_COPYING_PRODUCTS = 4  # what its copy of the columns costs, with L1
_PATH_REUSES = 2  # alphas that a Gram matrix typically serves
# Shares of a Gram matrix that a new working set lacks: above the first it is made anew, and the second is what
# the new set costs in any case.
_MOST_UNKNOWN, _LEAST_UNKNOWN = 0.6, 0.25
_MOST_PRODUCTS = 500  # in one step, so that max_iter bounds the work
_REFINING_PRODUCTS = 16
_TYPICAL_STEPS = 6  # each further step of a fit makes an inexact solver look dearer
STALE = 0.03  # a factorised Hessian serves until the rows' curvatures have changed by this share
# Shares of the mean curvature below which a row is left out. A factorised step is to be nearly exact.
_FLAT = {"columns": 0.01, "rows": 0.0, "iterative": 0.1}


class Systems:
    """The ways are "columns" (a Gram matrix), "rows" (Woodbury's identity) and "iterative"."""

    def __init__(self) -> None:
        self.curvatures, self.way, self.is_reused = Curvatures(), "columns", False
        self.is_on_path = False
        self._hessian: Hessian | None = None
        self._woodbury: Woodbury | None = None
        self._working: WorkingSet | None = None
        self._products: float = _TYPICAL_PRODUCTS  # what an iterative step is expected to need
        self._budget = 0.0
        self._rng = np.random.default_rng(0)

    def prices(self, working: WorkingSet, steps_taken: int = 0, unknown: float = 1.0) -> dict[str, float]:
        """`unknown` is the share of a Gram matrix that is still to be made."""
        problem, penalty = working.problem, working.problem.penalty
        doubt = 2.0 ** min(max(steps_taken / _TYPICAL_STEPS - 2, 0), 30)
        by_rows = math.inf
        if penalty.l2 > 0 or penalty.l1 == 0:
            # Each new support needs new products of the rows, and a step tries several.
            by_rows = (
                _TYPICAL_PRODUCTS * costs.few_rows(problem, 1) if penalty.has_kinks else costs.few_rows(problem, 4)
            )
        products = self._products + _COPYING_PRODUCTS * penalty.has_kinks
        iterative = products * costs.hessian_product(problem, working.share) + costs.UNNOTICED
        gram = unknown * costs.gram(problem, len(working.entries), working.share)
        return {
            "columns": gram / _PATH_REUSES**self.is_on_path,
            "rows": doubt * by_rows,
            "iterative": doubt * iterative,
        }

    def at(
        self, working: WorkingSet, start: Evaluation, steps_taken: int, may_reuse: bool, is_careful: bool
    ) -> Hessian:
        """`is_careful` asks for the most exact way, whatever it costs."""
        problem, entries, old = working.problem, working.entries, self._hessian
        if isinstance(old, Iterative) and self.way == "iterative":
            used = self._budget - old.budget
            self._products = 2 * max(self._products, used) if old.budget <= 0 else (self._products + used) / 2
        sources, unknown = None, 1.0
        if self._working is not None and entries is not self._working.entries:
            self._woodbury = None
            if isinstance(old, Gram) and problem.n_outputs == 1 and 0 < len(entries) <= costs.LARGEST_SYSTEM:
                sources = working.sources_in(self._working)
                unknown = max(1 - float(np.mean(sources >= 0)) ** 2, _LEAST_UNKNOWN)
            old = old if unknown < _MOST_UNKNOWN else None
        self._working, is_known = working, isinstance(old, Gram) and problem.loss.is_quadratic
        prices, self.is_reused = self.prices(working, steps_taken, unknown if is_known else 1.0), False
        self.way = "columns" if is_known and sources is None else min(prices, key=prices.__getitem__)
        if is_careful:
            self.way = next(way for way, price in prices.items() if price < math.inf)
        flat = 0.0 if is_careful or costs.is_tiny(working.whole) else _FLAT[self.way]
        curvatures = self.curvatures.at(start, flat)
        if isinstance(old, ByColumns) and self.way == "iterative" and problem.loss.is_quadratic:
            old.budget = self._budget
            return old
        if isinstance(old, Gram) and may_reuse and (sources is None or self.way == "columns"):
            change, total = curvatures.map(_change, old.curvatures)
            if change <= STALE * total:
                if sources is not None:
                    old.renumber(problem, entries, sources)
                self.way, self.is_reused = "columns", True
                return old
        self._hessian = old = None  # two may not fit
        if self.way == "columns":
            self._hessian = Gram(problem, entries, curvatures)
            return self._hessian
        # Iterating may cost what factorising would. If that is not enough, later steps factorise.
        affordable = min(prices["columns"], prices["rows"]) / costs.hessian_product(problem, working.share)
        self._budget = min(_MOST_PRODUCTS, max(affordable, _REFINING_PRODUCTS) if self.way == "iterative" else math.inf)
        hessian: ByColumns | ByRows
        if _suits_columns(problem, entries):
            self._hessian = hessian = ByColumns(problem, entries, curvatures, self._budget, self._rng)
        else:
            self._hessian = hessian = ByRows(problem, entries, curvatures, self._budget)
        if self.way == "rows":
            woodbury = self._woodbury = self._woodbury or Woodbury(problem, entries)
            hessian.make_preconditioner = lambda model, face, x: woodbury.prepared(model, face, curvatures).solve
        return hessian

    def exact(self, working: WorkingSet, hessian: Hessian) -> Iterative:
        """The same Hessian through true products, which see what a Gram matrix has rounded away."""
        if isinstance(hessian, Gram):
            exact = ByRows(working.problem, working.entries, hessian.curvatures, _REFINING_PRODUCTS)
            exact.make_preconditioner = lambda model, face, x: hessian.factor(model, face, x).solve
            return exact
        assert isinstance(hessian, Iterative)
        hessian.budget = max(hessian.budget, 0) + _REFINING_PRODUCTS
        return hessian


def _suits_columns(problem: Problem, entries: Array) -> bool:
    data = problem.data
    is_cached = data.n_rows <= costs.CACHED_ROWS * data.n_shards or problem.n_outputs > 1
    if not (problem.penalty.has_kinks and data.is_local and is_cached):
        return False
    n_entries = int(np.append(data.counts, data.n_rows)[entries // problem.n_outputs].sum())
    return may_copy(data, max(data.n_entries, n_entries))


def _change(curvatures: Array, old: Array) -> tuple[float, float]:
    """A softmax's likeliest class holds no curvature of its own."""
    return np.abs(curvatures - old).sum(), old.sum() - (old.max(axis=1).sum() if old.shape[1] > 1 else 0)
