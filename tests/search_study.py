"""Seeded problems on which the default search must choose about as well as an exhaustive grid, judged on fresh rows.

`python tests/search_study.py 0 304` prints the misses.
"""

import os
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_softmax
from sklearn import datasets
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import KFold

import csaga

KINDS = ["mixed units", "rare class", "many labels", "few rows", "counts", "pure noise", "text", "real"]
AWKWARD_FROM, AWKWARD = 208, ["ordered rows", "outliers", "rare levels", "free columns"]
BUNDLED = ["diabetes", "breast_cancer", "wine", "digits"]
FILES = ["australian", "abalone.trn.bz2", "dna.scale", "w8a", "adult.raw.bz2", "australian_scale"]
FRESH = 4000


@cache
def real(name):
    if name in BUNDLED:
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    else:
        X, y = datasets.load_svmlight_file(Path(os.environ["CSAGA_DATA"], name))
    loss = "squared_error" if name.startswith(("diabetes", "abalone")) else "log_loss"
    return X, y % 2 if name == "digits" else y, loss


def problem(seed):
    """The rows, the targets, the number to train on, the loss, and a title."""
    rng, kind = np.random.default_rng(seed), KINDS[seed // 2 % len(KINDS)]
    n, d = int(rng.integers(150, 600)), int(rng.integers(5, 40))
    loss = "log_loss" if rng.random() < 0.5 else "squared_error"
    if kind == "real":
        names = BUNDLED + FILES * bool(os.environ.get("CSAGA_DATA"))
        X, y, loss = real(name := names[seed // 16 % len(names)])
        rows = rng.permutation(len(y))[: 600 + FRESH]
        return X[rows], y[rows], min(len(y) // 2, 600), loss, name
    if kind == "text":
        X, y = csaga.datasets.make_text_classification(n + FRESH, 8 * d, words_per_row=12, random_state=seed)
        return X, y, n, "log_loss", kind
    n, d = {"few rows": (n // 10 + 10, d), "rare class": (3 * n, d), "many labels": (n, d // 2 + 2)}.get(kind, (n, d))
    X = rng.normal(size=(n + FRESH, d)) + rng.choice([0, 0.7]) * rng.normal(size=(n + FRESH, 1))
    K = int(rng.integers(4, 20)) if kind == "many labels" else 1
    weights = rng.normal(size=(d, K)) * (rng.random((d, K)) < rng.choice([0.2, 1]))
    weights[0] += 1
    margins = X @ weights
    margins *= rng.uniform(0.5, 2.5) / margins.std(axis=0) * (kind != "pure noise")
    if kind == "mixed units":
        X = X * 10.0 ** np.where(rng.random(d) < rng.choice([0.1, 1]), rng.uniform(-3, 3, d), 0)
    if kind == "counts":
        return X, rng.poisson(np.exp(margins[:, 0] / 3 + rng.uniform(-1, 2))), n, "poisson", kind
    if kind in ("rare class", "many labels"):
        loss, margins = "log_loss", margins - rng.uniform(1 if K > 1 else 3.5, 5, K)
    y = rng.random(margins.shape) < expit(margins) if loss == "log_loss" else margins + rng.normal(size=margins.shape)
    return X, y[:, 0] if K == 1 else y.astype(int), n, loss, kind


def awkward_problem(seed):
    """As `problem`, and also the estimator's own keywords. The fresh rows are in no order, and have no outliers."""
    rng, kind = np.random.default_rng(seed), AWKWARD[seed // 2 % len(AWKWARD)]
    n, d, n_levels = int(rng.integers(400, 900)), int(rng.integers(5, 25)), int(rng.integers(20, 40))
    level, X = rng.integers(n_levels, size=n + FRESH), rng.normal(size=(n + FRESH, d))
    margins = X @ (rng.normal(size=d) * (rng.random(d) < 0.4) + np.eye(d)[0])
    margins *= rng.uniform(0.5, 1) / margins.std()
    if kind == "outliers":
        y = margins + rng.normal(size=n + FRESH)
        y[rng.choice(n, rng.integers(1, n // 20))] = 10 ** rng.uniform(3, 12)
        return X, y, n, str(rng.choice(["huber", "quantile", "epsilon_insensitive"])), kind, {"epsilon": 0.5}
    factor, loss = np.r_[np.ones(d), np.zeros(n_levels)], "poisson" if rng.random() < 0.5 else "log_loss"
    if kind == "ordered rows":
        level[:n], factor = np.sort(level[:n]), None
        margins += (np.linspace(-1.5, 1.5, n_levels) + rng.normal(size=n_levels) / 2)[level]
    elif kind == "rare levels":
        level[: 2 * n_levels], margins = np.arange(2 * n_levels) // 2, margins - 2
    else:
        level, factor = level % 5, factor[: d + 5]
        margins += rng.normal(size=5)[level] / 2
    y = rng.poisson(np.exp(margins)) if loss == "poisson" else 1 * (rng.random(n + FRESH) < expit(margins))
    if kind == "rare levels":  # so that all the rows together have a finite optimum
        y[: 2 * n_levels] = np.arange(2 * n_levels) % 2
    return np.c_[X, np.eye(level.max() + 1)[level]], y, n, loss, kind, {"penalty_factor": factor}


def mean_loss(model, X, y):
    if model.loss in ("huber", "quantile", "epsilon_insensitive"):  # less what no model changes
        return np.mean(np.abs(model.predict(X) - np.clip(y, -100, 100)))
    if model.loss == "poisson":
        return mean_poisson_deviance(y, model.predict(X))
    if model.loss == "squared_error":
        return np.mean((model.predict(X) - y) ** 2)
    margins = model.decision_function(X)
    if margins.shape == y.shape:
        return np.logaddexp(0, np.where(y == model.classes_[1], -margins, margins)).mean()
    return -log_softmax(margins, axis=1)[np.arange(len(y)), model.classes_.searchsorted(y)].mean()


def fresh_loss(seed, is_exhaustive):
    X, y, n, loss, _, own = (*problem(seed), {"cv": KFold(5)}) if seed < AWKWARD_FROM else awkward_problem(seed)
    kind = csaga.SAGAClassifierCV if loss == "log_loss" else csaga.SAGARegressorCV
    model = kind(loss=loss, l1_ratio=seed % 2, **own)
    if is_exhaustive:
        squares = np.asarray((X.power(2) if sp.issparse(X) else X * X).mean(axis=0)).ravel()
        sizes = (
            np.sqrt(squares[squares > 0] * (y if seed < AWKWARD_FROM else y[n:]).var())
            if seed % 2
            else squares[squares > 0]
        )
        ends = np.log10([30 * sizes.max() * (1 if seed % 2 else len(sizes)), 1e-4 * sizes.min()])
        alphas = 10 ** np.arange(*ends, -0.2)
        model.set_params(alphas=alphas, scoring=lambda *given: -mean_loss(*given), max_iter=60)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return mean_loss(model.fit(X[:n], y[:n]), X[n:], y[n:])


def excess(seed):
    return fresh_loss(seed, False) / fresh_loss(seed, True) - 1


if __name__ == "__main__":
    found = {seed: excess(seed) for seed in range(int(sys.argv[1]), int(sys.argv[2]))}
    for seed in (misses := [seed for seed, value in found.items() if not value <= 0.02]):
        print(f"{seed}: {(problem if seed < AWKWARD_FROM else awkward_problem)(seed)[4]}, {found[seed]:.1%} worse")
    print(f"{1 - len(misses) / len(found):.1%} are within 2%")
