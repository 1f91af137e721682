"""What a data frame says by its names and types is honoured, refused or warned of."""

import io

import numpy as np
import pytest
from extras import need
from numpy.testing import assert_array_equal

import csaga

pd = need("pandas")
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(200, 3)), columns=["a", "b", "c"])
Y = X.sum(axis=1) + RNG.normal(size=200)
IN_ORDER = {
    "penalty_factor": pd.Series({"a": 1.0, "b": 9.0, "c": 0.0}),
    "feature_groups": pd.Series({"a": "x", "b": "x", "c": "z"}),
    "bounds": (pd.Series({"a": -1.0, "b": 0.7, "c": 0.0}), pd.Series({"a": 0.1, "b": 0.8, "c": 5.0})),
}
FITS = {
    "solve": lambda X, **given: csaga.solve(X, Y, loss="squared_error", alpha=0.3, l1_ratio=1, **given).coef,
    "path": lambda X, **given: csaga.solve_path(X, Y, [0.3], loss="squared_error", l1_ratio=1, **given)[0].coef,
    "estimator": lambda X, **given: csaga.SAGARegressor(alpha=0.3, l1_ratio=1, **given).fit(X, Y).coef_,
    "search": lambda X, **given: csaga.SAGARegressorCV(alphas=[0.3], l1_ratio=1, **given).fit(X, Y).coef_,
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.parametrize("name", IN_ORDER)
def test_a_series_is_matched_by_name(fit, name):
    value = IN_ORDER[name]
    shuffled = (value[0][["c", "a", "b"]], value[1][::-1]) if name == "bounds" else value[["c", "a", "b"]]
    assert_array_equal(fit(X, **{name: shuffled}), fit(X.to_numpy(), **{name: np.array(value)}))


@pytest.mark.parametrize(
    ("index", "rows", "cause"),
    [
        ("abd", X, "no entry for the columns 'c'"),
        ("abcd", X, "entries for 'd'"),
        ("aabc", X, "twice"),
        ("abc", X.values, "no column names"),
    ],
)
def test_or_is_refused(index, rows, cause):
    with pytest.raises(ValueError, match=f"penalty_factor is a Series.*{cause}"):
        FITS["estimator"](rows, penalty_factor=pd.Series(1.0, list(index)))


@pytest.mark.parametrize("rows", [X, X.to_numpy()])
def test_a_default_index_means_position(rows):
    assert_array_equal(*(FITS["solve"](rows, penalty_factor=kind([1, 9, 0])) for kind in (pd.Series, list)))


def test_a_saved_model_keeps_the_match():
    model = csaga.SAGARegressor(penalty_factor=IN_ORDER["penalty_factor"][::-1]).fit(X, Y)
    csaga.save_model(model, file := io.BytesIO())
    assert csaga.load_model(io.BytesIO(file.getvalue())).penalty_factor.tolist() == [1, 9, 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_codes_are_not_fitted_as_sizes_in_silence(fit):
    with pytest.warns(UserWarning, match="categorical columns, 'zip'"):
        fit(X.assign(zip=pd.Categorical(np.arange(200) % 3)))
    assert len(fit(X.assign(flag=pd.Categorical(np.arange(200) % 2)))) == 4


@pytest.mark.parametrize("y", [[(1, 2), (3,), (1,), (2, 3)], [(1, 2), (2, 3), (1, 3), (2, 3)], [{1}, {2}, {1}, {1, 2}]])
@pytest.mark.parametrize("kind", [list, pd.Series])
def test_lists_of_labels_get_advice(y, kind):
    with pytest.raises(ValueError, match="MultiLabelBinarizer"):
        csaga.SAGAClassifier().fit(X[:4], kind(y))
