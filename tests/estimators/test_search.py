"""How the held-out loss steers the default search, and what the search says."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
import search_study
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import csaga
from csaga import SAGAClassifier, SAGAClassifierCV, SAGARegressorCV

pytestmark = pytest.mark.filterwarnings("ignore:The least populated class")
at_the_edge = pytest.mark.filterwarnings("ignore:The best alpha")
X, NOISE = np.random.default_rng(0).normal(size=(7000, 20)), np.random.default_rng(1).logistic(size=7000)


@pytest.mark.parametrize(
    "seed",
    [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 2, 6, *range(7, 13), 14, *range(208, 216)))],
)
def test_it_chooses_as_well_as_an_exhaustive_grid(seed):
    assert search_study.excess(seed) <= 0.02


@pytest.mark.parametrize(("l1_ratio", "unit"), [(1, 1e-2), (0, 1e-3), (0, 1e-6), (0.5, 1e-4)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_useful_column_in_small_units_is_found_and_named(l1_ratio, unit, form):
    rows, y = form(X[:900] * np.append(np.ones(19), unit)), X[:900, 0] + 2 * X[:900, -1] + NOISE[:900] / 4
    with pytest.warns(UserWarning, match="column 19 by.*standardize=True"):
        assert SAGARegressorCV(l1_ratio=l1_ratio).fit(rows[:400], y[:400]).score(rows[400:], y[400:]) > 0.94
    model = SAGARegressorCV(l1_ratio=l1_ratio, standardize=True).fit(rows[:400], y[:400])
    assert model.score(rows[400:], y[400:]) > 0.94


@pytest.mark.parametrize("simplest", [False, True])
def test_a_flat_accuracy_does_not_choose_the_empty_model(simplest):
    y = X[:, 0] + X[:, 1] / 2 + NOISE > 4
    model = SAGAClassifierCV(l1_ratio=1, one_standard_error=simplest).fit(X[:2000], y[:2000])
    assert roc_auc_score(y[2000:], model.decision_function(X[2000:])) > roc_auc_score(y[2000:], X[2000:, 0]) - 0.01
    assert_allclose(model.scores_, 1 - y[:2000].mean(), atol=0.01)


@pytest.mark.slow
def test_leave_one_out_chooses_as_the_lasso_does():
    rows, y, options = X[:30], 2 * X[:30, 0] + NOISE[:30], {"alphas": [3, 1, 0.3, 0.1, 0.01], "cv": LeaveOneOut()}
    model = SAGARegressorCV(l1_ratio=1, tol=1e-10, **options).fit(rows, y)
    assert model.alpha_ == LassoCV(tol=1e-10, max_iter=10**5, **options).fit(rows, y).alpha_
    assert np.isnan(model.scores_).all()
    with pytest.raises(ValueError, match="NaN at every alpha"), pytest.warns(UserWarning):
        model.set_params(scoring="r2").fit(rows, y)


@at_the_edge
def test_a_fold_that_lacks_a_class_has_a_log_loss():
    y = np.repeat([0, 1, 2], [50, 50, 3])
    rows = X[:103, :3] + 1.5 * np.eye(3)[y]
    model = SAGAClassifierCV(alphas=[0.1], scoring="neg_log_loss", tol=1e-10).fit(rows, y)
    scorer = lambda fit, rows, y: -log_loss(y, fit.predict_proba(rows), labels=[0, 1, 2])  # noqa: E731
    folds = StratifiedKFold(shuffle=True, random_state=0)
    expected = cross_val_score(SAGAClassifier(alpha=0.1, tol=1e-10), rows, y, scoring=scorer, cv=folds)
    assert_allclose(model.scores_[0], expected, atol=1e-4)
    assert SAGAClassifierCV().fit(rows[:101], y[:101]).score(rows[:100], y[:100]) > 0.8  # one row of class 2


@at_the_edge
@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance"])
def test_an_overflowing_prediction_loses_only_its_alpha(scoring):
    rows, y = X[:300, :5].copy(), np.random.default_rng(0).poisson(np.exp(X[:300, 0]))
    rows[-1, 0] = 999
    model = SAGARegressorCV(loss="poisson", alphas=[1e4, 1e3, 0.01], scoring=scoring, cv=KFold()).fit(rows, y)
    assert model.scores_[-1, -1] == -np.inf and np.isfinite(model.scores_[0]).all() and model.alpha_ > 1


@pytest.mark.parametrize(
    ("scoring", "alphas", "expected"),
    [
        (None, [100, 10, 1], "is the smallest.*A smaller"),
        ("accuracy", [100, 10, 1], "is the smallest.*A smaller"),
        (lambda model, *_: model.alpha_ < 1, [10, 1e-2, 1e-9], "the same as the smallest.*A smaller"),
        (lambda model, *_: model.alpha_, [10, 1e-2], "is the largest.*A larger"),
    ],
)
def test_a_tie_hides_no_edge(scoring, alphas, expected):
    with pytest.warns(UserWarning, match=expected):
        SAGAClassifierCV(alphas=alphas, scoring=scoring, cv=StratifiedKFold()).fit(
            X[:400], X[:400, 0] + NOISE[:400] > 3
        )


@pytest.mark.filterwarnings("error")
def test_pure_noise_is_called_so_and_no_noise_needs_no_warning():
    with pytest.warns(UserWarning, match="all but empty"):
        SAGARegressorCV().fit(X[:400], NOISE[:400] - X[:400] @ np.linalg.lstsq(X[:400], NOISE[:400], rcond=None)[0])
    assert SAGARegressorCV().fit(X[:200], X[:200, 0]).score(X, X[:, 0]) > 0.9999


def test_a_named_scorer_takes_the_search_past_the_losss_minimum():
    rows, y = X[:300], X[:300, 0] + NOISE[:300]
    target = SAGARegressorCV().fit(rows, y).alpha_ / 300
    model = SAGARegressorCV(scoring=lambda fit, *_: -abs(np.log(fit.alpha_ / target))).fit(rows, y)
    assert target / 1.9 < model.alpha_ < target * 1.9


@at_the_edge
@pytest.mark.slow
def test_many_labels_skip_the_alphas_at_which_nothing_is_predicted():
    rows, classes = csaga.datasets.make_text_classification(1500, 600, n_classes=18, words_per_row=40)
    labels, options = np.eye(18, dtype=int)[classes], {"scoring": "f1_micro", "cv": 3}
    model = SAGAClassifierCV(**options).fit(rows, labels)
    wide = SAGAClassifierCV(alphas=np.geomspace(1e-2, 1e-6, 5), **options)
    wide.fit(rows, labels)
    assert wide.scores_[0].max() == 0 < model.scores_.min() and len(model.alphas_) <= 8
    assert model.scores_.mean(axis=1).max() > wide.scores_.mean(axis=1).max() - 0.01


@at_the_edge
@pytest.mark.parametrize("alias", [None, "clusters"])
def test_routed_groups_reach_the_splitter(alias):
    rows, y, groups = X[:300], X[:300, 0] + NOISE[:300] > 0, np.arange(300) // 30
    model = SAGAClassifierCV(alphas=[0.1], cv=GroupKFold(3))
    expected = model.fit(StandardScaler().fit_transform(rows), y, groups=groups).scores_
    with sklearn.config_context(enable_metadata_routing=True):
        model = model.set_fit_request(groups=alias) if alias else model
        assert_allclose(
            make_pipeline(StandardScaler(), model).fit(rows, y, **{alias or "groups": groups})[-1].scores_, expected
        )
        assert not SAGAClassifierCV(cv=KFold()).get_metadata_routing().consumes("fit", ["groups"])


@at_the_edge
def test_the_bar_is_full_only_at_the_end(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, n: setattr(bar, "n", bar.n + n) or bar.refresh())
    shown = []

    def climbs(*_):
        shown.append(int(re.findall(r"(\d+)%", capsys.readouterr().err or f"{shown[-1]}%")[-1]))
        return len(shown)

    model = SAGAClassifierCV(alphas=4, cv=2, l1_ratio=1, scoring=climbs, verbose=1).fit(
        X[:300], X[:300, 0] > NOISE[:300]
    )
    assert len(model.alphas_) > 4 and shown == sorted(shown) and 0 < shown[0] < 50 < shown[-1] < 100
    assert "100%" in capsys.readouterr().err
