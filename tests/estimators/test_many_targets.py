"""Ridge regressions of many targets share one factorisation, and each is proved."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import csaga
from csaga._solver.least_squares import system


def make(n_rows, n_columns, n_targets=45):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns)).cumsum(axis=1) * (rng.random((n_rows, n_columns)) < 0.7) + 1
    return X, X @ rng.normal(size=(n_columns, n_targets)) / 10 + rng.normal(size=(n_rows, n_targets)) + 50


@pytest.fixture
def factorised(monkeypatch):
    """The size of each matrix that is factorised for several targets."""
    sizes, factor = [], system._factor
    monkeypatch.setattr(system, "_factor", lambda matrix, *rest: sizes.append(len(matrix)) or factor(matrix, *rest))
    return sizes


@pytest.mark.parametrize(
    ("shape", "convert", "size"), [((300, 40), np.array, 41), ((300, 40), sp.csr_array, 41), ((40, 900), np.array, 40)]
)
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("estimator", [csaga.SAGARegressor, csaga.CSAGARegressor])
def test_it_is_the_closed_form(shape, convert, size, fit_intercept, is_weighted, estimator, factorised):
    X, Y = make(*shape)
    weight, offset = np.arange(len(X)) % 3 if is_weighted else np.ones(len(X)), np.arange(len(X)) % 2
    model = estimator(alpha=0.1, fit_intercept=fit_intercept, tol=1e-8).fit(convert(X), Y, weight, offset)
    peer = Ridge(0.1 * weight.sum(), fit_intercept=fit_intercept).fit(X, Y - offset[:, None], weight)
    assert_allclose(model.coef_, peer.coef_, atol=1e-7)
    assert_allclose(model.intercept_, peer.intercept_, atol=1e-6)
    assert model.converged_.all() and (model.n_iter_ == 1).all() and factorised == [size]


def test_an_answer_that_is_not_proved_goes_on_alone(monkeypatch):
    X, Y = make(300, 40, 4)
    expected, solve = csaga.SAGARegressor(tol=1e-10).fit(X, Y), system.NormalEquations.solve
    monkeypatch.setattr(system.NormalEquations, "solve", lambda *given: solve(*given) * [1, 1.01, 1, np.nan])
    model = csaga.SAGARegressor(tol=1e-10).fit(X, Y)
    assert model.converged_.all()
    assert_allclose(model.objective_, expected.objective_, rtol=1e-9)


def test_single_precision_input_gives_the_same(factorised):
    X, Y = make(300, 40)
    single, double = (csaga.SAGARegressor().fit(X.astype("f4").astype(dtype), Y).coef_ for dtype in ("f4", "f8"))
    assert_allclose(single, double, atol=1e-9)
    assert len(factorised) == 2


def test_the_bits_do_not_depend_on_n_jobs():
    X, Y = make(300, 40, 100)
    assert_array_equal(*(csaga.SAGARegressor(n_jobs=n_jobs).fit(X, Y).coef_ for n_jobs in (1, 2)))


def test_with_standardize_each_target_is_as_it_would_be_alone(factorised):
    X, Y = make(300, 40, 3)
    model = csaga.SAGARegressor(alpha=0.1, standardize=True, tol=1e-12)
    assert_allclose(model.fit(X, Y).coef_.copy(), [model.fit(X, y).coef_ for y in Y.T], atol=1e-6)
    assert len(factorised) == 1


def test_a_quadratic_loss_of_another_curvature_takes_it_too():
    X, Y = make(300, 40, 3)
    model = csaga.SAGARegressor(loss="squared_epsilon_insensitive", epsilon=0, alpha=0.1, tol=1e-10).fit(X, Y)
    assert_allclose(model.coef_, Ridge(0.1 * 300 / 2).fit(X, Y).coef_, atol=1e-9)
    assert [history["stage"].tolist() for history in model.history_] == [["newton"]] * 3
