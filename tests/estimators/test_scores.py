"""Whatever `fit` takes, `score` takes, in memory or in blocks, and gives scikit-learn's value."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from extras import need
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score
from sklearn.model_selection import KFold, cross_val_score

from csaga import SAGAClassifier, SAGARegressor

da = need("dask.array")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 4))
NOISY, WEIGHT = X[:, :3] + RNG.normal(size=(120, 3)), np.arange(120.0) % 3 * (np.arange(120) >= 30)
BLOCKS = da.from_array(X, ((30, 0, 1, 89), 4))
CASES = {
    "binary": (SAGAClassifier(), NOISY[:, 0] > 0, accuracy_score),
    "names": (SAGAClassifier(), np.array(["a", "b", "c"])[NOISY.argmax(axis=1)], accuracy_score),
    "labels": (SAGAClassifier(), (NOISY > 0).astype(int), accuracy_score),
    "amounts": (SAGARegressor(), 1e6 + NOISY[:, 0], r2_score),
    "targets": (SAGARegressor(), NOISY, r2_score),
    "counts": (
        SAGARegressor(loss="poisson"),
        RNG.poisson(np.exp(X[:, 0])),
        lambda *a, **k: d2_tweedie_score(*a, power=1, **k),
    ),
}


def forms(y):
    table = y.reshape(len(y), -1)
    yield from (y, y.tolist(), table, pd.DataFrame(table), da.from_array(y, 50), da.from_array(table, (50, 2)))
    if y.ndim == 2:
        yield sp.csr_array(y)


@pytest.mark.parametrize("weight", [None, WEIGHT, da.from_array(WEIGHT, 70)], ids=["none", "memory", "dask"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.mostly_slow
def test_every_form_of_y_gets_the_same_score(case, weight):
    model, y, metric = CASES[case]
    expected = metric(y, model.fit(X, y).predict(X), sample_weight=None if weight is None else WEIGHT)
    for form in forms(y):
        for rows in (X, BLOCKS):
            assert model.score(rows, form, weight) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("rows", [X, BLOCKS], ids=["memory", "dask"])
@pytest.mark.parametrize("case", ["binary", "amounts"])
def test_a_y_of_another_shape_never_broadcasts(case, rows):
    model, y, _ = CASES[case]
    model.fit(X, y)
    for wrong in (y[:1], y[1:], np.column_stack([y, y])):
        with pytest.raises(ValueError, match="shape"):
            model.score(rows, wrong)


@pytest.mark.parametrize("rows", [X, BLOCKS], ids=["memory", "dask"])
def test_a_constant_target_scores_as_in_scikit_learn(rows):
    y = np.full(120, 0.1)
    assert SAGARegressor().fit(X, NOISY[:, 0]).score(rows, y) == 0


def test_a_search_that_routes_the_offset_scores_a_classifier_with_it():
    offset = 3 * np.random.default_rng(1).normal(size=120)
    y, expected = NOISY[:, 0] + offset > 0, []
    for train, test in KFold(2).split(X):
        model = SAGAClassifier().fit(X[train], y[train], offset=offset[train])
        expected.append(np.mean(model.predict(X[test], offset[test]) == y[test]))
        assert model.score(X[test], y[test], offset=offset[test]) == expected[-1] > model.score(X[test], y[test])
    with sklearn.config_context(enable_metadata_routing=True):
        model = SAGAClassifier().set_fit_request(offset=True).set_score_request(offset=True)
        assert cross_val_score(model, X, y, cv=KFold(2), params={"offset": offset}).tolist() == expected
