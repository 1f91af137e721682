"""L1 by epochs alone: their recurrence, their steadiness, and the repair that lets them prove an answer."""

import tracemalloc

import numpy as np
import phases
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import make_problem, optimum, solver_loss

import csaga
from csaga._native.core.views import ProblemView
from csaga._native.epochs.between_epochs import due_rows
from csaga._native.epochs.dual_averaging import DualAveragingKernel
from csaga._proof.certificate import lower_bound
from csaga._proof.gap import gap_to
from csaga._solver import solve
from csaga._solver.automatic.dual.repair import repaired
from csaga._solver.methods import make_solver
from csaga._solver.monitor import Monitor
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_problem
from csaga.datasets import make_text_classification


@pytest.fixture
def epochs_alone(monkeypatch):
    phases.epochs_alone(monkeypatch)


def averaging_recurrence(X, y, orders, total_steps, l1, l2, positive, n_parts, is_gradual):
    """Least squares as dual_averaging.pyx states it, with every weight made anew at each visit."""
    n = len(y)
    X, l1, l2 = np.c_[X, np.ones(n)], np.append(l1, 0), np.append(l2, 0)
    low = np.where(np.append(np.full(len(l1) - 1, positive), False), -np.inf, -l1)
    gain, w, table = 1 / (1 / total_steps + l2), np.zeros(X.shape[1]), np.zeros(n)

    def weights(anchor):
        level = anchor / total_steps - table @ X / n
        return gain * (level - np.clip(level, low, l1))

    for order in orders:
        g = table @ X / n
        anchor = total_steps * (np.where(w == 0, np.clip(-g, low, l1), w / gain + l1 * np.sign(w)) + g)
        for part in np.split(order, n_parts):
            drift = (weights(anchor) - anchor) / n_parts
            for t, i in enumerate(part):
                margin = X[i] @ weights(anchor + drift * ((t + 0.5) / len(part) if is_gradual else 1))
                table[i] += (margin - y[i] - table[i]) / (1 + gain @ X[i] ** 2 / n)
            anchor = anchor + drift
        w = weights(anchor)
    return w, table


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("extra", [{}, {"positive": True}, {"penalty_factor": np.arange(12.0) % 3}])
@pytest.mark.parametrize(("n_parts", "is_gradual"), [(1, False), (4, False), (4, True)])
def test_the_tied_kernel_follows_its_recurrence(convert, extra, n_parts, is_gradual):
    X, y = make_problem("squared_error", density=0.6)
    options = Options(loss="squared_error", alpha=0.1, l1_ratio=0.7, order="cyclic", step_size=1, **extra)
    problem, rng = prepare_problem(options, prepare_data(options, convert(X)), y), np.random.default_rng(0)
    factor, total_steps = extra.get("penalty_factor"), rng.uniform(1, 5, 13)
    kernel = DualAveragingKernel(
        ProblemView(problem.shard, problem.penalty), None if factor is None else np.zeros(12), factor, None, is_gradual
    )
    factor = np.ones(12) if factor is None else factor
    kernel.gain[:] = 1 / (1 / total_steps + np.append(0.03 * factor, 0))
    orders = [rng.integers(40, size=40) for _ in range(4)]
    for order in orders:
        kernel.epoch(order, n_parts, 1e100)
    given = X, y, orders, total_steps, 0.07 * factor, 0.03 * factor, "positive" in extra, n_parts, is_gradual
    w, table = averaging_recurrence(*given)
    assert_allclose(np.append(kernel.coef, kernel.intercept), w, atol=1e-12)
    assert_allclose(kernel.table[:, 0], table, atol=1e-12)
    assert_allclose(kernel.mean_gradient[:, 0], table @ X / 40, atol=1e-12)


@pytest.mark.parametrize("n_classes", [3, 7, 15])
def test_each_panel_of_classes_is_read(n_classes, mode, epochs_alone):
    X, y = make_text_classification(500, 200, n_classes=n_classes, words_per_row=15)
    result = csaga.solve(X, y, alpha=1e-3, l1_ratio=1, **mode)
    assert result.objective == pytest.approx(optimum(X, y, "multinomial", 1e-3, 1), rel=2e-6)


def test_a_stiff_row_never_rests_and_a_very_stiff_one_returns():
    activities = np.r_[np.full(96, 1.0), 0.0, 0.01, 0.01, 900]

    def visits(step):
        return np.bincount(np.concatenate([due_rows(activities, epoch, 8, step) for epoch in range(840)])) / 840

    assert visits(0.0)[[96, 97, 99]].tolist() == [1 / 8, 1 / 8, 1]
    assert visits(1e3)[[96, 97, 99]].tolist() == [1 / 8, 1, 9]


def test_the_error_does_not_bounce():
    X, y = make_text_classification(1500, 3000, words_per_row=20)
    X, y, seen = sp.vstack([X, X[:30]]).tocsr(), np.append(y, y[:30]), []
    options = {"alpha": 0.1 / len(y), "l1_ratio": 1, "order": "reshuffle", "tol": 0, "max_iter": 400}
    csaga.solve(X, y, callback=lambda now: seen.append(now.objective), **options)
    errors = (np.array(seen) / min(seen) - 1).reshape(-1, 50).max(axis=1)
    assert np.all(errors[1:] <= np.maximum(errors[:-1], 1e-12)) and errors[-1] < 1e-9


@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge", "squared_error", "multinomial"])
@pytest.mark.parametrize("extra", [{}, {"fit_intercept": False}, {"positive": True}, {"n_threads": 2}])
@pytest.mark.slow
def test_a_repair_tightens_the_gap_and_never_understates_it(loss, extra, monkeypatch):
    X, y = make_text_classification(1200, 1500, words_per_row=25, n_classes=2 + (loss == "multinomial"))
    problem = {"alpha": (0.1 if loss in ("log_loss", "multinomial") else 1) / len(y), "l1_ratio": 1, **extra}
    monkeypatch.setattr("csaga._storage.loading._SMALLEST_SHARD", 1)
    options = Options(loss=solver_loss(loss), order="reshuffle", tol=0, **problem)
    solver = make_solver(prepare_problem(options, prepare_data(options, X), y), options)
    solver.run(Monitor(solver.problem, 30))
    at, (table, gradient) = solver._epochs._descent.measure()[0], solver._epochs._descent.table()
    plain, better = (
        gap_to(at, lower_bound(at.problem, at.sparse_point, dual).value)
        for dual in (table, repaired(at, table, gradient, 0)[0])
    )
    problem.pop("n_threads", None)
    assert 1 - optimum(X, y, loss, max_iter=1500, **problem) / at.objective <= better < plain / 3


def test_a_repair_saves_epochs(epochs_alone, monkeypatch):
    X, y = make_text_classification(1500, 3000, words_per_row=25)
    options = {"alpha": 0.03 / len(y), "l1_ratio": 1, "order": "reshuffle", "tol": 1e-5}
    with_repair = csaga.solve(X, y, **options).n_iter
    monkeypatch.setattr("csaga._solver.automatic.epochs.step.may_repair", lambda _: False)
    assert with_repair < 0.85 * csaga.solve(X, y, **options).n_iter


def test_an_l1_fit_peaks_below_three_times_its_matrix(mode):
    X, y = make_text_classification(5000, 100_000, words_per_row=250)
    tracemalloc.start()
    csaga.solve(X, y, alpha=0.1 / len(y), l1_ratio=1, **mode)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * (X.data.nbytes + X.indices.nbytes)


def test_boosts_hurry_the_weights_of_nearly_equal_columns(epochs_alone, monkeypatch):
    X, y = make_text_classification(3000, 500, words_per_row=20)
    twins = X[:, :100].copy()
    twins.data *= 1 + 0.02 * np.random.default_rng(0).normal(size=twins.nnz)
    options = {"alpha": 0.3 / len(y), "l1_ratio": 1, "order": "reshuffle", "tol": 1e-6}
    boosted = csaga.solve(sp.hstack([X, twins], format="csr"), y, **options)
    monkeypatch.setattr("csaga._solver.settings.MOST_BOOST", 1.0)
    plain = csaga.solve(sp.hstack([X, twins], format="csr"), y, **options)
    assert boosted.n_iter < 0.7 * plain.n_iter and boosted.objective == pytest.approx(plain.objective, rel=2e-6)


@pytest.mark.parametrize("loss", ["log_loss", "smooth_hinge", "huber", "modified_huber", "multinomial"])
@pytest.mark.parametrize("extra", [{}, {"standardize": True}, {"penalty_factor": 0.2 + np.arange(3000) % 4}])
@pytest.mark.mostly_slow
def test_a_path_leaves_out_only_columns_that_cannot_matter(loss, extra, monkeypatch):
    X, y = make_text_classification(300, 3000, words_per_row=10, n_classes=2 + (loss == "multinomial"))
    options = {"loss": solver_loss(loss), "l1_ratio": 1, "n_alphas": 10, "alpha_min_ratio": 0.4, "tol": 1e-5, **extra}
    options |= {"sample_weight": np.arange(300) % 7, "order": "reshuffle"}
    widths, screened = [], solve.screened
    monkeypatch.setattr(solve, "screened", lambda *a: widths.append((own := screened(*a)).data.n_columns) or own)
    narrow = csaga.solve_path(X, y, **options)
    monkeypatch.setattr(solve, "screened", lambda problem, _: problem)
    assert_allclose([r.objective for r in narrow], [r.objective for r in csaga.solve_path(X, y, **options)], rtol=2e-5)
    assert narrow[-1].coef.shape[-1] == 3000 and (widths[0] < np.unique(X.indices).size / 2 or "standardize" in extra)
