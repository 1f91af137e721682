"""Thousands of labels: pruned weights, and the best few for each row."""

import io
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import dump_svmlight_file

import csaga
from csaga._cli import main
from csaga._solver.automatic.epochs.panel import Panel

X, TOPICS = csaga.datasets.make_text_classification(1500, 1200, n_classes=5, words_per_row=40)
LABELS = np.column_stack([np.eye(5, dtype=int)[TOPICS], np.arange(1500)[:, None] % 500 == np.arange(8)])


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (csaga.SAGAClassifier(alpha=1e-3), LABELS),
        (csaga.SAGAClassifier(alpha=1e-3), TOPICS),
        (csaga.CSAGARegressor(alpha=1e-3), LABELS[:, 0]),
        (csaga.SAGAClassifierCV(alphas=[1e-3], cv=2, loss="squared_hinge"), TOPICS),
    ],
)
def test_it_drops_the_small_weights_and_nothing_else(model, y):
    pruned = clone(model).set_params(prune=0.05).fit(X, y)
    model.fit(X, y).coef_[np.abs(model.coef_) < 0.05] = 0
    assert 0 < pruned.coef_.nnz == np.count_nonzero(model.coef_) < model.coef_.size
    assert_array_equal(pruned.gap_, model.gap_)
    csaga.save_model(pruned, file := io.BytesIO())
    loaded = csaga.load_model(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.predict(X), model.predict(X), atol=1e-12)
    assert_array_equal(loaded.densify().coef_, model.coef_, strict=True)
    if hasattr(model, "warm_start"):
        assert_allclose(pruned.set_params(warm_start=True).fit(X, y).objective_, model.objective_, rtol=1e-4)


def test_the_dense_weights_never_exist_and_are_refused_if_they_cannot(monkeypatch):
    wide, labels = sp.hstack([X, sp.csr_array((1500, 50_000))], format="csr"), sp.csc_array(np.tile(LABELS[:, 5:], 30))
    monkeypatch.setattr("csaga._estimators.linear_model.memory_limit", lambda: 2**27)
    with pytest.raises(MemoryError, match="240 x 51200 dense weights.*prune=0.01"):
        csaga.SAGAClassifier().fit(wide, labels)
    tracemalloc.start()
    csaga.SAGAClassifier(alpha=1e-3, loss="squared_hinge", prune=0.01).fit(wide, labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 240 * 51200 / 8
    with pytest.raises(ValueError, match="prune must be"):
        csaga.SAGAClassifier(prune=-1).fit(X, TOPICS)


@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge"])
def test_a_rare_label_takes_no_more_passes_than_a_common_one(loss, monkeypatch):
    shares, epoch, passes = [], Panel.epoch, []
    monkeypatch.setattr(Panel, "epoch", lambda *given: (epoch(*given), shares.append(given[0].n_visits))[0])
    for labels in (LABELS[:, :5], LABELS[:, 5:]):
        model = csaga.SAGAClassifier(loss=loss, alpha=1 / 1500).fit(X, labels)
        assert model.n_iter_.max() == len(shares)  # no label had to go on alone
        passes.append(sum(shares))
        shares.clear()
    assert passes[1] <= 1.3 * passes[0]


@pytest.mark.parametrize("y", [LABELS, TOPICS, TOPICS == 0])
def test_the_command_writes_the_best_labels(y, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("csaga._cli.blocks._MARGINS_AT_ONCE", 1000)
    dump_svmlight_file(X, y * 1, "data", multilabel=y.ndim > 1)
    assert main(f"train data -o model --alpha 1e-3 --prune 0.02 {'--multilabel' * (y.ndim > 1)}".split()) == 0
    capsys.readouterr()
    assert main("predict model data --top 3 -o out --json".split()) == 0
    model, report = csaga.load_model("model"), json.loads(capsys.readouterr().out)
    best = np.argsort(-model.predict_log_proba(X), axis=1)[:, :3]
    assert sp.issparse(model.coef_) and Path("out").read_text().split() == [",".join(map(str, row)) for row in best]
    hits = np.take_along_axis(y if y.ndim > 1 else np.eye(5)[y * 1], best, axis=1)
    assert report == pytest.approx(
        {"rows": 1500, "precision_at_1": hits[:, 0].mean(), "precision_at_3": hits.sum() / 4500}
    )
