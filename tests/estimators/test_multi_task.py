"""The multi-task lasso and elastic net, and an alpha for each target."""

import io

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from own_losses import own
from sklearn.linear_model import MultiTaskElasticNet, RidgeCV
from sklearn.model_selection import KFold

import csaga
from csaga._solver.least_squares import multi_task


def problem(n, d, seed=0):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(n, d)) + 1) * (rng.random((n, d)) < 0.3)
    return X, X[:, :6] @ rng.normal(size=(6, 4)) + rng.normal(size=(n, 4)) + [0, 5, -1e3, 1], rng.integers(0, 3, n)


def joint(alpha, l1_ratio=1.0, **options):
    """The estimator for scikit-learn's parameters, with four targets."""
    l1, l2 = alpha * l1_ratio / 2, alpha * (1 - l1_ratio)
    return csaga.SAGARegressor(alpha=l1 + l2, l1_ratio=l1 / (l1 + l2), group_outputs=True, **options)


@pytest.mark.parametrize("way", ["gram", "residuals", "driver", "handed over"])
@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("shape", "l1_ratio", "fit_intercept"), [((40, 300), 1, True), ((300, 50), 0.5, True), ((60, 60), 1, False)]
)
def test_it_is_scikit_learns_model(shape, l1_ratio, fit_intercept, layout, way, monkeypatch):
    name, value = {
        "gram": ("_SPARSE_PRICE", 1e9),
        "residuals": ("_LARGEST_GRAM", 0),
        "driver": ("may_copy_all", lambda _: False),
        "handed over": ("_MOST_SWEEPS", 2),
    }[way]
    monkeypatch.setattr(multi_task, name, value)
    X, Y, weight = problem(*shape)
    model = joint(0.1, l1_ratio, fit_intercept=fit_intercept, tol=1e-10).fit(layout(X), Y, weight)
    peer = MultiTaskElasticNet(0.1, l1_ratio=l1_ratio, fit_intercept=fit_intercept, tol=1e-13, max_iter=10**5)
    peer.fit(X.repeat(weight, axis=0), Y.repeat(weight, axis=0))
    assert model.converged_.all() and model.gap_kind_ == "duality"
    assert_allclose(model.predict(X), peer.predict(X), atol=1e-3, rtol=1e-4)
    assert_array_equal(model.coef_ != 0, np.tile(peer.coef_.any(axis=0), (4, 1)))


@pytest.mark.parametrize("seed", range(8))
def test_each_gap_is_true_on_raw_columns(seed):
    rng, (X, Y, weight) = np.random.default_rng(seed), problem(*[(30, 200), (400, 30)][seed % 2], seed)
    X, offset = X * 10 ** rng.uniform(-2, 2, X.shape[1]) + 1e3 * (rng.random(X.shape[1]) < 0.1), rng.normal(size=len(X))
    options = {"loss": "squared_error", "alpha": 10 ** rng.uniform(-2, 0), "l1_ratio": 1, "group_outputs": True}
    options |= {
        "sample_weight": weight,
        "offset": offset,
        "penalty_factor": rng.uniform(1, 2, X.shape[1]),
        "standardize": seed > 5,
    }
    seen = []
    found = csaga.solve(X, Y, tol=1e-7, callback=lambda at: seen.append((at.objective, at.gap)), **options)
    best = csaga.solve(X, Y, tol=1e-9, max_copy_bytes=0, **options).objective
    assert found.converged and all((value - best) / value <= gap + 1e-9 for value, gap in seen)
    assert_allclose(np.average(X @ found.coef.T + found.intercept + offset[:, None] - Y, 0, weight), 0, atol=1e-6)


@pytest.mark.parametrize("loss", ["poisson", "tweedie", "huber", "squared_epsilon_insensitive", "own"])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"order": "shuffle-once", "n_threads": 2}], ids=str)
def test_equal_targets_get_the_lasso_of_one(loss, options):
    X, _, weight = problem(300, 40)
    y, loss = (
        np.random.default_rng(0).poisson(np.exp(X[:, 0] / 2 - X[:, 1] / 3)),
        own("poisson") if loss == "own" else loss,
    )
    model = csaga.SAGARegressor(loss=loss, alpha=0.02, l1_ratio=1, tol=1e-10, **options)
    one = model.fit(X, y, weight, X[:, 2] / 9).coef_
    assert_allclose(
        model.set_params(group_outputs=True).fit(X, np.c_[y, y, y], weight, X[:, 2] / 9).coef_, [one] * 3, atol=1e-4
    )


def test_a_path_a_warm_start_and_a_search():
    X, Y, weight = problem(150, 80)
    path = csaga.solve_path(X, Y, loss="squared_error", l1_ratio=1, group_outputs=True, n_alphas=12, tol=1e-8)
    assert not path[0].coef.any() and path[1].coef.any() and all(result.converged for result in path)
    model = joint(2 * path[5].alpha, warm_start=True, tol=1e-8).fit(X, sp.csr_array(Y))
    assert model.objective_[0] == pytest.approx(path[5].objective, rel=1e-7)
    assert model.set_params(tol=1e-6).fit(X, Y).n_iter_[0] == 0
    search = csaga.SAGARegressorCV(l1_ratio=1, group_outputs=True, cv=KFold(3), tol=1e-9).fit(X, Y, weight)
    assert search.coef_[:, :6].all() and search.coef_.any(axis=0).sum() < 50
    train, test = next(KFold(3).split(X))
    errors = joint(2 * search.alphas_[2], tol=1e-9).fit(X[train], Y[train], weight[train]).predict(X[test]) - Y[test]
    assert search.losses_[2, 0] == pytest.approx(
        np.average((errors**2).sum(axis=1), weights=weight[test]) / 2, rel=1e-4
    )


@pytest.mark.parametrize(
    ("options", "cause"), [({"loss": "quantile"}, "kink"), ({"alpha_per_target": True}, "alpha_per_target")]
)
def test_what_it_cannot_take_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        csaga.SAGARegressorCV(l1_ratio=1, group_outputs=True, **options).fit(*problem(30, 10)[:2])


@pytest.mark.filterwarnings("ignore:.*The best alpha")
@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
def test_each_target_gets_the_alpha_that_it_would_alone(scoring):
    X, Y, _ = problem(120, 40)
    Y, alphas = Y + np.random.default_rng(1).normal(size=Y.shape) * [0, 1, 3, 9], np.geomspace(1e-3, 10, 9)
    options = {"alphas": alphas, "cv": KFold(4), "scoring": scoring or "neg_mean_squared_error", "tol": 1e-10}
    alone = [csaga.SAGARegressorCV(**options).fit(X, y) for y in Y.T]
    search = csaga.SAGARegressorCV(**options | {"scoring": scoring}, alpha_per_target=True).fit(X, Y)
    csaga.save_model(search, file := io.BytesIO())
    search = csaga.load_model(io.BytesIO(file.getvalue()))
    assert search.alpha_.tolist() == [model.alpha_ for model in alone] and len(set(search.alpha_)) > 2
    assert_allclose(search.coef_, [model.coef_ for model in alone], atol=1e-6)
    assert_allclose(search.losses_, np.stack([model.losses_ for model in alone], axis=-1), rtol=1e-6)


@pytest.mark.parametrize("l1_ratio", [0, 1, [0, 1]], ids=str)
def test_the_default_search_suits_targets_of_any_size(l1_ratio):
    X, Y, _ = problem(3000, 40)
    Y = (Y + np.random.default_rng(1).normal(size=Y.shape) * [0, 1, 2, 3]) * [1, 100, 0.01, 1]
    search = csaga.SAGARegressorCV(l1_ratio=l1_ratio, alpha_per_target=True).fit(X[:200], Y[:200])
    peer = RidgeCV(np.geomspace(1e-3, 1e4, 30), alpha_per_target=True).fit(X[:200], Y[:200])
    ours, theirs = (np.square(model.predict(X[200:]) - Y[200:]).mean(axis=0) for model in (search, peer))
    assert np.all(ours < 1.03 * theirs) and search.alpha_.shape == search.l1_ratio_.shape == (4,)
