"""Updates beside a whole fit and beside online learners, and the cost of a prediction."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.metrics import f1_score, log_loss

import csaga
from asv_benchmarks.common import large_path, load
from benchmarks.timing import interleaved, markdown, seconds

COSTS = {"imdb": 10, "flights": 0.1, "tib_text": 10, "unvotes": 1, "places": 0.1, "fashion": 1}
_N_BATCHES = 20
_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # a peer gets whichever is best on the held-out rows
Batches = list[tuple[Any, Any]]


def updates() -> str:
    """The share of a whole fit's held-out gain over a constant, after one pass in batches."""
    rows = []
    for name, cost in COSTS.items():
        X, y = load(name)
        shuffled = np.random.default_rng(0).permutation(len(y))
        held, kept = shuffled[: len(y) // 5], shuffled[len(y) // 5 :]
        shares = np.unique(y[held], return_counts=True)[1] / len(held)
        null, model = -shares @ np.log(shares), csaga.SAGAClassifier(alpha=1 / (cost * len(kept)))
        gain = null - log_loss(y[held], clone(model).fit(X[kept], y[kept]).predict_proba(X[held]))
        few = kept[: len(kept) // _N_BATCHES]
        alone = seconds(partial(csaga.SAGAClassifier(alpha=1 / (cost * len(few))).fit, X[few], y[few]))
        for order, visited in {"shuffled": kept, "stored": np.sort(kept)}.items():
            batches = [(X[part], y[part]) for part in np.array_split(visited, _N_BATCHES)]
            began, ours = time.perf_counter(), _in_batches(clone(model), batches, np.unique(y))
            taken, cells = time.perf_counter() - began, []
            for found in ([ours.predict_proba(X[held])], _sgd(model.alpha, batches, X[held]), _vw(batches, X[held])):
                losses = [log_loss(y[held], probabilities) for probabilities in found]
                cells.append(f"{(null - min(losses)) / gain:.0%}" if losses else "")
            rows.append([name, order, *cells, f"{taken / _N_BATCHES / alone:.1f}"])
    return markdown(["data", "order", "csaga", "SGDClassifier", "Vowpal Wabbit", "a call over a batch's fit"], rows)


def _in_batches(model: Any, batches: Batches, classes: Any) -> Any:
    for X, y in batches:
        model.partial_fit(X, y, classes=classes)
    return model


def _sgd(alpha: float, batches: Batches, held: Any) -> Iterator[Any]:
    classes, size = np.unique(np.concatenate([y for _, y in batches])), held.power(2).sum() / held.shape[0]
    for step in _STEPS:
        for average in (False, True):
            model = SGDClassifier("log_loss", alpha=alpha, learning_rate="constant", eta0=step / size, average=average)
            yield np.nan_to_num(_in_batches(model.set_params(random_state=0), batches, classes).predict_proba(held))


def _vw(batches: Batches, held: Any) -> Iterator[Any]:
    """For two classes. It reads the rows once, from a cache that its first run makes."""
    if len(np.unique(np.concatenate([y for _, y in batches]))) > 2:
        return
    with tempfile.TemporaryDirectory() as folder:
        for name, parts in {"train": batches, "held": [(held, np.ones(held.shape[0]))]}.items():
            with open(f"{folder}/{name}", "w") as file:
                file.writelines(line for part in parts for line in _vw_lines(*part))
        run = partial(subprocess.run, cwd=folder, check=True)
        program = [sys.executable, "-m", "vowpalwabbit", "--quiet", "-c", "--loss_function", "logistic"]
        for step in _STEPS:
            run([*program, "-d", "train", "-b", "22", "-l", str(step), "-f", "model"])
            run([*program, "-d", "held", "-t", "-i", "model", "-p", "margins"])
            yield expit(np.loadtxt(f"{folder}/margins"))


def _vw_lines(X: Any, y: Any) -> Iterator[str]:
    for label, start, stop in zip(y, X.indptr, X.indptr[1:], strict=False):
        pairs = zip(X.indices[start:stop].tolist(), X.data[start:stop].tolist(), strict=True)
        yield f"{label:g} | {' '.join(f'{j}:{value:.4g}' for j, value in pairs)}\n"


def serving() -> str:
    """Microseconds of predict_proba, beside scikit-learn's with the same weights."""
    rows = []
    for name in ("RCV1 subsets", "covtype", "news20"):
        X, y = load(name)
        X = X.toarray() if name == "covtype" else X
        ours, theirs = csaga.SAGAClassifier(alpha=1e-2).fit(X, y), LogisticRegression()
        for attribute in ("coef_", "intercept_", "classes_", "n_features_in_"):
            setattr(theirs, attribute, getattr(ours, attribute))
        for given, repeats in ((X[:1], 1000), (X, 3)):
            calls = {own: partial(_each, partial(own.predict_proba, given), repeats) for own in (ours, theirs)}
            mine, other = interleaved({repr(own): call for own, call in calls.items()}, 5).values()
            rows.append([name, given.shape[0], f"{1e6 * mine:,.0f}", f"{1e6 * other:,.0f}", f"{other / mine:.1f}"])
    return markdown(["data", "rows", "csaga", "scikit-learn", "ratio"], rows)


def _each(call: Callable[[], Any], repeats: int) -> float:
    return seconds(lambda: [call() for _ in range(repeats)]) / repeats


def thresholds() -> str:
    """F1 on the test rows of tib_subjects' 200 commonest labels, with thresholds from its validation rows."""
    path = large_path("tib_subjects")
    X, Y = sp.load_npz(f"{path}.X.npz"), sp.load_npz(f"{path}.Y.npz")[:, :200].tocsr()
    train, validation, test = (np.flatnonzero(np.load(f"{path}.split.npy") == k) for k in range(3))
    model, rows = csaga.SAGAClassifier(loss="squared_hinge", alpha=1 / len(train)).fit(X[train], Y[train]), []
    for average in (None, "micro", "macro"):
        if average:
            model.tune_thresholds(X[validation], Y[validation], average)
        chosen = model.predict_labels(X[test]) != 0
        scores = [f1_score(Y[test] != 0, chosen, average=own, zero_division=0) for own in ("micro", "macro")]
        rows.append([average or "none", *(f"{score:.3f}" for score in scores)])
    return markdown(["thresholds", "micro-F1", "macro-F1"], rows)
