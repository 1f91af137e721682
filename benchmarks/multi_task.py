"""The contests of the multi-task lasso, with an intercept."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import MultiLabelBinarizer, normalize

import csaga
from asv_benchmarks.common import real_path
from benchmarks.contest import TARGET, Contest, by_tolerance, hold
from benchmarks.single_fits import standardised_leukemia

_N_TARGETS = 20
_SHARES = (0.1, 0.02)  # of the largest useful alpha


def multi_task() -> Iterator[Contest]:
    """Some genes are predicted from the others, and a text's commonest labels from its words."""
    genes = standardised_leukemia()[0]
    cases = {"leukemia": (np.ascontiguousarray(genes[:, _N_TARGETS:]), genes[:, :_N_TARGETS])}
    for name in ("RCV1 topics", "bibtex"):
        X, sets = csaga.load_libsvm(real_path(name), multilabel=True)
        Y = MultiLabelBinarizer().fit_transform(sets)
        cases[name] = normalize(X), Y[:, np.argsort(-Y.sum(axis=0), kind="stable")[:_N_TARGETS]].astype(float)
    for name, (X, Y) in cases.items():
        top = np.linalg.norm(X.T @ (Y - Y.mean(axis=0)), axis=1).max() / len(Y)
        for share in _SHARES:
            yield _contest(f"{name}, {share:g} of the largest alpha", X, Y, share * top)


def _contest(name: str, X: Any, Y: Any, alpha: float) -> Contest:
    """`alpha` is the peers'."""
    import skglm
    from sklearn.linear_model import MultiTaskLasso

    def objective(model: Any) -> float:
        residuals = X @ model.coef_.T + model.intercept_ - Y
        return (residuals**2).sum() / (2 * len(Y)) + alpha * np.linalg.norm(model.coef_, axis=0).sum()

    def peer(kind: Any, columns: Any, tol: float) -> Any:
        return kind(alpha, tol=tol, max_iter=10**4).fit(columns, Y)

    ours = partial(csaga.SAGARegressor, alpha=alpha / math.sqrt(Y.shape[1]), l1_ratio=1, group_outputs=True)
    optimum = objective(ours(tol=1e-9).fit(X, Y))
    columns = X.tocsc() if sp.issparse(X) else np.asfortranarray(X)
    peer(skglm.MultiTaskLasso, columns, 1.0)  # compiles
    peers = {
        "skglm": by_tolerance(partial(peer, skglm.MultiTaskLasso, columns)),
        "scikit-learn": by_tolerance(partial(peer, MultiTaskLasso, columns)),
    }
    fits = {"SAGA": partial(ours(tol=TARGET).fit, X, Y)}
    return hold("Multi-task lasso", name, fits, peers, lambda model: objective(model) / optimum - 1, repeats=3)
