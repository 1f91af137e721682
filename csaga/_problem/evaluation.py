"""A point with its margins, derivatives and objective."""

from typing import Any

import numpy as np

from csaga._base.types import Array, cached
from csaga._native.proof import passes
from csaga._problem.problem import Problem, Shard
from csaga._problem.spread import Kept, Spread, divisible

EPSILON = float(np.finfo(np.float64).eps)
NOISE = 1e-13  # a relative change of the objective that rounding can explain


class Evaluation:
    """Its gradient costs a pass, so it is computed when first needed."""

    def __init__(
        self, problem: Problem, point: Array, loss: float, margins: Spread, derivatives: Spread, gradient: Any = None,
        objective: float | None = None,
    ) -> None:  # fmt: skip
        self.problem, self.point, self.loss = problem, point, loss
        self.margins, self.derivatives = margins, derivatives
        self.objective = loss + problem.penalty.value(point) if objective is None else objective
        self.known_gradient: Array | None = gradient

    def on(self, problem: Problem, point: Array | None = None, gradient: Array | None = None) -> "Evaluation":
        """The same margins, seen from a problem with another penalty, or with other zero columns."""
        if point is None:
            point, gradient = self.point, self.known_gradient
        is_same = problem.penalty.strengths == self.problem.penalty.strengths
        objective = self.objective if is_same else None
        return Evaluation(problem, point, self.loss, self.margins, self.derivatives, gradient, objective)

    @property
    def gradient(self) -> Array:
        """Of the loss term alone."""
        if self.known_gradient is None:
            self.known_gradient = self.problem.mean_gradient(self.derivatives)
        return self.known_gradient

    @cached
    def intercept_gradient(self) -> Array:
        if self.known_gradient is not None:
            return self.known_gradient[-1]
        return self.derivatives.map(_column_sums) / self.problem.data.n_rows


def evaluate(problem: Problem, point: Array, with_gradient: bool = False, margins: Spread | None = None) -> Evaluation:
    """The point's margins, if they are known, save a product with X."""
    n_rows, point = problem.data.n_rows, np.ascontiguousarray(point)
    given = point if margins is None else None
    loss, gradient, margins, derivatives = problem.shards.map(_evaluate, given, margins, with_gradient)
    assert margins is not None
    return Evaluation(problem, point, loss / n_rows, margins, derivatives, gradient / n_rows if with_gradient else None)


def evaluate_null(problem: Problem) -> Evaluation:
    point = problem.null_point()
    null = evaluate(problem, point, margins=problem.shards.map(_constant_margins, point[-1]))
    problem.known["null loss"] = null.loss
    return null


def evaluate_cold(problem: Problem) -> Evaluation:
    """Where a cold fit starts."""
    return evaluate(problem, problem.cold_point()) if problem.penalty.excludes_zero else evaluate_null(problem)


def null_loss(problem: Problem) -> float:
    return problem.known["null loss"] if "null loss" in problem.known else evaluate_null(problem).loss


@divisible
def _evaluate(shard: Shard, point: Array | None, margins: Array | None, with_gradient: bool) -> tuple[Any, ...]:
    loss, gradient, margins, derivatives = passes.evaluate(shard.view, point, margins, with_gradient)
    return loss, gradient, Kept(margins), Kept(derivatives)


def _constant_margins(shard: Shard, intercept: Array) -> Kept:
    margins = np.tile(intercept, (len(shard.y), 1)) if shard.offset is None else shard.offset[:, None] + intercept
    return Kept(margins if shard.weight is None else margins * (shard.weight_column > 0))


def _column_sums(per_row: Array) -> Array:
    return per_row.sum(axis=0)
