"""Whole searches for alpha, and thousands of labels."""

import json
import resource
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import csaga
from asv_benchmarks.common import large_path, load, real_path
from benchmarks.contest import Contest, as_it_is, hold
from benchmarks.peers import liblinear_data
from benchmarks.timing import interleaved, markdown, seconds
from csaga._cli import ranking


def large_search() -> Iterator[Contest]:
    from liblinear.liblinearutil import train

    X, y = load("imdb")
    peers = {"liblinear -C": as_it_is(partial(train, liblinear_data(X, y), "-s 0 -C -q"))}
    yield hold(
        "Cross-validation",
        "imdb, the default search",
        {"SAGA": partial(csaga.SAGAClassifierCV().fit, X, y)},
        peers,
        repeats=1,
    )


def searches() -> str:
    """Those that have no peer, on one thread."""
    X, y = load("imdb")
    tracemalloc.start()
    taken = seconds(partial(csaga.SAGAClassifierCV(l1_ratio=1).fit, X, y))
    peak = tracemalloc.get_traced_memory()[1] / (X.data.nbytes + X.indices.nbytes)
    tracemalloc.stop()
    rows = [["imdb, `SAGAClassifierCV(l1_ratio=1)`", f"{taken:.0f}", f"peak memory {peak:.1f} times X"]]
    for name in ("bibtex", "RCV1 topics"):
        with tempfile.TemporaryDirectory() as folder:
            flags = ["-o", str(Path(folder, "model")), "--multilabel", "--alpha", "auto", "--json"]
            report = json.loads(
                subprocess.check_output([sys.executable, "-m", "csaga", "train", real_path(name), *flags])
            )
        taken = report["read_seconds"] + report["fit_seconds"]
        rows.append(
            [f"{name}, `train --multilabel --alpha auto`", f"{taken:.0f}", f"micro-F1 {report['cv_score']:.3f}"]
        )
    return markdown(["search", "seconds", "also"], rows)


def standardizing() -> str:
    rows = []
    cases: dict[str, Any] = {"RCV1 subsets": {"alpha": 0.1}, "covtype": {}, "adult": {"l1_ratio": 1}}
    for name, options in cases.items():
        X, y = load(name)
        X = X.toarray() if name == "adult" else X
        variances = (X * X if name == "adult" else X.power(2)).mean(axis=0) - np.square(X.mean(axis=0))
        scale = np.sqrt(np.ravel(np.where(variances > 0, variances, 1)))
        scaled, fit = (
            X / scale if name == "adult" else X @ sp.diags(1 / scale),
            partial(csaga.solve, order="reshuffle", **options),
        )
        fits = {
            "ours": partial(fit, X, y, standardize=True),
            "scaled": partial(fit, scaled if name == "adult" else scaled.sorted_indices(), y),
        }
        times = interleaved({label: partial(seconds, own) for label, own in fits.items()}, 5)
        rows.append([name, f"{times['ours'] / times['scaled']:.2f}"])
    return markdown(["`standardize=True`", "its time over that of a fit on scaled columns"], rows)


def _subjects(part: int) -> tuple[sp.csr_array, sp.csr_array]:
    path = large_path("tib_subjects")
    rows = np.load(f"{path}.split.npy") == part
    return sp.csr_array(sp.load_npz(f"{path}.X.npz"))[rows], sp.csr_array(sp.load_npz(f"{path}.Y.npz"))[rows]


def rare_labels() -> str:
    X, Y = _subjects(0)
    counts, rows = Y.sum(axis=0), []
    rare = np.flatnonzero((counts > 0) & (counts < 10))
    labels = {"common": Y[:, :32], "rare": Y[:, rare[:: len(rare) // 32][:32]]}
    for loss in ("squared_hinge", "log_loss"):
        model = csaga.SAGAClassifier(loss=loss, alpha=1 / X.shape[0], prune=0.01)
        times = interleaved({kind: partial(seconds, partial(model.fit, X, own)) for kind, own in labels.items()}, 1)
        rows.append([loss, *(f"{1000 * times[kind] / 32:.0f}" for kind in labels)])
    return markdown(["milliseconds a label", "the 32 commonest", "32 with under ten rows"], rows)


def all_labels() -> str:
    """Run it alone: it reports this process's peak memory."""
    X, Y = _subjects(0)
    known = np.flatnonzero(Y.sum(axis=0))
    model = csaga.SAGAClassifier(loss="squared_hinge", alpha=1 / X.shape[0], prune=0.01, n_jobs=2)
    taken = seconds(partial(model.fit, X, Y[:, known]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    summary = f"{len(known):,} labels in {taken:.0f} s on two threads"
    summary += f", with {model.coef_.nnz:,} weights and a peak of {peak / 1e9:.1f} GB"
    print(summary, file=sys.stderr, flush=True)
    X, Y = _subjects(2)
    model, blocks = ranking.for_blocks(model), [slice(first, first + 64) for first in range(0, X.shape[0], 64)]
    best = known[np.vstack([ranking.best_labels(ranking.margins_of(model, X[rows], None), 5) for rows in blocks])]
    hits = Y[np.arange(len(best))[:, None], best].toarray()
    found = {k: hits[:, :k].mean() for k in (1, 3, 5)}
    return f"{summary}. Precision at 1, 3 and 5: {', '.join(f'{100 * value:.1f}' for value in found.values())}.\n"
