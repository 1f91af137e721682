"""A point with its margins, derivatives and objective."""

from typing import Any

import numpy as np

from csaga._base.types import Array, cached
from csaga._model.points import SparsePoint
from csaga._model.problem import Problem, Shard
from csaga._native.proof import passes
from csaga._storage.sharded import Kept, Sharded, divisible

EPSILON = float(np.finfo(np.float64).eps)
NOISE = 1e-13  # a relative change of the objective that rounding can explain


class Evaluation:
    """A point with its margins, derivatives and objective.

    Its gradient costs a pass, so it is computed when first needed.
    """

    def __init__(
        self, problem: Problem, sparse_point: SparsePoint, loss: float, margins: Sharded, derivatives: Sharded,
        gradient: Any = None, objective: float | None = None,
    ) -> None:  # fmt: skip
        self.problem, self.sparse_point, self.loss = problem, sparse_point, loss
        self.margins, self.derivatives = margins, derivatives
        if objective is None:
            objective = loss + problem.penalty.of_columns(sparse_point.columns).value(sparse_point.values)
        self.objective = objective
        self.known_gradient: Array | None = gradient

    def on(
        self, problem: Problem, sparse_point: SparsePoint | None = None, gradient: Array | None = None
    ) -> "Evaluation":
        """The same margins, seen from a problem with another penalty, or with other zero columns."""
        if sparse_point is None:
            sparse_point, gradient = self.sparse_point, self.known_gradient
        is_same = problem.penalty.strengths == self.problem.penalty.strengths
        objective = self.objective if is_same else None
        return Evaluation(problem, sparse_point, self.loss, self.margins, self.derivatives, gradient, objective)

    @property
    def point(self) -> Array:
        return self.sparse_point.whole

    @property
    def gradient(self) -> Array:
        """The gradient of the loss term alone."""
        if self.known_gradient is None:
            self.known_gradient = self.problem.mean_gradient(self.derivatives)
        return self.known_gradient

    @cached
    def intercept_gradient(self) -> Array:
        if self.known_gradient is not None:
            return self.known_gradient[-1]
        return self.derivatives.map(_column_sums) / self.problem.data.n_rows


def evaluate(
    problem: Problem, point: Array | SparsePoint, with_gradient: bool = False, margins: Sharded | None = None
) -> Evaluation:
    """Evaluates a point. The point's margins, if they are known, save a product with X."""
    n_rows, sparse_point = (
        problem.data.n_rows,
        point if isinstance(point, SparsePoint) else SparsePoint(np.ascontiguousarray(point)),
    )
    given = sparse_point.whole if margins is None else None
    loss, gradient, margins, derivatives = problem.shards.map(_evaluate, given, margins, with_gradient)
    assert margins is not None
    if with_gradient:
        gradient /= n_rows
    return Evaluation(problem, sparse_point, loss / n_rows, margins, derivatives, gradient)


def evaluate_null(problem: Problem) -> Evaluation:
    intercept = problem.null_intercept()
    loss, _, margins, derivatives = problem.shards.map(_evaluate_constant, intercept)
    sparse_point, loss = SparsePoint(intercept[None], np.array([problem.data.n_columns])), loss / problem.data.n_rows
    null = Evaluation(problem, sparse_point, loss, margins, derivatives, objective=loss)
    problem.known["null loss"] = null.loss
    return null


def evaluate_cold(problem: Problem) -> Evaluation:
    """Evaluates the point where a cold fit starts."""
    return evaluate(problem, problem.cold_point()) if problem.penalty.excludes_zero else evaluate_null(problem)


def null_loss(problem: Problem) -> float:
    return problem.known["null loss"] if "null loss" in problem.known else evaluate_null(problem).loss


@divisible
def _evaluate(shard: Shard, point: Array | None, margins: Array | None, with_gradient: bool) -> tuple[Any, ...]:
    loss, gradient, margins, derivatives = passes.evaluate(shard.view, point, margins, with_gradient)
    return loss, gradient, Kept(margins), Kept(derivatives)


def _evaluate_constant(shard: Shard, intercept: Array) -> tuple[Any, ...]:
    margins = np.tile(intercept, (len(shard.y), 1)) if shard.offset is None else shard.offset[:, None] + intercept
    return _evaluate(shard, None, margins if shard.weight is None else margins * (shard.weight_column > 0), False)


def _column_sums(per_row: Array) -> Array:
    return per_row.sum(axis=0)
