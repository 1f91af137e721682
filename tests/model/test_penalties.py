"""Groups and bounds, against a proximal gradient method and closed forms."""

import io

import numpy as np
import pandas as pd
import phases
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import by_proximal_gradient, group_norms, make_problem, objective, remembered, solver_loss
from scipy.optimize import lsq_linear

import csaga
from csaga._solver.automatic import costs

GROUPS, INF = np.arange(12) * 5 % 4 + 4 * (np.arange(12) > 9), np.inf
LOWER, UPPER = np.array([-INF, 0, 0.2, -0.1, -1, -INF] * 2), np.array([0.1, INF, 0.3, -0.1, -0.4, INF] * 2)
PENALTIES = {
    "groups": {"feature_groups": GROUPS, "l1_ratio": 1.0},
    "group net": {"feature_groups": GROUPS, "l1_ratio": 0.5, "penalty_factor": GROUPS / 3, "fit_intercept": False},
    "signed groups": {"feature_groups": GROUPS, "l1_ratio": 1.0, "bounds": (np.where(GROUPS % 2, 0, -INF), INF)},
    "box": {"bounds": (-0.2, 0.3)},
    "box net": {"bounds": (LOWER, UPPER), "l1_ratio": 0.5, "penalty_factor": np.arange(12) % 5},
    "box lasso": {"bounds": (LOWER, UPPER), "l1_ratio": 1.0},
}
best_point = remembered(by_proximal_gradient)


@pytest.fixture(params=["as chosen", "as if large", "epochs alone"])
def options(request, mode, monkeypatch):
    if request.param != "as chosen":
        monkeypatch.setattr(costs, "is_tiny", lambda problem: False)
        monkeypatch.setattr(costs, "gram", lambda *_: np.inf)
        monkeypatch.setattr(costs, "few_rows", lambda *_: np.inf)
    if request.param == "epochs alone":
        phases.epochs_alone(monkeypatch)
    return mode


def check(X, y, loss, options, **problem):
    result = csaga.solve(sp.csr_array(X), y, loss=solver_loss(loss), **options, **problem)
    coef, intercept = best_point(X, y, loss, **problem)
    value, best = (
        objective(X, y, *point, loss, **problem) for point in ((result.coef, result.intercept), (coef, intercept))
    )
    assert result.objective == pytest.approx(value, rel=1e-11)
    assert -1e-8 < 1 - best / value <= result.gap + 1e-13 and result.gap <= 1e-6
    assert_array_equal(np.clip(result.coef, *problem.get("bounds", (None, INF))), result.coef)
    return result.coef, coef


@pytest.mark.parametrize("loss", ["log_loss", "multinomial", "huber", "tweedie"])
@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.mostly_slow
def test_each_reaches_its_optimum_with_exact_zeros(loss, name, options):
    X, y = make_problem(loss, n=120)
    X[:, 2] = 0  # its bounds exclude zero
    ours, theirs = check(X, y, loss, options, alpha=0.03, sample_weight=np.arange(120.0) % 4, **PENALTIES[name])
    assert np.mean((ours == 0) != (theirs == 0)) < 0.1


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("l1_ratio", [0.5, 1.0])
def test_grouped_outputs_keep_or_drop_a_feature_for_all_classes(groups, l1_ratio, options):
    X, y = make_problem("multinomial", n=120)
    X[:, [0, 4, 8]] /= 10
    problem = {"alpha": 0.02 / l1_ratio, "l1_ratio": l1_ratio, "feature_groups": groups, "group_outputs": True}
    coef, _ = check(X, y, "multinomial", options, **problem)
    assert_array_equal(coef.any(axis=0), coef.all(axis=0))
    assert 0 < coef.any(axis=0).sum() < 12


@pytest.mark.parametrize("kind", ["groups", "box lasso"])
@pytest.mark.parametrize("loss", ["log_loss", "hinge"])
@pytest.mark.slow
def test_wide_problems_with_working_sets_agree_across_orders_and_threads(kind, loss, monkeypatch):
    X, y = csaga.datasets.make_text_classification(400, 900, words_per_row=20)
    given = (
        {"feature_groups": np.arange(900) % 200}
        if kind == "groups"
        else {"bounds": (np.where(np.arange(900) % 99, -2, 0.5), 2)}
    )
    problem = {"loss": loss, "alpha": 1e-3, "l1_ratio": 0.9, **given}
    monkeypatch.setattr("csaga._storage.loading._SMALLEST_SHARD", 1)
    fits = [
        csaga.solve(X, y, **problem, **how) for how in ({}, {"order": "reshuffle"}, {"n_threads": 2}, {"n_threads": 6})
    ]
    for fit in fits:
        assert fit.objective == pytest.approx(objective(X, y, fit.coef, fit.intercept, **problem), rel=1e-11)
        assert 1 - min(other.objective for other in fits) / fit.objective <= fit.gap


def test_many_classes_take_few_steps_at_the_top_of_a_path():
    X, y = csaga.datasets.make_text_classification(3000, 400, n_classes=20, words_per_row=10)
    (top,) = csaga.solve_path(X, y, l1_ratio=1, group_outputs=True, n_alphas=1, tol=1e-6)
    assert top.n_iter <= 8 and not top.coef.any()


def test_orthogonal_columns_have_a_closed_form():
    X, target = np.eye(12) * 12**0.5, np.sin(np.arange(12.0))
    problem = {"loss": "squared_error", "alpha": 0.6, "l1_ratio": 1, "fit_intercept": False, "tol": 1e-12}
    norms, sizes = group_norms(target, GROUPS, False)
    expected = target * np.maximum(1 - 0.6 * np.sqrt(sizes) / norms, 0)
    names = pd.Series([f"field {k}" for k in GROUPS], dtype="category")
    assert_allclose(csaga.solve(X, X @ target, feature_groups=names, **problem).coef, expected, atol=1e-9)
    assert 0 < np.count_nonzero(expected) < 12


@pytest.mark.parametrize("how", [{}, {"method": "gd"}, {"method": "gd", "step_size": 0.5}, {"standardize": True}])
def test_bounds_without_a_penalty_are_bounded_least_squares(how):
    X, y = make_problem("squared_error", n=120)
    result = csaga.solve(X, y, loss="squared_error", alpha=0, bounds=(-0.3, 0.7), fit_intercept=False, tol=1e-9, **how)
    assert_allclose(result.coef, lsq_linear(X, y, (-0.3, 0.7), tol=1e-14).x, atol=1e-6)
    assert result.coef.min() == -0.3 and result.coef.max() == 0.7


def test_bounds_under_which_an_exponential_overflows(mode):
    X, y = make_problem("poisson", n=120)
    X[:, 0] *= 1e4
    problem = {"loss": "poisson", "alpha": 0.01, "bounds": (np.append(1, np.full(11, -INF)), INF), **mode}
    with pytest.raises(ValueError, match="so far from zero that loss='poisson' overflows"):
        csaga.solve(X, y, **problem)
    X[:, 1] = X[:, 0]
    assert csaga.solve(X, y, **problem).coef[:2] == pytest.approx([1, -1], abs=1e-3)


def test_positive_is_a_case_of_bounds():
    X, y = make_problem("log_loss")
    assert_array_equal(
        csaga.solve(X, y, bounds=(0, None), step_size=0.1, tol=0, max_iter=3).coef,
        csaga.solve(X, y, positive=True, step_size=0.1, tol=0, max_iter=3).coef,
    )
    assert_array_equal(csaga.solve(X, y, bounds=(-1, 1), positive=True).coef, csaga.solve(X, y, bounds=(0, 1)).coef)


@pytest.mark.parametrize("name", ["groups", "signed groups", "box lasso"])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.mostly_slow
def test_a_path_starts_at_rest_and_equals_single_fits(name, standardize, mode):
    X, y = make_problem("log_loss", n=120)
    problem = {**PENALTIES[name], **mode, "standardize": standardize, "tol": 1e-9}
    path = csaga.solve_path(X * 10.0 ** (np.arange(12) % 2), y, n_alphas=12, alpha_min_ratio=0.05, **problem)
    rest = np.clip(np.zeros(12), *problem.get("bounds", (-INF, INF)))
    assert_array_equal(path[0].coef, rest)
    assert (path[1].coef != rest).any()
    alone = csaga.solve(X * 10.0 ** (np.arange(12) % 2), y, alpha=path[-1].alpha, **problem)
    assert path[-1].objective == pytest.approx(alone.objective, rel=2e-9)


@pytest.mark.parametrize("name", ["groups", "box lasso"])
@pytest.mark.filterwarnings("ignore:The best alpha")
def test_a_search_and_its_model_file(name):
    X, y = make_problem("squared_error", n=120)
    model = csaga.SAGARegressorCV(**{**PENALTIES[name], "l1_ratio": [0, 1]}, cv=3, alphas=8, tol=1e-8).fit(X, y)
    csaga.save_model(model, file := io.BytesIO())
    loaded = csaga.load_model(io.BytesIO(file.getvalue()))
    np.testing.assert_equal(loaded.get_params(), model.get_params())
    problem = {**PENALTIES[name], "alpha": model.alpha_, "l1_ratio": model.l1_ratio_}
    assert_allclose(loaded.coef_, by_proximal_gradient(X, y, "squared_error", **problem)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bounds": (1, 0)}, "bounds are crossed: the lower, 1, is above the upper, 0"),
        ({"bounds": (LOWER, 0.1)}, "crossed for column 2"),
        ({"bounds": (-2, -1), "positive": True}, "crossed with positive=True"),
        ({"bounds": (np.nan, 1)}, "lower bound nan"),
        ({"bounds": (INF, INF)}, "lower bound inf"),
        ({"bounds": (LOWER[1:], INF)}, "one entry per column of X, length 12"),
        ({"bounds": 3}, "must be a pair"),
        ({"bounds": (-1, 1), "step_size": 0.1}, "step_size=0.1 cannot take bounds"),
        ({"bounds": (-1, 1), "feature_groups": GROUPS}, "bounds can only fix signs"),
        ({"feature_groups": GROUPS, "method": "finito"}, "method='finito'.*cannot take feature_groups"),
        ({"feature_groups": GROUPS[1:]}, "one label per column"),
        ({"feature_groups": [*"abcdefghijk", None]}, "missing label for column 11"),
        ({"feature_groups": [*"abcdefghijk", np.nan]}, "missing label for column 11"),
        ({"feature_groups": np.where(GROUPS, GROUPS, np.nan)}, "missing label for column 0"),
        ({"feature_groups": pd.array([None, *GROUPS[1:]], "Int64")}, "missing label for column 0"),
        ({"feature_groups": GROUPS, "penalty_factor": np.arange(12)}, "equal within a group"),
        ({"group_outputs": True}, "group_outputs=True needs several outputs"),
    ],
)
def test_refusals_name_the_cause(given, message):
    with pytest.raises(ValueError, match=message):
        csaga.solve(*make_problem("log_loss"), l1_ratio=1, **given)


def test_a_search_refuses_its_last_l1_ratio_before_it_fits_the_first():
    fitted, X = [], np.random.default_rng(0).normal(size=(30, len(GROUPS)))
    model = csaga.SAGARegressorCV(l1_ratio=[0, 1], bounds=(-1, 1), feature_groups=GROUPS, callback=fitted.append)
    with pytest.raises(ValueError, match="bounds can only fix signs"):
        model.fit(X, X[:, 0])
    assert not fitted
