"""TableEncoder makes what scikit-learn's own encoders do, and a value means the same whatever holds it."""

import datetime as dt
import decimal
import io
import itertools
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import samples
from extras import need
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import csaga

pa, pl = need("pyarrow"), need("polars")
TableEncoder = csaga.TableEncoder


@pytest.fixture(params=["whole", "in small batches"])
def batches(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr("csaga._tables.encoding._MOST_ROWS", 7)
        monkeypatch.setattr("csaga._tables.encoding._MOST_TEXT_ROWS", 7)


def named(encoder, table):
    return pd.DataFrame(encoder.transform(table).toarray(), columns=encoder.get_feature_names_out())


def rows_of(encoder, table):
    return [sorted(row.index[row != 0]) for _, row in named(encoder, table).iterrows()]


@pytest.mark.parametrize("min_count", [1, 6])
@pytest.mark.parametrize("seed", range(3))
def test_levels_and_pairs_are_pandas_dummies(seed, min_count, batches):
    table = samples.flights(60, seed)[["carrier", "hour", "dest"]]
    cells = {name: name + "=" + column.astype(str) for name, column in table.items()}
    fields = [*cells.values(), *(a + " & " + b for a, b in itertools.combinations(cells.values(), 2))]
    expected = pd.concat([pd.get_dummies(field).loc[:, lambda own: own.sum() >= min_count] for field in fields], axis=1)
    encoder = TableEncoder(categorical="all", pairs=True, min_count=min_count)
    X = encoder.fit_transform(table)
    assert sorted(encoder.get_feature_names_out()) == sorted(expected)
    assert_array_equal(X.toarray(), expected[encoder.get_feature_names_out()])
    assert (X != encoder.transform(table)).nnz == 0 and (X != clone(encoder).fit(table).transform(table)).nnz == 0
    groups = [{part.split("=")[0] for part in name.split(" & ")} for name in encoder.get_feature_names_out()]
    assert [[a == b for a in groups] for b in groups] == np.equal.outer(*[encoder.feature_groups_] * 2).tolist()


def test_numbers_are_standardised_and_the_missing_are_marked(batches):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"a": rng.normal(1e9, 2, 50), "b": np.where(rng.random(50) < 0.3, np.nan, rng.random(50)), "c": 0.1}
    )
    found = named(TableEncoder().fit(table), table)
    assert_allclose(found[["a", "b"]], np.nan_to_num(StandardScaler().fit_transform(table[["a", "b"]])), atol=1e-6)
    assert_array_equal(found["b is missing"], table.b.isna())
    assert not found[["c", "a is missing"]].to_numpy().any()


@pytest.mark.parametrize("min_count", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_text_is_scikit_learns_tfidf(seed, min_count, batches):
    table, later = samples.reviews(40, seed), samples.reviews(20, 9).review.str.upper() + ". Unseen good"
    peer = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True, token_pattern=r"\w+", min_df=min_count).fit(
        table.review
    )
    encoder, names = TableEncoder(text="review", min_count=min_count), "review: " + peer.get_feature_names_out()
    for texts in (table.review, later):
        found = named(encoder.fit(table), pd.DataFrame({"review": texts, "label": "pos"}))
        assert_allclose(found[names], peer.transform(texts).toarray(), atol=1e-14)
        assert set(found) - set(names) == {"label=pos", "label=neg"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Привет, МИР", ["привет", "мир"]),
        ("हिन्दी भाषा", ["हिन्दी", "भाषा"]),
        ("我爱ok猫", ["我", "爱", "ok", "猫"]),
        ("ไม่ดี", ["ไ", "ม่", "ดี"]),
        ("Cafe\u0301—STRAßE ＡＢ", ["café", "strasse", "ab"]),
        ("so👍good\x00𝒳", ["so", "👍", "good", "x"]),
    ],
)
def test_words_in_any_script(text, words):
    found = TableEncoder(text=["t"]).fit({"t": [text, None]}).get_feature_names_out()
    assert set(found) == {f"t: {term}" for term in [*words, *map(" ".join, itertools.pairwise(words))]}


SEVENS = [
    [7], [7.0], ["7"], [" 7.00 "], ["+7"], np.array([7], "f4"), np.array([7], "u1"), [b"7"], [decimal.Decimal("7.0")],
    pd.Categorical([7]), pd.array([7], "Int64"), pd.array(["7"], "string"), pd.arrays.SparseArray([7]),
]  # fmt: skip


@pytest.mark.parametrize("seven", SEVENS, ids=str)
def test_a_level_is_the_same_in_any_type(seven):
    encoder = TableEncoder(categorical=["a"]).fit({"a": ["007", 7, "7e0", None, 2.5, True]})
    assert rows_of(encoder, pd.DataFrame({"a": seven})) == [["a=7"]]
    assert rows_of(encoder, {"a": ["007", "2.50", "TRUE", "NA", "", "07"]}) == [
        *(["a=007"], ["a=2.5"], ["a=true"], ["a is missing"], ["a is missing"], [])
    ]


def test_large_whole_numbers_stay_apart():
    assert TableEncoder(categorical="all").fit_transform({"a": [2**62, 2**62 + 1]}).shape == (2, 2)


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.table, lambda table: pa.concat_tables([pa.table(table[:9]), pa.table(table[9:])])]
)
def test_polars_and_arrow_give_the_same(convert, batches):
    table = (
        samples.flights(30).astype({"day": "datetime64[s]", "dest": "category"}).assign(full=lambda own: own.fare > 99)
    )
    table.loc[3, ["carrier", "fare", "day", "dest"]] = None
    expected, encoder = (TableEncoder(pairs=[("day", "carrier")]).fit(own) for own in (table, convert(table)))
    pd.testing.assert_frame_equal(named(encoder, convert(table)), named(expected, table))


@pytest.mark.parametrize(
    "moment",
    [
        dt.datetime(2024, 2, 29, 23, 5),
        "2024-02-29 23:05",
        "2024-02-29T23:05:00.5-05:00",
        pd.Timestamp("2024-02-29 23:05", tz="Asia/Tokyo"),
    ],
    ids=str,
)
def test_a_time_is_its_month_weekday_and_hour_on_its_own_clock(moment):
    encoder = TableEncoder().fit({"t": pd.date_range("2024-01-01", "2024-04-01", freq="h")})
    assert rows_of(encoder, {"t": [moment]}) == [["t.hour=23", "t.month=2", "t.weekday=Thursday"]]


def test_partial_fit_appends_columns_and_keeps_the_old_ones_as_they_are(batches):
    table = samples.flights(90).assign(review=samples.reviews(90).review)
    options = {"text": ["review"], "pairs": True, "min_count": 3}
    encoder = TableEncoder(**options).partial_fit(table[:20])
    before = named(encoder, table)
    encoder = pickle.loads(pickle.dumps(encoder)).partial_fit(table[20:21]).partial_fit(table[21:])
    after, is_term = named(encoder, table), before.columns.str.startswith("review")
    pd.testing.assert_frame_equal(after.iloc[:, : before.shape[1]].loc[:, ~is_term], before.loc[:, ~is_term])
    old_terms = after[before.columns[is_term]].to_numpy()
    lengths = np.linalg.norm(old_terms, axis=1, keepdims=True)
    assert_allclose(old_terms, before.loc[:, is_term] * lengths, atol=1e-14)
    assert sorted(after) == sorted(TableEncoder(**options).fit(table).get_feature_names_out())
    X = encoder.transform(table)
    assert all((np.diff(row) > 0).all() for row in np.split(X.indices, X.indptr[1:-1]))


def test_a_bad_cell_leaves_the_encoder_as_it_was(batches):
    encoder = TableEncoder().fit({"a": ["x", "y"], "b": [1, 2]})
    before = pickle.dumps(encoder)
    with pytest.raises(ValueError, match="row 20 of X: the column 'b' has 'many', which is not a number"):
        encoder.partial_fit({"a": ["z"] * 21, "b": ["1"] * 20 + ["many"]})
    assert pickle.dumps(encoder) == before


def test_columns_go_by_name():
    table = samples.flights(20)
    encoder, other = (
        TableEncoder().fit(table),
        table.iloc[:, ::-1].rename(columns=" {} ".format).rename(columns=str.upper),
    )
    assert (encoder.transform(other.assign(extra=[{}] * 20)) != encoder.transform(table)).nnz == 0
    with pytest.raises(ValueError, match="X has no column 'fare'. Is it 'fares'"):
        encoder.transform(table.rename(columns={"fare": "fares"}))


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({"text": ["b"]}, {"a": [1]}, "no column 'b'"),
        ({"text": ["a"], "ignore": ["a"]}, {"a": [1], "b": [1]}, "'a' is named as text, and for another use"),
        ({"pairs": [("a", "b")]}, {"a": [1], "b": ["x"]}, "a pair names 'a', which is no categorical"),
        ({"pairs": ("a", "b")}, {"a": ["x"], "b": ["x"]}, "pairs must be"),
        ({"pairs": True}, {f"c{j}": ["x"] for j in range(64)}, "2,016 pairs, above the limit"),
        ({"min_count": 0}, {"a": [1]}, "min_count"),
        ({"min_count": 2}, {"a": ["x"]}, "no features"),
        ({}, {"a": [1, np.inf]}, "row 1 of X: the column 'a' has 'inf'"),
        ({}, {"a": [[1], [2]]}, "ignore='a'"),
        ({}, {"a": []}, "no rows"),
        ({}, pd.DataFrame([[1, 2]], columns=["a", "a"]), "the name 'a' twice"),
    ],
)
def test_bad_input_is_named(options, table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TableEncoder(**options).fit(table)


def test_too_many_levels_name_the_column_to_blame(monkeypatch):
    monkeypatch.setattr("csaga._tables.encoding.MOST_LEVELS", 150)
    with pytest.raises(ValueError, match="'user' is most to blame"):
        TableEncoder(categorical="all", pairs=True).fit({"a": [0, 1] * 50, "user": np.arange(100) // 2})


@parametrize_with_checks([TableEncoder()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_works_in_a_search_and_leaves_the_table_alone():
    table = samples.flights(400)
    X, before = table.drop(columns="late"), table.copy()
    model = make_pipeline(TableEncoder(categorical=["hour"], ignore=["day"]), csaga.SAGAClassifier(alpha=0.01))
    search = GridSearchCV(model, {"tableencoder__pairs": [False, True]}, cv=2).fit(X, table.late)
    assert search.best_params_ == {"tableencoder__pairs": True} and search.best_score_ > 0.78
    pd.testing.assert_frame_equal(table, before)


@pytest.fixture
def saved():
    table = samples.flights(50).assign(review=samples.reviews(50).review, title=samples.reviews(50, 1).review)
    encoder = TableEncoder(text=["review", "title"], ignore=["late"], pairs=[("carrier", "dest")], min_count=2)
    model = make_pipeline(encoder, csaga.SAGAClassifier()).fit(table, table.late)
    csaga.save_model(model, file := io.BytesIO())
    return table, model, file.getvalue()


def test_a_model_file_holds_the_pipeline(saved):
    table, model, content = saved
    loaded = csaga.load_model(io.BytesIO(content))
    assert_array_equal(loaded.predict_proba(table), model.predict_proba(table))
    assert_array_equal(clone(loaded).fit(table, table.late).predict_proba(table), model.predict_proba(table))
    assert list(loaded.named_steps) == list(model.named_steps)
    pd.testing.assert_frame_equal(*(named(own[0].partial_fit(table), table) for own in (loaded, model)))
    assert b"_tables" not in pickle.dumps(model)
    with pytest.raises(TypeError, match="pipeline of a TableEncoder"):
        csaga.save_model(make_pipeline(StandardScaler(), model[1]), io.BytesIO())


@pytest.mark.parametrize("array", ["keys", "columns", "letters"])
def test_a_damaged_encoder_is_refused(saved, array):
    source, damaged = zipfile.ZipFile(io.BytesIO(saved[2])), io.BytesIO()
    member = f"{dict(json.loads(source.read('model.json'))['table'][2]['dict'])[array]['array']}.npy"
    with zipfile.ZipFile(damaged, "w") as archive:
        for name in source.namelist():
            with archive.open(name, "w") as file:
                content = source.read(name)
                np.save(file, np.load(io.BytesIO(content))[:0:-1]) if name == member else file.write(content)
    with pytest.raises(ValueError, match="damaged"):
        csaga.load_model(io.BytesIO(damaged.getvalue()))
