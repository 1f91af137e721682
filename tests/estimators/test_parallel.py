"""Threads and processes give the bits of a serial fit."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV

import csaga
from csaga._storage import loading
from csaga.datasets import make_text_classification

X, Y = make_text_classification(600, 500, n_classes=4)
MODELS = [
    (csaga.CSAGAClassifier(multi_class="ovr", alpha=1e-3, class_weight="balanced"), Y),
    (csaga.SAGAClassifier(alpha=1e-3), np.eye(4)[Y]),
    (csaga.SAGARegressor(alpha=1e-3), np.eye(4)[Y]),
]


def search_scores(n_jobs):
    search = GridSearchCV(csaga.SAGAClassifier(), {"alpha": [1e-3, 1e-2]}, scoring="neg_log_loss", cv=2, n_jobs=n_jobs)
    return search.fit(X, Y).cv_results_["mean_test_score"]


def assert_same_as_serial():
    for model, y in MODELS:
        serial = model.set_params(n_jobs=1).fit(X, y).coef_
        assert_array_equal(model.set_params(n_jobs=2).fit(X, y).coef_, serial)
    assert_array_equal(search_scores(2), search_scores(1))


def test_threads_share_one_prepared_matrix(monkeypatch):
    prepared, make_design = [], loading.make_design
    monkeypatch.setattr(loading, "make_design", lambda *given: prepared.append(1) or make_design(*given))
    MODELS[0][0].set_params(n_jobs=2).fit(X, Y)
    assert len(prepared) == 1


@pytest.mark.parametrize("config", [{}, {"backend": "loky", "max_nbytes": 100, "mmap_mode": "r"}])
@pytest.mark.slow
def test_threads_and_processes_with_read_only_memory_maps(config):
    with joblib.parallel_config(**config):
        assert_same_as_serial()
