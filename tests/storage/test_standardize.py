"""`standardize=True`, against a fit on columns that scikit-learn has scaled."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import make_problem, solver_loss
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import csaga

UNITS, WEIGHT = 10.0 ** np.arange(-4, 4), np.arange(120.0) % 4


@pytest.mark.parametrize("loss", ["log_loss", "multinomial", "huber", "hinge"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, np.float32])
@pytest.mark.parametrize(
    "options",
    [{}, {"l1_ratio": 0.5, "sample_weight": WEIGHT, "order": "reshuffle"}, {"fit_intercept": False, "positive": True}],
)
def test_it_equals_a_fit_on_scaled_columns(loss, form, options):
    X, y = make_problem(loss, n=120, d=8, density=0.6)
    X = form(np.column_stack([X * UNITS, np.full(120, 0.7), np.zeros(120), 1000 + X[:, 0]]))
    plain = X.toarray() if sp.issparse(X) else X.astype(float)
    scale = StandardScaler().fit(plain, sample_weight=options.get("sample_weight")).scale_
    options = {"loss": solver_loss(loss), "alpha": 0.03, "tol": 1e-9, **options}
    ours, theirs = csaga.solve(X, y, standardize=True, **options), csaga.solve(plain / scale, y, **options)
    assert ours.objective == pytest.approx(theirs.objective, rel=2e-9) and ours.converged
    assert_allclose(ours.coef * scale, theirs.coef, atol=1e-3)
    assert_allclose(plain @ ours.coef.T + ours.intercept, plain / scale @ theirs.coef.T + theirs.intercept, atol=1e-2)
    assert csaga.solve(
        X, y, standardize=True, init=ours, **{**options, "max_iter": 0, "tol": 0}
    ).objective == pytest.approx(ours.objective)
    assert_array_equal(X.toarray() if sp.issparse(X) else X, plain)


def test_a_fixed_step_runs_its_recurrence_on_the_scaled_columns():
    X, y = make_problem("log_loss", n=120, d=8)
    options = {"step_size": 0.01, "max_iter": 3, "tol": 0, "alpha": 0.1}
    expected = csaga.solve(X / X.std(axis=0), y, **options).coef / (X * UNITS).std(axis=0)
    assert_allclose(csaga.solve(X * UNITS, y, standardize=True, **options).coef, expected, rtol=1e-10)


def test_a_timestamp_and_a_path():
    X, y = make_problem("squared_error", n=120, d=8)
    X = np.round(X * 1024)
    paths = [
        csaga.solve_path(rows, y, loss="squared_error", l1_ratio=1, n_alphas=4, standardize=True, tol=1e-8)
        for rows in (X, X + 2.0**40)
    ]
    for near, far in zip(*paths, strict=True):
        assert far.alpha == pytest.approx(near.alpha)
        assert_allclose(far.coef * 1024, near.coef * 1024, atol=1e-4)


@pytest.mark.parametrize("n_labels", [1, 4])
def test_each_fold_is_scaled_by_its_own_training_rows(n_labels):
    X, classes = csaga.datasets.make_text_classification(900, 800, n_classes=4, words_per_row=60)
    X, y = sp.csr_array(sp.diags(np.linspace(1, 5, 900)) @ X), np.eye(4)[classes][:, :n_labels].squeeze()
    model = csaga.SAGARegressorCV(alphas=[3.0], cv=3, standardize=True, tol=1e-9).fit(X, y)
    pipeline = make_pipeline(StandardScaler(with_mean=False), csaga.SAGARegressor(alpha=3.0, tol=1e-9))
    assert_allclose(
        model.scores_[0], cross_val_score(pipeline, X, y, cv=KFold(3, shuffle=True, random_state=0)), atol=1e-4
    )
    assert_allclose(model.predict(X), pipeline.fit(X, y).predict(X), atol=1e-3)


def test_each_labels_class_weights_count():
    X, classes = csaga.datasets.make_text_classification(900, 800, n_classes=4, words_per_row=60)
    model = csaga.SAGAClassifier(alpha=3.0, class_weight="balanced", standardize=True, tol=1e-8)
    together = model.fit(X, np.eye(4, dtype=int)[classes]).objective_
    assert_allclose(together, [model.fit(X, classes == k).objective_[0] for k in range(4)], rtol=1e-7)
