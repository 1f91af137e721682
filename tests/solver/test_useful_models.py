"""A fit that says it converged is a useful model, or else it warns."""

import re
import warnings
from functools import partial

import hostile
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import objective
from scipy.optimize import linprog, nnls
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import QuantileRegressor

import csaga

ROBUST = ["quantile", "huber", "epsilon_insensitive"]


def regression(seed, n=500, d=3):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    return X, X[:, :3].sum(axis=1) + 0.5 * rng.normal(size=n), rng


@pytest.mark.parametrize("loss", ROBUST)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.mostly_slow
def test_an_outliers_size_does_not_matter(loss, seed, mode):
    X, y, rng = regression(seed, d=[3, 200][seed % 2])
    rows, signs = rng.choice(500, 1 + 8 * seed, replace=False), rng.choice([-1, 1], 1 + 8 * seed)
    problem = {"alpha": 0.01, "l1_ratio": seed // 2, "epsilon": 1.0, "sample_weight": 1.0 + np.arange(500) % 3}
    y[rows] = 12 * signs
    best = csaga.solve(X, y, loss=loss, **problem, **mode)
    for size in (1e4, 99999999, 1e30):
        huge = y.copy()
        huge[rows] = size * signs
        result = csaga.solve(X, huge, loss=loss, **problem, **{**mode, "tol": 1e-4})
        assert result.objective == pytest.approx(objective(X, huge, result.coef, result.intercept, loss, **problem))
        assert objective(X, y, result.coef, result.intercept, loss, **problem) <= best.objective * 1.001


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"tol": 0, "max_iter": 60},
        {"method": "gd", "loss": "huber"},
        {"step_size": 0.02, "order": "reshuffle", "loss": "huber"},
        {"standardize": True},
        {"fit_intercept": False},
        {"alpha": 0},
    ],
)
def test_a_missing_value_code_leaves_the_slopes_alone(how):
    X, y, _ = regression(0)
    y[0] = 99999999
    assert_allclose(csaga.SAGARegressor(**{"loss": "quantile", **how}).fit(X, y).coef_, 1, atol=0.15)


def test_outliers_along_a_path_among_several_targets_and_under_an_offset():
    X, y, rng = regression(0, n=3000, d=300)
    offset, huge = 1e6 * rng.normal(size=3000), np.r_[1e9, y[1:]]
    path = csaga.solve_path(X, huge + offset, offset=offset, loss="huber", l1_ratio=1, n_alphas=5, alpha_min_ratio=0.05)
    assert not path[0].coef.any()
    assert_allclose(path[-1].coef[:3], 1, atol=0.1)
    model = csaga.SAGARegressor(loss="huber", alpha=0.01).fit(X, np.c_[y, y, huge, y])
    assert_allclose(model.coef_[2], model.coef_[0], atol=0.02)


@pytest.mark.parametrize("loss", ROBUST)
@pytest.mark.parametrize("tol", [1e-4, 0])
@pytest.mark.mostly_slow
def test_large_targets_that_a_column_explains_are_fitted(loss, tol, mode):
    X, y, _ = regression(0)
    X = np.c_[X, 1e4 * (np.arange(500) < 20)]
    options = {**mode, "tol": tol, "max_iter": 1000 if tol else 300}
    result = csaga.solve(X, y + 3 * X[:, 3], loss=loss, epsilon=0.3, **options)
    assert_allclose(result.coef, [1, 1, 1, 3], atol=0.15)


def test_where_an_outlier_prevents_a_proof_the_warning_names_its_row():
    X, y, _ = regression(0)
    y[[7, 300]] = 1e18, -1e19
    with pytest.warns(ConvergenceWarning, match="rows 300, 7"):
        csaga.solve(X, y, loss="huber", step_size=0.01, max_iter=20)


def fields(seed, loss):
    rng, sizes = np.random.default_rng(seed), [3, 4, 8, 20]
    levels = [rng.integers(0, size, 300) for size in sizes]
    X = np.hstack([np.eye(size)[level] for size, level in zip(sizes, levels, strict=True)])
    y = levels[0] + 0.3 * levels[1] + rng.normal(size=300)
    return X, np.sign(y - 1.5) if loss in ("hinge", "log_loss") else y, np.repeat(np.arange(4), sizes)


@pytest.mark.parametrize("loss", ["quantile", "hinge", "huber", "log_loss"])
@pytest.mark.parametrize("penalty", ["groups", "L1", "L2"])
@pytest.mark.parametrize("seed", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.mostly_slow
def test_a_redundant_free_level_does_not_matter(loss, penalty, seed):
    X, y, groups = fields(seed, loss)

    def fit(first):
        own = {"feature_groups": groups[first:]} if penalty == "groups" else {}
        factor = 1.0 * (groups[first:] > 0)
        return csaga.solve(X[:, first:], y, loss=loss, l1_ratio=1.0 * (penalty != "L2"), penalty_factor=factor, **own)

    dropped, whole = fit(1), fit(0)
    assert whole.objective == pytest.approx(dropped.objective, rel=2e-4)
    assert whole.n_iter <= 1.5 * dropped.n_iter + 3 and np.abs(whole.coef).max() < 20


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_plain_quantile_regression_is_proved(convert, quantile, mode):
    X, y, _ = regression(0, d=5)
    peer = QuantileRegressor(quantile=quantile, alpha=0).fit(X, y)
    result = csaga.solve(convert(X), y, loss="quantile", quantile=quantile, alpha=0, **mode)
    best = objective(X, y, peer.coef_, peer.intercept_, "quantile", 0, quantile=quantile)
    assert result.gap_kind == "duality" and 1 - best / result.objective <= result.gap <= 1e-6


@pytest.mark.parametrize("loss", ["quantile", "squared_error"])
def test_an_exact_fit_without_a_penalty_converges(loss):
    X, _, _ = regression(0)
    assert_allclose(csaga.solve(X, X @ [1, 2, 3] + 4, loss=loss, alpha=0).coef, [1, 2, 3], rtol=1e-6)


@pytest.mark.parametrize("loss", ["quantile", "epsilon_insensitive", "hinge"])
def test_an_exact_fit_at_a_kink_is_proved_as_far_as_rounding_allows(loss, mode):
    X, _, _ = regression(0)
    y = np.sign(X[:, 0]) if loss == "hinge" else X @ [1, 2, 3] + 4
    fit = partial(csaga.solve, X, y, loss=loss, epsilon=0.1, alpha=0, **mode)
    assert 0 < fit(tol=1e-4).gap <= 1e-4
    with pytest.warns(ConvergenceWarning, match="Rounding hides a gap this small"):
        assert fit(tol=1e-12).n_iter < 200


@pytest.mark.parametrize(
    "seed", [4040, 4089, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (4031, 4067, 4073))]
)
def test_wide_exact_fits_of_huge_targets_stop_at_rounding_and_say_so(seed):
    result, error, warning = hostile.trial(seed)
    assert error <= result.gap and result.n_iter < 200
    assert re.search("Rounding prevents a proof: y is (very far from the other targets in row|about)", warning)


def test_bounds_without_a_penalty_are_proved():
    X, y, _ = regression(0, d=12)
    result = csaga.solve(X, y, loss="squared_error", alpha=0, positive=True, fit_intercept=False)
    assert result.gap_kind == "duality" and result.objective == pytest.approx(nnls(X, y)[1] ** 2 / 1000)


def test_a_path_may_end_without_a_penalty():
    X, y, _ = regression(0)
    last = csaga.solve_path(X, y, [0.1, 0.01, 0], loss="quantile", l1_ratio=1)[-1]
    assert last.objective == pytest.approx(csaga.solve(X, y, loss="quantile", alpha=0).objective, rel=2e-4)


def separable(kind):
    X, y, rng = regression(0, n=200)
    level = np.c_[X, np.arange(200) < 10]
    return {
        "all rows": (X, np.sign(X[:, 0]), "log_loss"),
        "wide": (rng.normal(size=(50, 1500)), np.sign(y[:50]), "log_loss"),
        "one level": (level, np.where(level[:, 3], 1, np.sign(y)), "log_loss"),
        "one class": (*load_iris(return_X_y=True), "log_loss"),
        "a level without events": (level, rng.poisson(2, 200) * (1 - level[:, 3]), "poisson"),
    }[kind]


@pytest.mark.parametrize("kind", ["all rows", "wide", "one level", "one class", "a level without events"])
def test_where_there_is_no_finite_optimum_the_warning_says_so(kind, mode):
    X, y, loss = separable(kind)
    with pytest.warns(ConvergenceWarning, match="no finite optimum"):
        assert csaga.solve(X, y, loss=loss, alpha=0, **mode).n_iter < 200
    assert csaga.solve(X, y, loss=loss, alpha=1e-3, **mode).converged


def test_confident_rows_and_bounds_are_no_cause_for_that_warning():
    X, y, _ = regression(0)
    assert csaga.solve(X, np.sign(y), alpha=0).converged
    assert csaga.solve(X, np.sign(X[:, 0]), alpha=0, bounds=(-5, 5)).coef[0] == 5
    assert csaga.solve(X, np.sign(X[:, 0]), alpha=0, loss="hinge").objective < 1e-14


@pytest.mark.parametrize("loss", ["quantile", "hinge", "epsilon_insensitive"])
def test_with_tied_targets_a_path_starts_at_the_smallest_alpha_that_zeroes_every_weight(loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 6))
    y = np.clip(np.round(3 + (X[:, 0] + X[:, 1]) / 3 + 0.4 * rng.normal(size=400)), 1, 5)
    y, options = np.sign(y - 3.5) if loss == "hinge" else y, {"loss": loss, "l1_ratio": 1, "epsilon": 1e-9}
    X[:, 0] += y * (loss == "hinge")
    # The least largest gradient, over the derivatives that the null model allows.
    middle = np.median(y)
    low, high = {"quantile": (-0.5, 0.5), "hinge": (np.minimum(-y, 0), np.maximum(-y, 0))}.get(loss, (-1, 1))
    ends = np.c_[np.where(y < middle, high, low), np.where(y > middle, low, high)]
    rows = np.c_[np.r_[X.T, -X.T] / 400, -np.ones(12)]
    least = linprog(np.eye(401)[-1], rows, np.zeros(12), [np.r_[np.ones(400), 0]], [0], [*ends, (0, None)]).fun
    first = csaga.solve_path(X, y, n_alphas=1, **options)[0]
    assert least <= first.alpha <= 1.02 * least and not first.coef.any()


@pytest.mark.parametrize("loss", ["epsilon_insensitive", "squared_epsilon_insensitive"])
def test_an_epsilon_that_covers_the_targets_is_named_once(loss):
    X, y, _ = regression(0)
    for fit in (csaga.SAGARegressorCV(loss=loss).fit, lambda *given: csaga.solve(*given, loss=loss)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit(X, 5 + y / 20)
        assert [str(each.message)[:16] for each in caught] == ["epsilon=1 covers"]


@pytest.mark.parametrize("seed", range(4))
def test_under_standardize_a_columns_units_do_not_matter_to_pruning(seed):
    X, y, rng = regression(seed, d=10)
    X[:, 5], units = 0, 10 ** rng.uniform(-5, 5, 10)
    convert, model = [np.asarray, sp.csr_array][seed % 2], csaga.SAGAClassifier(standardize=True, prune=0.1, tol=1e-9)
    expected = model.fit(convert(X), y > 0).coef_.toarray()
    assert 3 <= np.count_nonzero(expected) < 9
    assert_allclose(model.fit(convert(X * units), y > 0).coef_.toarray() * units, expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("then", [{"max_iter": 1, "tol": 1e-6}, {"tol": 0.5}])
def test_a_warm_start_of_many_labels_leaves_none_worse(then):
    X, classes = csaga.datasets.make_text_classification(1500, 1200, n_classes=11, words_per_row=40)
    labels, model = np.eye(11)[classes][:, :8], csaga.SAGAClassifier(alpha=1e-5, warm_start=True, tol=1e-2)
    before = model.fit(X, labels).objective_
    assert np.all(model.set_params(**then).fit(X, labels).objective_ <= before * (1 + 1e-8))


@pytest.mark.parametrize("loss", ["squared_error", "huber", "quantile", "poisson"])
@pytest.mark.parametrize("alpha", [0, 0.01])
def test_free_levels_with_one_row_are_proved(loss, alpha):
    X, y, rng = regression(0)
    X = np.c_[X, np.eye(30)[np.r_[np.arange(10), rng.integers(10, 30, 490)]]]
    result = csaga.solve(X, np.exp(y / 2), loss=loss, alpha=alpha, penalty_factor=np.arange(33) < 3)
    assert result.converged and result.gap_kind == "duality"


CODED_ROWS = {
    **{f"every {step}": lambda n, step=step: np.arange(n) % step == 0 for step in (3, 4, 7, 36)},
    "the first 45%": lambda n: np.arange(n) < 0.45 * n,
    "47% at random": lambda n: np.random.default_rng(1).permutation(n) < 0.47 * n,
}


@pytest.mark.parametrize("where", [*CODED_ROWS, "most, with little weight", "most, above the quantile"])
@pytest.mark.parametrize("n_rows", [650, 3500])
def test_a_code_is_clipped_wherever_its_rows_are(where, n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 5))
    y, is_coded = (
        X @ np.arange(1, 6) + rng.normal(size=n_rows),
        CODED_ROWS.get(where, lambda n: rng.random(n) < 0.6)(n_rows),
    )
    weight = np.where(is_coded, 1e-3, 1.0) if "weight" in where else None
    options = {"loss": "quantile", "quantile": 0.5 if "weight" in where else 0.2, "sample_weight": weight}
    found = csaga.solve(X, np.where(is_coded, 1e9, y), order="reshuffle", **options)
    expected = csaga.solve(X, np.where(is_coded, 100.0, y), tol=1e-8, **options)  # no prediction comes near 100
    assert found.converged and found.coef == pytest.approx(expected.coef, abs=0.15)


def test_rows_without_weight_do_not_choose_a_columns_centre():
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(900, 3)), np.arange(900) % 10 == 5
    y = X @ [1, 2, 3] + rng.normal(size=900)
    X[~weight, 0] = 1e15
    found, expected = (
        csaga.solve(*given, loss="squared_error", tol=1e-10, sample_weight=own)
        for *given, own in [(X, y, weight), (X[weight], y[weight], None)]
    )
    assert found.coef == pytest.approx(expected.coef, rel=1e-5)


@pytest.mark.parametrize(
    "loss", ["log_loss", "multinomial", "poisson", "gamma", "squared_error", "huber", "squared_hinge"]
)
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_the_derivatives_sum_to_zero_at_any_tol(loss, l1_ratio, mode):
    X, y = reference.make_problem(loss, n=3000, d=400, density=0.02)
    weight, options = np.arange(3000.0) % 4, {"alpha": 1e-3, "l1_ratio": l1_ratio}
    result = csaga.solve(
        sp.csr_array(X), y, loss=reference.solver_loss(loss), sample_weight=weight, **options, **mode | {"tol": 1e-2}
    )
    slopes = reference.loss_and_derivative(loss, y, X @ result.coef.T + result.intercept)[1]
    assert np.abs(weight @ slopes).max() < 1e-8 * np.sum(weight @ np.abs(slopes)) and result.converged
    value = reference.objective(X, y, result.coef, result.intercept, loss, sample_weight=weight, **options)
    assert result.objective == pytest.approx(value, rel=1e-12)


def test_each_of_many_labels_predicts_its_total():
    X, topics = csaga.datasets.make_text_classification(3000, 5000, n_classes=6)
    Y = (topics[:, None] == np.arange(6)).astype(int)
    assert csaga.SAGAClassifier(tol=1e-2).fit(X, Y).predict_proba(X).sum(axis=0) == pytest.approx(
        Y.sum(axis=0), rel=1e-7
    )


@pytest.mark.parametrize("loss", ["poisson", "tweedie", "gamma"])
def test_a_constant_target_converges_under_a_log_link(loss):
    result = csaga.solve(np.random.default_rng(0).normal(size=(50, 3)), np.full(50, 3.0), loss=loss)
    assert result.converged and result.intercept == pytest.approx(np.log(3))


def test_an_epsilon_that_covers_nearly_all_targets_is_named_but_not_one_that_covers_only_ties():
    X = np.random.default_rng(0).normal(size=(1000, 3))
    with pytest.warns(ConvergenceWarning, match="epsilon=0.1 covers"):
        csaga.solve(X, X[:, 0] / 25, loss="squared_epsilon_insensitive", epsilon=0.1)
    assert csaga.solve(X, 50.0 * (X[:, 0] > 2), loss="squared_epsilon_insensitive", epsilon=0.1).coef[0] > 1
