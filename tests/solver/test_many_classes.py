"""L1 with many classes: work and memory follow the weights in use, and the proof covers all of them."""

import tracemalloc

import numpy as np
import phases
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import objective
from scipy.special import softmax, xlogy

import csaga
from csaga._native.core.views import ProblemView
from csaga._native.epochs.tied import TiedKernel
from csaga._problem import sifting
from csaga._problem.certificate import dual_value, lower_bound
from csaga._problem.evaluation import evaluate
from csaga._solver.automatic.epochs import step
from csaga._solver.options import Options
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
    problem, tiles = options.problem(options.data(X), Y), rng.random((400, 9)) < 0.4
    kernel = TiedKernel(ProblemView(problem.shard, problem.penalty), None, None, None, is_gradual, tiles)
    kernel.gain[:] = rng.uniform(100, 300, kernel.gain.shape)
    for _ in range(3):
        kernel.epoch(rng.permutation(900), 4, 1.0)
    is_held = np.repeat(tiles, 4, axis=1)[:, :K]
    assert kernel.coef[:, -1].any() and not kernel.coef[~is_held].any()
    assert_allclose(kernel.mean_gradient, is_held * (X.T @ kernel.table) / 900, atol=1e-15)
    assert_allclose(kernel.intercept_gradient, kernel.table.mean(axis=0), atol=1e-15)


@pytest.mark.parametrize("kept", [10**6, 40])
@pytest.mark.parametrize("extra", [{}, {"l1_ratio": 0.5}, {"positive": True}, {"penalty_factor": FACTORS}])
def test_a_sifted_gradient_bounds_as_the_whole_one_does(kept, extra, monkeypatch):
    for name, value in {"_BLOCK": 50 * K, "_ALWAYS_KEPT": kept, "_KEPT_FOR_A_WEIGHT": 0}.items():
        monkeypatch.setattr(sifting, name, value)
    options = Options(order="cyclic", step_size=1, **L1 | extra)
    problem, near = options.problem(options.data(X), Y), csaga.solve(X, Y, tol=0, max_iter=6, **L1 | extra)
    at = evaluate(problem, np.vstack([near.coef.T, near.intercept]))
    bound = lower_bound(problem, at.rows, at.derivatives)
    sifted, dual = bound.gradient, bound.dual.parts[0]

    gradient = X.T @ dual / 900
    pulls = (-gradient if "positive" in extra else np.abs(gradient)) / np.c_[extra.get("penalty_factor", 1.0)]
    assert 0 < len(sifted.entries) <= min(kept, pulls.size / 4)
    assert_allclose(sifted.pulls, pulls.ravel()[sifted.entries], rtol=1e-10)
    assert np.delete(pulls, sifted.entries).max() <= sifted.floor * (1 + 1e-10) <= sifted.pulls.min() * (1 + 1e-9)
    assert sifting.largest_pull(problem, bound.dual) == pytest.approx(pulls.max(), rel=1e-10)

    for alpha in (1e-3, 9e-4, 1e-5):  # the last is far below what was kept
        other = Options(order="cyclic", step_size=1, **L1 | extra | {"alpha": alpha}).problem(problem.data, Y)
        whole = dual_value(other, bound.dual, np.vstack([gradient, np.zeros(K)])).value
        if "l1_ratio" not in extra or sifted.floor <= other.penalty.l1:
            assert bound.on(other).value == pytest.approx(whole, rel=1e-10)
        else:
            scaled = dual * other.penalty.l1 / pulls.max() + np.eye(K)[Y.astype(int)]
            assert bound.on(other).value == pytest.approx(-xlogy(scaled, scaled).sum() / 900, rel=1e-10)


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


def test_a_ridge_is_proved_from_its_sum_of_squares(mode, monkeypatch):
    whole = csaga.solve_path(X, Y, [1e-2, 1e-3], **mode)
    monkeypatch.setattr(sifting, "_BLOCK", 100)
    for found, expected in zip(csaga.solve_path(X, Y, [1e-2, 1e-3], **mode), whole, strict=True):
        assert_allclose(found.history["gap"], expected.history["gap"], rtol=1e-6)
