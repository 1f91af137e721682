"""How targets become independent fits, and how those share the cores."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from joblib import Parallel, delayed, effective_n_jobs

from csaga._base.quiet import quietly
from csaga._base.threads import cancelled_by, current_stops, thread_count, usable_cores
from csaga._base.types import Array
from csaga._dask import is_dask
from csaga._model.problem import Problem
from csaga._solver.fit import Outcome
from csaga._solver.least_squares.targets import suits_factorisation
from csaga._solver.many import Group, groups_of, may_share
from csaga._solver.monitor import Bar
from csaga._solver.options import Options
from csaga._solver.result import Result, State
from csaga._solver.trace import empty_trace
from csaga._storage.data import Data

_TARGETS_AT_ONCE = 40  # of a factorisation: as many as one sweep of a row serves, and each holds some vectors


class Outputs(ABC):
    """The independent fits that the targets call for.

    Each problem is made by the job that solves it, so only the running fits hold a column of targets.
    """

    n_fits: int
    n_coef_rows: int

    def weighted(self, data: Data) -> Data:
        """The data with the weights that all the fits share."""
        return data

    @abstractmethod
    def problem(self, k: int, data: Data, options: Options, offset: Any) -> Problem: ...

    def name(self, k: int) -> str:
        """An output's name in a printed trace."""
        return f"output={k}" if self.n_fits > 1 else ""

    def sizes(self) -> Sequence[float]:
        """A size for each fit. Fits of a like size share a panel."""
        return [0] * self.n_fits


def column_of(matrix: Any, k: int) -> Any:
    """One column of a CSC matrix without duplicates, or a dense one."""
    if not sp.issparse(matrix):
        return matrix[:, k]
    column, stored = np.zeros(matrix.shape[0], matrix.dtype), slice(matrix.indptr[k], matrix.indptr[k + 1])
    column[matrix.indices[stored]] = matrix.data[stored]
    return column


def by_columns(y: Any) -> Any:
    if sp.issparse(y):
        y = sp.csc_array(y, copy=True)
        y.sum_duplicates()
    return y


def shared_cores(options: Options, X: Any, n_fits: int, n_jobs: int | None) -> tuple[Options, int | None]:
    """The options and the number of jobs that share the cores best.

    Threads do more for independent fits than inside one. The bits depend on `n_threads`, and never on `n_jobs`.
    """
    n_threads = 1 if is_dask(X) else thread_count(options.n_threads)
    if n_threads == 1:
        return options, 1 if is_dask(X) else n_jobs
    jobs, cores = effective_n_jobs(n_jobs), usable_cores()
    if n_fits >= n_threads:
        return replace(options, n_threads=1), max(jobs, min(jobs * n_threads, cores))
    return options, max(1, min(jobs, cores // n_threads))


def run_jobs(
    function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], n_jobs: int | None, **how: str
) -> list[Any]:
    """Runs the calls through joblib, on threads unless the caller has chosen a backend.

    If this thread leaves, the others stop.
    """
    if len(calls) == 1:
        return [function(*calls[0])]
    stops = _Stops((*current_stops(), threading.Event()))
    try:
        return Parallel(n_jobs, **{"prefer": "threads", **how})(
            delayed(_stoppable)(stops, function, *call) for call in calls
        )
    finally:
        stops.events[-1].set()


class _Stops:
    def __init__(self, events: tuple[threading.Event, ...] = ()) -> None:
        self.events = events

    def __reduce__(self) -> tuple[Any, ...]:
        return _Stops, ()  # joblib itself ends the work of other processes


def _stoppable(stops: _Stops, function: Callable[..., Any], *arguments: Any) -> Any:
    with quietly(), cancelled_by(*stops.events):
        return function(*arguments)


def fit_outputs(
    outputs: Outputs, data: Data, options: Sequence[Options], offset: Any, starts: Sequence[Any], n_jobs: int | None,
    bar: Bar, prune: float,
) -> list[Outcome]:  # fmt: skip
    data, first = outputs.weighted(data), options[0]
    count, is_cold = outputs.n_fits, all(start is None for start in starts)
    problem = outputs.problem(0, data, first, offset) if count > 1 else None
    factorises = problem is not None and is_cold and suits_factorisation(problem, first, count)
    if factorises:
        groups = [part.tolist() for part in np.array_split(np.arange(count), math.ceil(count / _TARGETS_AT_ONCE))]
    else:
        groups = groups_of(count, problem is not None and may_share(problem, first), outputs.sizes)
    del problem  # it holds a column of targets
    members = [[(k, options[k], starts[k]) for k in group] for group in groups]
    calls = [(outputs, data, offset, bar, prune, own, factorises) for own in members]
    found = run_jobs(_fit_group, calls, n_jobs)
    outcomes = {k: outcome for pair in zip(groups, found, strict=True) for k, outcome in zip(*pair, strict=True)}
    return [outcomes[k] for k in range(outputs.n_fits)]


def _fit_group(
    outputs: Outputs,
    data: Data,
    offset: Any,
    bar: Bar,
    prune: float,
    members: list[tuple[int, Options, Any]],
    factorises: bool,
) -> list[Outcome]:
    options = [own for _, own, _ in members]
    problems = [outputs.problem(k, data, own, offset) for k, own, _ in members]
    starts, names = [_dense(start) for _, _, start in members], [outputs.name(k) for k, _, _ in members]
    group = Group(problems, options, starts, names)
    outcomes = group.fit_by_factorisation(bar, outputs.n_fits) if factorises else group.fit(options[0].alpha, bar)
    if not prune:
        return outcomes
    pairs = zip(outcomes, problems, strict=True)
    return [outcome._replace(result=_pruned(outcome.result, _least(problem.data, prune))) for outcome, problem in pairs]


def _least(data: Data, prune: float) -> float | Array:
    """The smallest weight to keep in each of the caller's columns. A standardised column's is in its own units."""
    if data.scale is None:
        return prune
    least = np.full(data.width, prune)
    least[slice(None) if data.columns is None else data.columns] /= data.scale
    return least


def _dense(start: Any) -> Any:
    return (start[0].toarray(), start[1]) if isinstance(start, tuple) and sp.issparse(start[0]) else start


def _pruned(result: Result, least: float | Array) -> Result:
    coef = np.atleast_2d(result.coef)
    rows, columns = np.divmod(np.flatnonzero((coef >= least) | (coef <= -least)), coef.shape[1])
    kept = sp.csr_matrix((coef[rows, columns], columns, rows.searchsorted(np.arange(len(coef) + 1))), coef.shape)
    return replace(result, coef=kept, _state=State(), trace=empty_trace())


def stacked(coefs: Sequence[Any]) -> Any:
    """The fits' weights as one matrix.

    If dense, by columns, so that predicting a sparse row reads only its own columns' weights.
    """
    if sp.issparse(coefs[0]):
        return sp.vstack(coefs, format="csr")
    if len(coefs) == 1:
        return np.asfortranarray(np.atleast_2d(coefs[0]))
    return np.stack(coefs, axis=1).T
