"""With a fixed step, the lagged kernels give the iterates of the dense recurrence."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import LOSSES, make_problem, objective, recurrence, solver_loss

import csaga
from csaga._matrix.orders import make_order


def check(X, y, loss, step, *, convert=sp.csr_array, order="cyclic", epochs=3, **options):
    result = csaga.solve(
        convert(X), y, loss=solver_loss(loss), step_size=step, order=order, max_iter=epochs, tol=0, **options
    )
    sequence = make_order(order, len(y), 0)
    rows = [np.arange(len(y)) if sequence.rows(k) is None else sequence.rows(k) for k in range(epochs)]
    coef, intercept = recurrence(X, y, np.concatenate(rows), step, loss, **options)
    assert_allclose(result.coef, coef, rtol=1e-9, atol=1e-11)
    assert_allclose(result.intercept, intercept, rtol=1e-9, atol=1e-11)
    assert result.n_iter == epochs


def csr(dtype, index_type):
    def convert(X):
        matrix = sp.csr_array(X.astype(dtype))
        matrix.indices, matrix.indptr = matrix.indices.astype(index_type), matrix.indptr.astype(index_type)
        for array in (matrix.data, matrix.indices, matrix.indptr):
            array.flags.writeable = False
        return matrix

    return convert


LAYOUTS = [csr(value, index) for value in ("f4", "f8") for index in ("i4", "i8")] + [np.float32, np.float64]
CASES = [("saga", 0.0), ("saga", 0.5), ("saga", 1.0), ("sag", 0.0), ("finito", 0.0), ("finito", 0.5), ("gd", 0.5)]


@pytest.mark.parametrize("loss", [*LOSSES, "multinomial"])
@pytest.mark.parametrize(("method", "l1_ratio"), CASES)
@pytest.mark.parametrize("order", ["cyclic", "shuffle-once", "reshuffle", "iid", np.arange(40)[::-1]])
def test_each_loss_penalty_and_order(loss, method, l1_ratio, order):
    X, y = make_problem(loss)
    check(X, y, loss, 0.03, order=order, method=method, alpha=0.05, l1_ratio=l1_ratio)
    weight = np.arange(40.0) % 4
    options = {"method": method, "l1_ratio": l1_ratio, "fit_intercept": False, "sample_weight": weight}
    check(X, y, loss, 0.03, convert=np.asarray, order=order, alpha=0.05, **options)


@pytest.mark.parametrize("convert", [*LAYOUTS, sp.csc_matrix, sp.coo_array, sp.lil_array, np.asfortranarray, list])
@pytest.mark.parametrize("loss", ["log_loss", "multinomial"])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
@pytest.mark.parametrize("simd", ["baseline", "widest"])
def test_each_input_type(convert, loss, l1_ratio, simd, monkeypatch):
    monkeypatch.setenv("CSAGA_SIMD", simd)
    X, y = make_problem(loss, d=23)
    check(X, y, loss, 0.1, convert=convert, alpha=0.02, l1_ratio=l1_ratio)
    options = {"alpha": 0.02, "l1_ratio": l1_ratio, "tol": 1e-12}
    assert_allclose(csaga.solve(convert(X), y, **options).coef, csaga.solve(X, y, **options).coef, atol=1e-5)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("step", "alpha"), [(0.1, 0.1), (30.0, 0.001), (3.0, 2.0)])
def test_point_saga(loss, step, alpha):
    X, y = make_problem(loss)
    weight = 1 + np.arange(40.0) % 3
    check(X, y, loss, step, order="reshuffle", method="point-saga", alpha=alpha, sample_weight=weight)


@pytest.mark.parametrize("decay", [0.0, 0.01, 0.4, 0.9, 1.0, 1.5, 1.98])
@pytest.mark.parametrize("l1", [0.0, 1e-4, 0.01])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.mostly_slow
def test_rare_features_under_any_decay(decay, l1, positive):
    """Covers h * l2 at and above 1, and at 0.4 an epoch with many folds."""
    for seed in range(4):
        X, y = make_problem("huber", n=150, d=20, density=0.04, seed=seed)
        alpha = l1 + decay / 0.2
        check(X, y, "huber", 0.2, alpha=alpha, l1_ratio=l1 / alpha if l1 else 0.0, positive=positive)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.3])
def test_rare_feature_crosses_zero_while_skipped(l1_ratio):
    X, y = np.zeros((200, 1)), np.zeros(200)
    X[0], y[0] = 1, 1
    options = {"alpha": 1e-4, "l1_ratio": l1_ratio, "fit_intercept": False}
    path = [recurrence(X, y, np.arange(k) % 200, 0.8, "squared_error", **options)[0][0] for k in (201, 400)]
    assert path[0] > 0 > path[1]
    check(X, y, "squared_error", 0.8, epochs=4, **options)


@pytest.mark.parametrize("loss", ["log_loss", "multinomial"])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
@pytest.mark.parametrize("method", ["saga", "finito", "gd"])
@pytest.mark.parametrize("positive", [False, True])
def test_penalty_factors(loss, l1_ratio, method, positive):
    X, y = make_problem(loss, density=0.15)
    options = {"method": method, "positive": positive, "penalty_factor": np.arange(12.0) % 4}
    check(X, y, loss, 0.2, alpha=0.05, l1_ratio=l1_ratio, **options)


@pytest.mark.parametrize("order", ["cyclic", "shuffle-once", "reshuffle", "iid"])
@pytest.mark.parametrize("step_size", [0.05, "auto"])
def test_the_seed_decides_the_bits(order, step_size):
    X, y = make_problem("log_loss")
    first, again, other = (
        csaga.solve(X, y, order=order, step_size=step_size, max_iter=3, tol=0, random_state=seed).coef
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert np.array_equal(first, other) == (order == "cyclic")


@pytest.mark.parametrize("n_classes", [4, 9, 31, 63])
def test_many_classes(n_classes):
    X = make_problem("huber", n=130)[0]
    y = np.arange(130) % n_classes
    check(X, y, "multinomial", 0.1, order="reshuffle", alpha=0.01)
    result = csaga.solve(sp.csr_array(X), y, alpha=0.01)
    assert result.objective == pytest.approx(objective(X, y, result.coef, result.intercept, "multinomial", 0.01))


def test_every_permutation_is_equally_likely():
    order = make_order("reshuffle", 3, 0)
    counts = np.unique([order.rows(epoch) for epoch in range(3000)], axis=0, return_counts=True)[1]
    assert len(counts) == 6 and abs(counts - 500).max() < 80


def test_orders_are_what_they_say():
    once, reshuffle, iid = (make_order(name, 100, 0) for name in ("shuffle-once", "reshuffle", "iid"))
    assert_array_equal(once.rows(0), once.rows(1))
    assert sorted(once.rows(0)) == sorted(reshuffle.rows(1)) == list(range(100))
    assert not np.array_equal(reshuffle.rows(0), reshuffle.rows(1))
    assert 50 < len(set(iid.rows(0))) < 80


@pytest.mark.parametrize("loss", LOSSES[:4])
def test_losses_are_stable_at_huge_margins(loss):
    result = csaga.solve([[1.0], [1.0]], [1, -1], loss=loss, alpha=0, init=[1e5], step_size=1e-9, max_iter=1, tol=0)
    expected = {"squared_hinge": 1e10, "modified_huber": 4e5}.get(loss, 1e5) / 2
    assert result.objective == pytest.approx(expected, rel=1e-4)
