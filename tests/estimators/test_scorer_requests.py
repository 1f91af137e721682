"""With metadata routing, a search gives its scorer what that has asked for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.metrics import accuracy_score, make_scorer
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

import csaga

RNG = np.random.default_rng(0)
X, WEIGHT, OTHER = RNG.normal(size=(300, 8)), RNG.random(300) ** 4, RNG.random(300) ** 4
Y = X[:, :3].sum(axis=1) + RNG.normal(size=300) > 0


@pytest.fixture(autouse=True)
def routing():
    with config_context(enable_metadata_routing=True):
        yield


def search(scorer):
    return csaga.SAGAClassifierCV(alphas=[0.1], cv=KFold(3), tol=1e-10, scoring=scorer)


def by_hand(fit_weight, score_weight):
    for train, test in KFold(3).split(X):
        model = csaga.SAGAClassifier(alpha=0.1, tol=1e-10).fit(X[train], Y[train], fit_weight[train])
        yield np.average(model.predict(X[test]) == Y[test], weights=score_weight[test])


@pytest.mark.parametrize(
    ("request_", "used"), [(False, np.ones(300)), (True, WEIGHT), (None, WEIGHT), ("other", OTHER)]
)
def test_weights_go_as_requested(request_, used):
    model = search(make_scorer(accuracy_score).set_score_request(sample_weight=request_))
    model.fit(X, Y, sample_weight=WEIGHT, **({"other": OTHER} if request_ == "other" else {}))
    assert_allclose(model.scores_[0], list(by_hand(WEIGHT, used)))


def test_the_scorers_own_metadata_arrives_through_a_pipeline_and_nothing_else_does():
    def earnings(truth, predicted, amount, scale):
        return scale * amount[truth == predicted].sum() / amount.sum()

    model = search(make_scorer(earnings).set_score_request(amount=True, scale=True))
    make_pipeline(model).fit(X, Y, amount=OTHER, scale=2)
    assert_allclose(model.scores_[0] / 2, list(by_hand(np.ones(300), OTHER)))
    with pytest.raises(TypeError, match="amuont"):
        model.fit(X, Y, amuont=OTHER)
