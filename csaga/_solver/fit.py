"""One fit, or the fits of a path: start a solver, let it run, and say why if it fell short."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from csaga._base.blas import serial_blas
from csaga._base.quiet import quietly
from csaga._model.problem import Problem
from csaga._proof.gap import Checked, gap_kind_at
from csaga._proof.tangent import Tangent, tangent
from csaga._solver.advice import complaint
from csaga._solver.automatic.driver import Automatic
from csaga._solver.methods import make_solver
from csaga._solver.monitor import Bar, Monitor
from csaga._solver.options import Options
from csaga._solver.result import Result, public_point, starting_point
from csaga._solver.runner import Solver
from csaga._solver.textbook import Textbook

_SERIAL_ANYWAY = 4096  # entries of X below which no BLAS starts a thread
_LARGE_MODEL = 2**24  # weights: the solver's own arrays then make way for the caller's copy
_BOUNCING = 10  # times the first objective: a loss with a bounded slope never overflows, but only bounces about


class Outcome(NamedTuple):
    result: Result
    complaint: str | None  # the warning to give if the gap was not met, or the model is of no use
    tangent: Callable[[], Tangent]


@contextmanager
def numerics(problem: Problem) -> Iterator[None]:
    is_small = max(problem.data.n_entries, problem.data.n_columns * problem.n_outputs) < _SERIAL_ANYWAY
    with quietly(), nullcontext() if is_small else serial_blas():
        yield


def with_alpha(problem: Problem, alpha: float, l1_ratio: float) -> Problem:
    return replace(problem, penalty=problem.penalty.at(alpha, l1_ratio))


class Path:
    """Fits of one problem at one alpha after another. Each starts where the last one ended."""

    def __init__(self, problem: Problem, options: Options, init: Any = None, name: str = "") -> None:
        self._problem, self._options, self._name = problem, options, name
        self.restart(init)

    def restart(self, init: Any) -> None:
        self._init = init
        self._solver: Solver | None = None

    def release(self) -> None:
        """Lets go of the copies between two alphas, while other paths need the memory."""
        if isinstance(self._solver, Automatic):
            self._solver.release()

    def fit(self, alpha: float, bar: Bar) -> Outcome:
        problem, options = with_alpha(self._problem, alpha, self._options.l1_ratio), self._options
        monitor = self.monitor(problem, bar)
        with numerics(problem):
            if isinstance(self._solver, Automatic):
                self._solver.retarget(problem)
            else:
                self._solver = make_solver(problem, options, starting_point(self._init, problem))
            answer = None
            if self._init is not None and options.tol > 0:  # a warm start may be good enough as it is
                monitor.report_check(answer := self._solver.check())
            if answer is None or not answer.gap <= options.tol:
                answer = self._solver.run(monitor)
            if problem.n_weights > _LARGE_MODEL:
                self.release()
            found = outcome(answer, alpha, options, self._solver, monitor)
        self._init = found.result
        return found

    def monitor(self, problem: Problem, bar: Bar) -> Monitor:
        options = self._options
        return Monitor(problem, options.max_iter, options.tol, bar, options.callback, self._name)


def outcome(answer: Checked, alpha: float, options: Options, solver: Solver, monitor: Monitor) -> Outcome:
    """The result of a solver that has ended, and any warning."""
    monitor.report_check(answer)
    history, trace = monitor.close()
    result = Result(
        *public_point(*answer.at.problem.to_callers(answer.at.sparse_point)),
        objective=float(answer.objective),
        gap=float(answer.gap),
        gap_kind=gap_kind_at(answer.at),
        converged=bool(answer.gap <= options.tol),
        n_iter=monitor.n_iter,
        step_size=float(solver.step_size),
        method=solver.method,
        alpha=float(alpha),
        history=history,
        _state=solver.state(),
        trace=trace,
    )
    if options.tol == 0 or monitor.is_stopped:
        return Outcome(result, None, partial(tangent, answer))
    if isinstance(solver, Textbook) and not result.converged:
        solver.refuse_growth(answer.at, _BOUNCING)
    return Outcome(result, complaint(result, answer.at, options, solver), partial(tangent, answer))


def fit(problem: Problem, options: Options, init: Any = None) -> Outcome:
    with Bar(1, options.verbose) as bar:
        return Path(problem, options, init).fit(options.alpha, bar)
