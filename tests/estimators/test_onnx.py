"""An exported graph gives the model's predictions, or the export is refused."""

import numpy as np
import pandas as pd
import pytest
from extras import need
from numpy.testing import assert_allclose, assert_array_equal
from reference import make_problem
from sklearn import ensemble, multiclass, multioutput
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import RANSACRegressor
from sklearn.model_selection import GridSearchCV, TunedThresholdClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import csaga
from csaga import SAGAClassifier, SAGARegressor

skl2onnx, onnxruntime = need("skl2onnx"), need("onnxruntime")

X, CLASSES = make_problem("multinomial", n=300, d=8, density=0.6)
NAMES, SIDES, LABELS = np.array(["ant", "bee", "çat"])[CLASSES], (CLASSES == 1) * 1, np.eye(3, dtype=int)[CLASSES]
AMOUNTS = X[:, 0] + CLASSES
LOGISTIC, SVM, RIDGE = SAGAClassifier(alpha=0.02), SAGAClassifier(loss="squared_hinge", alpha=0.02), SAGARegressor()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (SAGAClassifier(), NAMES),
        (SAGAClassifier(), CLASSES == 1),
        (csaga.CSAGAClassifier(multi_class="ovr"), 2 * CLASSES + 5),
        (SAGAClassifier(loss="modified_huber"), NAMES),
        (SAGAClassifier(loss="hinge"), NAMES),
        (SAGAClassifier(), np.eye(3, dtype=int)[CLASSES]),
        (csaga.SAGARegressorCV(), CLASSES),
        (SAGARegressor(loss="poisson"), CLASSES),
        (SAGARegressor(loss="tweedie", bounds=(-0.1, 0.1), standardize=True), CLASSES),
        (SAGARegressor(loss="quantile", l1_ratio=1, prune=0.01), CLASSES),
        (SAGARegressor(), X[:, :2] + X[:, 2:4]),
    ],
)
def test_onnx_gives_the_same_predictions(model, y, dtype):
    csaga.register_onnx_converters()
    pipeline, rows = make_pipeline(StandardScaler(), model).fit(X, y), X.astype(dtype)
    session = onnxruntime.InferenceSession(skl2onnx.to_onnx(pipeline, rows[:1]).SerializeToString())
    first, *scores = session.run(None, {"X": rows})
    if not scores:
        assert_allclose(first, pipeline.predict(X).reshape(300, -1), atol=1e-4)
        return
    assert_array_equal(first, pipeline.predict(X))
    assert_allclose(scores[0], getattr(pipeline, "predict_proba", pipeline.decision_function)(X), atol=1e-4)


def pair(model):
    return [("first", model), ("second", clone(model).set_params(alpha=0.3))]


def exported(wrapper, y):
    csaga.register_onnx_converters()
    wrapper, rows = clone(wrapper).fit(X, y), X.astype("float32")
    options = {id(wrapper): {"zipmap": False}} if is_classifier(wrapper) else None
    graph = skl2onnx.to_onnx(wrapper, rows[:1], options=options)
    return wrapper, onnxruntime.InferenceSession(graph.SerializeToString()).run(None, {"X": rows})


def name_of(value):
    return type(value).__name__


@pytest.mark.parametrize(
    ("wrapper", "y"),
    [
        *((CalibratedClassifierCV(model, cv=2), y) for model in (LOGISTIC, SVM) for y in (SIDES, NAMES)),
        *((multiclass.OneVsRestClassifier(LOGISTIC), y) for y in (SIDES, NAMES, LABELS)),
        (multiclass.OneVsOneClassifier(SVM), CLASSES),
        (ensemble.BaggingClassifier(LOGISTIC, 3, max_features=5, random_state=0), NAMES),
        (ensemble.StackingClassifier(pair(LOGISTIC), LOGISTIC, cv=2), SIDES),
        (ensemble.StackingClassifier(pair(LOGISTIC), LOGISTIC, cv=2, stack_method="decision_function"), NAMES),
        (ensemble.VotingClassifier(pair(LOGISTIC), voting="soft", flatten_transform=False), NAMES),
        (ensemble.VotingClassifier(pair(SVM), flatten_transform=False), NAMES),
        (ensemble.AdaBoostClassifier(SVM, n_estimators=3, random_state=0), NAMES),
        (GridSearchCV(LOGISTIC, {"alpha": [0.1]}, cv=2), NAMES),
        (multioutput.MultiOutputClassifier(LOGISTIC), LABELS),
        (ensemble.BaggingRegressor(RIDGE, 3, random_state=0), AMOUNTS),
        (ensemble.StackingRegressor(pair(RIDGE), RIDGE, cv=2), AMOUNTS),
        (ensemble.VotingRegressor(pair(RIDGE)), AMOUNTS),
        (ensemble.AdaBoostRegressor(RIDGE, n_estimators=3, random_state=0), AMOUNTS),
        (multioutput.MultiOutputRegressor(RIDGE), X[:, :2]),
        (RANSACRegressor(RIDGE, min_samples=50, max_trials=3, random_state=0), AMOUNTS),
    ],
    ids=name_of,
)
def test_a_meta_estimators_graph_equals_it(wrapper, y):
    wrapper, (first, *scores) = exported(wrapper, y)
    (assert_array_equal if scores else assert_allclose)(
        first.reshape(y.shape), wrapper.predict(X), **{} if scores else {"atol": 1e-4}
    )
    if hasattr(wrapper, "predict_proba"):
        assert_allclose(scores[0], wrapper.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(
    ("wrapper", "y", "cause"),
    [
        (CalibratedClassifierCV(LOGISTIC, cv=2, method="isotonic"), SIDES, "sigmoid"),
        (CalibratedClassifierCV(make_pipeline(StandardScaler(), LOGISTIC), cv=2), SIDES, "directly"),
        (multiclass.OneVsRestClassifier(SVM), SIDES, "probabilities"),
        (multiclass.OneVsOneClassifier(SVM), 2 * CLASSES, "0, 1, 2"),
        (ensemble.BaggingClassifier(SVM, 3, random_state=0), SIDES, "probabilities"),
        (ensemble.StackingClassifier(pair(SVM), SVM, cv=2), SIDES, "three or more"),
        (TunedThresholdClassifierCV(LOGISTIC, cv=2), SIDES, "known to convert"),
    ],
    ids=name_of,
)
def test_a_graph_that_would_differ_is_refused(wrapper, y, cause):
    with pytest.raises(NotImplementedError, match=cause):
        exported(wrapper, y)


@pytest.mark.parametrize("step", [1, -1], ids=["as fitted", "reversed"])
def test_a_data_frame_gives_an_input_for_each_column(step):
    csaga.register_onnx_converters()
    frame = pd.DataFrame(X.astype("float32"), columns=list("abcdefgh")).assign(c=CLASSES.astype("int64"))
    model = clone(LOGISTIC).fit(frame, NAMES)
    graph = skl2onnx.to_onnx(model, frame.iloc[:1, ::step]).SerializeToString()
    labels, scores = onnxruntime.InferenceSession(graph).run(None, {name: frame[[name]].to_numpy() for name in frame})
    assert_array_equal(labels, model.predict(frame))
    assert_allclose(scores, model.predict_proba(frame), atol=1e-4)
    with pytest.raises(ValueError, match="7 columns to a model of 8"):
        skl2onnx.to_onnx(model, frame.iloc[:1, 1:])
