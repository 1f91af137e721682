"""Resuming, paths, callbacks, history and warnings."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import make_problem, objective, solver_loss
from sklearn.exceptions import ConvergenceWarning

import csaga

X, Y = make_problem("log_loss", n=80)


@pytest.mark.parametrize("loss", ["log_loss", "multinomial"])
@pytest.mark.parametrize("order", ["cyclic", "shuffle-once", "reshuffle", "iid"])
@pytest.mark.parametrize(("method", "l1_ratio"), [("saga", 0), ("saga", 0.5), ("sag", 0), ("finito", 0.5), ("gd", 1)])
def test_ten_and_ten_epochs_equal_twenty(loss, order, method, l1_ratio):
    X, y = make_problem(loss)
    options = {"loss": solver_loss(loss), "order": order, "method": method, "l1_ratio": l1_ratio, "alpha": 0.01}
    options |= {"X": sp.csr_array(X), "y": y, "step_size": 0.05, "tol": 0}
    half = csaga.solve(max_iter=10, **options)
    for _ in range(2):  # resuming must not use the state up
        resumed = csaga.solve(max_iter=10, init=half, **options)
        assert_allclose(resumed.coef, csaga.solve(max_iter=20, **options).coef, atol=1e-13)


@pytest.mark.parametrize("other", [(X[:, ::-1], Y), (X, -Y), (X[:50], Y[:50])])
def test_a_state_from_other_data_gives_only_its_point(other):
    options = {"step_size": 0.05, "tol": 0, "max_iter": 2, "order": "cyclic"}
    old = csaga.solve(X, Y, **options)
    from_point = csaga.solve(*other, init=(old.coef, old.intercept), **options)
    assert_array_equal(csaga.solve(*other, init=old, **options).coef, from_point.coef)


def test_a_warm_start_at_the_optimum_costs_no_epoch(mode):
    exact = csaga.solve(X, Y, alpha=0.01, tol=1e-12)
    assert csaga.solve(X, Y, alpha=0.01, init=exact, **mode).n_iter == 0


def test_path(mode):
    path = csaga.solve_path(X, Y, l1_ratio=1.0, n_alphas=6, alpha_min_ratio=0.05, **mode)
    assert not path[0].coef.any()
    assert csaga.solve(X, Y, alpha=0.99 * path[0].alpha, l1_ratio=1.0, tol=1e-10).coef.any()
    for result in path:
        alone = csaga.solve(X, Y, alpha=result.alpha, l1_ratio=1.0, **mode)
        assert result.objective == pytest.approx(alone.objective, rel=2e-6)
    assert [result.alpha for result in csaga.solve_path(X, Y, [0.01, 1, 0.1])] == [0.01, 1, 0.1]


@pytest.mark.parametrize("harmful", [-5, -2000])
def test_a_positive_path_starts_at_the_largest_positive_slope(harmful):
    noise = np.random.default_rng(0).normal(size=(200, 6))
    rows = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(200)
    path = csaga.solve_path(rows, rows @ [1, 0.5, harmful, 0, 0, 0], loss="squared_error", l1_ratio=1, positive=True)
    assert path[0].alpha == pytest.approx(1, rel=1e-3) and not path[0].coef.any() and path[1].coef.any()


def test_a_callback_sees_each_epoch_and_can_stop(mode):
    seen = []
    result = csaga.solve(X, Y, callback=lambda now: seen.append(now) or now.epoch == 3, **mode)
    assert [now.epoch for now in seen] == [1, 2, 3] and result.n_iter == 3 and not result.converged
    assert seen[0].objective == pytest.approx(objective(X, Y, seen[0].coef, seen[0].intercept, "log_loss", 1e-4))


def test_history_and_progress_bar(capsys):
    result = csaga.solve(X, Y, verbose=1)
    assert result.history[-1][["epoch", "objective", "gap"]].tolist() == (result.n_iter, result.objective, result.gap)
    assert f"gap={result.gap:.2e}" in capsys.readouterr().err


def test_running_out_warns_once_at_the_caller():
    with pytest.warns(ConvergenceWarning, match=r"gap is \d.*max_iter") as caught:
        assert not csaga.solve(X, Y, max_iter=2, tol=1e-9).converged
    assert [warning.filename for warning in caught] == [__file__]


def test_auto_takes_implicit_steps_whatever_the_conditioning():
    picks = [csaga.solve(X, Y, alpha=alpha, method="auto", order="reshuffle").method for alpha in (2.0, 1e-3)]
    assert picks == ["point-saga", "point-saga"]
    assert np.isfinite(csaga.solve(X, Y, max_iter=0, tol=0, order="reshuffle").objective)


@pytest.mark.parametrize("method", ["saga", "sag", "finito", "gd"])
def test_a_step_that_only_bounces_counts_as_diverged(method):
    with pytest.raises(ValueError, match="diverged.*objective grew"):
        csaga.solve(X, Y, method=method, step_size=1e4, max_iter=30)
