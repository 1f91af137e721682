"""Default settings on public data sets, at alpha = 1/n and tol = 1e-6."""

import pytest
from reference import objective, optimum, solver_loss
from sklearn.exceptions import ConvergenceWarning

import csaga

RCV1, COVTYPE = "rcv1_subsets.binary.bz2", "covtype.binary.scale.bz2"
LOSS_OF = {"dna.scale": "multinomial", "news20.bz2": "multinomial", "abalone.trn.bz2": "squared_error"}
SMALL = ["mushrooms", "australian_scale", "australian", "w8a", "dna.scale", "abalone.trn.bz2"]


@pytest.mark.parametrize("name", [*SMALL, RCV1, COVTYPE, pytest.param("news20.bz2", marks=pytest.mark.slow)])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_converges(real_data, name, l1_ratio, fit_intercept, mode):
    X, y = real_data(name)
    loss = LOSS_OF.get(name, "log_loss")
    problem = {"alpha": 1 / len(y), "l1_ratio": l1_ratio, "fit_intercept": fit_intercept}
    result = csaga.solve(X, y, loss=solver_loss(loss), **problem, **mode)
    value = objective(X, y, result.coef, result.intercept, loss, **problem)
    # Started at our answer, the peer spends its whole budget on beating it.
    best = optimum(X, y, loss, **problem, start=result, max_iter=150 if name in SMALL else 10)
    assert result.converged and (value - best) / value <= result.gap + 1e-13


@pytest.mark.parametrize(
    ("name", "scale"), [(RCV1, 1), (RCV1, 0.01), ("mushrooms", 1), ("australian_scale", 1), ("w8a", 1), (COVTYPE, 1)]
)
def test_default_csaga_needs_at_most_100_epochs(real_data, name, scale):
    X, y = real_data(name)
    assert csaga.solve(X, y, alpha=scale / len(y), fit_intercept=False, tol=1e-6, max_iter=100).converged


def test_the_warning_blames_a_bad_stored_order(real_data):
    X, y = real_data(COVTYPE)
    with pytest.warns(ConvergenceWarning, match="stored order.*'shuffle-once'"):
        csaga.solve(X, y, alpha=1 / len(y), order="cyclic", max_iter=8)
