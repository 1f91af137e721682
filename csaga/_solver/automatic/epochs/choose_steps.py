"""Which kind of step, and so which kernel, suits a problem."""

import math

from csaga._problem.problem import Problem
from csaga._solver import settings
from csaga._solver.automatic.epochs.boosts import Boosts
from csaga._solver.automatic.epochs.column_steps import ColumnSteps
from csaga._solver.automatic.epochs.shared_steps import RidgeStep, SharedStep
from csaga._solver.automatic.epochs.step_sizes import Steps
from csaga._solver.automatic.working_set import WorkingSet


def is_explicit(problem: Problem, method: str) -> bool:
    """Whether the problem is so easy that SAGA's own step beats Point-SAGA's."""
    if method == "point-saga" or not problem.penalty.is_plain_ridge or not problem.loss.is_smooth:
        return False
    is_easy = problem.smoothness <= settings.EXPLICIT_CONDITION * problem.data.n_rows * problem.penalty.l2
    return (
        is_easy
        and problem.loss.curvature < math.inf
        and problem.data.row_sizes.heaviest_weight <= settings.EXPLICIT_ROW_WEIGHT
    )


def method_for(problem: Problem, method: str) -> str:
    """With "auto" resolved."""
    if method != "auto":
        return method
    return "saga" if is_explicit(problem, method) else "point-saga"


def make_steps(working: WorkingSet, method: str, earlier: Boosts | None = None) -> Steps:
    problem = working.problem
    is_plain, own = problem.penalty.is_plain_ridge, None
    if not (
        is_plain and problem.mean_smoothness <= settings.ONE_STEP_CONDITION * problem.data.n_rows * problem.penalty.l2
    ):
        own = ColumnSteps(working, earlier)
    steps: Steps
    if own is not None and not (is_plain and own.are_nearly_equal()):
        steps = own
    elif problem.data.needs_rounds or is_explicit(problem, method):
        steps = SharedStep(problem, not is_explicit(problem, method))
    else:
        steps = RidgeStep(problem)
    steps.set(steps.suggested())
    return steps
