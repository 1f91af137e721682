"""The estimators keep scikit-learn's conventions and give its answers."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import logistic_regression, make_problem
from sklearn.calibration import CalibratedClassifierCV
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import ElasticNet, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from csaga import CSAGAClassifier, CSAGARegressor, SAGAClassifier, SAGARegressor, solve

X, CLASSES = make_problem("multinomial", n=300, d=60)
TARGET = make_problem("huber", n=300, d=60)[1]
WEIGHT = 0.5 + np.arange(300) % 3


@parametrize_with_checks([CSAGAClassifier(), SAGAClassifier(), CSAGARegressor(), SAGARegressor()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [CSAGAClassifier, SAGAClassifier])
@pytest.mark.parametrize("y", [CLASSES, CLASSES == 1], ids=["multinomial", "binary"])
@pytest.mark.parametrize("class_weight", [None, "balanced", {1: 3.0}])
def test_matches_logistic_regression(kind, y, class_weight):
    y = y.astype(int)
    sums = np.bincount(y, WEIGHT)  # before version 1.7, scikit-learn's "balanced" ignored the rows' weights
    spelled_out = dict(enumerate(sums.mean() / sums)) if class_weight == "balanced" else class_weight
    peer = logistic_regression(C=0.5, class_weight=spelled_out, solver="newton-cg", tol=1e-12).fit(X, y, WEIGHT)
    total = WEIGHT @ np.where(y == 1, 3, 1) if isinstance(class_weight, dict) else WEIGHT.sum()
    ours = kind(alpha=2 / total, class_weight=class_weight, tol=1e-13).fit(sp.csr_array(X), y, WEIGHT)
    assert_allclose(ours.coef_, peer.coef_, atol=1e-5)
    assert_allclose(ours.predict_log_proba(X), peer.predict_log_proba(X), atol=1e-4)
    assert (ours.intercept_.shape, ours.n_iter_.shape) == (peer.intercept_.shape, peer.n_iter_.shape)


@pytest.mark.parametrize("kind", [CSAGARegressor, SAGARegressor])
@pytest.mark.parametrize("y", [TARGET, np.column_stack([TARGET, CLASSES])], ids=["one", "two"])
def test_matches_ridge_and_elastic_net(kind, y):
    for ours, peer in [
        (kind(alpha=3 / 300), Ridge(alpha=3)),
        (kind(alpha=0.05, l1_ratio=0.7), ElasticNet(alpha=0.05, l1_ratio=0.7, tol=1e-13)),
        (kind(alpha=0.05, l1_ratio=1, positive=True), ElasticNet(alpha=0.05, l1_ratio=1, positive=True, tol=1e-13)),
    ]:
        assert_allclose(ours.set_params(tol=1e-13).fit(X, y).coef_, peer.fit(X, y).coef_, atol=1e-5)
        assert_allclose(ours.intercept_, peer.intercept_, atol=1e-5)
        assert (ours.coef_.shape, np.shape(ours.intercept_)) == (peer.coef_.shape, np.shape(peer.intercept_))
        assert (ours.coef_.dtype, np.result_type(ours.intercept_)) == (peer.coef_.dtype, peer.intercept_.dtype)


@pytest.mark.parametrize("labels", [[1, 2], ["ham", "spam"], [False, True], [-1.0, 1.0], pd.Categorical(["a", "b"])])
def test_any_two_labels(labels):
    y = np.asarray(labels)[CLASSES % 2]
    model, expected = CSAGAClassifier(alpha=0.01).fit(X, y), solve(X, 2.0 * (CLASSES % 2) - 1, alpha=0.01)
    assert_array_equal(model.coef_[0], expected.coef)
    assert_array_equal(model.predict(X), np.asarray(labels)[(X @ expected.coef + expected.intercept > 0) * 1])


@pytest.mark.parametrize("options", [{"loss": "squared_hinge"}, {"loss": "modified_huber"}, {"multi_class": "ovr"}])
def test_one_vs_rest(options):
    model = SAGAClassifier(alpha=0.01, **options).fit(X, CLASSES)
    for k in range(3):
        assert_array_equal(model.coef_[k], SAGAClassifier(alpha=0.01, **options).fit(X, CLASSES == k).coef_[0])
    assert hasattr(model, "predict_proba") == (model.loss != "squared_hinge")
    if model.loss != "squared_hinge":
        assert_allclose(model.predict_proba(50 * X).sum(axis=1), 1)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array, sp.coo_matrix])
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_multilabel(convert, class_weight):
    Y = np.column_stack([CLASSES == 0, TARGET > 0, np.zeros(300)]).astype(int)
    model = CSAGAClassifier(alpha=0.01, class_weight=class_weight).fit(X, convert(Y))
    alone = CSAGAClassifier(alpha=0.01, class_weight=class_weight).fit(X, Y[:, 1])
    assert_allclose(model.predict_proba(X)[:, 1], alone.predict_proba(X)[:, 1])
    assert not model.predict(X)[:, 2].any() and model.score(X, convert(Y)) > 0.8


@pytest.mark.parametrize(("kind", "y"), [(SAGAClassifier, CLASSES), (CSAGARegressor, TARGET)])
def test_warm_start_resumes(kind, y):
    options = {"step_size": 0.005, "tol": 0}
    model = kind(max_iter=3, warm_start=True, **options).fit(X, y).fit(X, y)
    assert_allclose(model.coef_, kind(max_iter=6, **options).fit(X, y).coef_, atol=1e-13)
    model.coef_ = 0 * model.coef_
    assert not model.set_params(max_iter=0).fit(X, y).coef_.any()


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, np.ones(300), "only one class"),
        ({}, TARGET, "Unknown label type"),
        ({}, np.full((300, 2), 2), "only 0 and 1"),
        ({"loss": "huber"}, CLASSES, "loss must be"),
        ({"loss": "squared_hinge", "multi_class": "multinomial"}, CLASSES, "needs loss='log_loss'"),
        ({"class_weight": {0: -1}}, CLASSES, "class_weight"),
        ({"class_weight": {0: 0, 1: 0}}, CLASSES, "only one class"),
        ({"warm_start": True}, CLASSES + 5, "warm_start needs"),
        ({"n_jobs": 0}, CLASSES, "n_jobs"),
    ],
)
def test_a_refused_fit_says_why_and_keeps_the_old_model(options, y, message):
    model = CSAGAClassifier(alpha=0.1).fit(X, CLASSES)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X[:, :5], y)
    assert_array_equal(model.predict(X), before)


def test_malformed_csr_is_refused_by_fit_and_predict():
    model, broken = CSAGAClassifier(alpha=0.1).fit(X, CLASSES), sp.csr_array(X)
    broken.indices[5] = 10**8
    for call in (model.predict, lambda matrix: model.fit(matrix, CLASSES)):
        with pytest.raises(ValueError, match="out of range"):
            call(broken)


def test_several_short_fits_give_one_warning_at_the_caller():
    with pytest.warns(ConvergenceWarning, match="3 of 3") as caught:
        SAGAClassifier(multi_class="ovr", max_iter=1, n_jobs=2).fit(X, CLASSES)
    assert [warning.filename for warning in caught] == [__file__]


def test_text_pipeline_and_calibration():
    texts = [f"{topic} report number{k}" for k in range(12) for topic in ("wheat harvest", "bond yield")]
    model = CalibratedClassifierCV(CSAGAClassifier(loss="smooth_hinge", alpha=0.01), cv=3)
    pipeline = make_pipeline(TfidfVectorizer(), model).fit(texts, ["farm", "money"] * 12)
    assert pipeline.predict(["bond prices", "wheat prices"]).tolist() == ["money", "farm"]
