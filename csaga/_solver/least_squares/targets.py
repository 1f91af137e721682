"""Solves several ridge regressions at once. Each is then checked as any other fit is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import evaluate
from csaga._model.problem import Problem
from csaga._proof.gap import Checked, check
from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.driver import reported_method
from csaga._solver.automatic.epochs.choose_steps import make_steps
from csaga._solver.automatic.working_set import WorkingSet
from csaga._solver.least_squares.products import margins_of, mean_gradient
from csaga._solver.least_squares.system import price, system_of
from csaga._solver.monitor import Observer
from csaga._solver.options import Options
from csaga._solver.runner import Solver
from csaga._solver.trace import Step

_PRODUCTS = 3  # for each target: its right-hand side, its margins and its gradient


def suits_factorisation(problem: Problem, options: Options, n_targets: int) -> bool:
    """Whether this many problems like it are solved soonest by one factorisation."""
    if not (options.is_automatic and options.tol > 0 and options.max_iter > 0 and options.callback is None):
        return False
    if not (n_targets > 1 and problem.loss.is_quadratic and problem.penalty.is_plain_ridge):
        return False
    if not problem.data.can_visit_rows or problem.n_outputs > 1:
        return False
    return price(problem) <= n_targets * settings.TYPICAL_PANEL_EPOCHS * costs.epoch(problem) + costs.UNNOTICED


class Solved(Solver):
    """One target's answer, which it reports as the one Newton step that it is."""

    epochs = 1

    def __init__(self, method: str, step_size: float, step: Step, answer: Checked) -> None:
        self.method, self.step_size = reported_method(method), step_size
        self._step, self._answer = step, answer

    def check(self) -> Checked:
        return self._answer

    def run(self, monitor: Observer) -> Checked:
        monitor.report(self._step, self._answer, lambda: self._answer.at.point, self._answer.gap)
        return self._answer


def solve_together(problems: Sequence[Problem], method: str, n_targets: int) -> list[Solved]:
    """The problems differ in their targets alone. They are some of `n_targets`, which share the factorisation."""
    first, joint = problems[0], _joined(problems)
    system = system_of(first)
    points = np.ascontiguousarray(system.solve(joint))
    margins = _by_columns(margins_of(joint, points))
    found = [
        evaluate(problem, point, margins=problem.shards.like(own))
        for problem, point, own in zip(problems, _by_columns(points), margins, strict=True)
    ]
    gradients = mean_gradient(joint, np.hstack([at.derivatives.whole for at in found]))
    for at, gradient in zip(found, _by_columns(gradients), strict=True):
        at.known_gradient = gradient
    work = _PRODUCTS + price(first) / n_targets / costs.product(first)
    step = Step("newton", system.name, first.n_weights, first.data.n_rows, 1.0, reason="factorising", work=work)
    step_size = make_steps(WorkingSet(first, first)).typical_step
    return [Solved(method, step_size, step, check(at)) for at in found]


def _by_columns(matrix: Array) -> list[Array]:
    return [matrix[:, [k]] for k in range(matrix.shape[1])]


def _joined(problems: Sequence[Problem]) -> Problem:
    """One problem with an output for each, so that a pass over X serves them all."""
    first, targets = problems[0], np.column_stack([problem.shard.y for problem in problems])
    loss = replace(first.loss, n_outputs=len(problems))
    return first.with_shards(first.shards.like(replace(first.shard, y=targets, loss=loss)), loss=loss)
