"""The contests of one fit on several cores or workers."""

import resource
import sys
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from threadpoolctl import threadpool_limits

import csaga
from asv_benchmarks.common import load
from benchmarks.contest import TARGET, Contest, by_budget, by_tolerance, hold, proved
from benchmarks.large_fits import L2_COSTS
from benchmarks.peers import Problem, liblinear_data, liblinear_weights, snap_ml
from benchmarks.timing import interleaved, markdown, seconds
from csaga._dask.parcel import Parcel

ONE_THREAD = ", 1 thread"
_HAS_LOCK_FREE = hasattr(csaga.SAGAClassifier, "lock_free")  # version 0.4 has not
_DASK_GLM = ("lbfgs", "proximal_grad", "admm")  # its other solvers take no penalty
# Each solver's number and loosest tolerance. -s 7 has no threads, but may still be the fastest.
_LIBLINEAR = {"L2": {7: 1.0, 0: 1e-3}, "L1": {6: 1e-3}, "hinge, 1e-4": {3: 0.5}}
_ON_WORKERS = {"flights, C=0.1": (0.1, 0), "unvotes": (1, 0), "places": (1, 0), "imdb, L1": (1, 1)}  # C and l1_ratio


def threads() -> Iterator[Contest]:
    yield from _on_two_threads([("covtype", 1, "L2"), ("RCV1 subsets", 1, "L1"), ("RCV1 subsets", 1, "hinge, 1e-4")])


def large_threads() -> Iterator[Contest]:
    yield from _on_two_threads([*((name, cost, "L2") for name, cost in L2_COSTS.items()), ("imdb", 1, "L1")])


def _on_two_threads(cases: list[tuple[str, float, str]]) -> Iterator[Contest]:
    """The peers get two as well. liblinear's time leaves out converting the data."""
    for name, cost, kind in cases:
        X, y = load(name)
        is_hinge = kind.startswith("hinge")
        problem = Problem(X, y, 1 / (cost * len(y)), float(kind == "L1"), "hinge" if is_hinge else "log_loss")
        target, fits = 1e-4 if is_hinge else TARGET, {}
        for own in ("SAGA", "CSAGA"):
            sharing = {"lock_free": True} if own == "SAGA" and _HAS_LOCK_FREE else {}
            fits[own] = partial(problem.ours, own, n_threads=2, tol=target, **sharing)
            fits[own + ONE_THREAD] = partial(problem.ours, own, tol=target)
        data, peers = liblinear_data(X, y), {}
        for solver, loosest in _LIBLINEAR[kind].items():
            fit = partial(liblinear_weights, data, solver, cost, n_threads=1 if solver == 7 else 2)
            peers[f"liblinear -s {solver}"] = by_tolerance(fit, loosest)
        if not is_hinge:
            peers["Snap ML"] = by_budget(partial(snap_ml, kind == "L2", problem, n_threads=2))
        error = problem.error(target / 10)
        with threadpool_limits(2, "openmp"):
            yield hold("Two threads", f"{name}, {kind}", fits, peers, error, target, repeats=3)


def _cluster() -> Any:
    from distributed import Client

    return Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def _for_dask_glm(block: Any) -> Any:
    """It cannot take SciPy's blocks. COO that keeps its transpose is twice as fast as plain COO, and GCXS slower."""
    import sparse

    converted = sparse.COO.from_scipy_sparse(block)
    converted.enable_caching()
    return converted


def large_workers() -> Iterator[Contest]:
    """Two local workers, which hold a block each already."""
    import dask.array as da
    from dask_glm import algorithms
    from distributed import wait

    X, y = load("imdb")
    problem, rows = Problem(X, y, 1 / (L2_COSTS["imdb"] * len(y))), -(-len(y) // 2)
    with _cluster() as client:
        blocks, signs = da.from_array(X, (rows, -1), asarray=False), da.from_array(y, rows)
        converted = blocks.map_blocks(_for_dask_glm, meta=_for_dask_glm(X[:0, :0]))
        blocks, signs, classes, converted = held = client.persist([blocks, signs, (signs + 1) / 2, converted])
        wait(held)

        def by_dask_glm(name: str, budget: int) -> Any:
            options: dict[str, Any] = {"abstol": 0, "reltol": 0} if name == "admm" else {"tol": 0}
            options |= {"regularizer": "l2", "lamduh": 1 / problem.cost, "max_iter": budget, "normalize": False}
            return getattr(algorithms, name)(converted, classes, **options)

        peers = {f"dask-glm {name}": by_budget(partial(by_dask_glm, name)) for name in _DASK_GLM}
        fit = partial(csaga.solve, blocks, signs, alpha=problem.alpha, fit_intercept=False, tol=TARGET)
        fits = {"SAGA": partial(fit, order="reshuffle"), "CSAGA": fit}
        yield hold("Two workers", "imdb, L2", fits, peers, problem.error(1e-8), repeats=3, longest=60)


def workers() -> tuple[str, list[float]]:
    """Beside one thread, with the rows as stored, in eight blocks that the two workers hold already."""
    import dask.array as da
    from distributed import wait

    from csaga._dask.executor import ClusterExecutor

    trips: list[int] = []  # the bytes that each brought back
    sent: list[int] = []
    gather, parcel = ClusterExecutor.gather, Parcel.__init__

    def counted_gather(*arguments: Any) -> Any:
        trips.append(sys.getsizeof((answers := gather(*arguments))[0]))
        return answers

    def counted_parcel(own: Parcel, value: Any) -> None:
        parcel(own, value)
        sent.append(sys.getsizeof(own))

    rows, speeds = [], []
    with _cluster() as client, patch.object(ClusterExecutor, "gather", counted_gather):
        for title, (cost, l1_ratio) in _ON_WORKERS.items():
            X, y = load(title.split(",")[0])
            size = -(-len(y) // 8)
            wait(held := client.persist([da.from_array(X, (size, -1), asarray=False), da.from_array(y, size)]))
            fit = partial(csaga.solve, alpha=1 / (cost * len(y)), l1_ratio=l1_ratio, order="reshuffle")
            trips[:] = sent[:] = []
            with patch.object(Parcel, "__init__", counted_parcel):
                count = fit(*held).n_iter
            messages = [count, f"{len(trips) / count:.1f}", f"{(sum(trips) + sum(sent)) / count / 1e6:.1f}"]
            fits = {"one": partial(fit, X, y), "two": partial(fit, *held)}
            times = interleaved({kind: partial(seconds, proved(own)) for kind, own in fits.items()}, 3)
            speeds.append(times["one"] / times["two"])
            rows.append([title, f"{times['one']:.1f}", f"{times['two']:.1f}", f"{speeds[-1]:.2f}", *messages])
    rows.append(["geometric mean", "", "", f"{geometric_mean(speeds):.2f}", "", "", ""])
    header = ["seconds", "one thread", "two workers", "speed", "iterations", "trips each", "MB each"]
    return markdown(header, rows), speeds


def rounds() -> str:
    """Rounds to a proved gap of 1e-6 with no Newton step, beside the evaluations that L-BFGS needs to reach it."""
    counts, rows = (1, 2, 8, 32, 64), []
    for name, scale in [("RCV1 subsets", 1), ("RCV1 subsets", 0.01), ("w8a", 1), ("covtype", 1)]:
        X, y = load(name)
        problem = Problem(X, y, scale / len(y))
        with (
            patch("csaga._storage.loading._SMALLEST_SHARD", 1),
            patch("csaga._storage.loading._TALL", 0),
            patch("csaga._solver.automatic.schedule.Schedule.reason_to_switch", lambda *_: None),
        ):
            found = [problem.ours("CSAGA", n_threads=count).n_iter_[0] for count in counts]
        rows.append([name + f", {scale:g}/n" * (scale != 1), *found, _lbfgs_evaluations(problem)])
    return markdown(["rounds", *(f"{count} shard{'s' * (count > 1)}" for count in counts), "L-BFGS"], rows)


def _lbfgs_evaluations(problem: Problem) -> int:
    X, y, values = problem.X, problem.y, []
    goal = problem.objective(problem.ours(tol=1e-9).coef_) * (1 + TARGET)

    def value_and_gradient(w: Any) -> tuple[float, Any]:
        margins = y * (X @ w)
        values.append(np.logaddexp(0, -margins).mean() + problem.alpha * (w @ w) / 2)
        if values[-1] <= goal:
            raise StopIteration
        return values[-1], X.T @ (-y * expit(-margins)) / len(y) + problem.alpha * w

    try:
        minimize(value_and_gradient, np.zeros(X.shape[1]), jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0})
    except StopIteration:
        pass
    return len(values)


def _text_block(seed: int, rows: int) -> tuple[Any, Any]:
    X, _ = csaga.datasets.make_text_classification(rows, random_state=seed)
    margins = X @ np.random.default_rng(0).normal(0, 4, X.shape[1])
    return X, np.sign(margins + np.random.default_rng(seed).logistic(size=rows))


def _bytes_of(block: Any) -> int:
    return block.data.nbytes + block.indices.nbytes + block.indptr.nbytes


def big(n_blocks: int = 48, rows: int = 100_000) -> str:
    """Over 4 GB, made block by block on the workers. Run it alone: it reports this process's peak memory."""
    import dask
    import dask.array as da
    from distributed import wait
    from scipy.sparse import csr_matrix

    with _cluster() as client:
        made = [dask.delayed(_text_block, nout=2)(seed, rows) for seed in range(n_blocks)]
        X = da.concatenate([da.from_delayed(block, (rows, 47_236), meta=csr_matrix((0, 0))) for block, _ in made])
        X, y = client.persist([X, da.concatenate([da.from_delayed(labels, (rows,), float) for _, labels in made])])
        wait([X, y])
        size = sum(dask.compute(*map(dask.delayed(_bytes_of), X.to_delayed().ravel())))
        model = csaga.CSAGAClassifier(alpha=1 / X.shape[0], tol=TARGET)
        taken = seconds(partial(model.fit, X, y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (
        f"{X.shape[0]:,} rows, {size / 1e9:.1f} GB: a gap of {model.gap_[0]:.0e} in {model.n_iter_[0]} iterations "
        f"and {taken:.0f} s. The client, with the scheduler in its process, peaked at {peak / 1e6:.0f} MB.\n"
    )
