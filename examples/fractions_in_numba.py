"""Logistic regression on fractions, with the loss written in Numba, and checked against statsmodels."""

from math import exp, log1p
from typing import Any

import numpy as np
import statsmodels.api as sm
from numba import cfunc, types
from scipy import LowLevelCallable
from scipy.special import expit

import csaga

pointer = types.CPointer(types.double)


def cross_entropy(y: float, z: float, derivative: Any, curvature: Any, user_data: Any) -> float:
    tail = exp(-abs(z))
    share = (1 if z > 0 else tail) / (1 + tail)
    derivative[0], curvature[0] = share - y, share * (1 - share)
    return log1p(tail) + max(z, 0) - y * z


def main() -> None:
    compiled = cfunc(types.double(types.double, types.double, pointer, pointer, types.voidptr))(cross_entropy)
    rng = np.random.default_rng(0)
    X, trials = rng.normal(size=(5000, 4)), rng.integers(1, 20, 5000)
    fractions = rng.binomial(trials, expit(X @ [1, -0.5, 0, 0.2] - 1)) / trials

    model = csaga.SAGARegressor(loss=LowLevelCallable(compiled.ctypes), alpha=0, tol=1e-8)
    model.fit(X, fractions, sample_weight=trials)
    peer = sm.GLM(fractions, sm.add_constant(X), sm.families.Binomial(), var_weights=trials).fit()
    np.testing.assert_allclose([model.intercept_, *model.coef_], peer.params, atol=1e-6)
    print("weights", model.coef_.round(3), "agree with statsmodels'; the gap is", model.gap_)


if __name__ == "__main__":
    main()
