"""Runs each example, and exits with 1 if one differs from csaga.solve or from plain NumPy."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import csaga
from cython_consumer import LinearFit, centroid, tuned_fit

ALPHA, STEP, EPOCHS, WIDTH = 1e-3, 0.1, 5, 0.5


def agrees(name: str, ours: Any, reference: Any) -> bool:
    difference = np.abs(np.hstack(ours) - np.hstack(reference)).max()
    print(f"{name:38} differs by {difference:.1e}")
    return bool(difference <= 1e-9)


def built_in_loss(X: Any, y: Any, l1_ratio: float) -> bool:
    order = np.random.default_rng(0).permutation(len(y))
    fit = LinearFit(X, y, ALPHA, l1_ratio, STEP)
    fit.run(EPOCHS, order)
    peer = csaga.solve(X, y, alpha=ALPHA, l1_ratio=l1_ratio, order=order, step_size=STEP, max_iter=EPOCHS, tol=0)
    name = f"log loss, {X.dtype}, {X.indices.dtype}"
    return agrees(name, fit.result(), (peer.coef, peer.intercept, peer.objective, peer.gap))


def tuned(X: Any, y: Any, l1_ratio: float) -> bool:
    peer = csaga.solve(X, y, alpha=ALPHA, l1_ratio=l1_ratio, method="auto", order="reshuffle", tol=1e-8)
    ours = tuned_fit(X, y, ALPHA, l1_ratio, 1e-8)
    return agrees(f"tuned fit, l1_ratio={l1_ratio}", ours, (peer.coef, peer.intercept, peer.objective, peer.gap))


def own_loss(X: Any, y: Any) -> bool:
    fit = LinearFit(X, y, ALPHA, 0.0, STEP, WIDTH)
    fit.run(EPOCHS)
    rows = np.column_stack([X.toarray(), np.ones(len(y))])
    w, table, penalty = np.zeros(rows.shape[1]), np.zeros(len(y)), np.append(np.full(X.shape[1], ALPHA), 0)
    for i in np.tile(np.arange(len(y)), EPOCHS):
        error = rows[i] @ w - y[i]
        fresh = error / np.hypot(1, error / WIDTH)
        w -= STEP * ((fresh - table[i]) * rows[i] + table @ rows / len(y) + penalty * w)
        table[i] = fresh
    objective = WIDTH**2 * np.mean(np.hypot(1, (rows @ w - y) / WIDTH) - 1) + penalty @ w**2 / 2
    return agrees("pseudo-Huber loss", fit.result()[:3], (w, objective))


def main() -> int:
    X, labels = csaga.datasets.make_text_classification(5000, 2000)
    y, other = labels.astype(np.float64), X.astype(np.float32)
    other.indices, other.indptr = other.indices.astype(np.int64), other.indptr.astype(np.int64)
    with ThreadPoolExecutor(2) as pool:
        checks = list(pool.map(built_in_loss, (X, other), (y, y), (0.0, 0.5)))
        checks += pool.map(tuned, (X, other), (y, y), (0.0, 1.0))
    checks.append(own_loss(X[:200], y[:200]))
    points = np.random.default_rng(0).normal(size=(20, 3))
    checks.append(agrees("finite sum", [centroid(points, 0.02, 200)], [points.mean(axis=0)]))
    return 0 if all(checks) else 1


raise SystemExit(main())
