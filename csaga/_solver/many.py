"""Many independent fits on one matrix: classes, labels, targets and folds."""

import math
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import numpy as np

from csaga._model.problem import Problem
from csaga._solver import settings
from csaga._solver.automatic.driver import Driver
from csaga._solver.automatic.epochs.lanes import Lane, SharedEpochs
from csaga._solver.automatic.epochs.panel import N_LANES, Panel, suits_panel
from csaga._solver.fit import Outcome, Path, numerics, outcome, with_alpha
from csaga._solver.least_squares.group import suits_factorisation
from csaga._solver.monitor import Bar
from csaga._solver.options import Options
from csaga._solver.result import State, starting_point
from csaga._storage.data import Data


class Group:
    """A few outputs that may share their passes over X, fitted at one alpha after another."""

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

    def data_of(self, at: int) -> Data:
        return self._problems[at].data

    def release(self) -> None:
        for path in self._paths:
            path.release()

    def fit(self, alpha: float, bar: Bar) -> list[Outcome]:
        options = self._options
        problems = [with_alpha(problem, alpha, options.l1_ratio) for problem in self._problems]
        with numerics(problems[0]):
            if self._may_share and options.is_automatic and options.max_iter and suits_panel(problems[0], options.tol):
                outcomes = self._fit_together(problems, alpha, bar)
            else:
                self._panel, outcomes = None, [path.fit(alpha, bar) for path in self._paths]
        self._inits = [each.result for each in outcomes]
        return outcomes

    def _fit_together(self, problems: Sequence[Problem], alpha: float, bar: Bar) -> list[Outcome]:
        """Each output has a driver. They iterate in step while they share the panel, and any left then go on alone."""
        options, shared = self._options, self._shared_epochs(problems)
        drivers = [
            Driver(own, options.method, None, options.tol, lane=Lane(shared, k)) for k, own in enumerate(problems)
        ]
        fits = [(each, path.monitor(each.problem, bar)) for each, path in zip(drivers, self._paths, strict=True)]
        for driver in drivers:
            driver.epochs = self._epochs
        while sharing := [
            (driver, monitor) for driver, monitor in fits if driver.is_in_panel and driver.goes_on(monitor)
        ]:
            for driver, monitor in sharing:
                driver.iterate(monitor)
        self._epochs += shared.n_epochs
        outcomes = []
        for (driver, monitor), path in zip(fits, self._paths, strict=True):
            outcomes.append(outcome(driver.run(monitor), alpha, options, driver, monitor))
            driver.release()
            path.restart(outcomes[-1].result)
        if not all(driver.is_in_panel for driver in drivers):
            self._panel = None
        return outcomes

    def _shared_epochs(self, problems: Sequence[Problem]) -> SharedEpochs:
        if self._panel is None:
            given = [starting_point(init, problem) for init, problem in zip(self._inits, problems, strict=True)]
            self._panel = Panel(problems, [None if start is None else start.point for start in given])
        else:
            self._panel.retarget(problems)
        return SharedEpochs(self._panel, problems[0], self._options.tol, self._gaps_per_signal)


class Sharing(Enum):
    """What the fits of a group share, and so how many it may have."""

    NOTHING = 1
    PANEL = N_LANES
    FACTORISATION = 1024  # each has some vectors of the model's size


def sharing_of(problem: Problem, options: Options, may_factorise: bool, n_fits: int, n_alphas: int = 1) -> Sharing:
    """The best that problems like it can do, with this many outputs and alphas."""
    with numerics(problem):
        if may_factorise and suits_factorisation(problem, options, n_fits, n_alphas):
            return Sharing.FACTORISATION
        has_panel = options.is_automatic and options.callback is None and suits_panel(problem, options.tol)
    return Sharing.PANEL if has_panel else Sharing.NOTHING


def groups_of(count: int, sharing: Sharing, sizes: Callable[[], Sequence[float]]) -> list[list[int]]:
    """Outputs of a like size need a like number of epochs. The groups never depend on how many run at once."""
    if sharing is Sharing.NOTHING or (sharing is Sharing.PANEL and count < settings.FEWEST_LANES):
        return [[k] for k in range(count)]
    ranked = np.argsort(-np.asarray(sizes(), float), kind="stable")
    return [part.tolist() for part in np.array_split(ranked, math.ceil(count / sharing.value))]
