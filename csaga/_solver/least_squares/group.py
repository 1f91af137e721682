"""Ridge regressions that are solved and proved together, by one factorisation for each alpha."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._model.points import SparsePoint
from csaga._model.problem import Problem
from csaga._proof.ridge import relative_gaps
from csaga._proof.tangent import Tangent
from csaga._solver import settings, trace
from csaga._solver.automatic import costs
from csaga._solver.automatic.driver import reported_method
from csaga._solver.fit import Outcome, Path, numerics
from csaga._solver.least_squares.system import Targets, price, system_of
from csaga._solver.monitor import HISTORY_FIELDS, Bar
from csaga._solver.options import Options
from csaga._solver.result import Result, State
from csaga._storage.data import Data

_STATE = State(epochs=1)


def suits_factorisation(problem: Problem, options: Options, n_targets: int, n_alphas: int) -> bool:
    """Whether problems like it, with this many targets and alphas, are solved soonest by factorisation."""
    if not (options.is_automatic and options.tol > 0 and options.max_iter > 0 and options.callback is None):
        return False
    if not (problem.loss.is_quadratic and problem.penalty.is_plain_ridge and problem.data.can_visit_rows):
        return False
    n_epochs = max(settings.TYPICAL_PANEL_EPOCHS * n_targets * n_alphas, settings.TYPICAL_RIDGE_EPOCHS)
    return problem.n_outputs == 1 and price(problem, n_alphas) <= n_epochs * costs.epoch(problem) + costs.UNNOTICED


class RidgeGroup:
    """Some targets on one X. One that rounding leaves unproved goes on alone, as `problem_of` its number."""

    is_light = True

    def __init__(
        self, problem_of: Callable[[int], Problem], targets: Targets, options: Options, names: Sequence[str]
    ) -> None:
        self._problem_of, self._options, self._names, self._began = problem_of, options, names, time.perf_counter()
        self._problem = first = problem_of(0)
        self._joint = replace(first, loss=replace(first.loss, n_outputs=len(names)), shift=0.0)
        with numerics(first):
            self._system = system_of(first, targets)

    def data_of(self, at: int) -> Data:
        return self._problem.data

    def release(self) -> None:
        """It holds no copy of X."""

    def fit(self, alpha: float, bar: Bar) -> list[Outcome]:
        try:
            with numerics(self._problem):
                results = self._solved(alpha)
        except FloatingPointError:
            return [self._alone(k, None, alpha, bar) for k in range(len(self._names))]
        outcomes = []
        for k, result in enumerate(results):
            if not result.converged:
                is_usable = np.isfinite(result.coef).all() and math.isfinite(result.intercept) and result.gap < 1
                outcomes.append(self._alone(k, result if is_usable else None, alpha, bar))
                continue
            if bar.prints_trace:
                row = dict(zip(trace.DTYPE.names or (), result.trace[0].tolist(), strict=True))
                trace.print_row(row, f"alpha={alpha:.4g} {self._names[k]}".rstrip())
            bar.fill(1.0)
            outcomes.append(Outcome(result, None, lambda: Tangent(np.array([self._problem.curvature]))))
        self._began = time.perf_counter()
        return outcomes

    def _solved(self, alpha: float) -> list[Result]:
        if alpha == 0:
            raise FloatingPointError("without a penalty the matrix may be singular")
        curvature, tol, method = self._problem.loss.curvature, self._options.tol, reported_method(self._options.method)
        points, excess = self._system.solve(alpha / curvature)
        coefs, intercepts = self._joint.to_callers(SparsePoint(points))
        objectives, gaps = curvature * excess.objective, relative_gaps(excess, intercepts)
        histories, traces = self._reports(objectives, gaps)
        figures = zip(coefs.T, intercepts.tolist(), objectives.tolist(), gaps.tolist(), histories, traces, strict=True)
        return [
            Result(
                coef,
                intercept,
                objective,
                gap,
                "duality",
                gap <= tol,
                1,
                math.nan,
                method,
                alpha,
                history,
                _STATE,
                rows,
            )
            for coef, intercept, objective, gap, history, rows in figures
        ]

    def _reports(self, objectives: Array, gaps: Array) -> tuple[Array, Array]:
        """Each target's history and trace, of the one Newton step that its answer is."""
        problem, count = self._problem, len(gaps)
        work = 1 + price(problem) / count / costs.product(problem)
        step = trace.Step(
            "newton", self._system.name, problem.n_weights, problem.data.n_rows, 1.0, 0, "factorising", work
        )
        row = step._asdict() | {"epoch": 1, "iteration": 1, "seconds": time.perf_counter() - self._began}
        row |= {"objective": objectives[:, None], "gap": gaps[:, None]}
        reports = np.empty((count, 1), HISTORY_FIELDS), np.empty((count, 1), trace.DTYPE)
        for report in reports:
            for name in report.dtype.names or ():
                report[name] = row[name]
        return reports

    def _alone(self, k: int, start: Result | None, alpha: float, bar: Bar) -> Outcome:
        return Path(self._problem_of(k), self._options, start, self._names[k]).fit(alpha, bar)
