"""minimize_finite_sum against the paper's formulas, and the paper's theorem against its iterates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import make_problem, recurrence
from scipy.optimize import root
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

import csaga
from csaga import minimize_finite_sum, theory
from csaga._matrix.orders import make_order

N, D = 7, 3


def quadratics(seed):
    rng = np.random.default_rng(seed)
    roots, b = rng.normal(size=(N, D, D)), rng.normal(size=(N, D))
    A = np.eye(D) + rng.uniform(0, 0.3) * roots @ roots.transpose(0, 2, 1)
    spectrum = np.linalg.eigvalsh(A)
    constants = theory.Constants(N, spectrum.max(), spectrum.min())
    return (lambda i, x: A[i] @ x - b[i]), (lambda x: x @ A.mean(0) @ x / 2 - b.mean(0) @ x), constants


def logistic(seed):
    X, y = make_problem("log_loss", n=N, d=D, density=1, seed=seed)
    return (
        lambda i, x: 0.5 * x - y[i] * expit(-y[i] * X[i] @ x) * X[i],
        lambda x: np.logaddexp(0, -y * (X @ x)).mean() + 0.25 * x @ x,
        theory.constants(X, alpha=0.5),
    )


def minimiser(grad):
    return root(lambda x: sum(grad(i, x) for i in range(N)), np.zeros(D), tol=1e-14).x


@pytest.mark.parametrize("method", ["saga", "sag", "finito", "gd"])
@pytest.mark.parametrize("order", ["cyclic", "shuffle-once", "reshuffle", "iid", np.arange(N)[::-1]])
def test_the_recurrence_to_the_letter(method, order):
    grad, x, h = logistic(0)[0], np.ones(D), 0.1
    result = minimize_finite_sum(grad, N, x, step_size=h, method=method, order=order, max_iter=4, tol=0)
    assert_array_equal(x, 1)
    points = [x] * N  # where each component's gradient was last taken

    def table_mean():
        return np.mean([grad(j, points[j]) for j in range(N)], axis=0)

    for epoch in range(4):
        rows = make_order(order, N, 0).rows(epoch)
        if method == "gd":
            points, rows = [x] * N, []
            x = x - h * table_mean()
        for i in range(N) if rows is None else rows:
            if method == "saga":
                x, points[i] = x - h * (grad(i, x) - grad(i, points[i]) + table_mean()), x
            elif method == "sag":
                points[i] = x
                x = x - h * table_mean()
            else:
                x = points[i] = np.mean(points, axis=0) - h * table_mean()
    assert_allclose(result.x, x, atol=1e-13)
    solved = minimize_finite_sum(grad, N, x, step_size=h, method=method, order=order)
    assert solved.converged and solved.gradient_norm <= 1e-8
    assert_allclose(solved.x, minimiser(grad), atol=1e-7)


@pytest.mark.parametrize("family", [quadratics, logistic])
@pytest.mark.parametrize("seed", range(6))
def test_theorem_1_and_its_corollary(family, seed):
    grad, value, constants = family(seed)
    best, seen = minimiser(grad), []
    x0 = 3 * np.random.default_rng(seed).normal(size=D)
    minimize_finite_sum(lambda i, x: seen.append(x) or grad(i, x), N, x0, step_size=constants.step, max_iter=61, tol=0)
    # The n calls that fill the table stand for x^-n to x^-1, so x^k is seen[k + n].
    V = np.array([theory.lyapunov(seen[k : k + N + 1], best) for k in range(60 * N + 1)])
    assert V[0] == pytest.approx(np.sum((x0 - best) ** 2))
    assert np.all(V[N:] <= constants.rate * V[:-N])
    for k in range(61):
        assert value(seen[k * N + N]) - value(best) <= constants.value_bound(k, V[0])


def test_the_theorems_numbers():
    constants = theory.constants([[2.0, 0.0], [0.0, 1.0], [1.0, 1.0]], alpha=1.0)
    assert (constants.L, constants.mu, constants.kappa) == (2, 1, 2)
    assert constants.step_bound == 2 * constants.step == pytest.approx(1 / (65 * 12**0.5 * 4))
    assert constants.rate == 1 - 1 / 1472
    assert constants.value_bound(3, 5.0) == pytest.approx(5 * constants.rate**3)
    assert theory.lyapunov([[0.0], [1.0], [3.0]], [1.0]) == 4 + (9 + 4) / 2


def test_solve_takes_the_theorems_step():
    X, y = make_problem("log_loss")
    step = theory.constants(X, alpha=0.5).step
    options = {"alpha": 0.5, "fit_intercept": False}
    result = csaga.solve(X, y, step_size="theory", order="cyclic", max_iter=1, tol=0, **options)
    assert_allclose(result.coef, recurrence(X, y, range(40), step, "log_loss", **options)[0])
    with pytest.raises(ValueError, match="strong convexity"):
        csaga.solve(X, y, step_size="theory", l1_ratio=1)


@pytest.mark.parametrize("method", ["saga", "gd"])
@pytest.mark.parametrize("calls", [0, 10])
@pytest.mark.parametrize("error", [KeyError("mine"), KeyboardInterrupt()])
def test_an_exception_reaches_the_caller_at_once(method, calls, error):
    seen = []

    def grad(i, x):
        seen.append(i)
        if len(seen) > calls:
            raise error
        return x

    with pytest.raises(type(error)) as caught:
        minimize_finite_sum(grad, N, [1.0], step_size=0.1, method=method, tol=0)
    assert caught.value is error and len(seen) == calls + 1


@pytest.mark.parametrize(
    ("returned", "message"),
    [(1.0, "shape"), (None, "shape"), (np.ones((2, 1)), "shape"), (["a", "b"], "real"), ([1, np.nan], "NaN")],
)
def test_a_bad_gradient(returned, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize_finite_sum(lambda i, x: returned, N, [1.0, 2.0], step_size=0.1)


def test_divergence_running_out_and_stopping():
    grad = quadratics(0)[0]
    with pytest.raises(ValueError, match="diverged"):
        minimize_finite_sum(grad, N, np.ones(D), step_size=10)
    with pytest.warns(ConvergenceWarning):
        assert not minimize_finite_sum(grad, N, np.ones(D), step_size=0.01, max_iter=2).converged
    assert minimize_finite_sum(grad, N, np.ones(D), step_size=0.01, callback=lambda now: now.epoch == 3).n_iter == 3


def test_a_table_that_is_too_large_is_refused_with_its_size():
    with pytest.raises(MemoryError, match="8000000000000 bytes.*max_table_bytes"):
        minimize_finite_sum(pytest.fail, 10**9, np.zeros(1000), step_size=1)
    options = {"method": "finito", "fit_intercept": False, "alpha": 0.1}
    with pytest.raises(ValueError, match="3840 bytes"):
        csaga.solve(*make_problem("log_loss"), max_table_bytes=3839, **options)
    assert csaga.solve(*make_problem("log_loss"), max_table_bytes=3840, **options).converged
