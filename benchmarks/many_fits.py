"""The contests of many related fits: paths, labels and folds."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.preprocessing import MultiLabelBinarizer, normalize

import csaga
from asv_benchmarks.common import load, real_path
from benchmarks.contest import GIVEN_UP, IS_ALONE, PATIENCE, TARGET, Contest, as_it_is, by_tolerance, hold
from benchmarks.peers import Problem, liblinear_data, liblinear_weights
from benchmarks.single_fits import standardised_leukemia


def paths() -> Iterator[Contest]:
    """50 alphas down to a hundredth, with an intercept. adelie runs in the Python that ADELIE_PYTHON names."""
    rcv1, w8a = load("RCV1 subsets"), load("w8a")
    cases = {
        "RCV1 subsets, logistic": (*rcv1, "log_loss"),
        "RCV1 subsets, lasso": (*rcv1, "squared_error"),
        "w8a, logistic": (*w8a, "log_loss"),
        "leukemia, lasso": (*standardised_leukemia(), "squared_error"),
    }
    for name, (X, y, loss) in cases.items():
        yield beside_adelie("Path", name, X, y, loss, 0.01, repeats=3)


def beside_adelie(job: str, name: str, X: Any, y: Any, loss: str, ratio: float, repeats: int) -> Contest:
    options: Any = {"loss": loss, "l1_ratio": 1.0, "method": "auto", "order": "reshuffle", "tol": TARGET}
    results: list[csaga.Result] = []

    def path() -> list[csaga.Result]:
        results[:] = csaga.solve_path(X, y, n_alphas=50, alpha_min_ratio=ratio, **options)
        return results

    contest = hold(job, name, {"SAGA": path}, {}, repeats=repeats)
    return with_adelie(contest, X, y, loss, results)


def with_adelie(
    contest: Contest, X: Any, y: Any, loss: str, results: list[csaga.Result], starts: Any = None
) -> Contest:
    """`starts` has each group's first column."""
    limit = max(PATIENCE * contest.ours["SAGA"], 10.0)
    taken = _adelie_seconds(X, y, loss, results, starts, limit)
    contest = replace(contest, peers={**contest.peers, "adelie": taken})
    if taken == GIVEN_UP:
        contest = replace(contest, given_up_at=float(np.fmin(limit, contest.given_up_at)))
    print(contest, file=sys.stderr, flush=True)
    return contest


def _adelie_seconds(X: Any, y: Any, loss: str, results: list[csaga.Result], starts: Any, limit: float) -> float | str:
    if IS_ALONE or not os.environ.get("ADELIE_PYTHON"):
        return "not installed"
    with tempfile.TemporaryDirectory() as folder:
        matrix = (
            {"data": X.data, "indices": X.indices, "indptr": X.indptr, "shape": X.shape} if sp.issparse(X) else {"X": X}
        )
        targets = {"alphas": [r.alpha for r in results], "optima": [r.objective for r in results]}
        targets |= {} if starts is None else {"starts": starts}
        np.savez(Path(folder, "problem"), y=y, **matrix, **targets)  # type: ignore[arg-type]
        script = Path(__file__).with_name("adelie_path.py")
        command = [os.environ["ADELIE_PYTHON"], str(script), str(Path(folder, "problem.npz")), loss]
        run = subprocess.run([*command, str(limit)], stdout=subprocess.PIPE, check=False)
    if run.returncode:
        return GIVEN_UP if run.returncode == -signal.SIGALRM else f"failed with status {run.returncode}"
    return pickle.loads(run.stdout)


def labels() -> Iterator[Contest]:
    """Unit rows and no intercept. liblinear's data is converted once, and only its median label must be there."""
    for name in ("RCV1 topics", "bibtex"):
        X, sets = csaga.load_libsvm(real_path(name), multilabel=True)
        X, Y = normalize(X), MultiLabelBinarizer(sparse_output=True).fit_transform(sets)
        signs = 2.0 * Y.toarray().T - 1
        for loss, solver in {"log_loss": 7, "squared_hinge": 1}.items():
            model = partial(csaga.SAGAClassifier, loss=loss, alpha=1 / X.shape[0], fit_intercept=False, tol=TARGET)
            optima, data = model(tol=1e-8).fit(X, Y).objective_, liblinear_data(X, signs[0])

            def each_label(tol: float, data: Any = data, solver: int = solver, signs: Any = signs) -> list[Any]:
                weights = []
                for y in signs:
                    np.ctypeslib.as_array(data.y, (len(y),))[:] = y
                    weights.append(liblinear_weights(data, solver, 1.0, tol))
                return weights

            def error(weights: Any, X: Any = X, signs: Any = signs, loss: str = loss, optima: Any = optima) -> float:
                values = [
                    Problem(X, y, 1 / len(y), loss=loss).objective(w) for y, w in zip(signs, weights, strict=True)
                ]
                return float(np.median(values / optima - 1))

            fits = {"SAGA": partial(model().fit, X, Y), "SAGA, 2 threads": partial(model(n_jobs=2).fit, X, Y)}
            peers = {"liblinear dual": by_tolerance(each_label, loosest=0.3)}
            yield hold("Many labels", f"{name}, {loss}", fits, peers, error, repeats=3)


def folds() -> Iterator[Contest]:
    """Five folds on one grid, with an intercept and csaga's default tol."""
    X, y = load("RCV1 subsets")
    costs = np.logspace(-2, 2, 10)
    alphas = np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 0.003, 20)
    cases = {
        "logistic": (
            csaga.SAGAClassifierCV(alphas=1 / (costs * len(y) * 4 / 5)),
            LogisticRegressionCV(Cs=costs, tol=1e-6, max_iter=10**4, l1_ratios=(0,), scoring="accuracy"),
        ),
        "lasso": (
            csaga.SAGARegressorCV(alphas=alphas, l1_ratio=1.0, scoring="neg_mean_squared_error"),
            LassoCV(alphas=alphas),
        ),
    }
    for name, (ours, peer) in cases.items():
        peers = {type(peer).__name__: as_it_is(partial(peer.fit, X, y))}
        contest = hold("Cross-validation", f"RCV1 subsets, {name}", {"SAGA": partial(ours.fit, X, y)}, peers, repeats=3)
        if not IS_ALONE:
            theirs = peer.alpha_ if name == "lasso" else 1 / (np.ravel(peer.C_)[0] * len(y) * 4 / 5)
            contest = replace(contest, note=f"alpha {ours.alpha_:.3g}, and the peer's {theirs:.3g}")
        yield contest


def ridge_targets() -> Iterator[Contest]:
    """Raw dense tables, with generated targets. `RidgeCV` gets the alphas that our search tried."""
    from sklearn.linear_model import Ridge, RidgeCV

    rng = np.random.default_rng(0)
    for name in ("adult", "ames", "leukemia"):
        X = load(name)[0].toarray()
        signal = X / (X.std(axis=0) + 1e-9) @ rng.normal(size=(X.shape[1], 300)) / 10
        targets = signal + rng.normal(size=signal.shape)
        for title, Y in {"one target": targets[:, 0], "300 targets": targets}.items():
            fit, peer = partial(csaga.SAGARegressor(alpha=1 / len(X)).fit, X, Y), partial(Ridge().fit, X, Y)
            yield hold("Ridge", f"{name}, {title}", {"SAGA": fit}, {"Ridge": as_it_is(peer)})
            if Y.ndim > 1 and csaga.__version__.startswith("0.4"):
                continue  # it searches for each target by itself, which takes over a quarter of an hour on adult
            search = partial(csaga.SAGARegressorCV().fit, X, Y)
            peers = {"RidgeCV": as_it_is(partial(RidgeCV(search().alphas_ * len(X)).fit, X, Y))}
            yield hold("Ridge search", f"{name}, {title}", {"SAGA": search}, peers, repeats=3)
