"""What a search keeps, and what its picture and a path's show."""

import io

import numpy as np
import pandas as pd
import pytest
from extras import need
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

import csaga

Figure = need("matplotlib.figure").Figure
X, Y = csaga.datasets.make_text_classification(2000, 300, words_per_row=30)


def drawn(plot, *arguments, **keywords):
    axes = plot(*arguments, ax=Figure().subplots(), **keywords)
    axes.figure.savefig(io.BytesIO())
    return axes


def test_a_search_keeps_and_draws_its_losses_counts_and_choices():
    options = {"l1_ratio": 1, "tol": 1e-9, "cv": KFold(3)}
    search = csaga.SAGAClassifierCV(**options).fit(X, Y)
    fits = [
        (csaga.SAGAClassifier(alpha=search.alphas_[3], l1_ratio=1, tol=1e-9).fit(X[train], Y[train]), test)
        for train, test in KFold(3).split(X)
    ]
    assert_allclose(search.losses_[3], [log_loss(Y[test], fit.predict_proba(X[test])) for fit, test in fits], rtol=1e-4)
    assert search.n_nonzero_[3] == np.mean([np.count_nonzero(fit.coef_) for fit, _ in fits])
    simplest = csaga.SAGAClassifierCV(one_standard_error=True, alphas=search.alphas_, **options).fit(X, Y).alpha_
    assert search.alpha_ == search.best_alpha_ <= search.one_standard_error_alpha_ == simplest
    axes = drawn(csaga.plot_search, search)
    assert_allclose(axes.lines[0].get_xydata(), np.c_[search.alphas_, search.losses_.mean(axis=1)])
    assert [line.get_xdata()[0] for line in axes.lines[-2:]] == [search.alpha_, simplest]
    assert axes.child_axes[0].get_xticklabels()[0].get_text() == f"{search.n_nonzero_[0]:.0f}"


@pytest.mark.filterwarnings("ignore:.*The best alpha")
@pytest.mark.parametrize(
    ("options", "n_curves", "title"),
    [
        ({"l1_ratio": [0, 1]}, 2, "loss"),
        ({"alpha_per_target": True}, 2, "loss"),
        ({"scoring": "r2", "alphas": [1, 0]}, 1, "r2"),
    ],
)
def test_other_searches(options, n_curves, title):
    axes = drawn(csaga.plot_search, csaga.SAGARegressorCV(**options).fit(X, np.c_[Y, X[:, :3].sum(axis=1)]))
    assert len(axes.containers) == n_curves and axes.get_ylabel() == f"held-out {title}"


def test_a_path_has_a_frames_names_as_text():
    frame = pd.DataFrame(np.eye(4)[:, :3], columns=["_hidden", "$\\bad{$", "new\nline"])
    path = csaga.solve_path(frame, [3, 2, 1.5, 0], loss="squared_error", l1_ratio=1, n_alphas=5)
    axes = drawn(csaga.plot_path, path[::-1])
    assert {text.get_text().strip() for text in axes.get_legend().get_texts()} == {"_hidden", "$\\bad{$", "new\\nline"}
    assert_array_equal(axes.lines[0].get_xydata(), [(result.alpha, result.coef[0]) for result in path])


def test_what_cannot_be_drawn_is_named():
    with pytest.raises(ValueError, match="fitted SAGAClassifierCV"):
        csaga.plot_search(csaga.SAGAClassifierCV())
    with pytest.raises(ValueError, match="list of Result"):
        csaga.plot_path([])
    with pytest.raises(ValueError, match="each of the 300 columns"):
        csaga.plot_path([csaga.solve(X, Y)], feature_names=["one"])
