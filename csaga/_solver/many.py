"""Many independent fits on one matrix: classes, labels, targets and folds."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._problem.evaluation import evaluate
from csaga._problem.gap import Checked, with_bound
from csaga._problem.intercept import with_exact_intercept
from csaga._problem.points import Rows
from csaga._problem.problem import Problem
from csaga._solver import settings
from csaga._solver.advice import covered_by_epsilon
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.panel import N_LANES, Panel, suits_panel
from csaga._solver.check_schedule import CheckSchedule
from csaga._solver.fit import Outcome, Path, make_result, numerics, with_alpha
from csaga._solver.monitor import Bar, Monitor
from csaga._solver.options import Options
from csaga._solver.result import State, starting_point
from csaga._solver.trace import Step


class Group:
    """Up to a panel's worth of outputs, fitted at one alpha after another."""

    def __init__(
        self, problems: Sequence[Problem], options: Sequence[Options], inits: Sequence[Any], names: Sequence[str]
    ) -> None:
        self._problems, self._options, self._inits = problems, options[0], list(inits)
        self._paths = [Path(*given) for given in zip(problems, options, inits, names, strict=True)]
        self._panel: Panel | None = None
        self._gaps_per_signal: list[float | None] = [None] * len(problems)
        self._epochs = max(getattr(init, "_state", State()).epochs for init in inits)
        self._may_share = len(problems) >= settings.FEWEST_LANES and all(own.callback is None for own in options)
        # Each set of weights has a standardised matrix of its own.
        self._may_share &= all(problem.data.scale is problems[0].data.scale for problem in problems)
        self._may_share &= all(problem.outliers is None for problem in problems)

    @property
    def is_light(self) -> bool:
        """Whether it holds little more between two alphas than its answers do."""
        return self._panel is not None

    def release(self) -> None:
        for path in self._paths:
            path.release()

    def fit(self, alpha: float, bar: Bar) -> list[Outcome]:
        options = self._options
        problems = [with_alpha(problem, alpha, options.l1_ratio) for problem in self._problems]
        with numerics(problems[0]):
            if self._may_share and options.is_automatic and options.max_iter and suits_panel(problems[0], options.tol):
                return self._fit_together(problems, alpha, bar)
        self._panel = None
        outcomes = [path.fit(alpha, bar) for path in self._paths]
        self._inits = [outcome.result for outcome in outcomes]
        return outcomes

    def _fit_together(self, problems: Sequence[Problem], alpha: float, bar: Bar) -> list[Outcome]:
        """An output that the panel does not prove goes on alone."""
        options, tol = self._options, self._options.tol
        starts: list[Array | None] = [None] * len(problems)
        if self._panel is None:
            given = [starting_point(init, problem) for init, problem in zip(self._inits, problems, strict=True)]
            starts = [None if start is None else start.point for start in given]
            self._panel = Panel(problems, starts)
        panel, monitors = self._panel, [path.monitor(own, bar) for path, own in zip(self._paths, problems, strict=True)]
        panel.retarget(problems)
        answers, outcomes = self._run(panel, problems[0], monitors), []
        method = "point-saga" if options.method == "auto" else options.method
        for k, (answer, monitor, path) in enumerate(zip(answers, monitors, self._paths, strict=True)):
            if (start := starts[k]) is not None and not answer.objective <= panel.first_objectives[k]:
                answer = with_bound(evaluate(problems[k], start), answer.bound)
            if answer.gap <= tol:
                answer = with_exact_intercept(answer, tol)
                result = make_result(answer, alpha, tol, panel.step_size, method, monitor, State(epochs=self._epochs))
                outcomes.append(Outcome(result, covered_by_epsilon(answer.at.problem)))
                path.restart(result)
            else:
                finite = Rows(np.nan_to_num(answer.at.point, posinf=0, neginf=0))
                coef, intercept = answer.at.problem.to_callers(finite)
                path.restart((coef.T, intercept))
                outcomes.append(path.fit(alpha, bar, monitor))
                self._panel = None
        self._inits = [outcome.result for outcome in outcomes]
        return outcomes

    def _run(self, panel: Panel, problem: Problem, monitors: Sequence[Monitor]) -> list[Checked]:
        """Epochs for as long as enough outputs gain from them. Returns each one's last check."""
        tol, lanes, answers, passes = self._options.tol, list(range(len(monitors))), {}, 0.0
        known = zip(panel.first_gaps, self._gaps_per_signal, strict=True)
        schedules = [CheckSchedule(tol / settings.PANEL_CAUTION, *each) for each in known]
        while lanes:
            signals = panel.epoch(self._epochs, lanes)
            share = settings.PANEL_OVERHEAD + panel.n_visits / problem.data.n_rows
            self._epochs, passes = self._epochs + 1, passes + share
            for k in lanes:
                schedules[k].note_epoch(signals[k], share)
            is_last = monitors[lanes[0]].needs_check or passes >= settings.MOST_PANEL_EPOCHS
            # A cheap epoch is a cheap way to be sure.
            is_due = all(schedules[k].is_due(caution=share**-2) for k in lanes) and not panel.is_settling
            found = dict(zip(lanes, panel.check(lanes), strict=True)) if is_due or is_last else {}
            work = settings.FEWEST_LANES * (share + bool(found)) * costs.epoch(problem) / costs.product(problem)
            step = Step("epoch", "panel", problem.n_weights, panel.n_visits, panel.step_size, work=work / len(lanes))
            for k in lanes:
                monitors[k].report(step, found.get(k), partial(panel.point, k), schedules[k].predicted_gap)
            for k, answer in found.items():
                schedules[k].note_check(answer.gap)
                self._gaps_per_signal[k], answers[k] = schedules[k].gap_per_signal, answer
            lanes = [k for k in lanes if k not in found or not found[k].gap <= tol]
            if is_last or (found and _are_better_alone([found[k] for k in lanes], tol)):
                break
        return [answers[k] for k in range(len(monitors))]


def _are_better_alone(unproved: Sequence[Checked], tol: float) -> bool:
    """If only a few are left and far from done, or single precision has overflowed."""
    is_far = any(answer.gap > settings.STRAGGLER * tol for answer in unproved)
    has_overflowed = not all(math.isfinite(answer.objective) for answer in unproved)
    return has_overflowed or (is_far and len(unproved) < settings.FEWEST_LANES)


def groups_of(count: int, may_share: bool, sizes: Callable[[], Sequence[float]]) -> list[list[int]]:
    """Outputs of a like size need a like number of epochs. The groups never depend on how many run at once."""
    if not may_share or count < settings.FEWEST_LANES:
        return [[k] for k in range(count)]
    ranked = np.argsort(-np.asarray(sizes(), float), kind="stable")
    return [part.tolist() for part in np.array_split(ranked, math.ceil(count / N_LANES))]


def may_share(problem: Problem, options: Options) -> bool:
    with numerics(problem):
        return options.is_automatic and options.callback is None and suits_panel(problem, options.tol)
