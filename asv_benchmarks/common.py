"""Cached data sets. They are made once, so that every commit is timed on the same bytes."""

import ctypes
import functools
import inspect
import os
import pickle
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import csaga

CACHE = Path(__file__).resolve().parent.parent / ".asv" / "data"
ROWS = {"text-20k": 20_242, "text-68k": 67_740, "text-677k": 677_399}
FILES = {
    "RCV1 subsets": "rcv1_subsets.binary.bz2",
    "mushrooms": "mushrooms",
    "w8a": "w8a",
    "covtype": "covtype.binary.scale.bz2",
    "australian": "australian_scale",
    "news20": "news20.bz2",
    "leukemia": "leukemia.raw.bz2",
    "movie_scale": "movie_scale.log1p.bz2",
    "adult": "adult.raw.bz2",
    "ames": "ames.raw.bz2",
    "fremtpl2": "fremtpl2.counts.bz2",
    "exposure": "fremtpl2.exposure.txt.bz2",
    "amounts": "fremtpl2.amounts.txt.bz2",
    "RCV1 topics": "rcv1_subsets.multilabel.bz2",
    "bibtex": "bibtex.multilabel.bz2",
}
REAL = ["RCV1 subsets", "mushrooms", "w8a", "covtype"] if os.environ.get("CSAGA_DATA") else []
LARGE = ["imdb", "flights", "tib_text", "unvotes", "places"] if os.environ.get("CSAGA_LARGE") else []
SHRINK = 100 if os.environ.get("CSAGA_BENCHMARK_SMALL") else 1
L1_RATIOS = {"l2": 0.0, "elastic net": 0.5, "l1": 1.0}
_OWN_LOG_LOSS = """
#include <math.h>
double log_loss(double y, double z, double *derivative, double *curvature, void *user_data) {
    double tail = exp(-fabs(y * z)), wrong = (y * z > 0 ? tail : 1) / (1 + tail);
    *derivative = -y * wrong;
    *curvature = wrong * (1 - wrong);
    return log1p(tail) + (y * z > 0 ? 0 : -y * z);
}
"""


def require(feature: str) -> None:
    if not hasattr(csaga, feature):
        raise NotImplementedError(f"this commit has no {feature}")  # asv skips the benchmark


def require_argument(name: str) -> None:
    if name not in inspect.signature(csaga.solve).parameters:
        raise NotImplementedError(f"this commit's solve has no {name}")


def real_path(name: str) -> Path:
    if not os.environ.get("CSAGA_DATA"):
        raise SystemExit(f"{name} needs CSAGA_DATA to name a folder that holds {FILES[name]}")
    return Path(os.environ["CSAGA_DATA"]) / FILES[name]


def large_path(name: str) -> Path:
    """Less its endings."""
    if not os.environ.get("CSAGA_LARGE"):
        raise SystemExit(f"{name} needs CSAGA_LARGE to name a folder that holds {name}.X.npz and {name}.y.npy")
    return Path(os.environ["CSAGA_LARGE"]) / name


def load(name: str) -> tuple[Any, Any]:
    """CSR with int32 indices, and labels -1 and +1, or as the file has them if there are more than two."""
    from scipy.sparse import csr_matrix, load_npz

    if name not in FILES and name not in ROWS:
        return load_npz(f"{large_path(name)}.X.npz"), np.load(f"{large_path(name)}.y.npy")
    path = CACHE / f"{name}-{SHRINK}.pickle"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        with open(draft, "wb") as file:
            pickle.dump(_arrays(name), file)
        draft.replace(path)
    with open(path, "rb") as file:
        *arrays, shape, y = pickle.load(file)
    return csr_matrix(tuple(arrays), shape), y


def _arrays(name: str) -> tuple[Any, ...]:
    if name in FILES:
        from sklearn.datasets import load_svmlight_file

        X, y = load_svmlight_file(real_path(name))
    else:
        X, y = csaga.datasets.make_text_classification(ROWS[name] // SHRINK)
    classes = np.unique(y)
    return (
        X.data,
        X.indices.astype(np.int32),
        X.indptr.astype(np.int32),
        X.shape,
        2.0 * (y == classes[1]) - 1 if len(classes) == 2 else y,
    )


def hashed(X: Any, width: int = 2**22) -> Any:
    """The same rows with their columns scattered, as HashingVectorizer would leave them."""
    places = np.sort(np.random.default_rng(0).choice(width, X.shape[1], replace=False)).astype(np.int32)
    return type(X)((X.data, places[X.indices], X.indptr), shape=(X.shape[0], width))


def down_the_diagonal(X: Any, y: Any, count: int) -> tuple[Any, Any]:
    """Copies in columns of their own. Repeating only the rows, or generating more, would make a fit easier."""
    indices = np.concatenate([X.indices + np.int32(k * X.shape[1]) for k in range(count)])
    indptr = np.append(0, np.cumsum(np.tile(np.diff(X.indptr), count))).astype(np.int32)
    shape = count * X.shape[0], count * X.shape[1]
    return type(X)((np.tile(X.data, count), indices, indptr), shape=shape), np.tile(y, count)


def mapped(X: Any, folder: Path) -> Any:
    """The same CSR matrix, read from files in that folder."""
    for name in ("data", "indices", "indptr"):
        np.save(folder / name, getattr(X, name))
    arrays = tuple(np.load(folder / f"{name}.npy", mmap_mode="r") for name in ("data", "indices", "indptr"))
    return type(X)(arrays, shape=X.shape, copy=False)


def text_file(name: str) -> Path:
    """The data set as uncompressed LIBSVM text, with six digits a value."""
    path = CACHE / f"{name}-{SHRINK}.svm"
    if not path.exists():
        X, y = load(name)
        draft = path.with_suffix(f".{os.getpid()}")
        with open(draft, "w") as file:
            for label, start, stop in zip(y, X.indptr, X.indptr[1:], strict=False):
                pairs = zip(X.indices[start:stop].tolist(), X.data[start:stop].tolist(), strict=True)
                print(f"{label:g}", *(f"{j + 1}:{value:g}" for j, value in pairs), file=file)
        draft.replace(path)
    return path


@functools.cache
def own_log_loss() -> Any:
    """The logistic loss as a user would give it."""
    from scipy import LowLevelCallable

    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-O2", "-shared", "-fPIC", "-xc", "-", "-o", f"{folder}/own.so", "-lm"]
        subprocess.run(command, input=_OWN_LOG_LOSS, text=True, check=True)
        function = ctypes.CDLL(f"{folder}/own.so").log_loss
    return LowLevelCallable(function, signature="double (double, double, double *, double *, void *)")


def safe_step(X: Any) -> float:
    """1 / (30 L). A fixed cycle is stable there on any of these data sets, and an epoch's cost barely depends on it."""
    return 4 / (30 * float(np.add.reduceat(np.append(X.data, 0) ** 2, X.indptr[:-1]).max()))


def seconds_per_epoch(fit: Callable[[int], object], epochs: int) -> float:
    """The difference of a long and a short fit, which leaves out validation, set-up and the final gap."""
    began = perf_counter()
    fit(1)
    between = perf_counter()
    fit(1 + epochs)
    return (perf_counter() - 2 * between + began) / epochs


def epoch_seconds(X: Any, y: Any, epochs: int, **options: Any) -> float:
    options = {"alpha": 1 / len(y), "fit_intercept": False, "tol": 0, **options}
    return seconds_per_epoch(lambda max_iter: csaga.solve(X, y, max_iter=max_iter, **options), epochs)
