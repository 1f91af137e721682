"""Times adelie on one path, and prints the pickled seconds. It needs its own environment, with NumPy below 2."""

import pickle
import sys
import time
from statistics import median
from typing import Any

import adelie
import numpy as np
import scipy.sparse as sp


def main(path: str, loss: str) -> float | str:
    given = dict(np.load(path))
    y, alphas = given["y"], given["alphas"]
    X = (
        given["X"]
        if "X" in given
        else sp.csr_matrix((given["data"], given["indices"], given["indptr"]), given["shape"])
    )

    def fit(tol: float) -> tuple[float, Any]:
        began = time.perf_counter()
        matrix = adelie.matrix.sparse(X.tocsc()) if sp.issparse(X) else np.asfortranarray(X)
        family = adelie.glm.binomial((y > 0) * 1.0) if loss == "log_loss" else adelie.glm.gaussian(y)
        state = adelie.grpnet(
            matrix, family, lmda_path=alphas, tol=tol, irls_tol=tol, early_exit=False, progress_bar=False
        )
        return time.perf_counter() - began, state

    worst = np.inf
    for tol in 10.0 ** -np.arange(6, 17):
        spent, state = fit(tol)
        if len(state.intercepts) == len(alphas):
            coef = state.betas.toarray()
            z = X @ coef.T + state.intercepts
            losses = np.logaddexp(0, -y[:, None] * z) if loss == "log_loss" else (y[:, None] - z) ** 2 / 2
            worst = np.max((losses.mean(axis=0) + alphas * np.abs(coef).sum(axis=1)) / given["optima"] - 1)
        if worst <= 1e-6:
            return spent if spent > 10 else float(median([spent, fit(tol)[0], fit(tol)[0]]))
    return f"{worst:.0e} at its tightest tolerance"


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(main(*sys.argv[1:])))
