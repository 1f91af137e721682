"""One fit's update: solve the batch beside the summary, and then add the batch to the summary."""

import time
from dataclasses import dataclass

import numpy as np

from csaga._base.types import Array
from csaga._matrix.design import Design
from csaga._matrix.orders import seed_from
from csaga._model.penalties.penalty import Penalty
from csaga._model.problem import Problem
from csaga._solver.automatic.driver import reported_method
from csaga._solver.fit import numerics
from csaga._solver.monitor import HISTORY_FIELDS
from csaga._solver.options import Options
from csaga._solver.result import Result, State, public_point
from csaga._storage.data import Data
from csaga._updates.batch import Batch
from csaga._updates.centre import Centre
from csaga._updates.newton import Iterate, Newton
from csaga._updates.prior import Prior
from csaga._updates.summary import Summary

# A weight in a batch gets at least this share of one typical row's curvature. Then a batch of one class, or a new
# column with no L2 penalty, has a finite answer and a proof. A classifier's is larger, and draws it to zero: its first
# rows are separable, and their huge weights would be kept for thousands of batches.
_LEAST_ROW, _LEAST_ROW_FOR_CLASSES = 1e-3, 1.0
_KNOWN = 3.0  # standard errors from zero: such a weight needs no holding, and one wild row must not undo it


@dataclass
class Update:
    """What the fits of one batch share. `data` has the rows' weights, and `penalty` is on all the columns."""

    design: Design
    data: Data
    centre: Centre
    earlier_weight: float
    penalty: Penalty
    options: Options
    half_life: float | None

    def __post_init__(self) -> None:
        self._fading = 1.0 if self.half_life is None else 0.5 ** (self.data.total_weight / self.half_life)
        self._batch = Batch(self.design, self.centre)
        weights = self.data.shards.whole.weight_column[:, 0] / self.data.n_rows
        share = self.data.total_weight / (self._fading * self.earlier_weight + self.data.total_weight)
        self.new_centre = self.centre
        if self.penalty.fit_intercept:
            self.new_centre = self._batch.merged_centre(self.centre, share * weights)
        self._moved, self._shifts = self._batch.shifts_to(self.new_centre)
        self._seed = seed_from(self.options.random_state)
        self._typical_squares = (self._batch.squares @ weights * self.data.n_rows / self._batch.counts)[:, None]

    def of_fit(self, problem: Problem, summary: Summary) -> tuple[Result, Summary]:
        """The answer, and a new summary about `new_centre`. Of `problem`, it uses the targets and the weights."""
        earlier, rows, options = self._fading * summary.weight, self._batch.rows, self.options
        total = earlier + problem.data.total_weight
        summary = Summary(total, summary.curvature * (earlier / total), summary.pull * (earlier / total))
        share, whole = problem.data.total_weight / total, Prior.of(summary.curvature, summary.pull, self.penalty)
        with numerics(problem):
            v, prior = whole.minimiser(), whole.take(rows)
            prior = self._held(prior, summary, v[rows], problem, share / problem.data.n_rows)
            newton = Newton(self._batch, problem, share, prior, shift := self.centre.margin_of_others(v), self._seed)
            last, history = self._solved(newton, share)
            v[rows] = last.v
            rise = self.new_centre.margin_of_others(v) - shift
            # Damped, so that a row on a straight part of the loss still holds its weights.
            curvatures = problem.loss.hessian.diagonals(newton.curvatures(last, 1.0))
            self._add_to(summary, last.v, newton.gradient(last), curvatures, rise)
        v[-1] = (v[-1] - shift - self.centre.means @ v[self.centre.columns]) * self.penalty.fit_intercept + 0.0
        result = Result(
            *public_point(v[:-1], v[-1]), last.objective / share, last.gap, "duality", last.gap <= options.tol,
            len(history) - 1, np.nan, reported_method(options.method), options.alpha, history, State(),
        )  # fmt: skip
        return result, summary

    def _held(self, prior: Prior, summary: Summary, v: Array, problem: Problem, row_share: float) -> Prior:
        """The prior with the least curvature that is allowed. The summary gets it too."""
        is_classification, one_row = problem.loss.is_classification, row_share * problem.curvature
        least = (_LEAST_ROW_FOR_CLASSES if is_classification else _LEAST_ROW) * one_row * self._typical_squares
        lacking = np.maximum(least - prior.curvature, 0) * (prior.curvature * v * v < _KNOWN**2 * row_share)
        pull = lacking * (0 if is_classification else v)
        summary.curvature[self._batch.rows] += lacking
        summary.pull[self._batch.rows] += pull
        return prior._replace(curvature=prior.curvature + lacking, pull=prior.pull + pull)

    def _solved(self, newton: Newton, share: float) -> tuple[Iterate, Array]:
        """The last iterate, and the history."""
        began, history = time.perf_counter(), []
        for count, last in enumerate(newton.iterates()):
            if not np.isfinite(last.objective):
                raise ValueError("the batch's loss overflows under the model so far: check the scale of X and offset")
            stage = "newton" if count else "start"
            history.append((count, time.perf_counter() - began, last.objective / share, last.gap, stage))
            if last.gap <= self.options.tol or count == self.options.max_iter:
                break
        return last, np.array(history, HISTORY_FIELDS)

    def _add_to(self, summary: Summary, v: Array, gradient: Array, row_curvatures: Array, rise: Array) -> None:
        """Adds the batch's quadratic at the answer. The gradient there is exact, so the next call mends any error.

        `rise` is what the columns that are not centred have added to the mean margin.
        """
        batch, moved, shifts, v = self._batch, self._moved, self._shifts[:, None], v.copy()
        curvature = summary.curvature[batch.rows]
        gradient += curvature * v - summary.pull[batch.rows]
        sums = batch.earlier_means[moved, None] * curvature[-1] + batch.matrix[moved] @ row_curvatures
        curvature += batch.squares @ row_curvatures
        curvature[moved] = np.maximum(curvature[moved] + shifts * (shifts * curvature[-1] - 2 * sums), 0)
        v[-1] += self._shifts @ v[moved] + rise
        gradient[moved] -= shifts * gradient[-1]
        summary.curvature[batch.rows], summary.pull[batch.rows] = curvature, curvature * v - gradient
