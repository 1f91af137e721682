"""The csaga command, from files to files."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import logistic_regression
from sklearn.datasets import dump_svmlight_file
from sklearn.model_selection import StratifiedKFold, cross_val_score

import csaga

TRAIN = "+1 1:1 2:1\n-1.0 3:1 4:1\n+1 2:2\n-1 3:2\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("train").write_text(TRAIN)


def test_train_reports_and_saves_the_estimators_fit(run):
    report = json.loads(run("train train -o model --alpha 0.1 --l1-ratio 0.5 --json --plot gap.png").out)
    expected = csaga.SAGAClassifier(alpha=0.1, l1_ratio=0.5).fit(*csaga.load_libsvm("train"))
    assert_array_equal(csaga.load_model("model").coef_, expected.coef_)
    assert (report["objective"], report["nonzero_weights"]) == (
        expected.objective_[0],
        np.count_nonzero(expected.coef_),
    )
    assert csaga.load_model("model").history_[0]["epoch"].tolist() == list(range(1, report["epochs"] + 1))
    assert Path("gap.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("base", [0, 1])
def test_predict_lines_features_up_and_spells_labels_as_trained(run, base):
    Path("train").write_text(f"+1 {base}:1 {base + 1}:1\n-1.0 {base + 2}:1 {base + 3}:1\n")
    Path("narrow").write_text(f"1 {base + 1}:1\n1 {base + 2}:1\n")
    Path("wide").write_text(f"1 {base + 1}:1 {10**15}:9\n-1 {base + 2}:1 77:9\n")
    run("train train -o model")
    assert run("predict model narrow --json") == ("+1\n-1.0\n", '{"rows": 2, "accuracy": 0.5}\n')
    assert "ignored 2 feature" in run("predict model wide -o out").err
    assert Path("out").read_text() == "+1\n-1.0\n"
    header, *rows = run("predict model narrow --proba").out.splitlines()
    assert header == "-1.0 +1"
    assert_array_equal(np.loadtxt(rows), csaga.load_model("model").predict_proba(np.eye(4)[1:3]))


def test_regression_and_multilabel(run):
    Path("line").write_text("2.5 1:1\n4.5 1:2\n6.5 1:3\n")
    run("train line -o model --loss squared_error --alpha 1e-9")
    assert_allclose(np.loadtxt(run("predict model line").out.splitlines()), [2.5, 4.5, 6.5])
    Path("topics").write_text("07,3 1:1\n3 2:1\n 3:1\n")
    run("train topics -o model --multilabel --n-jobs 2")
    assert run("predict model topics --json") == ("3,07\n3\n\n", '{"rows": 3, "accuracy": 1.0, "micro_f1": 1.0}\n')


def test_a_model_from_python_needs_the_index_base_only_when_it_is_unclear(run):
    csaga.save_model(csaga.SAGAClassifier().fit(np.eye(4), ["a b", "c", "d", "e"]), "model")
    Path("unclear").write_text("0 1:1\n")
    assert "--index-base" in run("predict model unclear", 1).err
    assert run("predict model unclear --index-base 1").out == '"a b"\n'
    assert run("predict model train").out.splitlines()[2:] == ["c", "d"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train missing -o out", "missing: No such file"),
        ("train bad -o out", "bad, line 2"),
        ("train fractions -o out", "--loss squared_error"),
        ("train train -o out --alpha -1", "--alpha"),
        ("train train -o out --step-size 1e9", "diverged"),
        ("train train -o out --plot nowhere/gap.png", "nowhere/gap.png"),
        ("train train -o out --plot gap.txt", "suffix"),
        ("train train -o train", "named twice"),
        ("predict train train -o out", "not a csaga model"),
        ("compare train -o out", "suffix"),
    ],
)
def test_a_failure_is_one_line_and_changes_no_file(run, line, message):
    for name, text in {"out": "old", "bad": "1 1:1\n2 2:", "fractions": "0.5 1:1\n2 2:1"}.items():
        Path(name).write_text(text)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    error = run(line, 2 if message in ("--alpha", "suffix") else 1).err
    assert message in error and error.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.slow
def test_an_interrupted_run_changes_no_file():
    Path("out").write_text("old")
    command = [sys.executable, "-m", "csaga", *"train train -o out --tol 0 --max-iter 1000000000".split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(Path().glob(".csaga-*")):
            time.sleep(0.05)
        time.sleep(0.2)
        process.send_signal(signal.SIGTERM)
        assert (process.communicate()[1], process.returncode) == ("csaga: interrupted\n", 130)
    assert sorted(os.listdir()) == ["out", "train"] and Path("out").read_text() == "old"


def test_compare_and_demo(run):
    assert "DIAG" in run("compare train --fractions 1 --max-iter 3 -o curves.json --plot curves.svg").out
    assert list(json.loads(Path("curves.json").read_text())["panels"][0]["curves"]) == list(csaga.compare.METHODS)
    report = json.loads(run("demo --rows 6000 --json").out)
    assert report["gap"] <= 1e-6 and report["held_out_accuracy"] > 0.8
    assert report["random_order_epochs"] > 0 and report["random_order_seconds"] > 0


def shell(line):
    return subprocess.run(
        line.replace("csaga", f"{shlex.quote(sys.executable)} -m csaga"), shell=True, capture_output=True, text=True
    )


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
@pytest.mark.slow
def test_redirections_lose_nothing():
    assert "named twice" in shell("csaga train - -o train < train").stderr and Path("train").read_text() == TRAIN
    Path("log").write_text("earlier\n")
    done = shell("csaga train train -o - | csaga predict - train -o /dev/stdout >> log")
    assert Path("log").read_text() == "earlier\n+1\n-1.0\n+1\n-1.0\n" and "accuracy" in done.stderr


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("train several -o m", 1, "need --multilabel"),
        ("train zero -o m --index-base 1", 1, "but --index-base 1 says"),
        ("train max_iter -o m", 1, "max_iter, line 1: the label 'l1_ratio'"),
        ("train weighted -o m", 1, "give the weights with --weights"),
        (
            "train train -o m --step-size 0.1 --max-iter 1",
            0,
            "--tol 0.0001. Use --step-size auto with --method auto, or raise --max-iter",
        ),
        ("train train -o m --loss hinge --method sag", 2, "--method sag with --step-size auto needs a smooth loss"),
        ("train train -o m --l1-ratio 2", 2, "--l1-ratio must"),
        ("train train -o m --n-threads 0", 2, "--n-threads must"),
        ("train train -o m --n-features 0", 2, "--n-features must"),
        ("train train -o m -c 0", 2, "-c must"),
        ("train train --cv 1", 2, "--cv must"),
        ("train train --cv 2 --scoring best", 2, "--scoring best"),
        ("train train", 2, "-o MODEL"),
        ("compare train --fractions 2", 2, "--fractions must"),
        ("demo --rows 1", 2, "--rows must"),
        ("train train -o folder/", 1, "folder/: Is a directory"),
        ("train train -o loop", 1, "loop: "),
        ("train train -o m --weights zero", 1, "zero, line 1: '1 0:1' is more than one weight"),
        ("train train -o m -w7 2", 1, "label 7, which no row has"),
    ],
)
@pytest.mark.filterwarnings("default")
def test_messages_name_the_commands_own_flags(run, line, code, message):
    files = {"several": "1,2 1:1\n", "zero": "1 0:1\n-1 2:1\n", "max_iter": "l1_ratio 1:1\n", "weighted": "-1:2 1:1\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    Path("loop").symlink_to("loop")
    assert message in run(line, code).err


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--weights", "1\n2\n", "has 2 numbers, but --weights needs one number for each of the 4 rows"),
        ("--weights", "0,5\n1\n2\n3\n", "line 1: the weight '0,5'"),
        ("--weights", "1\nn/a\n2\n3\n", "line 2: the weight 'n/a' is not a number"),
        ("--weights", "1\n\n-2\n2\n3\n", "line 3: the weight '-2' is negative"),
        ("--weights", "weight\n1\n2\n2\n3\n", "start a title with #"),
        ("--offset", "1\nNaN\n2\n3\n", "line 2: the offset 'NaN'"),
        ("--offset", "4 1 1\n1\n2\n2\n3\n", "line 1: '4 1 1' is more than one offset"),
        ("--loss poisson --exposure", "1\n0\n2\n3\n", "line 2: the exposure '0' is not positive"),
    ],
)
def test_errors_in_a_file_of_numbers_speak_of_those_numbers(run, flag, text, message):
    Path("numbers").write_text(text)
    said = run(f"train train -o model {flag} numbers", 1).err
    assert message in said and "label" not in said and "index:value" not in said


def test_liblinears_habits(run):
    Path("weights").write_text("1\n2\n3\n4\n")
    Path("more").write_text("+1 5:1\n")
    assert (
        json.loads(run("train train more -o m --json").out).items() >= {"rows": 5, "features": 5, "classes": 2}.items()
    )
    peer = logistic_regression(C=3, class_weight={-1: 5}, tol=1e-12).fit(
        X := csaga.load_libsvm("train")[0], [1, -1, 1, -1], [1, 2, 3, 4]
    )
    for flag in ("-w-1 5", "--class-weight -1:5", "--class-weight=+1=1,-1=5"):
        run(f"train train -o model -c 3 --weights weights {flag}")
        header, *margins = run("predict model train --margins -o -").out.splitlines()
        assert header == "+1"
        assert_allclose(np.loadtxt(margins), peer.decision_function(X), atol=1e-5)


@pytest.mark.filterwarnings("default")
def test_labels_that_are_missing_unknown_or_amounts_get_a_notice(run):
    run("train train -o model")
    Path("bare").write_text("1:1\n3:1\n")
    Path("other").write_text("1 1:1\n0 3:1\n")
    Path("prices").write_text("".join(f"{1000 + 137 * i} 1:{i}\n" for i in range(30)))
    bare = run("predict model bare")
    assert bare.out == "+1\n-1.0\n" and "no label" in bare.err and "accuracy" not in bare.err
    assert "such as 0, are not among the model's classes (-1.0, +1)" in run("predict model other").err
    assert (
        "30 classes in 30 rows. If they are amounts, add --loss squared_error" in run("train prices -o m --alpha 1").err
    )


def test_counts_with_exposure(run):
    Path("claims").write_text("2\n12 1:1\n")
    Path("years").write_text("1\n2\n")
    run("train claims -o model --loss poisson --exposure years --alpha 1e-9")
    assert_allclose(np.loadtxt(run("predict model claims --exposure years").out.splitlines()), [2, 12])
    assert "trained with --offset or --exposure" in run("predict model claims").err


@pytest.mark.slow
def test_cross_validation(run):
    X, y = csaga.datasets.make_text_classification(400, 200, n_classes=3, label_noise=0.2)
    dump_svmlight_file(X, y, "text")
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    expected = cross_val_score(csaga.SAGAClassifier(alpha=0.01, tol=1e-10), X, y, cv=folds).mean()
    assert json.loads(run("train text --cv 3 --alpha 0.01 --tol 1e-10 --json").out)["cv_score"] == pytest.approx(
        expected
    )
    report = json.loads(run("train text -o model --alpha auto --l1-ratio 1 --plot search.svg --json").out)
    assert report["alpha"] == csaga.load_model("model").alpha_ and "feature " in Path("search.svg").read_text()
    run("train text -o model --multi-class ovr --plot gaps.svg")
    assert "class 2" in Path("gaps.svg").read_text()


@pytest.mark.parametrize("flag", ["-w1 2 -w1 3", "--class-weight 1:2 --class-weight 1:3", "--class-weight 1:2,1:3"])
def test_a_labels_repeated_weights_multiply(run, flag):
    run(f"train train -o model {flag}")
    assert csaga.load_model("model").class_weight == {1: 6}


@pytest.mark.parametrize(
    ("loss", "rows", "lacking"),
    [
        ("gamma", "0 1:1\n0 1:2\n", "mean gamma deviance"),
        ("poisson", "-1 1:1\n-1 1:2\n", "mean poisson deviance"),
        ("tweedie", "-1 1:1\n-1 1:2\n", "mean tweedie deviance"),
        ("poisson", "1 1:1\n1 1:1e9\n", "mean squared error"),
    ],
)
def test_labels_that_cannot_be_scored_cost_no_prediction(run, loss, rows, lacking):
    Path("amounts").write_text("1 1:1\n2 1:2\n5 1:3\n")
    Path("new").write_text(rows)
    run(f"train amounts -o model --loss {loss}")
    said = run("predict model new -o out --json")
    assert_array_equal(np.loadtxt("out"), csaga.load_model("model").predict(csaga.load_libsvm("new")[0]))
    assert f"have no {lacking}" in said.err and lacking.replace(" ", "_") not in json.loads(said.out)


@pytest.mark.parametrize("flag", ["--proba", "--margins"])
@pytest.mark.parametrize(
    ("rows", "how"),
    [
        (TRAIN, ""),
        ("5 1:1\n07 2:1\n9 1:1 3:1\n", ""),
        ("5 1:1\n07 2:1\n9 1:1 3:1\n", "--multi-class ovr"),
        ("5,07 1:1\n07 2:1\n9 1:1 3:1\n", "--multilabel --prune 0.01"),
    ],
)
def test_the_top_labels_come_with_their_scores(run, rows, how, flag, monkeypatch):
    monkeypatch.setattr("csaga._cli.blocks._MARGINS_AT_ONCE", 6)
    Path("rows").write_text(rows)
    run(f"train rows -o model --alpha 0.1 {how}")
    names, *table = (line.split() for line in run(f"predict model rows {flag}").out.splitlines())
    scores = [dict(zip(names, map(float, row), strict=True)) for row in table]
    scores = [{"-1.0": -row["+1"], **row} if len(row) == 1 else row for row in scores]
    plain, scored = run("predict model rows --top 2"), run(f"predict model rows --top 2 {flag}")
    assert scored.err == plain.err and "precision at 2" in plain.err
    for labels, line, expected in zip(plain.out.split(), scored.out.splitlines(), scores, strict=True):
        found = {label: float(value) for label, value in (pair.split(":") for pair in line.split())}
        assert list(found) == labels.split(",") and found == pytest.approx({label: expected[label] for label in found})
        assert list(found.values()) == pytest.approx(sorted(expected.values())[:-3:-1])


def test_the_trace_goes_to_standard_error_and_not_into_the_model(run):
    out, err = run("train train -o model --trace --json")
    assert len(err.splitlines()) == json.loads(out)["epochs"] + 1 and "cholesky" in err
    assert csaga.load_model("model").verbose == 0


@pytest.mark.parametrize(("flags", "is_said"), [("", True), ("--trace", True), ("-q", False), ("--lock-free", False)])
def test_train_says_once_when_threads_want_lock_free(run, flags, is_said, monkeypatch):
    monkeypatch.setattr("csaga._storage.loading._SMALLEST_SHARD", 1)
    Path("wide").write_text("".join(f"{k % 2} {k + 1}:1\n" for k in range(200)))
    printed = run(f"train wide -o model --n-threads 2 {flags}").err
    assert printed.count("--lock-free") == is_said and "lock_free" not in printed
    assert csaga.load_model("model").lock_free == ("lock" in flags)
