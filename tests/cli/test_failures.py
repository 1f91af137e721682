"""The command names what went wrong, and never prints a traceback."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from sklearn.datasets import dump_svmlight_file

import csaga

X, Y = csaga.datasets.make_text_classification(2000, 200)
COMMAND = [sys.executable, "-m", "csaga"]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full, rlimits and signals")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for base in (0, 1):
        dump_svmlight_file(X, Y, f"{base}.svm", zero_based=not base)


@pytest.mark.parametrize("base", [0, 1])
def test_a_shifted_test_file_names_the_flag_that_mends_it(base, run):
    run(f"train {base}.svm -o model")
    expected = run(f"predict model {base}.svm")
    assert f"give --index-base {1 - base}" in run(f"predict model {1 - base}.svm").err
    assert run(f"predict model {1 - base}.svm --index-base {1 - base}") == expected and "notice" not in expected.err


@on_linux
@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("train 1.svm -o out", "out"),
        ("predict model 1.svm --proba -o out", "out"),
        ("pack 1.svm -o out", "out"),
        ("predict model 1.svm --proba", "standard output"),
        ("predict model 1.svm --margins", tempfile.gettempdir()),  # it waits there until it is whole
        ("train - --target y -o out", tempfile.gettempdir()),
        ("show model", "standard output"),
    ],
)
@pytest.mark.mostly_slow
def test_a_failed_write_names_its_file(line, name, run):
    import resource

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        if name != "standard output":
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    run("train 1.svm -o model")
    table = "x,y\n" + "1,a\n2,b\n" * 1000
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [*COMMAND, *line.split()], input=table, stdout=full, stderr=subprocess.PIPE, text=True, preexec_fn=limit
        )
    assert done.returncode == 1 and done.stderr.startswith(f"csaga: error: {name}: ")
    assert sorted(os.listdir()) == ["0.svm", "1.svm", "model"]


@on_linux
def test_a_failed_write_to_a_device_names_it(run):
    assert "error: /dev/full: No space" in run("train 1.svm -o /dev/full", 1).err


@on_linux
@pytest.mark.parametrize("pause", [0.0005, 0.02])
def test_repeated_ctrl_c_prints_no_traceback_and_leaves_no_draft(pause):
    line = "train 1.svm -o model --tol 0 --max-iter 1000000 --trace"
    child = subprocess.Popen(
        [*COMMAND, *line.split()], stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip
    child.stderr.readline()
    for _ in range(2000):
        if child.poll() is None:
            child.send_signal(signal.SIGINT)
            time.sleep(pause)
    errors = child.communicate(timeout=30)[1]
    assert child.returncode in (130, -signal.SIGINT) and "Traceback" not in errors and "Exception" not in errors
    assert not list(Path().glob(".csaga*"))
