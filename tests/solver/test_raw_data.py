"""Data as people have it: the defaults converge, the gap holds, and a refusal says what helps."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hostile import make, trial
from reference import logistic_regression, make_problem, objective, optimum
from scipy.ndimage import gaussian_filter
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, Ridge

import csaga
from csaga._solver import settings
from csaga._solver.automatic.epochs.shared_steps import RidgeStep

LONGER_RUN = [*range(9, 90), *range(2004, 2040), 4082, 4124]


@pytest.mark.parametrize(
    "seed", [*range(9), *range(2000, 2004), *(pytest.param(seed, marks=pytest.mark.slow) for seed in LONGER_RUN)]
)
def test_hostile_problems(seed):
    result, error, warning = trial(seed)
    assert error <= result.gap and result.converged, warning


def newton(X, y, alpha):
    with warnings.catch_warnings():  # on some CPUs its last line search fails, at the limit of rounding
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = logistic_regression(C=1 / (alpha * len(y)), solver="newton-cholesky", tol=1e-13).fit(X, y)
    return objective(X, y, model.coef_[0], model.intercept_[0], "log_loss", alpha)


def one_hot_and_uniform(n=2000):
    rng = np.random.default_rng(0)
    one_hot, u = np.eye(150)[rng.integers(0, 150, n)], rng.random(n)
    return one_hot, u, np.sign(one_hot @ rng.normal(size=150) + 2 * u - 1 + rng.logistic(size=n))


@pytest.mark.parametrize("size", [1e6, 1e12, 1e18, 1e30])
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.slow
def test_one_huge_cell_that_any_positive_weight_satisfies(size, l1_ratio, mode):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 140))
    y = np.sign(X[:, :5].sum(axis=1) + rng.logistic(size=600))
    y[0], X[0, 0] = 1, 1e3
    mild = csaga.solve(X, y, alpha=1e-3, l1_ratio=l1_ratio, tol=1e-10)
    X[0, 0] = size
    result = csaga.solve(X, y, alpha=1e-3, l1_ratio=l1_ratio, **mode)
    assert result.objective == pytest.approx(mild.objective, rel=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize("n_missing", [0, 1])
@pytest.mark.mostly_slow
def test_a_timestamp(convert, unit, n_missing, mode):
    one_hot, u, y = one_hot_and_uniform()
    seconds = (1.7e9 + 3e7 * u) * (np.arange(len(u)) >= n_missing)
    best = newton(np.c_[one_hot, (seconds - 1.7e9) / 100], y, 1e-4)  # still so large that its penalty is nothing
    assert csaga.solve(convert(np.c_[one_hot, seconds * unit]), y, **mode).objective == pytest.approx(best, rel=2e-6)


@pytest.mark.slow
def test_nearly_equal_columns_whose_difference_is_the_signal(mode):
    one_hot, u, y = one_hot_and_uniform()
    start = 1e15 * np.random.default_rng(1).random(len(u))
    duration = (start + 1e6 * u) - start
    best = newton(np.c_[one_hot, start / 1e10, duration], y, 1e-4)
    assert csaga.solve(np.c_[one_hot, start, start + duration], y, **mode).objective == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("shift", [0, 1e6, 1.7e12])
@pytest.mark.parametrize("step_size", ["auto", 0.02])
def test_a_shift_of_the_targets_fools_no_gap(shift, step_size):
    rng = np.random.default_rng(0)
    X = sp.random(1000, 200, 0.05, format="csr", random_state=0)
    y = X @ rng.normal(size=200) + rng.normal(size=1000) + shift
    exact = Ridge(alpha=0.1).fit(X.toarray(), y - shift)
    best = objective(X, y - shift, exact.coef_, exact.intercept_, "squared_error", 1e-4)
    options = {"tol": 1e-6} if step_size == "auto" else {"tol": 0, "max_iter": 5}
    result = csaga.solve(X, y, loss="squared_error", step_size=step_size, **options)
    value = objective(X, y - shift, result.coef, result.intercept - shift, "squared_error", 1e-4)
    assert 1 - best / value <= result.gap


def test_wide_data(mode):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 5)) @ rng.normal(size=(5, 1500)) + 0.5 * rng.normal(size=(100, 1500)) + 8
    y = X[:, :10].sum(axis=1) + rng.normal(size=100)
    for peer, rows, l1_ratio in [
        (Ridge(1e-2), X, 0),
        (Lasso(1e-4, tol=1e-13, max_iter=10**6), rng.normal(size=(100, 200)), 1),
    ]:
        y = y if l1_ratio == 0 else rows[:, :10].sum(axis=1)
        best = objective(rows, y, peer.fit(rows, y).coef_, peer.intercept_, "squared_error", 1e-4, l1_ratio)
        assert csaga.solve(rows, y, loss="squared_error", l1_ratio=l1_ratio, **mode).objective <= best * (1 + 1e-6)


def test_where_rounding_prevents_a_proof_the_warning_names_the_column_and_its_advice_works():
    one_hot, u, y = one_hot_and_uniform()
    X = np.c_[np.zeros((len(u), 200)), one_hot, 1e15 + np.round(8 * u)]
    with pytest.warns(ConvergenceWarning, match="Rounding prevents a proof: column 350 .*Standardise") as caught:
        assert csaga.solve(sp.csr_array(X), y, tol=1e-8).n_iter < 50
    assert csaga.solve(
        sp.csr_array(X), y, tol=float(re.search(r"use tol=(\S+)\.", str(caught[0].message))[1])
    ).converged
    X[:, -1] = (X[:, -1] - X[:, -1].mean()) / X[:, -1].std()
    assert csaga.solve(sp.csr_array(X), y, tol=1e-8).converged


def test_targets_too_large_for_their_intercept_are_named():
    one_hot, u, _ = one_hot_and_uniform()
    with pytest.warns(ConvergenceWarning, match="y is about 1e\\+15.*Centre y"):
        csaga.solve(one_hot, 1e15 + u, loss="squared_error", tol=1e-8)
    with pytest.warns(ConvergenceWarning, match="Rounding hides"):
        assert csaga.solve(one_hot, u, loss="squared_error", tol=1e-17).n_iter < 30


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(204, id="a huge column is pinned in the dual point"),
        pytest.param(346, id="the dual point is refined"),
        pytest.param(545, id="the Gram matrix is corrected by exact products"),
        pytest.param(537, id="misjudged rows keep a floor of curvature"),
        pytest.param(177, id="a softmax is stiff along its common shift"),
        pytest.param(475, id="a table that stands still hands over"),
        pytest.param(889, id="a model that promises more than the objective is damped"),
        pytest.param(2606, id="a model without a minimum is given up at once"),
        pytest.param(1662, id="a nearly certain label keeps its digits in the dual"),
        *(pytest.param(seed, id=f"long double misjudges {seed}") for seed in (861, 1169, 1185, 1437, 1815)),
    ],
)
@pytest.mark.slow
def test_problems_that_each_need_one_mechanism(seed):
    result, error, warning = trial(seed)
    assert error <= result.gap and result.converged, warning


@pytest.mark.parametrize(
    ("seed", "most"),
    [
        pytest.param(309, 12, id="dominant columns get a ridge of their own in Woodbury's identity"),
        pytest.param(391, 20, id="many inexact steps make factorising look cheaper"),
        pytest.param(2337, 1, id="a group lasso's model may have no coefficient at all"),
    ],
)
def test_problems_that_one_mechanism_keeps_short(seed, most):
    result, _, _ = trial(seed)
    assert result.converged and result.n_iter <= most


def test_a_bold_round_cuts_the_step(monkeypatch):
    X, y, options, _ = make(66)
    options |= {"tol": 0, "max_iter": 40}
    guarded = csaga.solve(X, y, **options).objective
    monkeypatch.setattr(settings, "ROUND_STEP_CHANGES", (1, 1))
    assert 2 * guarded < csaga.solve(X, y, **options).objective


def test_epochs_that_blow_up_go_back_with_a_shorter_step(monkeypatch):
    X, y = make_problem("squared_error", n=200, d=30, density=1)
    options = {"loss": "squared_error", "alpha": 0.1, "order": "reshuffle", "tol": 0, "max_iter": 60}
    run = RidgeStep.run

    def unstable_if_long(steps, kernel, *arguments):
        signals = run(steps, kernel, *arguments)
        if steps.relative < 0.35:
            return signals
        kernel.point[:] = 100
        return np.nan, np.nan

    monkeypatch.setattr(RidgeStep, "run", unstable_if_long)
    monkeypatch.setattr(settings, "SDCA_CONDITION", 0)
    monkeypatch.setattr(settings, "FIRST_STEPS", (30, 30))
    assert csaga.solve(X, y, **options).objective == pytest.approx(optimum(X, y, "squared_error", 0.1))
    monkeypatch.setattr(settings, "STEP_CUT", 1.0)
    assert csaga.solve(X, y, **options).objective > 2 * optimum(X, y, "squared_error", 0.1)


def test_the_gap_of_epochs_counts_the_rounding_of_margins_at_the_hinges_kink():
    result, error, _ = trial(241)
    assert error <= result.gap < 1e-3


@pytest.mark.parametrize(
    ("seed", "n_rows", "side", "n_classes"), [(0, 1200, 12, 4), pytest.param(4, 1500, 10, 10, marks=pytest.mark.slow)]
)
def test_raw_pixels_converge_within_the_default_iterations(seed, n_rows, side, n_classes):
    """Short trials of Newton steps gain nothing here, and epochs alone would need thousands."""
    rng = np.random.default_rng(seed)
    y = rng.integers(n_classes, size=n_rows)
    shapes = gaussian_filter(rng.normal(size=(n_classes, side, side, 3)), (0, 3, 3, 0))
    images = gaussian_filter(rng.normal(size=(n_rows, side, side, 3)), (0, 1.5, 1.5, 0.7)) + 0.25 * shapes[y]
    images = images / images.std() * 55 + 120 + rng.normal(size=(n_rows, 1, 1, 1)) * 30
    X = np.clip(images + rng.normal(size=images.shape) * 4, 0, 255).round().reshape(n_rows, -1)
    assert csaga.solve(X, y, alpha=1 / n_rows, method="auto", order="reshuffle").converged
