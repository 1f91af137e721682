"""The kernel for a plain L2 penalty, against its recurrence in NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import make_problem

import csaga
from csaga._native.core.views import ProblemView
from csaga._native.epochs.ridge import RidgeKernel
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_problem


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lambda X: sp.csr_array(X.astype("f4"))])
@pytest.mark.parametrize("n_parts", [1, 3])
@pytest.mark.parametrize("anchor_steps", [(5.0, 2.0, 7.0), (np.inf,) * 3, (3.0, np.inf, np.inf)])
def test_least_squares_follows_the_recurrence(form, n_parts, anchor_steps):
    X, y = make_problem("squared_error", n=30, d=70, density=0.7)
    X, weight, l2, rng = X.astype("f4").astype(float), np.arange(30) % 3.0, 0.3, np.random.default_rng(0)
    options = Options(loss="squared_error", alpha=l2, order="reshuffle", step_size=1.0)
    problem = prepare_problem(options, prepare_data(options, form(X), weight), y)
    kernel = RidgeKernel(ProblemView(problem.shard, problem.penalty), None)
    A, point, table = np.column_stack([X, np.ones(30)]), rng.normal(size=71), rng.normal(size=30) * weight
    kernel.load(point[:, None], table[:, None], (A.T @ table / 30)[:, None], 1.0, 1.0)
    for step in anchor_steps:
        gain, order = 1 / (1 / step + l2), rng.permutation(30)
        gains, kept = (
            np.append(np.full(70, gain), 2.0),
            np.append(np.full(70, 1 - gain * l2 if step < np.inf else 0), 1),
        )
        kernel.epoch(order, gain, kept[0], 2.0, n_parts)
        base = point + gains * (A.T @ table) / 30
        for part in np.split(order, n_parts):
            base += np.where(kept > 0, 1 / n_parts, 1) * (kept * point - base)
            for i in part:
                point, reach = base - gains * (A.T @ table) / 30, A[i] ** 2 @ gains / 30
                table[i] = weight[i] * (A[i] @ point + reach * table[i] - y[i]) / (1 + reach * weight[i])
            point = base - gains * (A.T @ table) / 30
        assert_allclose(kernel.point[:, 0], point, atol=1e-10)
        assert_allclose(kernel.gradient()[:, 0], A.T @ table / 30, atol=1e-10)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "log_loss"])
@pytest.mark.parametrize("n_positives", [1, 5, 1000])
def test_wide_rows_with_any_balance_need_few_epochs(loss, n_positives):
    X, y = csaga.datasets.make_text_classification(2000, 20_000, words_per_row=60)
    y = np.where(np.isin(np.arange(2000), np.flatnonzero(y > 0)[:n_positives]), 1, -1)
    result = csaga.solve(X, y, loss=loss, alpha=1 / 2000, order="reshuffle")
    assert set(result.history["stage"]) == {"epoch"} and result.n_iter <= (90 if loss == "hinge" else 25)
