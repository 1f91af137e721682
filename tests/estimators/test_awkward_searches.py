"""Searches on ordered rows, outliers and unpenalised columns."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold
from sklearn.preprocessing import OneHotEncoder

import csaga


def test_rows_in_time_order_give_the_model_of_shuffled_ones():
    rng = np.random.default_rng(0)
    period, voter = np.arange(12_000) // 200, rng.integers(0, 40, 12_000)
    margin = np.linspace(-1.5, 3, 60)[period] + rng.normal(size=60)[period] + 0.5 * rng.normal(size=40)[voter]
    X, y = OneHotEncoder().fit_transform(np.c_[period, voter]), rng.logistic(size=12_000) < margin
    train, test = np.flatnonzero(np.arange(12_000) % 4), np.arange(0, 12_000, 4)

    def fresh_loss(rows):
        return log_loss(y[test], csaga.SAGAClassifierCV().fit(X[rows], y[rows]).predict_proba(X[test]))

    assert fresh_loss(train) <= 1.02 * fresh_loss(rng.permutation(train))


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize(
    ("kind", "splitter", "has_groups"),
    [
        (csaga.SAGAClassifierCV, StratifiedKFold, False),
        (csaga.SAGARegressorCV, KFold, False),
        (csaga.SAGAClassifierCV, StratifiedGroupKFold, True),
        (csaga.SAGARegressorCV, GroupKFold, True),
    ],
)
def test_a_number_of_folds_is_a_shuffled_splitter_that_respects_groups(kind, splitter, has_groups):
    X, y = csaga.datasets.make_text_classification(300, 50)
    groups = np.arange(300) // 10 if has_groups else None

    def scores(cv):
        return kind(alphas=[0.1, 0.01], cv=cv, random_state=7).fit(X, y, groups=groups).scores_

    assert_array_equal(scores(3), scores(splitter(3, shuffle=True, random_state=7)))
    assert not np.array_equal(scores(3), scores(splitter(3)))


def test_groups_are_never_ignored_in_silence():
    X, y = csaga.datasets.make_text_classification(300, 50)
    for cv in (KFold(3), list(KFold(3).split(X))):
        with pytest.warns(UserWarning, match="groups.* is ignored"):
            csaga.SAGAClassifierCV(alphas=[0.01], cv=cv).fit(X, y, groups=np.arange(300) // 10)


@pytest.mark.parametrize("loss", ["quantile", "huber", "epsilon_insensitive"])
@pytest.mark.parametrize(("l1_ratio", "n_codes"), [(0, 1), pytest.param(1, 10, marks=pytest.mark.slow)])
@pytest.mark.mostly_slow
def test_an_outliers_size_does_not_matter_to_a_search(loss, l1_ratio, n_codes):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(5200, 100))
    y = X[:, :5].sum(axis=1) + 3 * rng.normal(size=5200)

    def fresh_error(code):
        model = csaga.SAGARegressorCV(loss=loss, l1_ratio=l1_ratio).fit(
            X[:200], np.r_[[code] * n_codes, y[n_codes:200]]
        )
        return np.abs(y[200:] - model.predict(X[200:])).mean()

    assert max(fresh_error(999999), fresh_error(1e25)) <= 1.02 * fresh_error(50)


@pytest.mark.parametrize(
    ("loss", "scoring"),
    [("poisson", None), ("poisson", "neg_mean_poisson_deviance"), ("tweedie", None), ("log_loss", "neg_log_loss")],
)
@pytest.mark.mostly_slow
def test_a_free_level_whose_only_event_is_held_out_does_not_decide(loss, scoring):
    rng = np.random.default_rng(1)
    site, Z = np.arange(600) % 40, rng.normal(size=(600, 10))
    X, y = np.c_[Z, np.eye(40)[site][:, 1:]], rng.poisson(np.exp(Z[:, 0] - 1.8)).astype(float)
    y[:40] += np.bincount(site, y) == 0
    kind, y = (csaga.SAGAClassifierCV, y > 0) if loss == "log_loss" else (csaga.SAGARegressorCV, y)
    model = kind(loss=loss, l1_ratio=1, scoring=scoring, penalty_factor=np.r_[np.ones(10), np.zeros(39)]).fit(X, y)
    assert model.coef_.ravel()[0] > 0.5
