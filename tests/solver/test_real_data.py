"""Default settings on public data sets, at alpha = 1/n and tol = 1e-6."""

import pytest
from reference import logistic_regression, objective, optimum, solver_loss
from sklearn.linear_model import LogisticRegression, Ridge

import csaga

RCV1, COVTYPE = "rcv1_subsets.binary.bz2", "covtype.binary.scale.bz2"
LOSS_OF = {"dna.scale": "multinomial", "news20.bz2": "multinomial", "abalone.trn.bz2": "squared_error"}
L1 = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1}  # it changed in scikit-learn 1.8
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


def test_rows_stored_in_runs_converge_in_that_order(real_data):
    X, y = real_data(COVTYPE)
    assert csaga.solve(X, y, alpha=1 / len(y), order="cyclic", tol=1e-6, max_iter=30).converged


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("adult", "log_loss"),
        ("leukemia", "log_loss"),
        *((name, "squared_error") for name in ("adult", "ames", "leukemia")),
    ],
)
@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
@pytest.mark.parametrize("is_dense", [False, True])
def test_raw_tables_are_proved(real_data, name, loss, l1_ratio, is_dense, mode):
    X, y = real_data(f"{name}.raw.bz2")
    result = csaga.solve(X.toarray() if is_dense else X, y, loss=loss, alpha=1 / len(y), l1_ratio=l1_ratio, **mode)
    value = objective(X, y, result.coef, result.intercept, loss, 1 / len(y), l1_ratio)
    assert result.converged and value == pytest.approx(result.objective, rel=1e-8)
    if loss == "squared_error" and l1_ratio == 0 and is_dense:
        peer = Ridge(solver="svd").fit(X.toarray(), y)
        assert 1 - objective(X, y, peer.coef_, peer.intercept_, loss, 1 / len(y)) / value <= result.gap + 1e-9


def test_l1_at_a_small_alpha_is_proved(real_data, mode):
    X, y = real_data(RCV1)
    narrow = type(X)((X.data, X.indices.astype("int32"), X.indptr.astype("int32")), X.shape)  # as liblinear needs
    peer = logistic_regression(C=10, solver="liblinear", fit_intercept=False, tol=1e-5, **L1).fit(narrow, y)
    result = csaga.solve(X, y, alpha=0.1 / len(y), l1_ratio=1, fit_intercept=False, **mode)
    assert 1 - objective(X, y, peer.coef_[0], 0, "log_loss", 0.1 / len(y), 1) / result.objective <= result.gap <= 1e-6
