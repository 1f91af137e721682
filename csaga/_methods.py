"""Chooses the runner for a method and a step size."""

from typing import Any

import numpy as np

from csaga import _checks
from csaga._automatic import FixedCycle, RandomOrder
from csaga._problem import Problem
from csaga._result import State
from csaga._runner import Runner
from csaga._textbook import Backtracking, Lagged, Textbook

METHODS = ("saga", "sag", "point-saga", "auto")


def check_method(method: Any, step_size: Any) -> None:
    _checks.choice("method", method, METHODS)
    if isinstance(step_size, str):
        _checks.choice("step_size", step_size, ("auto",))
    else:
        _checks.number("step_size", step_size, positive=True)


def make_runner(problem: Problem, method: str, step_size: Any, start: State | None) -> Runner:
    if step_size == "auto":
        is_cold = start is None
        start = start or State(np.zeros((problem.data.n_columns, problem.n_outputs)), problem.null_model[0])
        if method in ("saga", "point-saga", "auto"):
            if problem.data.order.is_fixed:
                return FixedCycle(problem, method, start)
            return RandomOrder(problem, method, start, is_cold)
        first_step = 1 / (problem.smoothness or 1.0)
        return Backtracking(lambda step, state: _textbook(problem, method, step, state), first_step, start)
    return _textbook(problem, "saga" if method == "auto" else method, float(step_size), start)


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
    return Lagged(problem, method, step_size, start)
