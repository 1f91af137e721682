"""Says why a fit fell short or is of no use, and what would help."""

import math
from collections.abc import Sequence

import numpy as np

from csaga._base import checks
from csaga._matrix.quantiles import quantile
from csaga._model.evaluation import Evaluation
from csaga._model.outliers import deviations, outlying_rows
from csaga._model.problem import Problem
from csaga._proof.free_columns import has_no_optimum
from csaga._proof.gap import intercept_rounding, is_about_zero
from csaga._solver.options import Options
from csaga._solver.result import Result
from csaga._solver.runner import Solver

_CANCELLING = 1e4  # a column's terms this many times the margins' size lose the digits that a proof needs
_ROUNDING_GAP = 1e-12  # a gap this small needs no column to explain it
_EXACT_FIT_GAP = 1e-4  # nor does this, where it is measured against a floor instead of the objective
_NAMED_ROWS = 5
_NEARLY_ALL = 0.9  # of the targets
_STUCK = "Neither epochs nor Newton steps gain any more, so the model may be poor. Rescale X, or raise alpha."


def complaint(result: Result, answer: Evaluation, options: Options, solver: Solver) -> str | None:
    if has_no_optimum(answer):
        rows = "classes are separable" if answer.problem.loss.is_classification else "targets of zero are separable"
        return (
            f"There is no finite optimum: some {rows}, so weights grow for as long as the fit runs. Set alpha above 0."
        )
    if result.converged:
        return covered_by_epsilon(answer.problem)
    return _shortfall(result, answer, options, solver)


def covered_by_epsilon(problem: Problem) -> str | None:
    """Says if the loss sees next to no difference between the targets."""
    if not problem.loss.dead or problem.n_outputs > 1:
        return None
    if "spread" not in problem.known:  # ties at the centre, such as zeros, are no reason to lower epsilon
        sketches = deviations(problem)[1]
        problem.known["spread"] = quantile(sketches, _NEARLY_ALL) if sketches else math.inf
    if problem.known["spread"] > problem.loss.dead:
        return None
    return (
        f"epsilon={problem.loss.dead:g} covers all the targets, or nearly: {_NEARLY_ALL:.0%} are within "
        f"{problem.known['spread']:.3g} of a constant, so the best model is all but empty. Lower epsilon, or rescale y."
    )


def _outliers(problem: Problem) -> str:
    rows = outlying_rows(problem)
    named = ("row " if len(rows) == 1 else "rows ") + ", ".join(map(str, rows[:_NAMED_ROWS]))
    if len(rows) > _NAMED_ROWS:
        named += f" and {len(rows) - _NAMED_ROWS} more"
    return f"y is very far from the other targets in {named}. If that is a code, drop it."


def _shortfall(result: Result, answer: Evaluation, options: Options, solver: Solver) -> str:
    outliers = "" if answer.problem.outliers is None else f" {_outliers(answer.problem)}"
    measure = "duality gap" if result.gap_kind == "duality" else "optimality residual (gap)"
    shortfall = f"the {measure} is {result.gap:.2e}, above tol={options.tol:g}"
    if solver.is_stalled:
        is_rounding = solver.is_at_rounding or result.gap < _ROUNDING_GAP
        cause = _rounding(result, answer, options) if is_rounding else _STUCK
        if outliers and is_rounding and result.gap >= _ROUNDING_GAP:
            cause = "Rounding prevents a proof:"
        return f"csaga stopped after {result.n_iter} iterations: {shortfall}. {cause}{outliers}"
    if not options.is_automatic:
        remedy = "Use step_size='auto' with method='auto', or raise max_iter."
    elif result.alpha == 0:
        remedy = "Without a penalty there may be no optimum: set alpha above 0, or raise max_iter."
    else:
        remedy = "Raise max_iter."
    return f"csaga did not converge in {result.n_iter} epochs: {shortfall}. {remedy}{outliers}"


def _rounding(result: Result, answer: Evaluation, options: Options) -> str:
    problem, data = answer.problem, answer.problem.data
    reachable = f"tol={10.0 ** math.ceil(math.log10(2 * result.gap)):g}" if result.gap < 0.05 else None
    otherwise = f", or use {reachable}." if reachable else "."
    if result.gap < (_EXACT_FIT_GAP if is_about_zero(answer) else _ROUNDING_GAP):
        return f"Rounding hides a gap this small: use {reachable}."
    is_intercept = intercept_rounding(answer) > options.tol * answer.objective / 4
    centres = np.zeros(data.n_columns) if data.scaled_centre is None else np.abs(data.scaled_centre)
    sizes = np.sqrt(data.statistics.columns(False).mean_square)
    terms = (centres if is_intercept else sizes) * np.abs(answer.point[:-1]).max(axis=1)
    if is_intercept and abs(shift := max(np.ravel(problem.shift), key=abs)) > terms.max():
        cause = f"y is about {shift:.3g}, too large beside its spread"
        return f"Rounding prevents a proof: {cause}. Centre y{otherwise}"
    is_cancelling = is_intercept or terms.max() > _CANCELLING * math.sqrt(2 * answer.objective / problem.curvature)
    at = int(np.argmax(terms if is_cancelling else sizes))
    column = at if data.columns is None else int(data.columns[at])
    return (
        f"Rounding prevents a proof: column {column} of X, whose entries are about {max(sizes[at], centres[at]):.3g}, "
        f"is too large beside the penalty, or too near a constant or another column. Standardise it{otherwise}"
    )


def warn_once(complaints: Sequence[str | None]) -> None:
    """Gives one warning for a call, however many of its fits fell short."""
    messages = [message for message in complaints if message]
    if messages:
        from sklearn.exceptions import ConvergenceWarning  # here, so that a fit that converges never loads it

        count = f" ({len(messages)} of {len(complaints)} fits fell short.)" if len(complaints) > 1 else ""
        checks.warn(messages[0] + count, ConvergenceWarning)
