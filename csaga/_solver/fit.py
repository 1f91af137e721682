"""The solve loop: iterate, check the gap when it is due, and say why if it was not met."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from csaga._base.blas import serial_blas
from csaga._base.quiet import as_the_caller, quietly
from csaga._base.threads import check_cancelled
from csaga._base.types import Array
from csaga._problem.certificate import gap_kind
from csaga._problem.evaluation import Evaluation, evaluate
from csaga._problem.problem import Problem
from csaga._solver.advice import complaint
from csaga._solver.automatic.driver import Automatic
from csaga._solver.methods import make_runner
from csaga._solver.monitor import Bar, Log, Progress
from csaga._solver.options import Options
from csaga._solver.result import Result, State, public_point, starting_point
from csaga._solver.runner import Runner
from csaga._solver.textbook import Textbook

_SERIAL_ANYWAY = 4096  # entries of X below which no BLAS starts a thread
_BOUNCING = 10  # times the first objective: a loss with a bounded slope never overflows, but only bounces about


class Outcome(NamedTuple):
    result: Result
    complaint: str | None  # the warning to give if the gap was not met


@contextmanager
def numerics(problem: Problem) -> Iterator[None]:
    is_small = max(problem.data.n_entries, problem.data.n_columns * problem.n_outputs) < _SERIAL_ANYWAY
    with quietly(), nullcontext() if is_small else serial_blas():
        yield


def with_alpha(problem: Problem, alpha: float, l1_ratio: float) -> Problem:
    return replace(problem, penalty=problem.penalty.at(alpha, l1_ratio))


def make_result(
    answer: Evaluation, alpha: float, tol: float, n_iter: int, step: float, method: str, history: Array, state: State
) -> Result:
    problem, gap = answer.problem, answer.gap
    return Result(
        *public_point(*problem.to_callers(answer.point)),
        objective=float(answer.objective),
        gap=float(gap),
        gap_kind=gap_kind(problem),
        converged=bool(gap <= tol),
        n_iter=n_iter,
        step_size=float(step),
        method=method,
        alpha=float(alpha),
        history=history,
        _state=state,
    )


class Path:
    """Fits of one problem at one alpha after another. Each starts where the last one ended."""

    def __init__(self, problem: Problem, options: Options, init: Any = None) -> None:
        self._problem, self._options = problem, options
        self.restart(init)

    def restart(self, init: Any) -> None:
        self._init, self._epochs = init, 0
        self._runner: Runner | None = None

    def release(self) -> None:
        """Between two alphas, while other paths need the memory."""
        if isinstance(self._runner, Automatic):
            self._runner.release()

    def fit(self, alpha: float, bar: Bar, log: Log | None = None, spent: int = 0) -> Outcome:
        """A fit that began elsewhere brings its log, and the iterations that it has spent."""
        options, problem = self._options, with_alpha(self._problem, alpha, self._options.l1_ratio)
        log = log or Log(options.max_iter, options.tol, bar)
        with numerics(problem):
            if isinstance(self._runner, Automatic):
                self._runner.retarget(problem)
            else:
                start = starting_point(self._init, problem)
                self._runner, self._epochs = make_runner(problem, options, start), start.state.epochs if start else 0
            runner = self._runner
            answer, n_iter, stopped = self._iterate(runner, log, spent)
            state = replace(runner.state(), epochs=self._epochs)
            self._init = result = make_result(
                answer, alpha, options.tol, n_iter, runner.step_size, runner.method, log.close(), state
            )
            if options.tol == 0 or result.converged or stopped:
                return Outcome(result, None)
            if isinstance(runner, Textbook):
                runner.refuse_growth(answer, _BOUNCING)
            return Outcome(result, complaint(result, answer, options, runner))

    def _iterate(self, runner: Runner, log: Log, spent: int) -> tuple[Evaluation, int, bool]:
        options, tol = self._options, self._options.tol
        epoch, stopped = 0, False
        is_due = self._init is not None and tol > 0
        while True:
            is_last = stopped or spent + epoch == options.max_iter or runner.is_stalled
            if is_due or is_last:
                answer = runner.evaluate()
                gap = answer.gap
                log.record(spent + epoch, runner.stage if spent + epoch else "start", answer.objective, gap)
                if is_last or (gap <= tol and not runner.wants_more):
                    return answer, spent + epoch, stopped
                if epoch:
                    runner.missed(epoch, gap)
            check_cancelled()
            runner.advance(self._epochs)
            epoch, self._epochs = epoch + 1, self._epochs + 1
            is_due = tol > 0 and runner.is_check_due(epoch)
            log.tick(spent + epoch, runner.predicted_gap())
            stopped = options.callback is not None and self._calls_back(options.callback, runner, log, spent + epoch)

    def _calls_back(self, callback: Callable[[Progress], object], runner: Runner, log: Log, epoch: int) -> bool:
        """Reading the gap must not change the fit, and a callback may keep its argument to read it later."""
        problem, known = runner.problem, runner.evaluate() if runner.stage == "newton" else None
        point = runner.point() if known is None else known.point
        progress = Progress(epoch, *public_point(*problem.to_callers(point)), lambda: known or evaluate(problem, point))
        with as_the_caller():
            stopped = bool(callback(progress))
        if progress._evaluation is not None:
            log.record(epoch, runner.stage, progress.objective, progress.gap)
        return stopped


def fit(problem: Problem, options: Options, init: Any = None) -> Outcome:
    with Bar(1, options.verbose) as bar:
        return Path(problem, options, init).fit(options.alpha, bar)
