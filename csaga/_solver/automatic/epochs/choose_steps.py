"""Which kind of step, and so which kernel, suits a problem."""

from csaga._solver import settings
from csaga._solver.automatic.epochs.boosts import Boosts
from csaga._solver.automatic.epochs.column_steps import ColumnSteps
from csaga._solver.automatic.epochs.shared_steps import RidgeStep, SharedStep
from csaga._solver.automatic.epochs.step_sizes import Steps
from csaga._solver.automatic.working_set import WorkingSet


def make_steps(working: WorkingSet, earlier: Boosts | None = None) -> Steps:
    problem = working.problem
    is_plain, own = problem.penalty.is_plain_ridge, None
    if not (
        is_plain and problem.mean_smoothness <= settings.ONE_STEP_CONDITION * problem.data.n_rows * problem.penalty.l2
    ):
        own = ColumnSteps(working, earlier)
    steps: Steps
    if own is not None and not (is_plain and own.are_nearly_equal()):
        steps = own
    elif problem.data.needs_rounds:
        steps = SharedStep(problem)
    else:
        steps = RidgeStep(problem)
    steps.set(steps.suggested())
    return steps
