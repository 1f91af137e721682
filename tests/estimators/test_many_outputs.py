"""Outputs that share a panel each get their own proof."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from reference import LOSSES, objective

import csaga
from csaga._solver.automatic.epochs.panel import Panel

X, TOPICS = csaga.datasets.make_text_classification(1500, 1200, n_classes=11, words_per_row=40)
LABELS = np.column_stack([np.eye(11)[TOPICS], np.zeros(1500), np.arange(1500) == 7, np.ones(1500)])


@pytest.fixture
def panel_epochs(monkeypatch):
    seen, epoch = [], Panel.epoch
    monkeypatch.setattr(Panel, "epoch", lambda *given: seen.append(1) or epoch(*given))
    return seen


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("convert", [sp.csr_array, lambda rows: rows.toarray().astype("f4")], ids=["sparse", "dense"])
@pytest.mark.mostly_slow
def test_each_gap_bounds_its_own_error(loss, fit_intercept, convert, panel_epochs):
    rows, weight, is_regression = convert(X), 1.0 + np.arange(1500) % 3, loss in ("squared_error", "huber")
    options = {"loss": loss, "alpha": 5e-4, "fit_intercept": fit_intercept}
    model = (csaga.SAGARegressor if is_regression else csaga.SAGAClassifier)(tol=1e-6, **options).fit(
        rows, LABELS, weight
    )
    assert panel_epochs and model.converged_.all()
    for k in (0, 5, 12):
        y = LABELS[:, k] if is_regression else 2 * LABELS[:, k] - 1
        value = objective(rows, y, model.coef_[k], model.intercept_[k], sample_weight=weight, **options)
        assert value == pytest.approx(model.objective_[k], rel=1e-11)
        assert (
            1 - csaga.solve(X, y, sample_weight=weight, tol=1e-11, **options).objective / value <= model.gap_[k] + 1e-7
        )


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_what_single_precision_cannot_hold_is_finished_alone(scale, panel_epochs):
    model = csaga.SAGARegressor(alpha=1e-3, tol=1e-6).fit(X, LABELS[:, :4] * scale * [1, 1, 1, scale])
    assert panel_epochs and model.converged_.all()


def test_neither_jobs_nor_threads_change_a_bit(panel_epochs):
    model = csaga.SAGAClassifier(alpha=1e-3, class_weight="balanced")
    serial = model.fit(X, LABELS).coef_
    for options in ({"n_jobs": 2}, {"n_jobs": -1, "n_threads": 2}):
        assert_array_equal(model.set_params(**options).fit(X, LABELS).coef_, serial)
    assert panel_epochs


def test_a_warm_start_at_the_answer_needs_one_epoch(panel_epochs):
    model = csaga.SAGAClassifier(alpha=1e-3, warm_start=True, tol=1e-8).fit(X, LABELS[:, :11])
    assert model.set_params(tol=1e-5).fit(X, LABELS[:, :11]).n_iter_.max() <= 3 and panel_epochs


def test_the_solvers_memory_does_not_grow_with_the_labels():
    def beyond_the_model(count):
        labels = sp.csc_array(np.tile(LABELS[:, :8], count // 8))
        tracemalloc.start()
        model = csaga.SAGAClassifier(alpha=1e-3).fit(X, labels)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - 2.5 * model.coef_.nbytes

    assert beyond_the_model(160) < 1.5 * beyond_the_model(16)
