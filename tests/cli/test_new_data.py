"""A new day's data: warm starts with new rows, columns and classes, packs that grow, and tuned thresholds."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import samples
from extras import need
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file

import csaga

X, TOPICS = csaga.datasets.make_text_classification(600, 80, n_classes=4, words_per_row=8)
TAGS = np.eye(4, dtype=int)[TOPICS]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("options", [{}, {"multi_class": "ovr"}, {"multi_class": "ovr", "prune": 1e-9}], ids=str)
@pytest.mark.parametrize("old_classes", [(1, 3), (0, 2, 3)])
def test_a_warm_start_takes_new_columns_and_classes(options, old_classes):
    old, options = np.isin(TOPICS, old_classes), {"alpha": 1e-2, "tol": 1e-12, **options}
    model = csaga.SAGAClassifier(warm_start=True, **options).fit(X[old, :70], TOPICS[old]).fit(X, TOPICS)
    assert_allclose(model.predict_proba(X), csaga.SAGAClassifier(**options).fit(X, TOPICS).predict_proba(X), atol=1e-5)


def test_a_frames_weights_follow_their_names():
    frame = pd.DataFrame(X.toarray()).add_prefix("w")
    model = csaga.SAGARegressor(warm_start=True, tol=1e-10).fit(frame, TOPICS)
    before = model.coef_.copy()
    model.set_params(tol=1e-6).fit(frame.iloc[:, ::-1].assign(new=0.0), TOPICS)
    assert model.n_iter_ == 0
    assert_allclose(model.coef_, [*before[::-1], 0])


def test_a_result_starts_a_wider_fit_which_is_less_work():
    rows, y = csaga.datasets.make_text_classification(20_000, 3000)
    options = {"alpha": 3e-4, "order": "reshuffle", "method": "auto"}
    old = csaga.solve(rows[:-50, :-5], y[:-50], **options)
    warm, cold = (csaga.solve(rows, y, init=init, **options) for init in (old, None))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-4) and warm.trace["work"][-1] < cold.trace["work"][-1]


@pytest.mark.parametrize(("y", "flags"), [(TOPICS, ""), (TOPICS, "--loss squared_error"), (TAGS, "--multilabel")])
def test_init_starts_from_the_saved_weights_whatever_the_first_index(run, y, flags):
    dump_svmlight_file(X, y, "zero.svm", multilabel=y.ndim == 2)
    dump_svmlight_file(X[:, :70], y, "narrow.svm", multilabel=y.ndim == 2)
    dump_svmlight_file(X[:, 1:], y, "one.svm", zero_based=False, multilabel=y.ndim == 2)
    cold = json.loads(run(f"train zero.svm {flags} --tol 1e-10 -o m --json").out)
    assert json.loads(run(f"train zero.svm {flags} --init m -o same --json").out)["epochs"] == 0
    run(f"train one.svm {flags} --init m --max-iter 0 --tol 0 -o shifted")
    assert_allclose(csaga.load_model("shifted").coef_, csaga.load_model("m").coef_[..., 1:])
    run(f"train narrow.svm {flags} -o m")
    warm = json.loads(run(f"train zero.svm {flags} --tol 1e-10 --init m -o m --json").out)
    assert warm["objective"] == pytest.approx(cold["objective"], rel=1e-9) and not csaga.load_model("m").warm_start


def test_init_matches_a_tables_features_by_name(run):
    need("pyarrow")
    samples.flights(300).to_csv("a.csv", index=False)
    samples.flights(300).iloc[:, ::-1].to_csv("b.csv", index=False)
    run("train a.csv --target late --tol 1e-10 -o m")
    assert json.loads(run("train b.csv --target late --init m -o n --json").out)["epochs"] == 0
    assert "cannot start one of numbers" in run("train a.csv --target fare --loss huber --init m -o n", 1).err


@pytest.mark.parametrize("multilabel", [False, True])
def test_packs_and_text_make_one_pack(run, multilabel, monkeypatch):
    monkeypatch.setattr("csaga._io.repack._ENTRIES", 100)
    y, flags = TAGS if multilabel else TOPICS, "--multilabel" * multilabel
    for name, rows, width in [("a", slice(200), 70), ("b", slice(200, 300), 80), ("c", slice(300, 600), 75)]:
        dump_svmlight_file(X[rows, :width], y[rows], name, zero_based=False, multilabel=multilabel)
    for line in ("a -o a.pack", "c -o all", "a.pack b all -o all"):
        run(f"pack {line} {flags}")
    (found, labels, rows), expected = (
        csaga.load_packed("all", True),
        csaga.load_libsvm(list("abc"), multilabel=multilabel),
    )
    assert_array_equal(found.toarray(), expected[0].toarray()[rows])
    assert list(labels) == [expected[1][row] for row in rows] and sorted(rows) == list(range(600))
    Path("zero").write_text("1 0:1\n")
    assert "the index 0 appears" in run(f"pack all zero -o all {flags}", 1).err


def test_thresholds_are_tuned_on_the_validation_file(run):
    dump_svmlight_file(X[:400], TAGS[:400], "a", multilabel=True)
    dump_svmlight_file(X[400:], TAGS[400:], "b", multilabel=True)
    train = "train a --multilabel --alpha 0.05 --validation b --json -o m"
    plain, tuned = (json.loads(run(train + flags).out)["validation_micro_f1"] for flags in (" --thresholds none", ""))
    assert tuned > plain + 0.1 and json.loads(run("predict m b --json").err)["micro_f1"] == tuned
    assert json.loads(run("predict m b --json --threshold 0").err)["micro_f1"] == plain


@pytest.mark.parametrize(("y", "flags"), [(TOPICS, "-c 3"), (TOPICS, "--loss poisson"), (TAGS, "--multilabel")])
def test_update_is_partial_fit(run, y, flags):
    old = np.flatnonzero(TOPICS[:300] != 3)
    dump_svmlight_file(X[old, :70], y[old], "old", multilabel=y.ndim == 2)
    dump_svmlight_file(X[300:], y[300:], "new", multilabel=y.ndim == 2)
    Path("one").write_text("1 5:1\n")  # which does not show that indices start at 0
    run(f"train old {flags} -o m")
    expected = csaga.load_model("m").set_params(half_life=500)
    if flags == "-c 3":
        expected.set_params(alpha=1 / (3 * (len(old) + 300))).partial_fit(X[300:], y[300:], range(4))
    else:
        expected.partial_fit(X[300:], y[300:])
    expected.partial_fit(np.eye(80)[[5]], [1] if y.ndim == 1 else [[0, 1, 0, 0]])
    assert json.loads(run(f"train new {flags} --update m --half-life 500 -o m --json").out)["converged"]
    run("train one --update m -o m")
    assert_allclose(csaga.load_model("m").coef_, expected.coef_, atol=1e-9)
    run("predict m new")


def test_update_grows_a_tables_vocabulary_and_classes(run):
    need("pyarrow")
    pd.DataFrame({"to": list("aabb"), "kind": ["x", "x", "y", "y"]}).to_csv("old.csv", index=False)
    pd.DataFrame({"kind": ["7"] * 9, "to": ["c"] * 9}).to_csv("new.csv", index=False)
    pd.DataFrame({"to": list("abc")}).to_csv("ask.csv", index=False)
    run("train old.csv --target kind --categorical to --alpha 0.01 -o m")
    assert "cannot change" in run("train new.csv --text to --update m -o m", 1).err
    run("train new.csv --update m -o n")
    run("train new.csv --target kind --categorical to --update m -o m")
    assert csaga.load_model("m")[0].get_feature_names_out().tolist() == ["to=a", "to=b", "to=c"]
    assert run("predict m ask.csv").out.split()[-3:] == run("predict n ask.csv").out.split()[-3:] == ["x", "y", "7"]


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("bad --update m", 1, "line 2"),
        ("good --update m --loss squared_hinge", 2, "cannot change"),
        ("good --update m --alpha auto", 2, "keeps the model's alpha"),
        ("good --update m --cv 3", 2, "--cv does not go with --update"),
        ("good --update m --target y", 2, "a table cannot update it"),
        ("good --update svm", 2, "hinge"),
        ("good --half-life 3", 2, "needs --update"),
    ],
)
def test_a_failed_update_leaves_the_model_whole(run, line, code, cause):
    dump_svmlight_file(X, TOPICS, "good")
    Path("bad").write_text("1 1:1\n2 1:x\n")
    run("train good -o m")
    run("train good --loss hinge -o svm")
    before = Path("m").read_bytes()
    assert cause in run(f"train {line} -o m", code).err and Path("m").read_bytes() == before


@pytest.mark.parametrize("kinds", [list("xyxz"), [1.5, 2, 3, 4]])
def test_a_tables_pack_grows(run, kinds):
    need("pyarrow")
    frame = pd.DataFrame({"to": list("bcab"), "kind": kinds, "size": [1, 2, 3, 4]})
    frame[:2].to_csv("old.csv", index=False)
    frame[2:].to_parquet("new.parquet")
    run("pack old.csv --target kind --weights size -o all")
    assert "other columns" in run("pack all new.parquet --target to -o all", 1).err
    run("pack all new.parquet -o all")
    found, y, rows = csaga.load_packed("all", return_rows=True)
    assert_array_equal(found.toarray(), np.eye(3)[[0, 1, 2, 0]][rows])
    assert y.tolist() == frame["kind"][rows].tolist() and np.load("all/weights.npy").tolist() == [1, 2, 3, 4]
