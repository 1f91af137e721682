"""The csaga command, from files to files."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import csaga
from csaga._cli import main

TRAIN = "+1 1:1 2:1\n-1.0 3:1 4:1\n+1 2:2\n-1 3:2\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("train").write_text(TRAIN)


@pytest.fixture
def run(capsys):
    def command(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()

    return command


def test_train_reports_and_saves_the_estimators_fit(run):
    report = json.loads(run("train train -o model --alpha 0.1 --l1-ratio 0.5 --json --plot gap.png").out)
    expected = csaga.CSAGAClassifier(alpha=0.1, l1_ratio=0.5).fit(*csaga.load_libsvm("train"))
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
