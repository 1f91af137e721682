"""The hinge, the Poisson loss and offsets, against their peers."""

import numpy as np
import phases
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import LOSSES, make_problem, objective
from scipy.optimize import linprog
from sklearn.linear_model import PoissonRegressor
from sklearn.svm import SVC, LinearSVC

import csaga
from csaga.datasets import make_text_classification

X, SIGNS = make_problem("hinge", n=200, d=15, density=0.5)
COUNTS = make_problem("poisson", n=200, d=15, density=0.5)[1]
WEIGHT, OFFSET = 0.5 + np.arange(200) % 3, np.sin(np.arange(200.0))


def test_the_hinge_with_an_intercept_matches_libsvm(mode):
    peer = SVC(kernel="linear", C=0.5, tol=1e-10).fit(X, SIGNS, WEIGHT)
    result = csaga.solve(X, SIGNS, loss="hinge", alpha=2 / WEIGHT.sum(), sample_weight=WEIGHT, **{**mode, "tol": 1e-10})
    assert_allclose(result.coef, peer.coef_[0], atol=1e-4)


@pytest.mark.parametrize("has_newton", [False, True])
def test_the_hinge_on_text_matches_liblinear(has_newton, mode, monkeypatch):
    (phases.newton_steps_alone if has_newton else phases.epochs_alone)(monkeypatch)
    rows, y = make_text_classification(1000, 1500, words_per_row=30)
    peer = LinearSVC(loss="hinge", fit_intercept=False, tol=1e-9, max_iter=10**5).fit(rows, y)
    best = objective(rows, y, peer.coef_[0], 0, "hinge", 1e-3)
    result = csaga.solve(rows, y, loss="hinge", alpha=1e-3, fit_intercept=False, **{**mode, "tol": 1e-5})
    assert result.objective == pytest.approx(objective(rows, y, result.coef, 0, "hinge", 1e-3))
    assert 1 - best / result.objective <= result.gap <= 1e-5


def test_the_hinge_with_l1_and_an_offset_is_a_linear_programme(mode):
    signed = SIGNS[:, None] * np.c_[X, -X, np.ones(200), -np.ones(200)]
    prices = np.r_[np.full(30, 0.01), 0, 0, np.full(200, 1 / 200)]
    best = linprog(prices, A_ub=-np.c_[signed, np.eye(200)], b_ub=SIGNS * OFFSET - 1).fun
    result = csaga.solve(X, SIGNS, loss="hinge", alpha=0.01, l1_ratio=1, offset=OFFSET, **mode)
    assert -1e-9 <= 1 - best / result.objective <= result.gap + 1e-9


def test_a_hinge_path_starts_at_zero():
    path = csaga.solve_path(X, SIGNS, loss="hinge", l1_ratio=1, n_alphas=4, alpha_min_ratio=0.05, tol=1e-6)
    assert np.abs(path[0].coef).max() < 1e-4 < np.abs(path[1].coef).max()


def test_point_saga_takes_the_hinge_with_a_fixed_step():
    options = {"loss": "hinge", "alpha": 0.05, "tol": 1e-6}
    fixed = csaga.solve(X, SIGNS, method="point-saga", order="reshuffle", step_size=0.05, max_iter=9000, **options)
    assert fixed.objective == pytest.approx(csaga.solve(X, SIGNS, **options).objective, rel=2e-6)


@pytest.mark.parametrize("options", [{"method": "sag"}, {"method": "finito"}, {"method": "gd"}, {"step_size": 0.1}])
def test_methods_that_need_smoothness_refuse_by_name(options):
    with pytest.raises(ValueError, match=f"method='{options.get('method', 'saga')}'.*smooth.*'hinge'"):
        csaga.solve(X, SIGNS, loss="hinge", **options)


@pytest.mark.parametrize("method", ["saga", "point-saga", "sag", "finito", "gd"])
@pytest.mark.parametrize("order", ["shuffle-once", "reshuffle"])
def test_poisson_with_exposure_matches_scikit_learn(method, order):
    exposure = np.exp(OFFSET)
    peer = PoissonRegressor(alpha=0.1 / exposure.mean(), solver="newton-cholesky", tol=1e-12)
    peer.fit(X, COUNTS / exposure, exposure)
    model = csaga.SAGARegressor(loss="poisson", alpha=0.1, method=method, order=order, tol=1e-10, max_iter=10**4)
    assert_allclose(model.fit(sp.csr_array(X), COUNTS, offset=OFFSET).coef_, peer.coef_, atol=1e-4)
    assert_allclose(model.predict(X, offset=OFFSET), peer.predict(X) * exposure, rtol=1e-3)
    assert model.score(X, COUNTS / exposure, exposure) == pytest.approx(
        peer.score(X, COUNTS / exposure, exposure), abs=1e-4
    )


@pytest.mark.parametrize("start", [None, np.full(15, 1e3), np.full(15, -1e30)])
@pytest.mark.parametrize("tol", [0, 1e-8])
@pytest.mark.mostly_slow
def test_poisson_survives_raw_columns_and_bad_starts(start, tol, mode):
    rows = X * 10.0 ** np.arange(-2, 13)
    options = {**mode, "loss": "poisson", "init": start, "tol": tol, "max_iter": 300}
    result = csaga.solve(rows, 1e4 * COUNTS, **options)
    assert result.objective == pytest.approx(
        objective(rows, 1e4 * COUNTS, result.coef, result.intercept, "poisson", 1e-4)
    )
    assert result.objective == pytest.approx(
        csaga.solve(rows, 1e4 * COUNTS, loss="poisson", tol=1e-9).objective, rel=1e-3
    )


def test_poisson_refusals_and_all_zero_counts():
    assert csaga.solve(X, 0 * COUNTS, loss="poisson").converged
    for options, message in [
        ({"y": COUNTS - 1}, "y must not be negative"),
        ({"offset": 1000 + OFFSET}, "logarithm of the exposure"),
        ({"step_size": "theory"}, "bounded curvature"),
        ({"offset": OFFSET[1:]}, "offset must have one entry"),
        ({"loss": "log_loss", "offset": OFFSET}, "offset needs a loss with one output"),
    ]:
        with pytest.raises(ValueError, match=message):
            csaga.solve(**{"X": X, "y": COUNTS, "loss": "poisson", **options})


@pytest.mark.parametrize("loss", [*LOSSES, "poisson"])
@pytest.mark.parametrize(
    "options", [{}, {"order": "reshuffle", "tol": 0, "max_iter": 200}, {"step_size": 0.002, "max_iter": 5000}]
)
def test_an_offset_in_the_span_of_the_columns_is_a_shift_of_free_weights(loss, options):
    y = make_problem(loss, n=200, d=15, density=0.5)[1]
    problem = {"loss": loss, "alpha": 0.1, "l1_ratio": 0.5, "penalty_factor": np.arange(15) > 0, "tol": 1e-9, **options}
    plain, shifted = csaga.solve(X, y, **problem), csaga.solve(X, y, offset=0.5 * X[:, 0] - 1, **problem)
    assert shifted.gap < 1e-6 and shifted.objective == pytest.approx(plain.objective, rel=1e-7)
    assert (shifted.coef[0] + 0.5, shifted.intercept - 1) == pytest.approx((plain.coef[0], plain.intercept), abs=1e-3)
