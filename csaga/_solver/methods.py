"""Chooses the solver for a method and a step size."""

import math
from functools import partial

from csaga._base import checks
from csaga._base.types import Array
from csaga._model.problem import Problem
from csaga._model.theorem import Constants
from csaga._solver.automatic.augmented_lagrangian import AugmentedLagrangian
from csaga._solver.automatic.clipping import Clipping
from csaga._solver.automatic.driver import Automatic, Driver
from csaga._solver.automatic.start import finite_start
from csaga._solver.full_gradient import Spectral
from csaga._solver.least_squares.multi_task import MultiTask, suits_multi_task
from csaga._solver.options import Options
from csaga._solver.result import Start, is_resumable
from csaga._solver.runner import Solver
from csaga._solver.textbook import Backtracking, Finito, FullGradient, Lagged, Textbook


def make_solver(problem: Problem, options: Options, start: Start | None = None) -> Solver:
    if start is not None and not (options.is_automatic or is_resumable(start.state, problem)):
        start = Start(start.point)
    solver = _solver(problem, options, start)
    solver.epochs = 0 if start is None else start.state.epochs
    return solver


def _solver(problem: Problem, options: Options, start: Start | None) -> Solver:
    method, n_rows, tol = options.method, problem.data.n_rows, options.tol
    if options.is_automatic:
        point = None if start is None else start.point
        if problem.penalty.excludes_zero and problem.loss.curvature == math.inf:
            point = finite_start(problem, point)
        make = partial(_automatic, method)
        if suits_multi_task(problem, tol):
            return MultiTask(problem, method, make, point, tol)
        return make(problem, point, tol) if problem.outliers is None else Clipping(problem, make, point, tol)
    if method != "gd" and not problem.penalty.is_elastic_net:
        name = "bounds" if problem.penalty.is_separable else "feature_groups or group_outputs"
        raise ValueError(
            f"method={method!r} with step_size={options.step_size!r} cannot take {name}: its lagged updates have no "
            "closed form there. Use method='saga' with step_size='auto', or method='gd'."
        )
    if method == "finito":
        checks.table_fits(n_rows, problem.n_weights, options.max_table_bytes)
    if options.step_size != "auto":
        step_size = _theorem_step(problem) if options.step_size == "theory" else float(options.step_size)
        return _textbook(problem, "saga" if method == "auto" else method, step_size, start, tol)
    start = start or Start(problem.cold_point())
    if method == "gd":
        return Spectral(problem, start.point, tol)
    first_step = 1 / (problem.smoothness or 1.0)
    if method == "finito":  # its step acts through a mean of n points
        first_step = 1 / (1 / (first_step * n_rows) + problem.penalty.largest_l2) / 2
    return Backtracking(lambda step, at: _textbook(problem, method, step, at, tol), first_step, start)


def _automatic(method: str, problem: Problem, start: Array | None, tol: float) -> Automatic:
    return (Driver if problem.loss.is_smooth else AugmentedLagrangian)(problem, method, start, tol)


def _theorem_step(problem: Problem) -> float:
    mu = problem.penalty.least_l2
    if mu == 0:
        raise ValueError(
            "step_size='theory' needs strong convexity: alpha above 0, l1_ratio below 1, and no penalty_factor of 0"
        )
    if not problem.loss.is_smooth or problem.loss.curvature == math.inf:
        raise ValueError(f"step_size='theory' needs a bounded curvature, which loss={problem.loss.name!r} lacks")
    return Constants(problem.data.n_rows, problem.smoothness, mu).step


def _textbook(problem: Problem, method: str, step_size: float, start: Start | None, tol: float) -> Textbook:
    needs_prox = problem.penalty.is_nonsmooth
    if method == "sag" and needs_prox:
        raise ValueError(
            "method='sag' cannot take an L1 penalty (l1_ratio > 0) or positive=True: its gradient estimate is biased, "
            "and no proximal form of it is known to converge. Use method='saga'."
        )
    if method == "point-saga" and (needs_prox or problem.penalty.unpenalised is not None or problem.n_outputs > 1):
        raise ValueError(
            "method='point-saga' with a fixed step_size takes one output and a uniform L2 penalty: otherwise its "
            "implicit step is not a scalar equation. Use step_size='auto'."
        )
    if method == "finito":
        return Finito(problem, step_size, start, tol)
    if method == "gd":
        return FullGradient(problem, step_size, start, tol)
    return Lagged(problem, method, step_size, start, tol)
