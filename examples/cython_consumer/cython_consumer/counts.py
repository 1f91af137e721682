"""Negative binomial regression with exposure, from Cython and from Python, checked against statsmodels."""

import ctypes

import numpy as np
import scipy.sparse as sp
import statsmodels.api as sm
from scipy import LowLevelCallable

import csaga
from cython_consumer import _fits, count_fit

SHAPE = 2.0


def main() -> None:
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(3000, 4)), rng.uniform(0.1, 10, 3000)
    y = rng.negative_binomial(SHAPE, SHAPE / (SHAPE + exposure * np.exp(X @ [0.5, -0.3, 0, 0.2]))).astype(float)
    family = sm.families.NegativeBinomial(alpha=1 / SHAPE)
    peer = sm.GLM(y, sm.add_constant(X, prepend=False), family, exposure=exposure).fit(tol=1e-13)

    from_cython = count_fit(sp.csr_array(X), y, exposure, SHAPE, alpha=0, tol=1e-10)

    user_data = ctypes.cast(ctypes.pointer(ctypes.c_double(SHAPE)), ctypes.c_void_p)
    loss = LowLevelCallable.from_cython(_fits, "negative_binomial", user_data)
    result = csaga.solve(X, y, loss=loss, offset=np.log(exposure), alpha=0, tol=1e-10)

    for found in (from_cython, (result.coef, result.intercept)):
        np.testing.assert_allclose(np.hstack(found), peer.params, atol=1e-7)
    print("weights", result.coef.round(3), "agree with statsmodels'; the gap is", result.gap)


if __name__ == "__main__":
    main()
