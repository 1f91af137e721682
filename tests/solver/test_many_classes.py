"""L1 with many classes: work and memory follow the weights in use, and the proof covers all of them."""

import tracemalloc

import numpy as np
import phases
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import objective
from scipy.special import softmax

import csaga
from csaga._native.core.views import ProblemView
from csaga._native.epochs.dual_averaging import DualAveragingKernel
from csaga._proof import sifting
from csaga._solver.automatic.epochs import step
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_problem
from csaga.datasets import make_text_classification

K = 33
X, Y = make_text_classification(900, 400, n_classes=K, words_per_row=20)
FACTORS, L1 = 1.0 + np.arange(400) % 3, {"alpha": 1e-3, "l1_ratio": 1}


def gap_by_hand(matrix, result, lower=-np.inf, upper=np.inf, factors=1.0, l1_ratio=1.0):
    """The largest violation of optimality, over alpha, among all the weights."""
    w, alpha = result.coef, result.alpha
    residuals = softmax(matrix @ w.T + result.intercept, axis=1) - np.eye(K)[Y.astype(int)]
    target = w - (matrix.T @ residuals).T / len(Y) / alpha - (1 - l1_ratio) * factors * w
    high = l1_ratio * factors
    return np.abs(np.clip(target - np.clip(target, -high, high), lower, upper) - w).max()


@pytest.mark.parametrize(
    ("options", "by_hand"),
    [
        ({}, {}),
        ({"l1_ratio": 0.8}, {"l1_ratio": 0.8}),
        ({"positive": True}, {"lower": 0}),
        ({"bounds": (-0.5, 2)}, {"lower": -0.5, "upper": 2}),
        ({"penalty_factor": FACTORS}, {"factors": FACTORS}),
    ],
)
@pytest.mark.parametrize("phase", [phases.epochs_alone, phases.newton_steps_alone])
@pytest.mark.mostly_slow
def test_every_weight_is_optimal(options, by_hand, phase, mode, monkeypatch):
    phase(monkeypatch)
    result = csaga.solve(X, Y, **L1 | options | mode | {"tol": 1e-8})
    assert result.converged and gap_by_hand(X, result, **by_hand) < 1e-2
    given = L1 | {name: value for name, value in options.items() if name in ("l1_ratio", "penalty_factor")}
    assert result.objective == pytest.approx(objective(X, Y, result.coef, result.intercept, "multinomial", **given))


def test_a_column_in_every_row_is_centred_in_the_tiles(mode, monkeypatch):
    phases.epochs_alone(monkeypatch)
    matrix = sp.hstack([X, 3 + (Y[:, None] % 2)], format="csr")
    assert gap_by_hand(matrix, csaga.solve(matrix, Y, **L1 | mode | {"tol": 1e-8})) < 1e-2


@pytest.mark.parametrize("is_gradual", [False, True])
def test_a_kernel_moves_its_own_tiles_and_sums_their_gradient(is_gradual):
    options, rng = Options(order="cyclic", step_size=1, alpha=1e-4, l1_ratio=1), np.random.default_rng(0)
    problem, tiles = prepare_problem(options, prepare_data(options, X), Y), rng.random((400, 9)) < 0.4
    kernel = DualAveragingKernel(ProblemView(problem.shard, problem.penalty), None, None, None, is_gradual, tiles)
    kernel.gain[:] = rng.uniform(100, 300, kernel.gain.shape)
    for _ in range(3):
        kernel.epoch(rng.permutation(900), 4, 1.0)
    is_held = np.repeat(tiles, 4, axis=1)[:, :K]
    assert kernel.coef[:, -1].any() and not kernel.coef[~is_held].any()
    assert_allclose(kernel.mean_gradient, is_held * (X.T @ kernel.table) / 900, atol=1e-15)
    assert_allclose(kernel.intercept_gradient, kernel.table.mean(axis=0), atol=1e-15)


@pytest.mark.mostly_slow
def test_a_path_starts_where_the_first_weight_moves(mode):
    path = csaga.solve_path(X, Y, l1_ratio=1, n_alphas=12, alpha_min_ratio=0.1, **mode)
    labels = np.eye(K)[Y.astype(int)]
    assert path[0].alpha == pytest.approx(np.abs(X.T @ (labels - labels.mean(axis=0))).max() / 900, rel=1e-3)
    assert path[-1].objective == pytest.approx(csaga.solve(X, Y, alpha=path[-1].alpha, l1_ratio=1, **mode).objective)


def test_epochs_skip_most_classes_of_a_column(monkeypatch):
    shares, new_descent = [], step.Epochs._new_descent
    monkeypatch.setattr(step.Epochs, "_new_descent", lambda *a: shares.append(a[1].tile_share) or new_descent(*a))
    matrix, y = make_text_classification(2000, 1000, n_classes=100, words_per_row=20)
    csaga.solve(matrix, y, alpha=1 / 2000, l1_ratio=1, order="reshuffle")
    assert max(shares) < 0.4


@pytest.mark.parametrize(("l1_ratio", "most"), [(1, 1.5), (0, 5.5)])
def test_few_arrays_have_the_size_of_the_model(l1_ratio, most, monkeypatch):
    monkeypatch.setattr(sifting, "_BLOCK", 2**16)
    monkeypatch.setattr("csaga._solver.fit._LARGE_MODEL", 0)
    matrix, y = make_text_classification(800, 300, n_classes=40, words_per_row=20)
    rare = sp.csr_array((np.full(40_000, 0.05), np.arange(40_000), np.arange(0, 40_001, 50)))
    matrix, model = sp.hstack([matrix, rare], format="csr"), csaga.SAGAClassifier(alpha=1 / 800, l1_ratio=l1_ratio)
    model.fit(matrix[:, :300], y)  # so that nothing is left to import
    tracemalloc.start()
    model.fit(matrix, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.coef_.any() and peak < most * model.coef_.nbytes
