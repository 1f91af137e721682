"""The automatic mode reaches the optimum, and the gap never understates the distance to it."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import LOSSES, make_problem, objective, optimum, solver_loss

import csaga
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs import random_order

ALL_LOSSES = [*LOSSES, "multinomial"]


@pytest.fixture(autouse=True, params=["as chosen", "as if large"])
def stages(request, monkeypatch):
    """These problems are tiny, and factorising would hide a fault in the epochs and iterations that large ones need."""
    if request.param != "as chosen":
        monkeypatch.setattr(costs, "is_tiny", lambda problem: False)
        monkeypatch.setattr(costs, "gram", lambda *_: np.inf)
        monkeypatch.setattr(costs, "few_rows", lambda *_: np.inf)
    return request.param


def certified(X, y, loss, mode, **problem):
    result = csaga.solve(X, y, loss=solver_loss(loss), **mode, **problem)
    value = objective(X, y, result.coef, result.intercept, loss, **problem)
    assert result.converged and result.gap_kind == "duality"
    assert result.objective == pytest.approx(value, rel=1e-10)
    assert (value - optimum(X, y, loss, **problem)) / value <= result.gap + 1e-13
    return result


@pytest.mark.parametrize("loss", ALL_LOSSES)
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_each_loss_and_penalty(loss, l1_ratio, fit_intercept, mode):
    X, y = make_problem(loss, n=120)
    weight = np.arange(120.0) % 4
    problem = {"alpha": 0.01, "l1_ratio": l1_ratio, "fit_intercept": fit_intercept, "sample_weight": weight}
    certified(sp.csr_array(X), y, loss, mode, **problem)


@pytest.mark.parametrize("seed", [*range(42), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(42, 70))])
@pytest.mark.mostly_slow
def test_random_problems_are_solved_and_the_gap_is_a_bound_at_every_stage(seed, mode):
    rng = np.random.default_rng(seed)
    loss, d = ALL_LOSSES[seed % 7], int(rng.integers(2, 30))
    X, y = make_problem(loss, n=90, d=d, density=rng.choice([0.2, 1]), seed=seed)
    X = X * 10 ** rng.uniform(-1, 1, d)
    problem = {
        "alpha": 10 ** rng.uniform(-2.5, 0),
        "l1_ratio": rng.choice([0, 0.5, 1]),
        "fit_intercept": bool(rng.integers(2)),
        "sample_weight": rng.integers(0, 4, 90).astype(float),
        "positive": bool(rng.integers(2)),
    }
    if seed % 2:
        problem["penalty_factor"] = np.append(rng.choice([0.0, 2.0]), rng.uniform(0.5, 2, d - 1))
    X = sp.csr_array(X) if seed % 3 else X
    best = optimum(X, y, loss, **problem)
    final = certified(X, y, loss, mode, **problem)
    assert not problem["positive"] or final.coef.min() >= 0
    for epochs, step_size in [(0, "auto"), (1, "auto"), (4, "auto"), (9, "auto"), (5, 1e-4)]:
        options = {**mode, "tol": 0, "max_iter": epochs, "step_size": step_size}
        early = csaga.solve(X, y, loss=solver_loss(loss), **options, **problem)
        assert (early.objective - best) / early.objective <= early.gap + 1e-13


@pytest.mark.parametrize("loss", ALL_LOSSES)
@pytest.mark.parametrize("fault", ["weights", "column", "sparse column", "row", "offset"])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.mostly_slow
def test_bad_scaling(loss, fault, l1_ratio, seed, mode):
    X, y = make_problem(loss, n=200, d=5, density=0.3 if fault == "sparse column" else 1, seed=seed)
    weight = np.ones(200)
    if fault == "weights":
        weight[:5] = 1000
    X[:, 0] *= 1e4 if "column" in fault else 1
    X[9] *= 1e3 if fault == "row" else 1
    X += 100 * (fault == "offset")
    certified(sp.csr_array(X), y, loss, mode, alpha=1 / 200, l1_ratio=l1_ratio, sample_weight=weight)


@pytest.mark.parametrize("loss", ["log_loss", "huber", "multinomial"])
def test_integer_weights_equal_repeated_and_dropped_rows(loss, mode):
    X, y = make_problem(loss, n=60)
    counts = (1 + np.arange(60)) % 4
    options = {**mode, "tol": 1e-13, "loss": solver_loss(loss), "alpha": 0.01}
    weighted = csaga.solve(X, y, sample_weight=counts, **options)
    assert_allclose(weighted.coef, csaga.solve(X.repeat(counts, 0), y.repeat(counts), **options).coef, atol=1e-5)


def test_no_false_stop_at_zero(mode):
    x = np.array([-1.0, 0.0, 1.0])
    for seed in range(50):
        result = csaga.solve(x[:, None], x, loss="squared_error", alpha=0.5, l1_ratio=0.5, random_state=seed, **mode)
        assert result.coef[0] == pytest.approx((2 / 3 - 0.25) / (2 / 3 + 0.25), abs=1e-3)


def test_strong_l1_leaves_the_log_odds(mode):
    X = sp.csr_array(make_problem("log_loss", n=400, density=0.05)[0])
    y = np.where(np.arange(400) < 20, 1, -1)
    for init in (None, np.ones(12)):
        result = csaga.solve(X, y, alpha=1.0, l1_ratio=1.0, init=init, **mode)
        assert not result.coef.any()
        assert result.intercept == pytest.approx(np.log(5 / 95), abs=5e-3)


@pytest.mark.parametrize("alpha", [0.0, 0.01])
@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("density", [0.6, 1.0])
def test_uncentred_ridge_against_the_closed_form(alpha, convert, density, mode):
    X, y = make_problem("squared_error", n=200, density=density)
    X, y = X + 10 * (X != 0), y + 100
    centred = X - X.mean(axis=0)
    coef = np.linalg.solve(centred.T @ centred / 200 + alpha * np.eye(12), centred.T @ y / 200)
    result = csaga.solve(convert(X), y, loss="squared_error", alpha=alpha, **{**mode, "tol": 1e-11})
    assert result.gap_kind == "duality"
    assert_allclose(result.coef, coef, atol=1e-4)
    assert result.intercept == pytest.approx(y.mean() - X.mean(axis=0) @ coef, abs=1e-3)


@pytest.mark.parametrize("loss", ALL_LOSSES)
@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_extremes(loss, convert, mode):
    X, y = make_problem(loss, n=150, d=4)
    assert not certified(convert(0 * X), y, loss, mode, alpha=0.01).coef.any()
    assert abs(certified(convert(X), y, loss, mode, alpha=1e12).coef).max() < 1e-11
    free = csaga.solve(convert(X), y, loss=solver_loss(loss), alpha=0, **mode)
    assert free.converged and free.objective == pytest.approx(optimum(X, y, loss, 0.0), rel=1e-8)


@pytest.mark.parametrize("value", [0.0, 0.1, 7e8])
def test_an_optimum_of_zero(value, mode):
    X = make_problem("huber")[0]
    result = csaga.solve(X, np.full(40, value), loss="squared_error", **mode)
    assert result.converged and result.intercept == pytest.approx(value)
    exact = csaga.solve(X, X[:, 0] + value, loss="squared_error", alpha=0, **mode)
    assert exact.converged and exact.coef[0] == pytest.approx(1, abs=1e-2)
    assert csaga.solve(X, np.ones(40), **mode).objective < 1e-20


def test_l1_zeros_are_exact(mode):
    X, y = make_problem("squared_error", n=100, d=60)
    result = csaga.solve(X, y, loss="squared_error", alpha=0.2, l1_ratio=1, **{**mode, "tol": 1e-10})
    pull = abs(X.T @ (X @ result.coef + result.intercept - y)) / 100
    assert np.array_equal(result.coef == 0, pull < 0.2 - 1e-6)
    assert 0 < np.count_nonzero(result.coef) < 50


@pytest.mark.parametrize("method", ["saga", "sag", "finito", "gd", "point-saga", "auto"])
@pytest.mark.parametrize("order", ["cyclic", "shuffle-once", "reshuffle", "iid"])
def test_every_method_and_order_converges_and_never_loses_ground(method, order):
    X, y = make_problem("log_loss", n=60)
    start = certified(X, y, "log_loss", {"method": method, "order": order, "max_iter": 5000}, alpha=0.03)
    more = csaga.solve(X, y, alpha=0.03, method=method, order=order, init=start.coef, max_iter=1, tol=0)
    assert more.objective <= objective(X, y, start.coef, 0, "log_loss", 0.03) * (1 + 1e-13)


@pytest.mark.parametrize("loss", ["huber", "smooth_hinge", "modified_huber", "multinomial"])
@pytest.mark.parametrize("fault", ["rows", "weights"])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
@pytest.mark.parametrize(("n", "words"), [(120, 15), (200, 20)])
@pytest.mark.slow
def test_a_few_huge_rows_do_not_hold_a_wide_problem_back(loss, fault, l1_ratio, n, words, mode, stages):
    n_classes, penalty = 2 + (loss == "multinomial"), {"alpha": 0.02 if l1_ratio else 1 / n, "l1_ratio": l1_ratio}
    X, y = csaga.datasets.make_text_classification(n, n * 3 // 2, words_per_row=words, n_classes=n_classes)
    sizes = np.where(np.arange(n) < 3, 1000.0, 1.0)
    X, weight = (sp.diags(sizes) @ X, None) if fault == "rows" else (X, sizes)
    # These two take 70 to 370 iterations as rounding varies, and so from one compiler or processor to the next.
    is_erratic = (loss, n) in [("huber", 120), ("modified_huber", 200)]
    is_erratic &= (fault, l1_ratio, mode["method"], stages) == ("rows", 0.5, "saga", "as if large")
    limit = 500 if is_erratic else 250
    certified(sp.csr_array(X), y, loss, {**mode, "max_iter": limit}, sample_weight=weight, **penalty)


@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge", "multinomial"])
@pytest.mark.parametrize("order", ["reshuffle", "iid"])
def test_resting_rows_still_count(loss, order, monkeypatch):
    X, y = csaga.datasets.make_text_classification(800, 900, words_per_row=30, n_classes=2 + (loss == "multinomial"))
    counts, due_rows = [], random_order.due_rows

    def counted(*arguments):
        counts.append(len(rows := due_rows(*arguments)))
        return rows

    monkeypatch.setattr(random_order, "due_rows", counted)
    certified(sp.csr_array(X), y, loss, {"order": order, "tol": 1e-7}, alpha=1e-5)
    assert 0 < np.median(counts) < 700


def test_the_vectorised_log_loss_is_accurate_at_any_margin():
    for margin in np.append(np.linspace(-40, 40, 301), [-1e9, -750, 1e-9, 300, 700]):
        options = {"alpha": 0, "fit_intercept": False, "init": [margin], "max_iter": 0, "tol": 0, "step_size": 1}
        value = csaga.solve(np.ones((9, 1)), np.ones(9), **options).objective
        assert value == pytest.approx(np.logaddexp(0, -margin), rel=1e-15, abs=0)


@pytest.mark.parametrize("distance", [1e6, 1e13])
def test_a_far_start_leaves_no_trace_in_the_gap(distance, mode):
    X, y = make_problem("squared_error", n=300)
    result = csaga.solve(X, y, loss="squared_error", alpha=0.1, init=np.full(12, distance), **{**mode, "tol": 1e-8})
    assert result.converged and 1 - optimum(X, y, "squared_error", 0.1) / result.objective <= result.gap
