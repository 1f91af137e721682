"""partial_fit: exact where a quadratic is, near a whole fit elsewhere, and honest about each batch's gap."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss, mean_poisson_deviance

import csaga

X, TOPICS = csaga.datasets.make_text_classification(6000, 300, n_classes=4, words_per_row=20)
TAGS, TRAIN, TEST = np.eye(4, dtype=int)[TOPICS], np.arange(4000), slice(4000, None)
RNG = np.random.default_rng(0)
SIGNAL = X @ RNG.normal(size=300)
AMOUNTS, COUNTS = 50 + SIGNAL + RNG.normal(size=6000) / 2, RNG.poisson(np.exp(SIGNAL / 2))


def in_batches(model, X, y, count, classes=None, **per_row):
    for rows in np.array_split(np.arange(X.shape[0]), count):
        given = {name: values[rows] for name, values in per_row.items()}
        model.partial_fit(X[rows], y[rows], **given, **({} if classes is None else {"classes": classes}))
        assert np.all(model.converged_)
    return model


def saved_and_loaded(model):
    csaga.save_model(model, file := io.BytesIO())
    return csaga.load_model(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1}, {"l1_ratio": 0.5, "bounds": (-1, 0.5)}], ids=str)
def test_it_is_exact_where_the_loss_is_a_diagonal_quadratic(options):
    rng = np.random.default_rng(1)
    levels, weight, offset = rng.integers(6, size=300), rng.uniform(0.5, 2, 300), rng.normal(size=300)
    rows, y = sp.csr_array(np.eye(6)[levels]), np.array([3, -2, 1, 4, -3, 2])[levels] + rng.normal(size=300)
    options = {"alpha": 0.01, "fit_intercept": False, "tol": 1e-14, "penalty_factor": [1, 2, 0, 1, 1, 3], **options}
    model = in_batches(csaga.SAGARegressor(**options), rows, y, 4, sample_weight=weight, offset=offset)
    assert_allclose(model.coef_, csaga.SAGARegressor(**options).fit(rows, y, weight, offset).coef_, rtol=1e-5)
    assert model.intercept_ == 0


@pytest.mark.parametrize("mean", [3.0, 2013.0, 1e8])
def test_a_column_far_from_zero_is_exact_beside_the_intercept(mean):
    rng = np.random.default_rng(2)
    x = mean + np.sort(rng.normal(size=200))
    y, options = 1e6 + 2 * (x - mean) + rng.normal(size=200), {"alpha": 0.1, "tol": 1e-10}
    model, whole = in_batches(csaga.SAGARegressor(**options), x[:, None], y, 9), csaga.SAGARegressor(**options)
    assert_allclose(model.predict(x[:, None]), whole.fit(x[:, None], y).predict(x[:, None]), atol=1e-4, rtol=0)


@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-10])
@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_the_gap_bounds_the_batchs_problem_as_numpy_writes_it(tol, l1_ratio):
    rng, alpha = np.random.default_rng(3), 0.01
    A = rng.normal(size=(400, 5)) + rng.normal(size=(400, 1))
    y = np.where(rng.random(400) < expit(A @ [1, -1, 0.7, 0.5, -0.8]), 1, -1)
    model = csaga.SAGAClassifier(alpha=alpha, l1_ratio=l1_ratio, fit_intercept=False, tol=1e-13).fit(A[:200], y[:200])
    old, l1, l2 = model.coef_[0].copy(), alpha * l1_ratio, alpha * (1 - l1_ratio)
    wrong = expit(-y[:200] * (margins := A[:200] @ old))
    curvature = np.mean(wrong * np.maximum(1 - wrong, 1 / (4 + np.abs(margins)))) * np.sum(A[:200] ** 2, axis=0)
    gradient = A[:200].T @ (-y[:200] * wrong)

    def prior(w):
        return gradient @ w + curvature @ (w - old) ** 2 / 2 + 400 * (l2 * w @ w / 2 + l1 * np.abs(w).sum())

    least = minimize(prior, old, tol=1e-13).fun

    def objective(w):
        return (np.logaddexp(0, -y[200:] * (A[200:] @ w)).sum() + prior(w) - least) / 200

    model.set_params(tol=tol).partial_fit(A[200:], y[200:])
    reached, best = objective(model.coef_[0]), minimize(objective, old, tol=1e-13).fun
    assert model.objective_[0] == pytest.approx(reached, rel=1e-6) and model.gap_kind_ == "duality"
    assert (reached - best) / reached <= model.gap_[0] + 1e-9 <= tol + 1e-9


CASES = {
    "binary": (csaga.SAGAClassifier, {}, TAGS[:, 0]),
    "multinomial": (csaga.CSAGAClassifier, {}, TOPICS),
    "ovr": (csaga.SAGAClassifier, {"multi_class": "ovr", "class_weight": {0: 2}, "weigh_rest": False}, TOPICS),
    "labels": (csaga.SAGAClassifier, {"class_weight": {1: 2}, "n_jobs": 2}, TAGS),
    "modified_huber": (csaga.SAGAClassifier, {"loss": "modified_huber", "alpha": 3e-3}, TAGS[:, 0]),
    "squared_hinge": (csaga.SAGAClassifier, {"loss": "squared_hinge", "alpha": 3e-3}, TOPICS),
    "smooth_hinge": (csaga.SAGAClassifier, {"loss": "smooth_hinge", "alpha": 1e-3}, TAGS[:, 1]),
    "targets": (csaga.SAGARegressor, {}, np.column_stack([AMOUNTS, COUNTS])),
    "huber": (csaga.SAGARegressor, {"loss": "huber", "epsilon": 0.3}, AMOUNTS),
    "insensitive": (csaga.SAGARegressor, {"loss": "squared_epsilon_insensitive", "epsilon": 0.3}, AMOUNTS),
    "poisson": (csaga.SAGARegressor, {"loss": "poisson"}, COUNTS),
    "tweedie": (csaga.SAGARegressor, {"loss": "tweedie"}, COUNTS),
    "gamma": (csaga.SAGARegressor, {"loss": "gamma"}, COUNTS + 0.5),
}


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("case", CASES)
def test_batches_come_near_the_whole_fit(case, l1_ratio):
    """Measured by the whole fit's own objective, which a fit of no iterations reports for any weights."""
    kind, options, y = CASES[case]
    options, weight = {"alpha": 5e-4, "l1_ratio": l1_ratio, **options}, 1.0 + TRAIN % 3
    model = in_batches(kind(**options), X[TRAIN], y[TRAIN], 10, sample_weight=weight)
    reached = model.set_params(warm_start=True, max_iter=0, tol=0).fit(X[TRAIN], y[TRAIN], weight).objective_
    best = kind(**options).fit(X[TRAIN], y[TRAIN], weight).objective_
    null = kind(**options | {"alpha": 1e3}).fit(X[TRAIN], y[TRAIN], weight).objective_
    assert np.all((null - reached) / (null - best) > (0.5 if l1_ratio else 0.85))


def test_raw_columns_a_few_rows_at_a_time():
    rng = np.random.default_rng(4)
    plain = np.column_stack([rng.normal(size=(3000, 3)), np.eye(8)[rng.integers(8, size=3000)]])
    y = rng.random(3000) < expit(plain @ rng.normal(size=11))
    raw = plain * [1e4, 10, 1, *[1] * 8] + [1e5, 40, 0, *[0] * 8]
    model = in_batches(csaga.SAGAClassifier(), raw[:40], y[:40], 40, [False, True])
    model, whole = in_batches(model, raw[40:1000], y[40:1000], 120), csaga.SAGAClassifier().fit(raw[:1000], y[:1000])
    assert log_loss(y[1000:], model.predict_proba(raw[1000:])) < 1.05 * log_loss(
        y[1000:], whole.predict_proba(raw[1000:])
    )
    before = model.coef_[0, 2]
    wild = raw[:1] + np.sign(before) * 1e9 * np.eye(11)[2]
    assert model.partial_fit(wild, [True]).coef_[0, 2] == pytest.approx(before, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1}, {"alpha": 0}, {"multi_class": "ovr"}], ids=str)
def test_a_first_batch_of_one_class(options):
    model = csaga.SAGAClassifier(**options).partial_fit(X[TOPICS == 2][:5], [2] * 5, classes=range(4))
    assert model.predict(X[TOPICS == 2][:5]).tolist() == [2] * 5 and model.converged_.all()
    whole = csaga.SAGAClassifier(alpha=1e-3).fit(X[TRAIN], TOPICS[TRAIN]).score(X[TEST], TOPICS[TEST])
    assert model.partial_fit(X[TRAIN], TOPICS[TRAIN]).score(X[TEST], TOPICS[TEST]) > whole - 0.07


@pytest.mark.parametrize("y", [TAGS[:, 0], TOPICS, TAGS], ids=["binary", "multinomial", "labels"])
def test_it_goes_on_from_any_copy_and_leaves_the_others_alone(y):
    model = csaga.SAGAClassifier(alpha=1e-3).fit(X[:500], y[:500])
    assert_array_equal(csaga.SAGAClassifier(alpha=1e-3).partial_fit(X[:500], y[:500]).coef_, model.coef_)
    for rows in (slice(500, 900), slice(900, 1000)):
        copies = [saved_and_loaded(model), pickle.loads(pickle.dumps(model)), copy.copy(model)]
        sparse = copy.copy(model).sparsify().partial_fit(X[rows], y[rows])
        model.partial_fit(X[rows], y[rows])
        for other, batch in zip(copies, (X[rows], X[rows].tocsc(), X[rows].toarray()), strict=True):
            assert_allclose(other.partial_fit(batch, y[rows]).coef_, model.coef_, atol=1e-12)
        assert_allclose(sparse.coef_, model.coef_, atol=0.1)


def test_it_goes_on_from_a_search():
    search = csaga.SAGARegressorCV(loss="poisson", cv=3).fit(X[:500], COUNTS[:500])
    plain = csaga.SAGARegressor(loss="poisson", alpha=search.alpha_).fit(X[:500], COUNTS[:500])
    before = mean_poisson_deviance(COUNTS[TEST], search.predict(X[TEST]))
    for model in (search, plain):
        model.partial_fit(X[500:4000], COUNTS[500:4000])
    assert_array_equal(search.coef_, plain.coef_)
    assert mean_poisson_deviance(COUNTS[TEST], search.predict(X[TEST])) < before


@pytest.mark.parametrize("n_batches", [1, 2])
@pytest.mark.parametrize("multi_class", ["multinomial", "ovr"])
@pytest.mark.parametrize("old_classes", [(1, 3), (0, 2, 3)])
def test_new_columns_and_classes(old_classes, multi_class, n_batches):
    words, old = np.array(list("abcd"))[TOPICS], np.flatnonzero(np.isin(TOPICS[:1000], old_classes))
    options = {"alpha": 1e-3, "multi_class": multi_class}
    model = in_batches(csaga.SAGAClassifier(**options), X[old, :200], words[old], n_batches)
    in_batches(model, X[1000:4000], words[1000:4000], 3, list("dcba"))
    whole = csaga.SAGAClassifier(**options).fit(X[TRAIN], words[TRAIN])
    assert model.coef_.shape == (4, 300) and model.coef_[:, 200:].any() and model.classes_.tolist() == list("abcd")
    assert log_loss(words[TEST], model.predict_proba(X[TEST])) < 1.07 * log_loss(
        words[TEST], whole.predict_proba(X[TEST])
    )


@pytest.mark.parametrize("is_announced", [False, True])
@pytest.mark.parametrize("options", [{}, {"multi_class": "ovr"}, {"loss": "squared_hinge"}], ids=str)
def test_a_batch_of_a_new_class_does_not_take_the_others_rows(options, is_announced):
    is_old, options = TOPICS[TRAIN] != 2, {"alpha": 1e-3, **options}
    model = csaga.SAGAClassifier(**options)
    model.partial_fit(X[TRAIN[is_old]], TOPICS[TRAIN[is_old]], range(4) if is_announced else None)
    model.partial_fit(X[TRAIN[~is_old]], TOPICS[TRAIN[~is_old]], range(4))
    whole = csaga.SAGAClassifier(**options).fit(X[TRAIN], TOPICS[TRAIN])
    assert model.score(X[TEST], TOPICS[TEST]) > whole.score(X[TEST], TOPICS[TEST]) - 0.1


def test_a_batch_of_one_class_leaves_a_useful_model():
    model, rows = (
        csaga.SAGAClassifier(alpha=1e-3).fit(X[:3000], TOPICS[:3000]),
        3000 + np.flatnonzero(TAGS[3000:4000, 2]),
    )
    before = model.score(X[TEST], TOPICS[TEST])
    assert model.partial_fit(X[rows], TOPICS[rows]).score(X[TEST], TOPICS[TEST]) > before - 0.06


def test_a_frame_may_gain_columns_and_a_matrix_labels():
    frame = pd.DataFrame(X[:600].toarray()).add_prefix("w")
    model = csaga.SAGAClassifier().fit(frame.iloc[:300, :250], TAGS[:300, :3])
    with pytest.raises(ValueError, match="earlier rows' columns first"):
        model.partial_fit(frame.iloc[300:, ::-1], TAGS[300:600])
    model.partial_fit(frame[300:], TAGS[300:600])
    assert model.feature_names_in_.tolist() == list(frame) and model.predict(frame).shape == (600, 4)


def test_old_rows_fade_as_weights_would_have_them():
    rows, y, options = (
        np.ones((300, 1)),
        np.repeat([1.0, 5, 2], 100),
        {"alpha": 0.1, "fit_intercept": False, "tol": 1e-14},
    )
    model = in_batches(csaga.SAGARegressor(half_life=100, **options), rows, y, 3)
    assert_allclose(
        model.coef_, csaga.SAGARegressor(**options).fit(rows, y, np.repeat([1, 2, 4], 100)).coef_, rtol=1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        *({"loss": "hinge"}, {"standardize": True}, {"prune": 0.1}, {"class_weight": "balanced"}),
        *({"feature_groups": [0, 1]}, {"group_outputs": True}, {"step_size": 0.1}, {"method": "sag"}),
    ],
    ids=str,
)
def test_anything_else_is_refused_by_name(options):
    model = csaga.SAGAClassifier(**options)
    assert not hasattr(model, "partial_fit")
    with pytest.raises(ValueError, match=next(iter(options))):
        model.partial_fit([[0, 1], [1, 0]], [0, 1])


@pytest.mark.parametrize(
    ("changes", "arguments", "cause"),
    [
        ({}, (X[:9, :299], TOPICS[:9]), "X has 299 features"),
        ({}, (X[:9] * np.nan, TOPICS[:9]), "NaN"),
        ({}, (X[:2], [0, 7]), r"\[7\].*add them to `classes`"),
        ({}, (X[:2], [0, 1], [0, 1, 7]), "all the earlier ones"),
        ({}, (X[:9], TAGS[:9]), "multinomial model"),
        ({}, (X[:2], [0, 1], None, [0, 0]), "all zero"),
        ({"loss": "squared_hinge"}, (X[:9], TOPICS[:9]), "cannot go on with"),
        ({"fit_intercept": False}, (X[:9], TOPICS[:9]), "cannot go on with"),
        ({"half_life": 0}, (X[:9], TOPICS[:9]), "half_life"),
        ({"callback": print}, (X[:9], TOPICS[:9]), "callback"),
    ],
)
def test_a_refused_batch_leaves_the_model_whole(changes, arguments, cause):
    model = in_batches(csaga.SAGAClassifier(), X[:200], TOPICS[:200], 2).set_params(**changes)
    before = pickle.dumps(dict(sorted(vars(model).items())))
    with pytest.raises(ValueError, match=cause):
        model.partial_fit(*arguments)
    assert pickle.dumps(dict(sorted(vars(model).items()))) == before


def test_a_batch_that_falls_short_warns():
    model = csaga.SAGAClassifier().fit(X[:200], TOPICS[:200]).set_params(max_iter=1)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert not model.partial_fit(X[200:], TOPICS[200:]).converged_[0]


def test_a_model_of_an_earlier_release_says_what_to_do():
    models = map(csaga.load_model, sorted(Path(__file__).parents[1].glob("release/0.4/*.csaga")))
    model = next(model for model in models if hasattr(model, "partial_fit"))
    with pytest.raises(ValueError, match="Fit it once more"):
        model.partial_fit(np.ones((2, model.n_features_in_)), [0, 1])
