"""What scikit-learn's own tools and pandas expect of an estimator."""

import io
import os
import signal
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from reference import make_problem
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier
from sklearn.feature_selection import SelectFromModel
from sklearn.pipeline import make_pipeline

import csaga
from csaga import SAGAClassifier, SAGARegressor

X, CLASSES = make_problem("multinomial", n=300, d=8, density=0.6)
NAMES = np.array(["ant", "bee", "çat"])[CLASSES]


@pytest.mark.parametrize("model", [SAGAClassifier(alpha=0.01, l1_ratio=1), csaga.SAGARegressorCV(l1_ratio=[1])])
def test_select_from_model_keeps_the_non_zero_weights(model):
    selector = SelectFromModel(model).fit(X, CLASSES == 0)
    assert_array_equal(selector.get_support(), selector.estimator_.coef_.ravel() != 0)


@pytest.mark.parametrize("y", [np.arange(300) < 2, np.minimum(np.arange(300), 2)])
@pytest.mark.parametrize("options", [{}, {"class_weight": "balanced"}, {"loss": "hinge"}])
def test_a_class_without_weight_is_never_predicted(y, options):
    common = y[-1]
    assert (SAGAClassifier(**options).fit(X, y, sample_weight=y == common).predict(X) == common).all()
    assert BaggingClassifier(SAGAClassifier(**options), 12, random_state=0).fit(X, y).score(X, y) > 0.85


@pytest.mark.parametrize(
    "y",
    [
        pd.Series(["a", "b", None, "a"], dtype="string"),
        pd.Series(["a", "b", None, "a"], dtype="category"),
        pd.Series([0, 1, None, 0], dtype="Int64"),
        ["a", "b", None, "a"],
        ["a", "b", float("nan"), "a"],
        np.array(["a", "b", pd.NA, "a"], dtype=object),
    ],
)
def test_a_missing_label_is_named(y):
    with pytest.raises(ValueError, match="missing value.* in row 2"):
        SAGAClassifier().fit(np.eye(4), y)


@pytest.mark.parametrize("kind", [SAGAClassifier, SAGARegressor])
def test_a_sparse_vector_of_targets(kind):
    y = (CLASSES == 1) * 1.0
    if sp.coo_array(y).ndim > 1:
        pytest.skip("this SciPy has no sparse vectors")
    assert_array_equal(kind().fit(X, sp.coo_array(y)).coef_, kind().fit(X, y).coef_)


def test_amounts_taken_for_classes_get_a_warning():
    with pytest.warns(UserWarning, match="30 classes in 30 rows.*regressor") as caught:
        SAGAClassifier(alpha=0.1).fit(X[:30], 1000 + 137 * np.arange(30))
    assert caught[0].filename == __file__


def test_a_frame_with_sparse_and_dense_columns_stays_sparse():
    rows, y = csaga.datasets.make_text_classification(4000, 1500, words_per_row=5)
    columns = {f"w{j}": pd.arrays.SparseArray(column, fill_value=0) for j, column in enumerate(rows.toarray().T)}
    frame = pd.DataFrame(
        {**columns, "age": np.arange(4000) % 50, "one": pd.arrays.SparseArray(np.ones(4000), fill_value=1)}
    )
    plain = sp.hstack([rows, frame[["age"]].to_numpy(), np.ones((4000, 1))], format="csr")
    expected = SAGAClassifier(max_iter=3, tol=0).fit(plain, y)
    tracemalloc.start()
    model = SAGAClassifier(max_iter=3, tol=0).fit(frame, y)
    margins, peak = model.decision_function(frame), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 1500 and model.feature_names_in_[-2] == "age"
    assert_allclose(margins, expected.decision_function(plain), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"multi_class": "ovr"}])
def test_predicting_one_row_does_not_copy_the_weights(options):
    wide = sp.hstack([X, sp.csr_array((300, 2**17))], format="csr")
    csaga.save_model(model := SAGAClassifier(**options).fit(wide, CLASSES), file := io.BytesIO())
    for each in (model, csaga.load_model(io.BytesIO(file.getvalue()))):
        tracemalloc.start()
        each.predict(wide[:1])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < model.coef_.nbytes / 10


@pytest.mark.parametrize(("kind", "y"), [(SAGAClassifier, NAMES), (SAGARegressor, CLASSES), (SAGARegressor, X[:, :2])])
def test_sparsify_changes_no_prediction_and_is_saved(kind, y):
    model = kind(alpha=0.05, l1_ratio=1, warm_start=True).fit(X, y)
    coef, expected = model.coef_, model.predict(X)
    csaga.save_model(model.sparsify(), file := io.BytesIO())
    loaded = csaga.load_model(io.BytesIO(file.getvalue()))
    assert sp.issparse(loaded.coef_) and loaded.coef_.nnz == np.count_nonzero(coef) < coef.size
    for rows in (X, sp.csr_array(X)):
        (assert_array_equal if kind is SAGAClassifier else assert_allclose)(loaded.predict(rows), expected)
        assert (loaded.predict(rows).shape, loaded.predict(rows).dtype) == (expected.shape, expected.dtype)
    assert_array_equal(loaded.densify().coef_, coef, strict=True)
    assert_allclose(model.fit(X, y).coef_, coef, atol=1e-9)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_an_interrupt_stops_every_thread():
    epochs = []

    def count(progress):
        epochs.append(1)
        if len(epochs) == 20:
            os.kill(os.getpid(), signal.SIGALRM)

    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        SAGAClassifier(multi_class="ovr", n_jobs=2, tol=0, max_iter=10**6, callback=count).fit(X, CLASSES)
    signal.signal(signal.SIGALRM, previous)
    at_the_interrupt = len(epochs)
    time.sleep(0.5)
    assert len(epochs) <= at_the_interrupt + 2  # one under way in each thread


@pytest.mark.parametrize("options", [{}, {"multi_class": "ovr"}])
def test_scikit_learns_callbacks_see_each_iteration_and_can_stop(options):
    events = []

    class Watcher(pytest.importorskip("sklearn.callback").FitCallback):
        def setup(self, estimator, context):
            events.append("setup")

        def on_fit_task_begin(self, estimator, context):
            pass

        def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
            events.append((context.task_name, fitted_estimator and fitted_estimator.score(X, NAMES) > 0.6))
            return context.task_name == "iteration" and context.task_id == 1

        def teardown(self, estimator, context):
            events.append("teardown")

    model = SAGAClassifier(**options).set_callbacks(Watcher()).fit(X, NAMES)
    inner = [("iteration", None)] * 6 + [("output", None)] * 3 if options else [("iteration", True)] * 2
    assert events == ["setup", *inner, ("fit", True), "teardown"] and set(model.n_iter_) == {2}


@pytest.mark.parametrize(
    "model", [SAGAClassifier(), SAGAClassifier(multi_class="ovr", n_jobs=2), csaga.SAGAClassifierCV(alphas=[0.1])]
)
def test_each_callback_gets_the_metadata_that_it_asked_for_and_no_other(model):
    pytest.importorskip("sklearn", "1.10")
    from sklearn.callback import FitCallback

    class Deaf(FitCallback):
        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...
        def on_fit_task_end(self, estimator, context): ...

    class Listener(Deaf):
        def on_fit_task_end(self, estimator, context, *, sample_weight=None, note=None):
            heard.append((sample_weight is weight, note))

    heard, weight = [], 1.0 + CLASSES
    expected = clone(model).fit(X, NAMES, weight).coef_
    with sklearn.config_context(enable_metadata_routing=True):
        assert_array_equal(clone(model).set_callbacks(Deaf()).fit(X, NAMES, weight).coef_, expected)
        listener = Listener().set_on_fit_task_end_request(sample_weight=True, note=True)
        clone(model).set_callbacks(Deaf(), listener).fit(X, NAMES, sample_weight=weight, note="hello")
        with pytest.raises(TypeError, match="nobodys"):
            clone(model).fit(X, NAMES, nobodys=1)
    assert len(heard) > 1 and set(heard) == {(True, "hello")}


def test_a_pipeline_routes_weights_unasked_as_it_does_to_scikit_learns_own_models():
    pytest.importorskip("sklearn", "1.10")
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(SAGAClassifier()).fit(X, NAMES, sample_weight=1.0 + CLASSES)
    assert_array_equal(pipeline[0].coef_, SAGAClassifier().fit(X, NAMES, 1.0 + CLASSES).coef_)


def test_a_misspelt_keyword_of_fit_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'sample_weights'"):
        SAGAClassifier().fit(X, NAMES, sample_weights=CLASSES)
