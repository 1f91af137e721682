"""A pack stands for its text in every command."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import dump_svmlight_file

import csaga
from csaga._matrix import design
from csaga.datasets import make_text_classification

X, Y = make_text_classification(300, 60, n_classes=3, words_per_row=8)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(design, "_BLOCK_ENTRIES", 200)
    dump_svmlight_file(X, Y, "text", zero_based=False)
    np.savetxt("numbers", np.random.default_rng(0).random(300))


@pytest.mark.parametrize(
    "flags",
    [
        "--weights numbers --l1-ratio 1",
        "--loss poisson --exposure numbers --standardize",
        "--loss huber --offset numbers",
        "-s 1 -w1 3",
    ],
)
def test_train_fits_the_same_model(run, flags):
    assert json.loads(run("pack text -o pack --json").out)["entries"] == X.nnz
    for name in ("text", "pack"):
        run(f"train {name} -o {name}.model --alpha 0.003 --tol 1e-10 {flags}")
    expected, found = csaga.load_model("text.model"), csaga.load_model("pack.model")
    assert_allclose(found.coef_, expected.coef_, atol=1e-3)
    assert found.order == "reshuffle" and found._training_file == expected._training_file


@pytest.mark.parametrize(
    ("flags", "method", "orders"),
    [
        ("", "auto", ["reshuffle"] * 2),
        ("--method saga", "saga", ["reshuffle"] * 2),
        ("--order shuffle-once", "auto", ["shuffle-once"] * 2),
        ("--step-size 0.1", "saga", ["shuffle-once", "cyclic"]),
        ("--method sag", "sag", ["shuffle-once", "cyclic"]),
    ],
)
def test_the_default_order_is_random_unless_the_recurrence_is_fixed(run, flags, method, orders):
    run("pack text -o pack")
    for name, order in zip(("text", "pack"), orders, strict=True):
        run(f"train {name} -o model --alpha 0.1 {flags}")
        model = csaga.load_model("model")
        assert (model.method, model.order) == (method, order)


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("flags", ["--alpha auto", "--cv 3 --scoring neg_log_loss --weights numbers"])
def test_a_search_has_the_same_folds(run, flags):
    run("pack text -o pack")
    expected, found = (json.loads(run(f"train {name} -o m --tol 1e-8 --json {flags}").out) for name in ("text", "pack"))
    for name in ("alpha", "cv_score", "objective"):
        assert found[name] == pytest.approx(expected[name], rel=1e-3)


@pytest.mark.parametrize("flags", ["", "--proba", "--margins --offset numbers", "--top 2 --proba"])
@pytest.mark.parametrize("base", ["auto", "0"])
def test_predictions_follow_the_text(run, flags, base):
    dump_svmlight_file(X[:, :50], Y, "narrow", zero_based=False)
    run("train narrow -o model")
    run(f"pack text -o pack --index-base {base}")
    expected, found = (run(f"predict model {name} {flags}") for name in ("text", "pack"))
    assert found.out == expected.out and found.err.splitlines()[1:] == expected.err.splitlines()[1:]
    assert "ignored 10 feature" in found.err


def test_many_labels_standard_input_and_rows_without_a_label(run, monkeypatch):
    text = "+3,1 1:1\n 2:1\n7 1:-1 3:1\n" * 5
    Path("labels").write_text(text)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    run("pack - -o pack --multilabel")
    run("train pack -o model --multilabel")
    assert run("predict model pack") == run("predict model labels") and run("predict model pack").out[:5] == "1,+3\n"
    assert "--multilabel" in run("train pack -o model", 1).err

    Path("new").write_text("1:1\n0 2:1\n3:1\n")
    run("pack new -o new.pack", 1)
    run("pack new -o new.pack --unlabelled")
    run("train text -o model")
    assert run("predict model new.pack") == run("predict model new")
    assert "without a label, such as row 1" in run("train new.pack -o model", 1).err


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("train pack text -o model", 2, "must be the only DATA"),
        ("train pack -o model --n-features 99", 1, "has 60 features"),
        ("train pack -o model --index-base 0", 1, "start at 1"),
        ("train pack -o model --dtype float32", 1, "float64 values"),
        ("train pack -o pack/data.npy", 1, "would destroy"),
        ("train . -o model", 1, "is not a pack"),
        ("pack text -o -", 2, "standard output"),
        ("pack . -o other", 1, "is not a pack"),
    ],
)
def test_a_mistake_is_named(run, line, code, cause):
    run("pack text -o pack")
    assert cause in run(line, code).err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs an rlimit that is enforced")
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="the sanitizer reserves far more")
def test_a_file_that_memory_cannot_hold(monkeypatch):
    import resource

    def limited(line):
        def limit():
            resource.setrlimit(resource.RLIMIT_DATA, (400 * 2**20,) * 2)

        command = [sys.executable, "-m", "csaga", *line.split()]
        return subprocess.run(command, preexec_fn=limit, capture_output=True, text=True)

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    matrix, y = make_text_classification(1000, 5000, words_per_row=800)
    dump_svmlight_file(matrix, y, "part")
    parts = " part" * (450 * 2**20 // (12 * matrix.nnz))
    assert "`csaga pack" in limited(f"train {parts} -o model").stderr
    assert limited(f"pack {parts} -o pack").returncode == 0
    report = json.loads(limited("train pack -o model --alpha 1e-3 --json").stdout)
    assert report["objective"] == pytest.approx(csaga.solve(matrix, y, alpha=1e-3).objective, rel=1e-4)
    assert json.loads(limited("predict model pack -o labels --json").stdout)["rows"] == report["rows"]
