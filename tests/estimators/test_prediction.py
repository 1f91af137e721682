"""Prediction converts X a block at a time."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from extras import need
from numpy.testing import assert_allclose

import csaga
from csaga._estimators import prediction

DENSE = np.random.default_rng(0).integers(0, 3, (3000, 300))
KINDS = [np.asarray, np.asfortranarray, sp.csr_array, sp.csr_matrix, sp.csc_array, sp.coo_array, "frame"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(prediction, "_BLOCK", 2**14)


def converted(values, kind):
    return need("pandas").DataFrame(values) if kind == "frame" else kind(values)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.int32])
@pytest.mark.parametrize("prune", [0, 1e-3])
def test_it_gives_the_plain_product_in_little_memory(kind, dtype, prune):
    model = csaga.SAGAClassifier(alpha=1, prune=prune).fit(DENSE[:90], np.arange(90) % 3)
    X = converted(DENSE.astype(dtype), kind)
    tracemalloc.start()
    margins = model.decision_function(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(margins, DENSE @ model.densify().coef_.T + model.intercept_, atol=1e-12)
    assert peak < DENSE.size * 4 / 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_late_nan_or_a_wrong_width_is_refused(kind):
    model, values = csaga.SAGARegressor(alpha=1).fit(DENSE[:90], np.arange(90)), DENSE.astype(float)
    values[-1, -1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        model.predict(converted(values, kind))
    with pytest.raises(ValueError, match="299 features"):
        model.predict(converted(values[:, :-1], kind))
