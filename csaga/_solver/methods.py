"""Chooses the runner for a method and a step size."""

from typing import Any

import numpy as np

from csaga._base import checks
from csaga._problem.problem import Problem
from csaga._problem.theorem import Constants
from csaga._solver.descend import FixedCycle, RandomOrder
from csaga._solver.full_gradient import Descent
from csaga._solver.result import State
from csaga._solver.runner import Runner
from csaga._solver.textbook import Backtracking, Finito, FullGradient, Lagged, Textbook

METHODS = ("saga", "sag", "finito", "gd", "point-saga", "auto")


def check_method(method: Any, step_size: Any) -> None:
    checks.choice("method", method, METHODS)
    if isinstance(step_size, str):
        checks.choice("step_size", step_size, ("auto", "theory"))
    else:
        checks.number("step_size", step_size, positive=True)


def make_runner(
    problem: Problem, method: str, step_size: Any, start: State | None, max_table_bytes: float = checks.MAX_TABLE_BYTES
) -> Runner:
    n_rows, n_columns = problem.data.n_rows, problem.data.n_columns
    if method == "finito":
        checks.table_fits(n_rows, table_width(problem), max_table_bytes)
    if step_size != "auto":
        step_size = _theorem_step(problem) if step_size == "theory" else float(step_size)
        return _textbook(problem, "saga" if method == "auto" else method, step_size, start)
    is_cold = start is None
    start = start or State(np.zeros((n_columns, problem.n_outputs)), problem.null_model[0])
    if method == "gd":
        return Descent(problem, start)
    if method in ("sag", "finito"):
        first_step = 1 / (problem.smoothness or 1.0)
        if method == "finito":  # its step acts through a mean of n points
            first_step = 1 / (1 / (first_step * n_rows) + problem.largest_l2) / 2
        return Backtracking(lambda step, state: _textbook(problem, method, step, state), first_step, start)
    if problem.data.order.is_fixed:
        return FixedCycle(problem, method, start)
    return RandomOrder(problem, method, start, is_cold)


def table_width(problem: Problem) -> int:
    """The numbers that Finito keeps for each row."""
    return (problem.data.n_columns + problem.fit_intercept) * problem.n_outputs


def _theorem_step(problem: Problem) -> float:
    mu = problem.l2 * float(problem.factor_column.min())
    if mu == 0:
        raise ValueError(
            "step_size='theory' needs strong convexity: alpha above 0, l1_ratio below 1, and no penalty_factor of 0"
        )
    return Constants(problem.data.n_rows, problem.smoothness, mu).step


def _textbook(problem: Problem, method: str, step_size: float, start: State | None) -> Textbook:
    needs_prox = problem.l1 > 0 or problem.positive
    if method == "sag" and needs_prox:
        raise ValueError(
            "method='sag' cannot take an L1 penalty (l1_ratio > 0) or positive=True: its gradient estimate is biased, "
            "and no proximal form of it is known to converge. Use method='saga'."
        )
    if method == "point-saga" and (needs_prox or problem.factor is not None or problem.n_outputs > 1):
        raise ValueError(
            "method='point-saga' with a fixed step_size takes one output and a uniform L2 penalty: otherwise its "
            "implicit step is not a scalar equation. Use step_size='auto'."
        )
    if method == "finito":
        return Finito(problem, step_size, start)
    if method == "gd":
        return FullGradient(problem, step_size, start)
    return Lagged(problem, method, step_size, start)
