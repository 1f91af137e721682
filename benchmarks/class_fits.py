"""The contests of the multinomial loss with L1, beside R's glmnet. Both have an intercept, and reach 1e-4."""

import math
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.preprocessing import normalize

import csaga
from asv_benchmarks.common import load
from benchmarks.contest import GIVEN_UP, IS_ALONE, PATIENCE, Contest, proved
from benchmarks.timing import seconds

_TARGET = 1e-4
_START_UP = 30.0  # seconds for R to read the data and score the answer, which are not timed


def l1_classes() -> Iterator[Contest]:
    X, y = load("news20")
    for cost in (1, 10):
        yield _beside_glmnet(f"news20, unit rows, 20 classes, C={cost}", normalize(X), y, cost)


def large_classes() -> Iterator[Contest]:
    X, y = load("poets")
    is_prolific = np.isin(y, np.argsort(-np.bincount(y))[:20])
    yield _beside_glmnet("poets, the 20 largest classes, C=1", X[is_prolific], y[is_prolific], 1)
    yield _beside_glmnet("poets, 100 classes, C=1", X, y, 1)


def _beside_glmnet(name: str, X: Any, y: Any, cost: float) -> Contest:
    model = csaga.SAGAClassifier(alpha=1 / (cost * len(y)), l1_ratio=1, tol=_TARGET)
    ours = seconds(proved(partial(model.fit, X, y)))
    limit = PATIENCE * ours
    peer = _glmnet_seconds(X, y, model.alpha, model.objective_[0], limit)
    given_up_at = limit if peer == GIVEN_UP else math.nan
    contest = Contest("Many classes, L1", name, {"SAGA": ours}, {"glmnet": peer}, given_up_at=given_up_at)
    print(contest, file=sys.stderr, flush=True)
    return contest


def _glmnet_seconds(X: Any, y: Any, alpha: float, optimum: float, limit: float) -> float | str:
    """At the loosest threshold that is enough. It gets the columns that are not empty, stored by columns."""
    if IS_ALONE or not shutil.which("Rscript"):
        return "not installed"
    columns = X.tocsc()[:, np.unique(X.indices)]
    arrays = {"indices": columns.indices, "indptr": columns.indptr, "y": np.unique(y, return_inverse=True)[1]}
    with tempfile.TemporaryDirectory() as folder:
        columns.data.tofile(Path(folder, "data"))
        for name, array in arrays.items():
            array.astype(np.int32).tofile(Path(folder, name))
        for threshold in 10.0 ** -np.arange(5, 12):
            command = ["Rscript", str(Path(__file__).with_name("glmnet_fit.R")), folder, repr(alpha), f"{threshold:g}"]
            try:
                taken, objective = map(float, subprocess.check_output(command, timeout=limit + _START_UP).split())
            except subprocess.TimeoutExpired:
                return GIVEN_UP
            if objective <= optimum * (1 + _TARGET):
                return taken
    return "short at its tightest threshold"
