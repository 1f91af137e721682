"""How targets become independent fits, and how those share the cores."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from joblib import Parallel, delayed, effective_n_jobs

from csaga._base import checks
from csaga._base.quiet import quietly
from csaga._base.threads import cancelled_by, current_stops, thread_count, usable_cores
from csaga._base.types import Array
from csaga._dask import is_dask
from csaga._model.problem import Problem
from csaga._solver.least_squares.group import RidgeGroup
from csaga._solver.least_squares.system import Targets
from csaga._solver.many import Group, Sharing, groups_of, sharing_of
from csaga._solver.monitor import Bar
from csaga._solver.options import Options
from csaga._solver.result import Result, State
from csaga._solver.trace import empty_trace
from csaga._storage.data import Data


class Outputs(ABC):
    """The independent fits that the targets call for.

    Each problem is made by the job that solves it, so only the running fits hold a column of targets.
    """

    n_fits: int
    n_coef_rows: int
    are_numbers = False  # so that `columns` has them
    lacks_classes = False  # that the caller has named

    def weighted(self, data: Data) -> Data:
        """The data with the weights that all the fits share."""
        return data

    @abstractmethod
    def problem(self, k: int, data: Data, options: Options, offset: Any) -> Problem: ...

    def name(self, k: int) -> str:
        """An output's name in a printed trace."""
        return f"output={k}" if self.n_fits > 1 else ""

    def sizes(self) -> Sequence[float]:
        """The rows of each class or label, if there are such. Fits of a like size share a panel."""
        return [0] * self.n_fits

    def columns(self, fits: Sequence[int]) -> Any:
        """The targets of some fits, as an array or CSR."""
        raise NotImplementedError

    def group(
        self, sharing: Sharing, members: Sequence["Member"], offset: Any, starts: Sequence[Any]
    ) -> Group | RidgeGroup:
        """What fits these members together. A factorisation's have the same data, and need no start."""

        def problem_of(at: int) -> Problem:
            return self.problem(members[at].k, members[at].data, members[at].options, offset)

        names, first = [member.name for member in members], members[0]
        if sharing is Sharing.FACTORISATION:
            offsets = None if offset is None else checks.vector("offset", offset, first.data.n_rows, "row")
            targets = Targets(self.columns([member.k for member in members]), offsets)
            return RidgeGroup(problem_of, targets, first.options, names)
        problems = [problem_of(at) for at in range(len(members))]
        return Group(problems, [member.options for member in members], [_dense(start) for start in starts], names)


class Member(NamedTuple):
    """One fit of a group."""

    k: int  # its output
    data: Data
    options: Options
    name: str  # in a printed trace


class Fitted(NamedTuple):
    """What one fit leaves."""

    result: Result
    complaint: str | None
    total_weight: float
    tangent: Any  # if it was asked for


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


def _sizes_of(outputs: Outputs, fits: list[int]) -> list[float]:
    return np.take(outputs.sizes(), fits).tolist()


def fit_outputs(
    outputs: Outputs, data: Data, options: Sequence[Options], offset: Any, starts: Sequence[Any], n_jobs: int | None,
    bar: Bar, prune: float, with_tangent: bool,
) -> list[Fitted]:  # fmt: skip
    """The data has the outputs' own weights already."""
    may_factorise = outputs.are_numbers and all(start is None for start in starts)
    by_strength: dict[tuple[float, float], list[int]] = {}  # only fits with one penalty can share their work
    for k, own in enumerate(options):
        by_strength.setdefault((own.alpha, own.l1_ratio), []).append(k)
    groups, calls = [], []
    for fits in by_strength.values():
        first, sharing = options[fits[0]], Sharing.NOTHING
        if len(fits) > 1 or (may_factorise and first.loss_object.is_quadratic):
            sharing = sharing_of(outputs.problem(fits[0], data, first, offset), first, may_factorise, len(fits))
        for group in groups_of(len(fits), sharing, partial(_sizes_of, outputs, fits)):
            groups.append(own_fits := [fits[at] for at in group])
            each = [(k, options[k], starts[k]) for k in own_fits]
            # joblib's Dask backend sends a large argument only once, unless it is inside another.
            calls.append((outputs, data, sharing, each, offset, bar, prune, with_tangent))
    found = run_jobs(_fit_group, calls, n_jobs)
    outcomes = {k: outcome for pair in zip(groups, found, strict=True) for k, outcome in zip(*pair, strict=True)}
    return [outcomes[k] for k in range(outputs.n_fits)]


def _fit_group(
    outputs: Outputs, data: Data, sharing: Sharing, each: list[tuple[int, Options, Any]], offset: Any, bar: Bar,
    prune: float, with_tangent: bool,
) -> list[Fitted]:  # fmt: skip
    members = [Member(k, data, options, outputs.name(k)) for k, options, _ in each]
    group, fits = outputs.group(sharing, members, offset, [start for *_, start in each]), []
    for at, (result, complaint, tangent) in enumerate(group.fit(members[0].options.alpha, bar)):
        own = group.data_of(at)
        result = _pruned(result, _least(own, prune)) if prune else result
        fits.append(Fitted(result, complaint, own.total_weight, tangent() if with_tangent else None))
    return fits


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
