"""The Tweedie, gamma, quantile and epsilon-insensitive losses, against their peers."""

import numpy as np
import phases
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import SMOOTH_NEWER, make_problem, objective, recurrence
from sklearn.linear_model import QuantileRegressor, TweedieRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.svm import SVR, LinearSVR

import csaga

X, TARGET = make_problem("squared_error", n=200, d=15, density=0.5)
WEIGHT, OFFSET = 0.5 + np.arange(200) % 3, np.sin(np.arange(200.0))


@pytest.mark.parametrize("power", [1, 1.01, 1.5, 1.99, 2])
@pytest.mark.parametrize("size", [1e-3, 1e4])
@pytest.mark.parametrize("has_newton", [False, True])
@pytest.mark.mostly_slow
def test_tweedie_with_exposure_matches_scikit_learn(power, size, has_newton, mode, monkeypatch):
    if not has_newton:
        monkeypatch.setattr("csaga._solver.automatic.costs.is_tiny", lambda _: False)
        phases.epochs_alone(monkeypatch)
    y, exposure = size * make_problem("gamma" if power == 2 else "tweedie", 200, 15, 0.5)[1], np.exp(OFFSET)
    weight, alpha = WEIGHT * exposure ** (2 - power), 0.05 * size ** (2 - power)
    peer = TweedieRegressor(
        power=power, alpha=alpha * WEIGHT.sum() / weight.sum(), solver="newton-cholesky", tol=1e-7 * alpha
    )
    peer.fit(X, y / exposure, weight)
    model = csaga.SAGARegressor(loss="tweedie", power=power, alpha=alpha, **{**mode, "tol": 1e-10})
    assert_allclose(model.fit(sp.csr_array(X), y, WEIGHT, OFFSET).coef_, peer.coef_, atol=1e-4)
    assert_allclose(model.predict(X, OFFSET), peer.predict(X) * exposure, rtol=1e-3)
    assert model.score(X, y / exposure, weight) == pytest.approx(peer.score(X, y / exposure, weight), abs=1e-4)


@pytest.mark.parametrize("loss", SMOOTH_NEWER)
@pytest.mark.parametrize("method", ["saga", "point-saga", "sag", "finito", "gd"])
def test_a_fixed_step_follows_its_recurrence(loss, method):
    rows, y = make_problem(loss)
    result = csaga.solve(
        rows, y, loss=loss, alpha=0.1, method=method, step_size=0.01, order="cyclic", tol=0, max_iter=2
    )
    with np.errstate(all="ignore"):
        coef, _ = recurrence(rows, y, [*range(40)] * 2, 0.01, loss, 0.1, method=method)
    assert_allclose(result.coef, coef, atol=1e-9)


@pytest.mark.parametrize("quantile", [0.05, 0.5, 0.8])
@pytest.mark.parametrize("size", [1e-4, 1.0, 1e5])
def test_quantile_regression_matches_the_linear_programme(quantile, size, mode):
    y, problem = size * (TARGET + 50), {"loss": "quantile", "quantile": quantile, "alpha": 0.01, "l1_ratio": 1}
    peer = QuantileRegressor(quantile=quantile, alpha=0.01).fit(X, TARGET + 50 - OFFSET, WEIGHT)
    problem |= {"sample_weight": WEIGHT, "offset": size * OFFSET}
    result, best = (
        csaga.solve(X, y, **problem, **mode),
        objective(X, y, size * peer.coef_, size * peer.intercept_, **problem),
    )
    assert result.objective == pytest.approx(objective(X, y, result.coef, result.intercept, **problem), rel=1e-11)
    assert -1e-9 <= 1 - best / result.objective <= result.gap + 1e-9


@pytest.mark.parametrize("loss", ["epsilon_insensitive", "squared_epsilon_insensitive"])
@pytest.mark.parametrize("epsilon", [0, 0.3, 100])
@pytest.mark.filterwarnings("ignore:epsilon=100 covers")
def test_support_vector_regression_on_text_matches_liblinear(loss, epsilon, mode):
    rows, signs = csaga.datasets.make_text_classification(600, 1500, words_per_row=30)
    y, problem = (
        signs + np.sin(np.arange(600)),
        {"loss": loss, "epsilon": epsilon, "alpha": 1 / 600, "fit_intercept": False},
    )
    peer = LinearSVR(loss=loss, epsilon=epsilon, fit_intercept=False, tol=1e-9, max_iter=10**5).fit(rows, y)
    result = csaga.solve(rows, y, **problem, **{**mode, "tol": 1e-5})
    assert result.objective == pytest.approx(objective(rows, y, result.coef, 0, **problem))
    assert result.objective - objective(rows, y, peer.coef_, 0, **problem) <= result.gap * result.objective


def test_with_an_intercept_it_matches_libsvm(mode):
    peer = SVR(kernel="linear", C=0.5, epsilon=0.4, tol=1e-10).fit(X, TARGET, WEIGHT)
    model = csaga.SAGARegressor(
        loss="epsilon_insensitive", epsilon=0.4, alpha=2 / WEIGHT.sum(), **{**mode, "tol": 1e-10}
    )
    assert_allclose(model.fit(X, TARGET, WEIGHT).coef_, peer.coef_[0], atol=1e-4)


def test_several_targets_share_a_panel():
    rows, classes = csaga.datasets.make_text_classification(1500, 1200, n_classes=4, words_per_row=40)
    problem = {"loss": "squared_epsilon_insensitive", "epsilon": 0.2, "alpha": 1e-3, "tol": 1e-6}
    model = csaga.SAGARegressor(**problem).fit(rows, np.eye(4)[classes])
    assert model.objective_[1] == pytest.approx(csaga.solve(rows, 1.0 * (classes == 1), **problem).objective, rel=2e-6)
    assert set(model.history_[1]["stage"]) == {"epoch"}


@pytest.mark.slow
def test_a_search_for_a_quantile_is_judged_by_its_own_loss():
    model = csaga.SAGARegressorCV(loss="quantile", quantile=0.9, l1_ratio=1, alphas=[1, 1e-2, 1e-6], cv=3)
    named = csaga.SAGARegressorCV(
        **model.get_params() | {"scoring": lambda m, X, y: -mean_pinball_loss(y, m.predict(X), alpha=0.9)}
    )
    rows, y = X[:90], TARGET[:90] / 2 + 3 * OFFSET[:90]
    assert model.fit(rows, y).alpha_ == named.fit(rows, y).alpha_


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"loss": "gamma", "y": np.maximum(TARGET, 0)}, "y must be positive for loss='gamma'"),
        ({"loss": "tweedie", "power": 2, "y": np.maximum(TARGET, 0)}, "y must be positive"),
        ({"loss": "tweedie"}, "y must not be negative"),
        ({"loss": "tweedie", "power": 2.5}, "power must be between 1"),
        ({"loss": "quantile", "quantile": 1}, "quantile must be strictly between"),
        ({"loss": "quantile", "step_size": 0.1}, "needs a smooth loss, and loss='quantile'"),
        ({"loss": "epsilon_insensitive", "epsilon": -1}, "epsilon must be"),
        ({"loss": "huber", "epsilon": 0}, "epsilon must be finite and positive"),
    ],
)
def test_refusals_name_the_cause(given, message):
    with pytest.raises(ValueError, match=message):
        csaga.solve(**{"X": X, "y": TARGET, **given})


@pytest.mark.parametrize("power", [1.2, 1.9])
def test_amounts_that_are_all_zero(power):
    model = csaga.SAGARegressor(loss="tweedie", power=power).fit(X, 0 * TARGET)
    assert model.predict(X).max() < 1e-20
