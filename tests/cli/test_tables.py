"""train, pack, predict and show on tables; and --validation."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import samples
from extras import need
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import log_loss, mean_poisson_deviance, r2_score, roc_auc_score
from sklearn.pipeline import make_pipeline

import csaga
from csaga._cli import scores

need("pyarrow")
TRAIN, TEST = samples.flights(400), samples.flights(150, 1)
FLAGS = "--target late --categorical hour --ignore day --pairs"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("csaga._tables.encoding._MOST_ROWS", 64)
    TRAIN.to_csv("train.csv", index=False)
    TEST.assign(id=["=1+1", "007", "-5", "@a,b", "-x"] * 30).to_parquet("test.parquet")


def test_from_a_file_to_probabilities_with_their_scores(run):
    report = json.loads(run(f"train train.csv {FLAGS} --alpha 0.01 -o m --json").out)
    assert report["columns"]["dest"] == "categorical: 3 levels" and report["columns"]["fare"].startswith("number")
    expected = csaga.load_model("m").predict_proba(TEST)
    score = json.loads(run("predict m test.parquet --proba --id id -o p.parquet --json").out)
    found = pd.read_parquet("p.parquet")
    assert list(found) == ["id", "no", "yes"] and found.id[0] == "=1+1"
    assert_allclose(found[["no", "yes"]], expected, rtol=1e-12)
    assert score["log_loss"] == pytest.approx(log_loss(TEST.late, expected)) and score["accuracy"] > 0.75
    assert score["auc"] == pytest.approx(roc_auc_score(TEST.late, expected[:, 1]))
    assert "carrier=UA & hour=19" in run("show m --top 2").out


@pytest.mark.parametrize("name", ["p.csv", "p.TSV", "p.csv.gz"])
def test_text_stays_text_in_a_csv(run, name):
    TRAIN.replace({"late": {"yes": "=A1", "no": "-1"}}).to_csv("train.csv", index=False)
    run(f"train train.csv {FLAGS} -o m")
    run(f"predict m test.parquet --id id -o {name}")
    found = pd.read_csv(name, sep="\t" if "TSV" in name else ",", dtype=str)
    assert found.id[:5].tolist() == ["'=1+1", "007", "-5", "'@a,b", "'-x"] and set(found.prediction) == {"'=A1", "-1"}
    run("predict m test.parquet --proba -o p.csv")
    assert list(pd.read_csv("p.csv")) == ["-1", "'=A1"]


@pytest.mark.parametrize("labels", [("no", "yes"), (-1, 1), (False, True), ("007", "7")], ids=str)
@pytest.mark.parametrize("is_packed", [False, True])
def test_classes_keep_their_type_and_spelling(run, labels, is_packed):
    table = TRAIN.assign(late=np.array(labels)[(TRAIN.late == "yes") * 1])
    table.to_csv("train.csv", index=False)
    table.to_parquet("same.parquet")
    if is_packed:
        run(f"pack train.csv {FLAGS} -o p")
    run(f"train {'p' if is_packed else f'train.csv {FLAGS}'} --class-weight {labels[1]}:2 -o m")
    model, found = csaga.load_model("m"), run("predict m same.parquet --json")
    assert repr(model[1].classes_.tolist()) == repr(list(labels)) and model[1].class_weight == {labels[1]: 2}
    assert found.out.split() == list(map(str, model.predict(table)))
    assert json.loads(found.err)["accuracy"] == pytest.approx(model.score(table, table.late))


def test_a_pipeline_from_python_predicts_from_the_shell(run):
    model = make_pipeline(csaga.TableEncoder(pairs=True), csaga.SAGAClassifier()).fit(TRAIN.iloc[:, :3], TRAIN.late)
    csaga.save_model(model, "m")
    found = run("predict m train.csv --target late --json")
    assert found.out.split() == model.predict(TRAIN).tolist()
    assert json.loads(found.err)["accuracy"] == pytest.approx(model.score(TRAIN, TRAIN.late))


@pytest.mark.parametrize("is_packed", [False, True])
def test_weights_and_exposures_may_be_columns(run, is_packed):
    rng = np.random.default_rng(0)
    table = TRAIN[["carrier", "fare"]].assign(
        w=rng.random(400), years=rng.random(400) + 0.1, claims=rng.poisson(2, 400)
    )
    table.to_csv("t.csv", index=False)
    flags = "t.csv --target claims --weights w --exposure years"
    if is_packed:
        run(f"pack {flags} -o p")
    run(f"train {'p' if is_packed else flags} --loss poisson --tol 1e-12 -o m")
    X, offset = csaga.TableEncoder().fit_transform(table[["carrier", "fare"]]), np.log(table.years)
    expected = csaga.SAGARegressor(loss="poisson", tol=1e-12).fit(X, table.claims, table.w, offset).predict(X, offset)
    found = run(f"predict m {'p' if is_packed else 't.csv'} --json")
    assert_allclose(np.array(found.out.split(), float), expected, rtol=1e-5)
    assert json.loads(found.err)["r2"] == pytest.approx(r2_score(table.claims, expected), rel=1e-4)
    assert json.loads(found.err)["mean_poisson_deviance"] == pytest.approx(
        mean_poisson_deviance(table.claims, expected)
    )
    table.drop(columns="years").to_csv("bare.csv", index=False)
    assert "none is given here" in run("predict m bare.csv").err
    np.savetxt("years", table.years)
    assert_allclose(np.array(run("predict m bare.csv --exposure years").out.split(), float), expected, rtol=1e-5)
    np.savetxt("years", table.years[:99])
    assert "99 numbers" in run("predict m bare.csv --exposure years -o out", 1).err and not Path("out").exists()


def test_a_pack_holds_the_encoded_rows_and_serves_only_its_own_model(run):
    run(f"pack train.csv {FLAGS} --min-count 30 -o p")
    run(f"pack train.csv {FLAGS} --min-count 30 -o p")
    run("train p -o m")
    X, y, rows = csaga.load_packed("p", return_rows=True)
    assert_allclose(X.toarray(), csaga.load_model("m")[0].transform(TRAIN).toarray()[rows])
    assert_array_equal(y, TRAIN.late[rows])
    assert run("predict m p --proba") == run("predict m train.csv --proba")
    run(f"train train.csv {FLAGS} -o other")
    assert "columns are not the model's" in run("predict other p", 1).err
    assert "needs numbers" in run("train p --loss huber -o m", 1).err
    assert "give it when you pack" in run("train p --pairs -o m", 2).err


@pytest.mark.parametrize("is_packed", [False, True])
def test_many_labels(run, is_packed):
    table = samples.reviews(200)
    tags = [",".join(word for word in ("bad", "good") if word in text) for text in table.review]
    table.assign(label=tags, kind="film").to_csv("t.csv", index=False)
    flags = "t.csv --target label --text review"
    if is_packed:
        run(f"pack {flags} --multilabel -o p")
    run(f"train {'p' if is_packed else flags} --multilabel --alpha 1e-6 -o m")
    found = run("predict m t.csv --json")
    assert found.out.splitlines() == tags and json.loads(found.err)["micro_f1"] == 1


def test_text_gets_a_weaker_default_penalty_unless_one_is_given(run):
    samples.reviews(2000).to_csv("t.csv", index=False)
    train = "train t.csv --target label --text review --validation t.csv --json"
    weaker, usual = (json.loads(run(train + flags).out) for flags in ("", " --alpha 1e-4"))
    X = csaga.TableEncoder(text=["review"]).fit_transform(samples.reviews(2000)[["review"]])
    assert weaker["alpha"] == pytest.approx(max(1e-4 * np.mean(X.data**2), 1e-5)) and usual["alpha"] == 1e-4
    assert weaker["validation_log_loss"] < usual["validation_log_loss"] / 2


def test_the_group_lasso_takes_the_fields(run):
    run(f"train train.csv {FLAGS} --feature-groups fields --l1-ratio 1 --alpha 0.01 -o m")
    encoder, model = csaga.load_model("m")
    assert set(encoder.get_feature_names_out()[model.coef_[0] != 0]) >= {"carrier=UA & hour=19", "carrier=AA & hour=7"}
    assert all(len(set(model.coef_[0, encoder.feature_groups_ == k] == 0)) == 1 for k in (0, 1, 2, 4, 5, 6))


def test_ids_codes_and_text_get_a_warning(run):
    rng = np.random.default_rng(0)
    more = {"row": range(400), "key2": [f"u{k}" for k in range(400)], "area": rng.choice([10001, 94305, 60614], 400)}
    TRAIN.assign(**more, said=samples.reviews(400).review).to_csv("t.csv", index=False)
    warned = run("train t.csv --target late -o m").err
    for advice in ("--ignore row", "--ignore key2", "--categorical area", "--categorical hour", "--text said"):
        assert advice in warned
    assert warned.count("\n") == 5


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("train train.csv -o m", 1, "name the column to predict with --target"),
        ("train train.csv --pairs -o m", 2, "it needs --target"),
        ("train train.csv --target late --pairs a -o m", 2, "--pairs takes pairs"),
        ("train train.csv --target late --weights w -o m", 1, "has no column 'w'"),
        ("train train.csv --target late --pairs carrier*fare -o m", 1, "--categorical fare"),
        ("train train.csv --target late --loss huber -o m", 1, "line 2: the column 'late' has 'no'"),
        ("train train.csv --target fare -o m", 1, "add --loss squared_error"),
        ("train . --target late -o train.csv", 1, "named twice"),
    ],
)
def test_mistakes_are_named(run, line, code, message):
    assert message in run(line, code).err


@pytest.mark.parametrize("command", ["predict m {} -o out.csv --proba", f"pack {{}} {FLAGS} -o p"])
@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(run, command, monkeypatch):
    monkeypatch.setattr("csaga._tables.encoding._MOST_ROWS", 2**11)
    monkeypatch.setattr("csaga._tables.files.text.CHUNK_BYTES", 2**16)
    monkeypatch.setattr("csaga._io.shuffle._SMALLEST_RUN", 2**20)
    monkeypatch.setattr(scores, "_MOST_RANKS", 2**10)
    run(f"train train.csv {FLAGS} -o m")
    peaks = []
    for n_rows in (30_000, 30_000, 300_000):
        samples.flights(n_rows).to_csv("t.csv", index=False)
        tracemalloc.start()
        run(command.format("t.csv"))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_the_auc_of_too_many_margins_is_near_the_exact_one(monkeypatch):
    monkeypatch.setattr(scores, "_MOST_RANKS", 2000)
    rng, ranks = np.random.default_rng(0), scores.Ranks()
    classes, weight = rng.integers(2, size=20_000), rng.random(20_000)
    margins = rng.normal(classes)
    for rows in np.split(np.arange(20_000), 20):
        ranks.add(margins[rows], classes[rows], weight[rows])
    assert ranks.auc() == pytest.approx(roc_auc_score(classes, margins, sample_weight=weight), abs=1e-4)


@pytest.mark.parametrize("kind", ["table", "LIBSVM", "pack"])
@pytest.mark.parametrize("penalty", ["", "--l1-ratio 1"])
def test_alpha_is_chosen_on_the_validation_file(run, kind, penalty):
    encoder = csaga.TableEncoder(categorical=["hour"], ignore=["day", "late"], pairs=True).fit(TRAIN)
    (X, y), (X_test, y_test) = ((encoder.transform(own), (own.late == "yes") * 1) for own in (TRAIN, TEST))
    dump_svmlight_file(X, y, "train.svm")
    dump_svmlight_file(X_test, y_test, "test.svm")
    run("pack train.svm -o p")
    data = {"table": f"train.csv {FLAGS} --validation test.parquet", "LIBSVM": "train.svm", "pack": "p"}[kind]
    flags = f"{'' if kind == 'table' else '--validation test.svm'} --alpha auto --tol 1e-9 {penalty}"
    report = json.loads(run(f"train {data} {flags} -o m --json").out)
    alphas = (csaga.load_model("m")[1] if kind == "table" else csaga.load_model("m")).alphas_
    fits = [csaga.SAGAClassifier(alpha=alpha, l1_ratio=bool(penalty) * 1.0, tol=1e-9).fit(X, y) for alpha in alphas]
    losses = [log_loss(y_test, fit.predict_proba(X_test)) for fit in fits]
    assert report["alpha"] == alphas[np.argmin(losses)] and "cv_score" not in report
    assert report["validation_log_loss"] == pytest.approx(min(losses), rel=1e-3) and report["validation_rows"] == 150


@pytest.mark.parametrize(
    "flags", ["--target dest", "--target fare --loss squared_error --weights hour", "--target carrier --multilabel"]
)
def test_a_validation_file_may_lack_a_class_or_have_a_new_one(run, flags):
    TEST.replace({"dest": {"12": "99"}, "carrier": {"UA": "new"}}).to_csv("v.csv", index=False)
    assert (
        json.loads(run(f"train train.csv {flags} --alpha auto --validation v.csv --json").out)["validation_rows"] == 150
    )
