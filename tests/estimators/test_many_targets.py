"""Ridge regressions of many targets share one factorisation, and each is proved."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

import csaga
from csaga._solver.least_squares import system


def make(n_rows, n_columns, n_targets=45):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns)).cumsum(axis=1) * (rng.random((n_rows, n_columns)) < 0.7) + 1
    return X, X @ rng.normal(size=(n_columns, n_targets)) / 10 + rng.normal(size=(n_rows, n_targets)) + 50


@pytest.fixture
def factorised(monkeypatch):
    """The size of each matrix that is factorised for several targets."""
    sizes, factor = [], system._cholesky
    monkeypatch.setattr(system, "_cholesky", lambda matrix, *rest: sizes.append(len(matrix)) or factor(matrix, *rest))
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
    assert (
        model.converged_.all()
        and (model.n_iter_ == 1).all()
        and factorised == [size - (size == 41 and not fit_intercept)]
    )


@pytest.mark.parametrize("shape", [(300, 40), (40, 900)])
@pytest.mark.parametrize("error", [1e-4, 0.1, np.nan])
def test_a_wrong_factor_proves_nothing_and_its_targets_go_on_alone(monkeypatch, shape, error):
    X, Y = make(*shape, 4)
    expected, factor = Ridge(0.1 * len(X)).fit(X, Y), system._cholesky
    monkeypatch.setattr(system, "_cholesky", lambda *given: factor(*given) * (1 + error))
    model = csaga.SAGARegressor(alpha=0.1, tol=1e-10).fit(X, Y)
    assert model.converged_.all()
    assert_allclose(objectives(model, X, Y), objectives(expected, X, Y), rtol=2e-10)
    assert_allclose(model.objective_, objectives(model, X, Y), rtol=1e-10)


def objectives(model, X, Y):
    return np.square(model.predict(X) - Y).mean(axis=0) / 2 + 0.05 * np.square(model.coef_).sum(axis=1)


def exact_objectives(X, y, alpha, point):
    """That of the point, and the least, in rational numbers."""
    exact = np.vectorize(Fraction, otypes=[object])
    X, y, ridge = exact(np.c_[X, np.ones(len(X))]), exact(y), exact(np.r_[[alpha] * X.shape[1], 0.0])
    rows = np.c_[X.T @ X / len(X) + np.diag(ridge), X.T @ y / len(X)]
    for j in range(len(rows)):
        pivot = rows[j] / rows[j, j]
        rows -= np.outer(rows[:, j], pivot)
        rows[j] = pivot
    return [((X @ w - y) ** 2).sum() / (2 * len(X)) + ridge @ w**2 / 2 for w in (exact(point), rows[:, -1])]


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_no_gap_is_understated_on_badly_scaled_and_nearly_dependent_columns(seed):
    rng = np.random.default_rng(seed)
    n_rows, n_columns = (30, 6) if seed % 2 else (5, 12)
    X = rng.normal(size=(n_rows, 1)) + 10 ** rng.uniform(-7, 0) * rng.normal(size=(n_rows, n_columns))
    X = (X + 10 ** rng.uniform(-1, 3)) * 10 ** rng.uniform(-4, 4, n_columns)
    y = X @ rng.normal(size=n_columns) + 10 ** rng.uniform(-6, 1) * rng.normal(size=n_rows) + 10 ** rng.uniform(0, 9)
    model = csaga.SAGARegressor(alpha=10 ** rng.uniform(-10, 0), tol=1e-2).fit(X, y)
    reached, least = exact_objectives(X, y, model.alpha, np.r_[model.coef_, model.intercept_])
    assert 1 - least / reached <= model.gap_ + 1e-15
    assert model.objective_ == pytest.approx(float(reached), rel=2 * model.gap_ + 1e-9)


@pytest.mark.parametrize("shape", [(300, 40), (40, 900)])
@pytest.mark.parametrize("convert", [np.array, sp.csr_array])
def test_a_search_scores_what_separate_fits_do_with_one_factorisation_for_a_fold_and_alpha(shape, convert, factorised):
    (X, Y), alphas, splits = make(*shape), [10.0, 0.1], list(KFold(3).split(np.arange(shape[0])))
    weight = 1 + np.arange(len(X)) % 3
    with warnings.catch_warnings(action="ignore"):  # the best alpha is at an end
        search = csaga.SAGARegressorCV(alphas=alphas, cv=splits).fit(X, convert(Y), weight)
    for alpha, scores in zip(alphas, search.scores_, strict=True):
        peers = [Ridge(alpha * weight[train].sum()).fit(X[train], Y[train], weight[train]) for train, _ in splits]
        expected = [peer.score(X[test], Y[test], weight[test]) for peer, (_, test) in zip(peers, splits, strict=True)]
        assert_allclose(scores, expected, rtol=1e-7)
    assert len(factorised) == 2 * 3 + 1


def test_single_precision_input_gives_the_same(factorised):
    X, Y = make(300, 40)
    single, double = (csaga.SAGARegressor().fit(X.astype("f4").astype(dtype), Y).coef_ for dtype in ("f4", "f8"))
    assert_allclose(single, double, atol=1e-9)
    assert len(factorised) == 2


def test_the_bits_do_not_depend_on_n_jobs():
    X, Y = make(300, 40, 1100)
    assert_array_equal(*(csaga.SAGARegressor(n_jobs=n_jobs).fit(X, Y).coef_ for n_jobs in (1, 2)))


def test_with_standardize_each_target_is_as_it_would_be_alone(factorised):
    X, Y = make(300, 40, 3)
    model = csaga.SAGARegressor(alpha=0.1, standardize=True, tol=1e-12)
    alone = [csaga.solve(X, y, loss="squared_error", alpha=0.1, standardize=True, tol=1e-12).coef for y in Y.T]
    assert_allclose(model.fit(X, Y).coef_, alone, atol=1e-6)
    assert len(factorised) == 1


def test_a_quadratic_loss_of_another_curvature_takes_it_too():
    X, Y = make(300, 40, 3)
    model = csaga.SAGARegressor(loss="squared_epsilon_insensitive", epsilon=0, alpha=0.1, tol=1e-10).fit(X, Y)
    assert_allclose(model.coef_, Ridge(0.1 * 300 / 2).fit(X, Y).coef_, atol=1e-9)
    assert [history["stage"].tolist() for history in model.history_] == [["newton"]] * 3
