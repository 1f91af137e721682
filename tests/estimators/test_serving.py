"""Compiled prediction gives what NumPy does, follows the user's changes, and refuses what scikit-learn refuses."""

import io
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn.metrics import f1_score, precision_recall_curve

import csaga
from csaga._estimators import classifier, serving, thresholds

X, TOPICS = csaga.datasets.make_text_classification(300, 60, n_classes=4, words_per_row=8)
TAGS = np.eye(4, dtype=int)[TOPICS] | (np.random.default_rng(0).random((300, 4)) < 0.05)
SCHEMES = {
    "binary": (TOPICS % 2, {}, lambda z: expit(np.c_[-z, z])),
    "multinomial": (TOPICS, {}, lambda z: softmax(z, axis=1)),
    "ovr": (TOPICS, {"multi_class": "ovr"}, lambda z: expit(z) / expit(z).sum(axis=1, keepdims=True)),
    "multilabel": (TAGS, {}, expit),
}


def wide_indices(rows):
    rows = rows.copy()
    rows.indices, rows.indptr = rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
    return rows


FORMS = [sp.csr_array, wide_indices, lambda rows: rows.astype("f4"), lambda rows: rows.toarray().astype("f4")]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("n_rows", [1, 30])
def test_it_is_numpys_product(scheme, form, is_sparse, n_rows, monkeypatch):
    y, options, link = SCHEMES[scheme]
    model, rows = csaga.SAGAClassifier(l1_ratio=0.9, alpha=2e-3, n_threads=2, **options).fit(X, y), form(X[:n_rows])
    margins = (rows.toarray() if sp.issparse(rows) else rows).astype(float) @ model.coef_.T + model.intercept_
    model, offset = model.sparsify() if is_sparse else model, np.linspace(-1, 30, n_rows)
    monkeypatch.setattr(serving, "_BLOCK", 100)
    assert serving.quick_margins(model, rows) is not None
    assert_allclose(model.decision_function(rows), margins.squeeze(axis=1) if scheme == "binary" else margins)
    assert_allclose(model.predict_proba(rows, offset), link(margins + offset[:, None]), rtol=1e-12)


@pytest.mark.parametrize("n_rows", [1, 300])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_a_change_to_the_weights_counts_at_once(n_rows):
    model, rows = csaga.SAGAClassifier(l1_ratio=1, alpha=2e-3).fit(X, TOPICS), X[:n_rows]

    def reverse_a_row():
        for array in (model.coef_.indices, model.coef_.data):
            array[: model.coef_.indptr[1]] = array[: model.coef_.indptr[1]][::-1].copy()

    for change in (
        lambda: model.coef_.__imul__(2),
        lambda: setattr(model, "coef_", np.ascontiguousarray(model.coef_[::-1])),
        lambda: setattr(model, "coef_", model.coef_.astype("f4")),
        lambda: setattr(model, "intercept_", np.arange(4)),
        lambda: setattr(model, "intercept_", np.ones(4)),
        model.sparsify,
        lambda: model.coef_.data.__imul__(-3),
        reverse_a_row,
        lambda: model.coef_.sort_indices(),
        lambda: model.coef_.__setitem__((slice(None), rows.indices[0]), 7.0),
        lambda: model.coef_.data.__setitem__(slice(None, None, 2), 0),
        lambda: model.coef_.eliminate_zeros(),
    ):
        change()
        expected = rows.toarray() @ sp.csr_array(model.coef_).toarray().T + model.intercept_
        assert_allclose(model.decision_function(rows), expected, atol=1e-12)


def spoilt(name, place, value):
    rows = X[:2].copy()
    getattr(rows, name)[place] = value
    return rows


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (spoilt("data", 0, np.nan), "NaN"),
        (spoilt("data", -1, np.inf), "infinity"),
        (spoilt("data", 0, np.inf).toarray(), "infinity"),
        (spoilt("indices", 0, 60), "malformed"),
        (spoilt("indices", -1, -1), "malformed"),
        (spoilt("indptr", 0, 1), "malformed"),
        (spoilt("indptr", 1, 10**6), "malformed"),
        (X[:1, :59], "59 features"),
        (X[:0], "0 sample"),
        (X[0].toarray()[0], "2D array"),
    ],
)
def test_bad_rows_are_refused_even_where_no_weight_would_feel_them(rows, message, is_sparse):
    model = csaga.SAGAClassifier(l1_ratio=1, alpha=10).fit(X, TOPICS)
    with pytest.raises(ValueError, match=message):
        (model.sparsify() if is_sparse else model).predict_proba(rows)


def test_an_index_goes_with_its_model_and_is_not_pickled():
    model, count = csaga.SAGAClassifier().fit(X, TOPICS).sparsify(), len(serving._indexes)
    before = pickle.dumps(model)
    model.predict(X[:1])
    assert pickle.dumps(model) == before and len(serving._indexes) == count + 1
    del model.coef_
    assert len(serving._indexes) == count


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_batch_takes_the_memory_of_its_result_and_labels_far_less(monkeypatch):
    model, rows = csaga.SAGAClassifier().fit(X, np.tile(TAGS, 25)), sp.vstack([X] * 30, format="csr")
    found, peak = peak_of(lambda: model.predict_proba(rows))
    assert peak < 1.05 * found.nbytes
    monkeypatch.setattr(classifier, "_MARGINS_AT_ONCE", 10_000)
    assert peak_of(lambda: model.predict_labels(rows, top=1))[1] < found.nbytes / 5


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("top", "threshold"), [(None, None), (2, None), (9, None), (None, -1), (1, 0.5)])
def test_the_chosen_labels_have_their_margins(scheme, top, threshold, monkeypatch):
    monkeypatch.setattr(classifier, "_MARGINS_AT_ONCE", 90)
    model = csaga.SAGAClassifier(**SCHEMES[scheme][1]).fit(X, SCHEMES[scheme][0])
    margins = model.decision_function(X)
    margins = np.c_[-margins, margins] if scheme == "binary" else margins
    is_chosen = (-margins).argsort(axis=1).argsort(axis=1) < (top or 9)
    is_chosen &= margins > (threshold if threshold is not None else -np.inf if top else 0)
    assert_array_equal(model.predict_labels(X, top, threshold).toarray(), margins * is_chosen)


@pytest.mark.parametrize("scheme", ["binary", "multilabel"])
def test_the_threshold_has_the_best_micro_f1_and_is_saved(scheme, monkeypatch):
    monkeypatch.setattr(classifier, "_MARGINS_AT_ONCE", 90)
    monkeypatch.setattr(thresholds, "_KEPT_FOR_A_POSITIVE", 2)
    monkeypatch.setattr(thresholds, "_ALWAYS_KEPT", 0)
    y = TAGS if scheme == "multilabel" else TAGS[:, 0]
    model = csaga.SAGAClassifier(alpha=0.1).fit(X, y)
    precision, recall, _ = precision_recall_curve(y.ravel(), model.decision_function(X).ravel())
    best = np.max(2 * precision * recall / np.maximum(precision + recall, 1e-9))
    csaga.save_model(model.tune_thresholds(X, y), file := io.BytesIO())
    model = csaga.load_model(io.BytesIO(file.getvalue()))
    assert f1_score(y.ravel(), model.predict(X).ravel()) == pytest.approx(best)
    assert_array_equal(
        model.predict_labels(X).toarray()[:, scheme == "binary" :].ravel() != 0, model.predict(X).ravel()
    )
    assert not hasattr(model.fit(X, y), "thresholds_")


def test_macro_thresholds_follow_a_common_label_and_do_not_overfit_rare_ones():
    rng = np.random.default_rng(0)
    bias, shift = np.r_[0, np.full(100, -9.0)], np.r_[-3, np.zeros(100)]  # the first label's margins are too low
    true_margins = 2.5 * rng.normal(size=(22_000, 101)) + bias
    Y, margins = rng.random(true_margins.shape) < expit(true_margins), true_margins + shift
    tuned = thresholds.tuned_thresholds([margins[:2000]], sp.csr_array(Y[:2000]), "macro")
    own = [
        thresholds.tuned_thresholds([margins[:2000, [k]]], sp.csr_array(Y[:2000, [k]]), "micro")[0] for k in range(101)
    ]
    scores = [f1_score(Y[2000:], margins[2000:] > cut, average=None) for cut in (tuned, own, 0)]
    assert scores[0].mean() > max(scores[1].mean(), scores[2].mean()) and scores[0][0] > scores[1][0] - 0.01


@pytest.mark.parametrize(
    ("y", "Y", "message"),
    [
        (TOPICS, TOPICS, "two classes"),
        (TAGS, TAGS[:, :3], "a column for each"),
        (TAGS, 0 * TAGS, "no label"),
        (TAGS, 2 * TAGS, "only 0 and 1"),
    ],
)
def test_what_cannot_be_tuned_is_refused(y, Y, message):
    with pytest.raises(ValueError, match=message):
        csaga.SAGAClassifier().fit(X, y).tune_thresholds(X, Y)
