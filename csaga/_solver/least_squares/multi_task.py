"""The multi-task lasso and elastic net, on working sets of columns. What it cannot finish goes on in the driver."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._matrix.design import Design
from csaga._model.evaluation import Evaluation, evaluate
from csaga._model.points import SparsePoint
from csaga._model.problem import Problem
from csaga._proof.gap import Checked, check
from csaga._solver.automatic.driver import Automatic, reported_method
from csaga._solver.automatic.newton.gram import weighted_gram
from csaga._solver.least_squares.blocks import Descent, OnGram, OnResiduals, row_norms
from csaga._solver.monitor import Observer
from csaga._solver.trace import Step
from csaga._storage.copies import may_copy_all

_FEWEST_NEWCOMERS, _GROWTH = 128, 2  # that the working set has room for; and for each column in use
_PROGRESS = 0.1  # of the largest violation outside the working set, which is worth reaching within it
_MOST_SWEEPS, _PATIENCE = 1000, 3  # in an iteration; and those that use them all or gain nothing, before it gives up
_LARGEST_GRAM, _SPARSE_PRICE = 4096, 10  # columns; and a sparse product's time for an entry, over a dense one's


def suits_multi_task(problem: Problem, tol: float) -> bool:
    penalty, data, groups = problem.penalty, problem.data, problem.penalty.groups
    if groups is None or not (groups.joint and problem.loss.is_quadratic and tol > 0 and groups.sizes.max() == 1):
        return False
    is_plain = penalty.l1 * penalty.factor_range[0] > 0 and penalty.all_bounds(0) is None
    return is_plain and data.can_visit_rows and may_copy_all(data)


class MultiTask(Automatic):
    """`make(problem, start, tol)` gives the general solver."""

    step_size = 1.0

    def __init__(
        self, problem: Problem, method: str, make: Callable[..., Automatic], start: Array | None, tol: float
    ) -> None:
        self.problem, self.method, self._make, self._tol = problem, reported_method(method), make, tol
        self._general: Automatic | None = None
        self._shares = problem.shard.weight_column[:, 0] / problem.data.n_rows
        self._centring = self._shares / self._shares.sum() * problem.penalty.fit_intercept
        self._at = self._evaluated(np.arange(0), np.zeros((0, problem.n_outputs)))
        if start is not None and len(used := np.flatnonzero(start[:-1].any(axis=1))):
            self._at = min(self._at, self._evaluated(used, start[used]), key=lambda at: at.objective)
        self._move_to(self._at)

    def run(self, monitor: Observer) -> Checked:
        checked, n_idle, least = None, 0, math.inf
        while self._general is None and not monitor.is_over:
            before, step = self._at.objective, self._step()
            self.epochs, gap = self.epochs + 1, self._gap()
            n_idle += step.cg_iterations == _MOST_SWEEPS or not (gap < least or self._at.objective < before)
            least = min(least, gap)
            checked = self.check() if not gap > self._tol or monitor.needs_check or n_idle == _PATIENCE else None
            monitor.report(step, checked, lambda: self._at.point, gap)
            if checked is not None and checked.gap <= self._tol:
                break
            if checked is not None and not monitor.is_over:  # it is slow, or rounding is in the way
                self._general = self._make(self.problem, self._at.point, self._tol)
        if self._general is None:
            return checked or self.check()
        found = self._general.run(monitor)
        self.is_stalled, self.is_at_rounding = self._general.is_stalled, self._general.is_at_rounding
        return found

    def _step(self) -> Step:
        at, used, penalty, data = self._at, self._used, self._penalty(), self.problem.data
        scores = self._sizes / penalty[:, 0]
        scores[used] = 0
        newcomers = np.flatnonzero(scores > 1)
        if len(newcomers) > (room := max(_GROWTH * len(used), _FEWEST_NEWCOMERS)):
            newcomers = newcomers[np.argpartition(-scores[newcomers], room)[:room]]
        columns = np.union1d(used, newcomers) if len(newcomers) + len(used) else np.arange(1)
        weights = at.sparse_point.at(np.append(columns, data.n_columns))[:-1]
        design = self.problem.shard.design.take(None, columns)
        order = np.random.default_rng(self.epochs).permutation(
            len(columns)
        )  # neighbours are often alike, which is slow
        descent = self._descent(design, order, penalty[columns[order]], weights, at.gradient[columns])
        # The gap is about the largest violation, times the penalty's share of the objective.
        needed = self._tol / 2 * at.objective / max(at.objective - at.loss, 0.1 * at.objective, 1e-300)
        weights[order] = descent.minimise(weights[order], max(_PROGRESS * (scores.max() - 1), needed), _MOST_SWEEPS)
        self._move_to(self._evaluated(columns, weights, design))
        work = 1 + 2 * descent.n_sweeps * design.n_entries / max(data.n_entries, 1)
        return Step("newton", "block descent", weights.size, data.n_rows, 1.0, descent.n_sweeps, work=work)

    def _descent(self, design: Design, order: Array, penalty: Array, weights: Array, gradient: Array) -> Descent:
        """The problem on these columns, in this order. `weights` and `gradient` are not yet in it."""
        shard, size, curvature = self.problem.shard, len(order), self.problem.loss.curvature
        matrix, unit = design.matrix, math.sqrt(curvature * self._shares.sum())
        means = (unit * (matrix.T @ self._centring))[order]
        if size <= _LARGEST_GRAM and size * size <= 2 * design.n_entries * (1 if design.is_dense else _SPARSE_PRICE):
            gram = weighted_gram(shard.with_design(design), curvature * self._shares, np.arange(size))
            gram = gram.take(order, axis=0).take(order, axis=1) - np.outer(means, means)
            return OnGram(gram, gram @ weights[order] - gradient[order], penalty)
        roots = np.sqrt(curvature * self._shares)
        columns = (matrix.T * roots)[order] if design.is_dense else sp.csr_array(matrix.T.multiply(roots))[order]
        return OnResiduals(columns, means, roots[:, None] * (shard.y - self._centring @ shard.y), penalty)

    def _evaluated(self, columns: Array, weights: Array, design: Design | None = None) -> Evaluation:
        """These weights of increasing columns, with their best intercept. `design` may have those columns."""
        problem, shard = self.problem, self.problem.shard
        margins = np.zeros(shard.y.shape)
        if len(columns):
            margins += (design or shard.design.take(None, columns)).matrix @ weights
        margins += (intercept := self._centring @ (shard.y - margins))
        margins[self._shares == 0] = 0
        kept = np.flatnonzero(weights.any(axis=1))
        point = SparsePoint(np.vstack([weights[kept], intercept]), np.append(columns[kept], problem.data.n_columns))
        return evaluate(problem, point, margins=problem.shards.like(margins))

    def _move_to(self, at: Evaluation) -> None:
        design = self.problem.shard.design
        if design.is_dense and design.values.dtype == np.float64:  # BLAS is several times faster than a pass by rows
            at.known_gradient, shares = np.empty(self.problem.shape), at.derivatives.whole / design.shape[0]
            np.matmul(design.values.T, shares, out=at.known_gradient[:-1])
            at.known_gradient[-1] = shares.sum(axis=0)
        assert at.sparse_point.columns is not None
        self._at, self._used, self._sizes = at, at.sparse_point.columns, row_norms(at.gradient[:-1])

    def _penalty(self) -> Array:
        """Each column's threshold and ridge."""
        penalty, (n_rows, n_outputs) = self.problem.penalty, self.problem.shape
        return penalty.factors(n_rows - 1)[:-1] * [penalty.l1 * math.sqrt(n_outputs), penalty.l2]

    def _gap(self) -> float:
        """What a check would find, for far less work, but with no allowance for rounding."""
        at, (threshold, ridge) = self._at, self._penalty().T
        held, work = at.objective - at.loss, np.vdot(at.gradient[self._used], at.sparse_point.values[:-1])
        scale = 1 / max((self._sizes / threshold).max(), 1)
        gap = (1 - scale) ** 2 * at.loss + held + scale * work if self.problem.penalty.is_nearly_l1 else math.inf
        if self.problem.penalty.l2:
            gap = min(gap, held + work + np.sum(np.maximum(self._sizes - threshold, 0) ** 2 / (2 * ridge)))
        return float(gap / (at.objective + 1e-300))

    def check(self) -> Checked:
        return check(self._at) if self._general is None else self._general.check()

    def retarget(self, problem: Problem) -> None:
        self.problem, self._at = problem, self._at.on(problem)
        if self._general is not None:
            self._general.retarget(problem)
        elif not suits_multi_task(problem, self._tol):
            self._general = self._make(problem, self._at.point, self._tol)

    def release(self) -> None:
        if self._general is not None:
            self._general.release()
