"""Whatever one entry point accepts, the others accept too, with the same answer and no warning from NumPy."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from extras import need
from numpy.testing import assert_allclose

import csaga

RNG = np.random.default_rng(0)
X = RNG.integers(0, 120, (40, 4)) * (RNG.random((40, 4)) < 0.7) * 1.0  # every type below holds these exactly
Y = np.round(X @ [0.5, 0, 0.2, 0] + RNG.integers(0, 20, 40))
WEIGHT, OFFSET = 1.0 + np.arange(40) % 3, np.arange(40.0) % 2


def with_duplicates(values):
    matrix = sp.csr_array(values)
    return sp.csr_array((matrix.data.repeat(2) / 2, matrix.indices.repeat(2), 2 * matrix.indptr), matrix.shape)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def as_type(dtype):
    return lambda values: values.astype(dtype)


ANY_SHAPE = {
    **{str(dtype): as_type(dtype) for dtype in ("longdouble", "float32", "float16", "int8", "uint64", ">f8", "object")},
    "lists": np.ndarray.tolist,
    "strided": lambda values: np.repeat(values, 2, axis=0)[::2],
    "read-only": read_only,
    "masked, with none missing": np.ma.array,
    "xarray": lambda values: need("xarray").DataArray(values),
}
MATRICES = {
    **ANY_SHAPE,
    **{kind.__name__: kind for kind in (sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_array, sp.dok_array)},
    **{kind.__name__: kind for kind in (sp.bsr_array, sp.dia_array, np.asfortranarray, pd.DataFrame)},
    **{f"CSR of {name}": lambda values, name=name: sp.csr_array(values, dtype=name) for name in ("longdouble", "int8")},
    "numpy.matrix": lambda values: values.view(np.matrix),
    "CSR with duplicates": with_duplicates,
    "nullable frame": lambda values: pd.DataFrame(values).astype("Int64"),
    "sparse frame": lambda values: pd.DataFrame(values).astype(pd.SparseDtype(float, 0)),
}
VECTORS = {
    **ANY_SHAPE,
    "series": lambda values: pd.Series(values, np.arange(len(values))[::-1]),
    "nullable series": lambda values: pd.Series(values).astype("Int64"),
    "tuple": lambda values: tuple(values.tolist()),
}
REGRESSOR = csaga.SAGARegressor(alpha=1.0).fit(X, Y)
CLASSIFIER = csaga.SAGAClassifier(alpha=1.0).fit(X, Y > 40)
ENTRY_POINTS = {
    "solve": lambda X, y, weight, offset: (
        csaga.solve(X, y, loss="huber", alpha=1.0, sample_weight=weight, offset=offset).coef
    ),
    "solve_path": lambda X, y, weight, offset: (
        csaga.solve_path(X, y, loss="squared_error", n_alphas=2, sample_weight=weight, offset=offset)[-1].coef
    ),
    "regressor": lambda *given: csaga.CSAGARegressor(alpha=1.0, standardize=True).fit(*given).coef_,
    "search": lambda *given: csaga.SAGARegressorCV(cv=2, l1_ratio=1, alphas=4).fit(*given).scores_,
    "classifier's search": lambda X, y, *others: csaga.SAGAClassifierCV(cv=2, alphas=4).fit(X, Y > 40, *others).scores_,
    "predict": lambda X, y, weight, offset: REGRESSOR.predict(X, offset),
    "predict_proba": lambda X, y, weight, offset: CLASSIFIER.predict_proba(X, offset),
    "score": lambda *given: np.float64(REGRESSOR.score(*given)),
    "compare": lambda X, y, *_: np.float64(
        csaga.compare.run(X, y, loss="huber", fractions=[1], methods=["IAG"], steps=[1e-5], max_iter=1, verbose=0)
        .panels[0]
        .optimum
    ),
    "theory": lambda X, y, weight, offset: np.float64(csaga.theory.constants(X, sample_weight=weight).L),
}


def answers(*given):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best alpha")
        return {name: call(*given) for name, call in ENTRY_POINTS.items()}


@cache
def plain_answers(is_sparse):
    """A search's grid depends on whether X is sparse."""
    return answers(sp.csr_array(X) if is_sparse else X, Y, WEIGHT, OFFSET)


def assert_all_agree(given, expected):
    for name, found in answers(*given).items():
        assert_allclose(found, expected[name], rtol=1e-4, atol=1e-6, err_msg=name)
        assert found.dtype == np.float64, name


@pytest.mark.parametrize("kind", MATRICES)
def test_each_kind_of_matrix(kind):
    given = MATRICES[kind](X)
    assert_all_agree((given, Y, WEIGHT, OFFSET), plain_answers(sp.issparse(given) or "sparse" in kind))


@pytest.mark.parametrize("kind", VECTORS)
def test_each_kind_of_vector(kind):
    assert_all_agree((X, *map(VECTORS[kind], (Y, WEIGHT, OFFSET))), plain_answers(False))


def test_booleans():
    given = X > 50, Y > 40, WEIGHT > 1, OFFSET > 0
    assert_all_agree(given, answers(*(values * 1.0 for values in given)))


def test_one_number_for_all_the_weights():
    assert_all_agree((X, Y, 2.0, OFFSET), answers(X, Y, None, OFFSET))


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("rows", "message"),
    [(np.ma.masked_greater(X, 100), "masked"), (X.astype(np.longdouble) * np.longdouble(1e300) * 1e300, "inf|large")],
    ids=["masked", "beyond a double"],
)
def test_what_one_refuses_the_others_refuse(name, rows, message):
    with pytest.raises(ValueError, match=message):
        ENTRY_POINTS[name](rows, Y, WEIGHT, OFFSET)


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.parametrize("scale", [1e-170, 1e100])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_callers_floating_point_settings_do_not_reach_our_arithmetic(name, scale):
    rows = X * [1, scale, 1, 1]
    with np.errstate(all="raise"):
        assert not np.isnan(ENTRY_POINTS[name](rows, Y, WEIGHT, OFFSET)).any()


def test_predictions_that_overflow_are_infinite_without_a_warning():
    counts = csaga.SAGARegressor(loss="poisson").fit([[0], [1]], [1, 5])
    assert counts.predict([[1e4]]) == np.inf and not counts.score([[1e4], [0]], [1, 2]) > 0


@pytest.mark.parametrize("penalty", [{"bounds": (-1, 1)}, {"l1_ratio": 1, "feature_groups": np.arange(300) // 10}])
def test_a_callback_reads_the_gap_quietly_now_or_later_but_hears_its_own_warnings(penalty):
    kept, (rows, y) = [], csaga.datasets.make_text_classification(500, 300, words_per_row=25)
    csaga.solve(rows, y, callback=lambda progress: progress.gap < 0, **penalty)
    csaga.solve(rows, y, callback=kept.append, **penalty)
    assert all(0 < progress.gap <= 1 for progress in kept)
    with pytest.warns(RuntimeWarning, match="divide by zero"):
        csaga.SAGAClassifier(callback=lambda _: np.ones(1) / 0, **penalty).fit(rows, y)
