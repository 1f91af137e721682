"""Tiny problems are finished to rounding error, whatever the tolerance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import LOSSES, make_problem, optimum, solver_loss
from sklearn.datasets import load_breast_cancer, load_iris, load_wine

import csaga


@pytest.mark.parametrize("loss", [*LOSSES, "multinomial"])
@pytest.mark.parametrize("extra", [{}, {"l1_ratio": 0.5}, {"positive": True}, {"penalty_factor": 1 + np.arange(12)}])
def test_the_order_leaves_no_trace(loss, extra, mode):
    X, y = make_problem(loss, n=100)
    first, second = (
        csaga.solve(X, y, loss=solver_loss(loss), alpha=0.02, random_state=seed, **extra, **mode) for seed in (0, 1)
    )
    assert first.gap < 1e-12
    assert first.objective == pytest.approx(optimum(X, y, loss, 0.02, **extra), rel=1e-11)
    assert_allclose(first.coef, second.coef, atol=1e-9)


@pytest.mark.parametrize("load", [load_iris, load_wine, load_breast_cancer])
@pytest.mark.parametrize("estimator", ["CSAGAClassifier", "SAGAClassifier"])
def test_unscaled_toy_data_converges_with_the_defaults(load, estimator):
    assert getattr(csaga, estimator)().fit(*load(return_X_y=True)).converged_.all()
