"""A user's own loss: the built-in twins' answers, true gaps, and errors that name a point."""

import copy
import ctypes
import io
import pickle

import numpy as np
import phases
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from own_losses import PROTOTYPE, own
from reference import make_problem, objective, optimum
from scipy import LowLevelCallable
from scipy.optimize import minimize
from scipy.special import xlogy
from scipy.stats import nbinom
from sklearn.model_selection import GridSearchCV

import csaga
from csaga._model.losses.by_name import make_loss
from csaga._native.proof import passes
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_problem

TWINS = ["log_loss", "squared_error", "huber", "squared_hinge", "squared_epsilon_insensitive", "poisson", "gamma"]
RNG = np.random.default_rng(0)
OPTIONS = {
    "ridge": {},
    "lasso": {"l1_ratio": 1},
    "weighted": {"l1_ratio": 0.5, "sample_weight": RNG.integers(0, 3, 400), "offset": RNG.normal(size=400) / 3},
    "groups": {"l1_ratio": 1, "feature_groups": np.arange(60) // 4, "fit_intercept": False},
    "bounds": {"l1_ratio": 1, "bounds": (0.01, 0.2)},
    "free": {"penalty_factor": np.arange(60) % 20, "standardize": True},
    "threads": {"n_threads": 2},
    "no penalty": {"alpha": 0},
}


@pytest.mark.parametrize("phase", [phases.epochs_alone, phases.newton_steps_alone])
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("loss", TWINS)
def test_it_gets_its_built_in_twins_answer(loss, name, phase, mode, monkeypatch):
    X, y = make_problem(loss, n=400, d=60 if name != "no penalty" else 10)
    options = {"alpha": 0.01, **mode, **OPTIONS[name]}
    best = csaga.solve(X, y, loss=loss, **options | {"tol": 1e-11}).objective
    phase(monkeypatch)
    found = csaga.solve(sp.csr_array(X), y, loss=own(loss), **options)
    assert found.converged and found.gap_kind == "duality"
    assert -1e-10 <= (found.objective - best) / found.objective <= found.gap + 1e-13


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("loss", [*TWINS, "naive_log_loss"])
def test_every_gap_is_true_beside_an_independent_optimum(loss, seed):
    rng, twin = np.random.default_rng(seed), loss.removeprefix("naive_")
    X, y = make_problem(twin, n=int(rng.choice([20, 600])), d=50, seed=seed)
    X, y = X * 10 ** rng.uniform(-1, 1, 50), y if "log" in loss or "hinge" in loss else y * rng.choice([1, 100])
    options = {"alpha": 10 ** rng.uniform(-4, -1), "l1_ratio": rng.choice([0, 0.5, 1])}
    gaps = []
    result = csaga.solve(
        X, y, loss=own(loss), tol=1e-8, callback=lambda at: gaps.append((at.objective, at.gap)), **options
    )
    best = optimum(X, y, twin, start=result, **options)
    assert result.converged and result.objective == pytest.approx(
        objective(X, y, result.coef, result.intercept, twin, **options)
    )
    assert all((value - best) / value <= gap + 1e-12 for value, gap in gaps)


@pytest.mark.parametrize(
    ("loss", "y", "r", "conjugate"),
    [
        *(("log_loss", 1, -p, xlogy(p, p) + xlogy(1 - p, 1 - p)) for p in (0, 1e-300, 1e-9, 0.3, 1 - 1e-9, 1)),
        *(("poisson", 7, r, xlogy(7 + r, 7 + r) - xlogy(7, 7) - r) for r in (-7, -6.999, 0, 1e9)),
        *(("huber", 1e4, r, r * 1e4 + r * r / 2) for r in (-1, 0.2, 1)),
        *(("squared_epsilon_insensitive", 3, r, 3 * r + abs(r) + r * r / 4) for r in (0, 1e-12, -5)),
        *(("log_loss", 1, -1.001, np.inf), ("log_loss", 1, 0.001, np.inf), ("huber", 0, 1.001, np.inf)),
    ],
)
def test_the_conjugate_is_bounded_from_above_and_closely(loss, y, r, conjugate):
    options = Options(loss=own(loss))
    problem = prepare_problem(
        options, prepare_data(options, [[1.0], [1.0]], [1, 0]), [y, -1 if loss == "log_loss" else 2]
    )
    dual = 2.0 * r * (problem.shard.weight_column > 0)
    found, size = passes.conjugates(problem.shard.view, dual, 1.0) / 2, 1 + abs(conjugate) + abs(y)
    assert not found < np.inf if conjugate == np.inf else -1e-14 * size <= found - conjugate <= 1e-11 * size


def test_a_negative_binomial_with_exposure():
    rng, k = np.random.default_rng(1), 2.0
    X, exposure = rng.normal(size=(2000, 5)), rng.uniform(0.1, 50, 2000)
    y = rng.negative_binomial(k, k / (k + exposure * np.exp(X @ [0.5, -0.3, 0, 0.2, 0] + 1)))

    def mean_loss(v):
        return -nbinom.logpmf(y, k, k / (k + exposure * np.exp(X @ v[:-1] + v[-1]))).mean()

    expected = minimize(mean_loss, np.zeros(6), tol=1e-12)
    model = csaga.SAGARegressor(loss=own("negative_binomial", k), alpha=0, tol=1e-8).fit(X, y, offset=np.log(exposure))
    assert_allclose([*model.coef_, model.intercept_], expected.x, atol=1e-4)
    assert model.objective_ == pytest.approx(expected.fun)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (0, r"derivative disagrees with its value at y=\S+, z="),
        (1, r"not convex: its curvature is -\S+ at y=\S+, z="),
        (2, r"not convex.* from y=\S+, z="),
        (3, r"value is NaN at y=0.25, z="),
        (4, r"derivative is NaN at y=\S+, z=[5-9]"),
        (5, r"negative, -\S+ at y=\S+, z="),
        (6, r"kink at y=\S+, z="),
        (7, r"derivative disagrees"),
        (10, r"kink at y=\S+, z="),
    ],
)
def test_a_broken_assumption_names_its_point(fault, cause):
    X, y = make_problem("squared_error", n=5000)
    y[1234] = 0.25
    with pytest.raises(ValueError, match=cause):
        csaga.solve(X, y, loss=own("faulty", fault))


@pytest.mark.parametrize("fault", [8, 9])
def test_a_wrong_curvature_warns_and_the_gap_holds(fault):
    X, y = make_problem("squared_error", n=300)
    with pytest.warns(UserWarning, match="curvature disagrees"):
        found = csaga.solve(X, y, loss=own("faulty", fault), alpha=0.1)
    assert (found.objective - optimum(X, y, "squared_error", 0.1)) / found.objective <= found.gap + 1e-12 < 2e-4


def test_what_is_no_loss_is_refused():
    with pytest.raises(ValueError, match="signature"):
        make_loss(LowLevelCallable(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)))
    with pytest.raises(ValueError, match="LowLevelCallable"):
        make_loss(abs)
    with pytest.raises(ValueError, match="derivative is NaN"):
        csaga.solve([[1]], [1], loss=LowLevelCallable(PROTOTYPE(lambda *_: 1.0)))
    with pytest.raises(ValueError, match="loss must be"):
        csaga.SAGAClassifier(loss=own("log_loss")).fit([[1], [2]], [0, 1])


@pytest.mark.parametrize(
    "y", [np.zeros(40), np.full(40, 3.0), 1e9 + np.arange(40.0), 1e-9 * np.arange(40.0)], ids=range(4)
)
@pytest.mark.parametrize("loss", ["squared_error", "huber"])
def test_constant_huge_and_tiny_targets(loss, y):
    X = make_problem(loss)[0]
    found, expected = (csaga.solve(X, y, loss=each, alpha=0.1, tol=1e-5) for each in (own(loss), loss))
    assert found.converged
    assert_allclose(found.coef, expected.coef, atol=1e-2 * np.abs(expected.coef).max() + 1e-12)


def test_fixed_steps_paths_and_warm_starts():
    X, y = make_problem("poisson", n=200)
    for options in ({"step_size": 0.01}, {"step_size": 0.1, "method": "point-saga"}):
        found, expected = (
            csaga.solve(X, y, loss=each, max_iter=3, tol=0, **options) for each in (own("poisson"), "poisson")
        )
        assert_allclose(found.coef, expected.coef, atol=1e-9)
    path, expected = (csaga.solve_path(X, y, loss=each, l1_ratio=1, n_alphas=5) for each in (own("poisson"), "poisson"))
    assert_allclose([each.objective for each in path], [each.objective for each in expected], rtol=1e-4)
    assert csaga.solve(X, y, loss=own("poisson"), l1_ratio=1, alpha=path[-1].alpha, init=path[-1]).n_iter == 0


def test_the_regressors():
    X, y = make_problem("poisson", n=300)
    model, twin = (
        csaga.SAGARegressor(loss=each, alpha=0.01, tol=1e-9).fit(X, y) for each in (own("poisson"), "poisson")
    )
    assert_allclose(np.exp(model.predict(X)), twin.predict(X), rtol=1e-4)
    assert model.score(X, y) == pytest.approx(twin.score(X, y))
    assert_allclose(
        copy.deepcopy(model).partial_fit(X[:99], y[:99]).coef_, twin.partial_fit(X[:99], y[:99]).coef_, atol=0.02
    )
    assert GridSearchCV(model, {"alpha": [0.01, 10]}).fit(X, y).best_params_ == {"alpha": 0.01}
    search = csaga.SAGARegressorCV(loss=own("poisson"), alphas=[10, 0.01], n_jobs=2).fit(X, np.column_stack([y, y]))
    assert search.alpha_ == 0.01
    for save in (pickle.dumps, lambda model: csaga.save_model(model, io.BytesIO())):
        with pytest.raises(TypeError, match="loss of your own cannot be saved"):
            save(model)
    loaded = pickle.loads(pickle.dumps(copy.copy(model).set_params(loss="squared_error")))
    assert_allclose(loaded.predict(X), model.predict(X))


def test_dask_is_refused():
    array = pytest.importorskip("dask.array")
    with pytest.raises(TypeError, match="cannot take a Dask array"):
        csaga.solve(array.ones((4, 2)), array.ones(4), loss=own("poisson"))
