"""The estimators that choose alpha."""

import io

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import make_problem
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, RepeatedKFold, ShuffleSplit, StratifiedKFold
from sklearn.utils.estimator_checks import parametrize_with_checks

import csaga
from csaga import SAGAClassifier, SAGAClassifierCV, SAGARegressor, SAGARegressorCV

X, CLASSES = csaga.datasets.make_text_classification(900, 800, n_classes=3, words_per_row=60, label_noise=0.2)
LABELS = np.column_stack([CLASSES == 0, CLASSES > 0, CLASSES == 2]).astype(int)
ALPHAS = [1e-2, 1e-3, 1e-4]
at_the_edge = pytest.mark.filterwarnings("ignore:The best alpha", "ignore:The columns' scales")


@at_the_edge
@parametrize_with_checks([SAGAClassifierCV(alphas=2, cv=2), SAGARegressorCV(alphas=2, cv=2)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@at_the_edge
@pytest.mark.slow
@parametrize_with_checks(
    [kind(**given) for kind in (SAGAClassifierCV, SAGARegressorCV) for given in ({}, {"alphas": 4, "cv": 2})]
)
def test_scikit_learn_checks_at_the_defaults_and_on_longer_searches(estimator, check):
    check(estimator)


@at_the_edge
@pytest.mark.parametrize(
    ("kinds", "y", "options", "scoring", "cv"),
    [
        ((SAGAClassifierCV, SAGAClassifier), CLASSES == 0, {}, "neg_log_loss", 5),
        ((SAGAClassifierCV, SAGAClassifier), CLASSES, {"class_weight": "balanced", "l1_ratio": 0.5}, "neg_log_loss", 3),
        ((SAGAClassifierCV, SAGAClassifier), LABELS, {"class_weight": "balanced"}, "roc_auc", GroupKFold(3)),
        (
            (SAGARegressorCV, SAGARegressor),
            CLASSES,
            {"l1_ratio": 1},
            None,
            ShuffleSplit(2, train_size=0.5, random_state=0),
        ),
        ((SAGARegressorCV, SAGARegressor), LABELS, {"method": "saga", "order": "shuffle-once"}, "r2", 2),
        (
            (SAGARegressorCV, SAGARegressor),
            CLASSES,
            {"loss": "poisson"},
            None,
            [(np.arange(900) // 2, np.arange(500, 900))],
        ),
    ],
)
@pytest.mark.mostly_slow
def test_fold_scores_equal_grid_searchs(kinds, y, options, scoring, cv):
    groups, options = np.arange(900) % 7 if isinstance(cv, GroupKFold) else None, {"tol": 1e-9, **options}
    ours = kinds[0](alphas=ALPHAS[::-1], cv=cv, scoring=scoring, **options).fit(X, y, groups=groups)
    if isinstance(cv, int):
        cv = (KFold if scoring == "r2" else StratifiedKFold)(cv, shuffle=True, random_state=0)
    peer = GridSearchCV(kinds[1](**options), {"alpha": ALPHAS}, cv=cv, scoring=scoring).fit(X, y, groups=groups)
    expected = [peer.cv_results_[f"split{k}_test_score"] for k in range(peer.n_splits_)]
    assert_allclose(ours.scores_.T, expected, atol=2e-4)
    assert (ours.alphas_.tolist(), ours.alpha_) == (ALPHAS, peer.best_params_["alpha"])
    assert_array_equal(ours.coef_, peer.best_estimator_.coef_)


@at_the_edge
def test_weights_and_offsets_reach_the_fits_and_the_scores():
    weight, offset, (train, test) = 1 + np.arange(900) % 3, np.sin(np.arange(900)), next(KFold(3).split(X))
    options = {"loss": "poisson", "tol": 1e-10}
    model = SAGARegressorCV(alphas=[1e-3], cv=[(train, test)], **options).fit(X, CLASSES, weight, offset)
    alone = SAGARegressor(alpha=1e-3, **options).fit(X[train], CLASSES[train], weight[train], offset[train])
    assert model.scores_[0, 0] == pytest.approx(
        alone.score(X[test], CLASSES[test], weight[test], offset[test]), abs=1e-5
    )


@at_the_edge
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_no_held_out_row_influences_its_folds_model(l1_ratio):
    def fitted(rows, y):
        seen = []
        cv = [(np.arange(600), np.arange(600, 900))]
        scorer = lambda model, *_: seen.append(model.coef_) or 0  # noqa: E731
        SAGAClassifierCV(
            alphas=ALPHAS, l1_ratio=l1_ratio, cv=cv, scoring=scorer, tol=1e-10, class_weight="balanced"
        ).fit(rows, y)
        return seen

    y, scales = CLASSES == 0, np.where(np.arange(900) < 600, 1, -50.0)
    assert_allclose(fitted(X, y), fitted(sp.diags(scales) @ X, y ^ (scales < 0)), atol=1e-3)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e6, 10.0 ** (np.arange(60) % 7)], ids=["unit", "small", "large", "raw"])
@pytest.mark.filterwarnings("ignore:The columns' scales")
@pytest.mark.filterwarnings("error:The best alpha")
@pytest.mark.slow
def test_the_default_grid_brackets_the_best_alpha(l1_ratio, scale):
    rows, y = make_problem("squared_error", n=120, d=60)
    y = y + 3 * np.random.default_rng(0).normal(size=120) + (rows @ (scale / np.max(scale) * np.ones(60)))
    model = SAGARegressorCV(l1_ratio=l1_ratio).fit(rows * scale, y)
    wide = SAGARegressorCV(l1_ratio=l1_ratio, alphas=model.alpha_ * np.geomspace(1e-3, 1e3, 13)).fit(rows * scale, y)
    assert model.alphas_[-1] < model.alpha_ < model.alphas_[0]
    assert model.scores_.mean(axis=1).max() > wide.scores_.mean(axis=1).max() - 0.02


def test_the_search_stops_after_the_turn_and_the_edge_warns():
    model = SAGAClassifierCV(scoring="neg_log_loss").fit(X, CLASSES == 0)
    assert model.alphas_.tolist().index(model.alpha_) + 2 < len(model.alphas_) < 20
    with pytest.warns(UserWarning, match="smallest that was tried") as caught:
        SAGAClassifierCV(alphas=[10, 1], scoring="neg_log_loss").fit(X, CLASSES == 0)
    assert caught[0].filename == __file__


def test_the_one_standard_error_rule():
    model = SAGARegressorCV(one_standard_error=True, l1_ratio=1, alphas=40).fit(*make_problem("huber", n=100, d=30))
    means = model.scores_.mean(axis=1)
    enough = means.max() - model.scores_[means.argmax()].std(ddof=1) / np.sqrt(5)
    assert model.alpha_ == model.alphas_[means >= enough].max() > model.alphas_[means.argmax()]


@at_the_edge
def test_n_jobs_changes_no_bit_and_there_is_one_bar(capsys):
    options = {"alphas": ALPHAS, "l1_ratio": [0, 1], "cv": 3, "scoring": "f1_micro"}
    serial, parallel = SAGAClassifierCV(**options), SAGAClassifierCV(n_jobs=2, verbose=1, **options)
    assert_array_equal(serial.fit(X, sp.csr_array(LABELS)).scores_, parallel.fit(X, LABELS).scores_)
    shown = capsys.readouterr().err
    assert serial.scores_.shape == (2, 3, 3) and shown.count("\n") == 1 and "100%" in shown


@pytest.mark.parametrize("cv", [3, KFold(3, shuffle=True, random_state=1), RepeatedKFold(n_splits=2, n_repeats=2)])
def test_a_model_file_keeps_the_search(cv):
    model = SAGAClassifierCV(cv=cv, scoring="neg_log_loss").fit(X, CLASSES == 0)
    csaga.save_model(model, file := io.BytesIO())
    loaded = csaga.load_model(io.BytesIO(file.getvalue()))
    assert (repr(loaded), loaded.alpha_, loaded.l1_ratio_) == (repr(model), model.alpha_, 0)
    assert_array_equal(loaded.scores_, model.scores_)
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
