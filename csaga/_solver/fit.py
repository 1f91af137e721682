"""The solve loop: run epochs, check the gap when it is due, and say why if it was not met."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from csaga._base import checks
from csaga._base.checks import MAX_TABLE_BYTES
from csaga._base.types import MatrixLike
from csaga._problem.certificate import Evaluation, gap_kind
from csaga._problem.losses import make_loss
from csaga._problem.problem import Data, Problem
from csaga._solver.methods import check_method, make_runner
from csaga._solver.monitor import CheckSchedule, Log, Progress
from csaga._solver.polish import is_tiny, polish
from csaga._solver.result import Result, fingerprint, public_point, starting_state
from csaga._solver.runner import Runner
from csaga._solver.textbook import Textbook

_EPOCHS_BEFORE_POLISH = 200  # by then a tiny problem is too ill-conditioned for a first-order method


@dataclass(frozen=True)
class Options:
    """The arguments of `solve`, less the data. Making one checks them."""

    loss: str = "log_loss"
    alpha: float = 1e-4
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    method: str = "saga"
    order: Any = "shuffle-once"
    step_size: float | str = "auto"
    max_iter: int = 1000
    tol: float = 1e-4
    random_state: Any = 0
    callback: Callable[[Progress], object] | None = None
    verbose: int = 0
    gamma: float = 1.0
    epsilon: float = 1.0
    positive: bool = False
    penalty_factor: Any = None
    max_table_bytes: float = MAX_TABLE_BYTES

    def __post_init__(self) -> None:
        make_loss(self.loss, self.gamma, self.epsilon)
        check_method(self.method, self.step_size)
        checks.number("alpha", self.alpha, at_most=checks.LARGEST_VALUE)
        checks.number("l1_ratio", self.l1_ratio, at_most=1)
        checks.number("tol", self.tol)
        checks.number("max_table_bytes", self.max_table_bytes)
        checks.integer("max_iter", self.max_iter)
        checks.flag("fit_intercept", self.fit_intercept)
        checks.flag("positive", self.positive)
        checks.optional_callable("callback", self.callback)
        if not isinstance(self.verbose, bool):
            checks.integer("verbose", self.verbose)

    def data(self, X: MatrixLike, sample_weight: Any) -> Data:
        return Data(X, sample_weight, self.order, self.random_state, pack=True)

    def problem(self, data: Data, y: Any) -> Problem:
        loss = make_loss(self.loss, self.gamma, self.epsilon)
        y, n_outputs = loss.targets(y, data.n_rows)
        factor = self.penalty_factor
        if factor is not None:
            factor = checks.vector("penalty_factor", factor, data.n_columns, "column", non_negative=True)
        alpha, l1_ratio = float(self.alpha), float(self.l1_ratio)
        return Problem(
            data=data,
            y=data.packed(y),
            n_outputs=n_outputs,
            loss=loss,
            l1=alpha * l1_ratio,
            l2=alpha * (1 - l1_ratio),
            factor=factor,
            positive=bool(self.positive),
            fit_intercept=bool(self.fit_intercept),
        )


def fit(problem: Problem, options: Options, init: Any = None) -> tuple[Result, str | None]:
    """Returns the result and, if it ran out of epochs, the warning to give."""
    start = starting_state(init, problem)
    runner = make_runner(problem, options.method, options.step_size, start, options.max_table_bytes)
    first_epoch = start.epochs if start else 0
    log = Log(options.max_iter, options.verbose)
    try:
        answer, n_iter, stopped = _iterate(runner, options, log, first_epoch, is_warm=start is not None)
    finally:
        log.close()
    coef, intercept = public_point(answer.coef, answer.intercept)
    result = Result(
        coef=coef,
        intercept=intercept,
        objective=answer.objective,
        gap=answer.gap,
        gap_kind=gap_kind(problem),
        converged=bool(answer.gap <= options.tol),
        n_iter=n_iter,
        step_size=runner.step_size,
        method=runner.method,
        alpha=float(options.alpha),
        history=log.history(),
        _state=replace(runner.state(), epochs=first_epoch + n_iter, fingerprint=fingerprint(problem)),
    )
    ran_out = options.tol > 0 and not result.converged and not stopped
    if ran_out and isinstance(runner, Textbook):
        runner.refuse_growth(answer, 10)  # a loss with a bounded slope never overflows: it only bounces about
    return result, _complaint(result, runner, options) if ran_out else None


def _iterate(
    runner: Runner, options: Options, log: Log, first_epoch: int, is_warm: bool
) -> tuple[Evaluation, int, bool]:
    problem, tol = runner.problem, options.tol
    schedule = CheckSchedule(tol)
    may_polish = tol > 0 and options.step_size == "auto" and is_tiny(problem)
    epoch, stopped = 0, False
    is_due = is_warm and tol > 0
    while True:
        is_last = stopped or epoch == options.max_iter
        if is_due or is_last:
            answer = runner.evaluate()
            if may_polish and (answer.gap <= tol or epoch >= _EPOCHS_BEFORE_POLISH):
                answer = polish(answer)
            log.record(epoch, answer)
            if is_last or answer.gap <= tol:
                return answer, epoch, stopped
            if epoch:
                schedule.missed(epoch, runner.signal, answer.gap)
        runner.epoch(runner.rows(first_epoch + epoch))
        epoch += 1
        log.tick()
        is_due = tol > 0 and schedule.is_due(epoch, runner.signal)
        if options.callback is not None:
            coef, intercept = (array.copy() for array in runner.point())
            progress = Progress(epoch, *public_point(coef, intercept), partial(Evaluation, problem, coef, intercept))
            stopped = bool(options.callback(progress))
            if progress._evaluation is not None:
                log.record(epoch, progress._evaluation)


def _complaint(result: Result, runner: Runner, options: Options) -> str:
    if options.step_size != "auto":
        remedy = "Use step_size='auto', or raise max_iter."
    elif runner.problem.data.order.name == "cyclic" and runner.setbacks > 0:
        remedy = "The stored order of the rows forced the step down: use order='shuffle-once'."
    elif options.tol < 1e-13:
        remedy = "Rounding hides a gap this small: raise tol."
    elif options.alpha == 0:
        remedy = "Without a penalty there may be no optimum: set alpha above 0, or raise max_iter."
    elif options.l1_ratio == 1:
        remedy = "A pure L1 penalty is slow to certify: raise max_iter, alpha or tol, or use l1_ratio=0.99."
    elif runner.problem.data.order.is_fixed or options.method not in ("auto", "point-saga"):
        remedy = "Raise max_iter or alpha, or try method='auto' with order='reshuffle'."
    else:
        remedy = "Raise max_iter or alpha."
    measure = "duality gap" if result.gap_kind == "duality" else "optimality residual (gap)"
    return (
        f"csaga did not converge in {result.n_iter} epochs: the {measure} is {result.gap:.2e}, "
        f"above tol={options.tol:g}. {remedy}"
    )


def warn_once(complaints: list[str | None], stacklevel: int = 3) -> None:
    """One warning for a call, however many of its fits fell short. It points at that call's caller."""
    messages = [message for message in complaints if message]
    if messages:
        from sklearn.exceptions import ConvergenceWarning  # here, so that a fit that converges never loads it

        count = f" ({len(messages)} of {len(complaints)} fits fell short.)" if len(complaints) > 1 else ""
        warnings.warn(messages[0] + count, ConvergenceWarning, stacklevel=stacklevel)
