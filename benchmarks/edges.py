"""Tables of what L1 costs as X grows, when it is memory-mapped, and when there is little room for copies."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

import csaga
from asv_benchmarks.common import down_the_diagonal, load, mapped
from benchmarks.contest import proved
from benchmarks.timing import interleaved, markdown, seconds

_L1: dict[str, Any] = {"l1_ratio": 1, "method": "auto", "order": "reshuffle"}
_COPIES = (6, 25)  # of imdb: 46 and 190 million entries
_COSTS = {"imdb": 10, "flights": 0.1, "tib_text": 1, "unvotes": 0.1, "places": 0.03}


def _jobs(X: Any, y: Any) -> dict[str, Any]:
    """Each copy has the same optimum, whatever their number."""
    fit, alpha = partial(csaga.solve, X, y, **_L1), 1 / len(y)
    search = csaga.SAGAClassifierCV(alphas=alpha * np.array([16, 8, 4, 2]), cv=3, l1_ratio=1)
    return {
        "logistic": partial(fit, alpha=alpha),
        "lasso": partial(fit, alpha=2 * alpha, loss="squared_error"),
        "hinge, to 1e-2": partial(fit, alpha=4 * alpha, loss="hinge", tol=1e-2),
        "groups of ten": partial(fit, alpha=alpha, feature_groups=np.arange(X.shape[1]) // 10),
        "path of 10 alphas": partial(csaga.solve_path, X, y, alpha * np.geomspace(20, 2, 10), **_L1),
        "search of 4 alphas": partial(search.fit, X, y),
    }


def growth() -> tuple[str, list[float]]:
    costs: dict[str, list[float]] = {}
    for count in _COPIES:
        X, y = down_the_diagonal(*load("imdb"), count)
        for name, job in _jobs(X, y).items():
            costs.setdefault(name, []).append(1e9 * seconds(proved(job)) / X.nnz)
    rows = [[name, f"{small:.0f}", f"{large:.0f}", f"{large / small:.2f}"] for name, (small, large) in costs.items()]
    speeds = [small / large for small, large in costs.values()]
    return markdown(["nanoseconds for an entry", "46 million", "190 million", "ratio"], rows), speeds


def mapping() -> str:
    rows, speeds = [], []
    for name, cost in _COSTS.items():
        X, y = load(name)
        with tempfile.TemporaryDirectory() as folder:
            fit = partial(csaga.solve, y=y, alpha=1 / (cost * len(y)), **_L1)
            matrices = {"memory": X, "mapped": mapped(X, Path(folder))}
            times = interleaved(
                {kind: partial(seconds, proved(partial(fit, own))) for kind, own in matrices.items()}, 2
            )
        speeds.append(times["memory"] / times["mapped"])
        rows.append([f"{name}, C={cost:g}", f"{times['memory']:.1f}", f"{times['mapped']:.1f}", f"{speeds[-1]:.2f}"])
    rows.append(["geometric mean", "", "", f"{geometric_mean(speeds):.2f}"])
    return markdown(["seconds with L1", "in memory", "mapped", "speed"], rows)


def budgets() -> str:
    rows, shares = [], (0.5, 0.1, 0)
    for name, cost in _COSTS.items():
        X, y = load(name)
        fit, size = partial(csaga.solve, X, y, alpha=1 / (cost * len(y)), **_L1), X.data.nbytes + X.indices.nbytes
        roomy, *others = (
            seconds(proved(partial(fit, max_copy_bytes=limit))) for limit in (None, *(share * size for share in shares))
        )
        rows.append([f"{name}, C={cost:g}", *(f"{taken / roomy:.1f}" for taken in others)])
    return markdown(["time over that with room, at `max_copy_bytes` of", "half of X", "a tenth", "0"], rows)
