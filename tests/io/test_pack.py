"""A pack holds the reader's rows, shuffled, and is whole or absent."""

import errno
import gzip
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file

import csaga
from csaga._io import pack_format, pile, shuffle, text_source
from csaga._matrix.design import Design
from csaga.datasets import make_text_classification

X, Y = make_text_classification(1500, 500, words_per_row=15)
TEXT = "+1 1:0.5 3:2\n-1.0 2:1 # a comment\n+1\n-1.0 4:8 1:-3\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def sorted_file():
    order = np.argsort(Y, kind="stable")
    dump_svmlight_file(X[order], Y[order], "sorted.svm", zero_based=False)
    return "sorted.svm"


@pytest.fixture
def small_runs(monkeypatch):
    monkeypatch.setattr(text_source, "CHUNK_BYTES", 2**12)
    monkeypatch.setattr(shuffle, "_SMALLEST_RUN", 2**14)


def contents(name):
    return {path.name: path.read_bytes() for path in Path(name).iterdir()}


def assert_holds(name, matrix, labels):
    packed, y, rows = csaga.load_packed(name, return_rows=True)
    assert_array_equal(np.sort(rows), np.arange(matrix.shape[0]))
    assert packed.shape == matrix.shape and packed.dtype == matrix.dtype
    assert_array_equal(packed.toarray(), matrix[rows].toarray())
    assert list(y) == [labels[row] for row in rows]


@pytest.mark.parametrize("options", [{}, {"dtype": np.float32}, {"zero_based": True}, {"n_features": 600}])
def test_it_holds_what_the_reader_reads(sorted_file, small_runs, options):
    Path("more.gz").write_bytes(gzip.compress(TEXT.encode()))
    csaga.pack_libsvm([sorted_file, "more.gz", io.StringIO(TEXT)], "pack", **options)
    assert_holds("pack", *csaga.load_libsvm([sorted_file, "more.gz", io.StringIO(TEXT)], **options))


@pytest.mark.parametrize(
    ("text", "options"),
    [("3,1 1:1\n 2:1\n7 1:2 5:1\n" * 900, {"multilabel": True}), ("1\n2\n", {}), ("1 0:1 3000000000:2\n2 7:1\n", None)],
    ids=["many labels", "no entries", "wide"],
)
def test_unusual_rows(text, options, small_runs):
    options = {"max_index": 2**40} if options is None else options
    csaga.pack_libsvm(io.StringIO(text), "pack", **options)
    (packed, y, rows), (matrix, labels) = (
        csaga.load_packed("pack", True),
        csaga.load_libsvm(io.StringIO(text), **options),
    )
    assert packed.shape == matrix.shape and list(y) == [labels[row] for row in rows]
    for name in ("data", "indices", "indptr"):
        assert_array_equal(getattr(packed, name), getattr(matrix[rows], name))


def test_only_the_seed_decides_the_shuffle_and_it_mixes_the_labels(sorted_file, monkeypatch):
    csaga.pack_libsvm(sorted_file, "whole", n_threads=1)
    csaga.pack_libsvm(sorted_file, "other", random_state=1)
    monkeypatch.setattr(text_source, "CHUNK_BYTES", 2**12)
    monkeypatch.setattr(shuffle, "_SMALLEST_RUN", 2**14)
    csaga.pack_libsvm(sorted_file, "in runs", n_threads=2)
    assert contents("whole") == contents("in runs") != contents("other")
    _, y, rows = csaga.load_packed("whole", return_rows=True)
    assert np.abs(y.reshape(5, -1).mean(axis=1) - Y.mean()).max() < 0.2
    assert abs(np.corrcoef(rows, np.arange(len(rows)))[0, 1]) < 0.1 > abs(np.corrcoef(rows[1:], rows[:-1])[0, 1])


@pytest.mark.slow
def test_its_memory_is_a_small_part_of_x(sorted_file, monkeypatch):
    monkeypatch.setattr(text_source, "CHUNK_BYTES", 2**14)
    monkeypatch.setattr(shuffle, "_SMALLEST_RUN", 2**18)
    tracemalloc.start()
    csaga.pack_libsvm([sorted_file] * 50, "pack", n_threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 12 * X.nnz / 6


def test_too_many_entries_for_32_bits_get_64(sorted_file, monkeypatch):
    monkeypatch.setattr(pile, "LARGEST_INT32", 5000)
    csaga.pack_libsvm(sorted_file, "pack")
    packed, y = csaga.load_packed("pack")
    assert packed.indices.dtype == packed.indptr.dtype == np.int64 and isinstance(packed.indices, np.memmap)
    assert csaga.solve(packed, y, tol=1e-8).objective == pytest.approx(csaga.solve(X, Y, tol=1e-8).objective)


@pytest.mark.parametrize("problem", [{}, {"standardize": True}, {"loss": "hinge"}])
def test_a_fit_reads_it_in_place_and_in_order(sorted_file, problem, monkeypatch):
    expected = csaga.solve(*csaga.load_libsvm(sorted_file), alpha=1e-2, tol=1e-7, **problem)
    csaga.pack_libsvm(sorted_file, "pack")
    monkeypatch.delattr(Design, "take")
    fits = [
        csaga.solve(*csaga.load_packed("pack"), alpha=1e-2, tol=1e-7, **problem, **order)
        for order in ({}, {"order": "cyclic"})
    ]
    assert_array_equal(fits[0].coef, fits[1].coef)
    assert fits[0].objective == pytest.approx(expected.objective, rel=2e-7)


def test_standardising_it_allocates_no_copy():
    dump_svmlight_file(*make_text_classification(1000, 2000, words_per_row=600), "long.svm")
    csaga.pack_libsvm("long.svm", "pack")
    packed, y = csaga.load_packed("pack")
    tracemalloc.start()
    csaga.solve(packed, y, alpha=10, standardize=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < packed.data.nbytes / 2


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
@pytest.mark.parametrize("place", ["csaga._io.shuffle._Run", "csaga._io.pack.write_description", "os.rename"])
@pytest.mark.parametrize("exists", [False, True])
def test_a_failure_leaves_things_as_they_were(failure, place, exists, monkeypatch):
    if exists:
        csaga.pack_libsvm(io.StringIO("5 1:1\n"), "pack")
    before, rename = exists and contents("pack"), os.rename

    def fail(*arguments):
        if place != "os.rename" or (arguments[1].endswith("pack") and not hasattr(fail, "has_failed")):
            fail.has_failed = True
            raise failure
        rename(*arguments)

    monkeypatch.setattr(place, fail)
    with pytest.raises(type(failure), match="pack" if isinstance(failure, OSError) else None):
        csaga.pack_libsvm(io.StringIO(TEXT), "pack")
    assert os.listdir() == ["pack"] * exists and before == (exists and contents("pack"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs signals")
def test_a_signal_leaves_no_draft():
    script = (
        "import csaga, os, signal, types;"
        "csaga.pack_libsvm(types.SimpleNamespace(read=lambda _: os.kill(os.getpid(), signal.SIGTERM)), 'pack')"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGTERM and os.listdir() == []


def test_it_replaces_a_pack_and_nothing_else():
    os.mkdir("pack")
    for text in ("5 1:1\n", TEXT):
        csaga.pack_libsvm(io.StringIO(text), "pack")
    assert_holds("pack", *csaga.load_libsvm(io.StringIO(TEXT)))
    Path("pack/model").write_text("mine")
    os.mkdir("arrays")
    Path("arrays/data.npy").write_text("mine")
    for name, kept in {"pack": "model", "arrays": "data.npy"}.items():
        with pytest.raises(ValueError, match=f"{name} has '{kept}' in it"):
            csaga.pack_libsvm(io.StringIO(TEXT), name)
    with pytest.raises(OSError, match="pack/model"):
        csaga.pack_libsvm(io.StringIO(TEXT), "pack/model")
    with pytest.raises(ValueError, match="line 5: "):
        csaga.pack_libsvm(io.StringIO(TEXT + "1 2:x\n"), "new")
    assert sorted(os.listdir()) == ["arrays", "pack"] and Path("pack/model").read_text() == "mine"


@pytest.mark.parametrize("name", ["data.npy", "indices.npy", "indptr.npy", "rows.npy", "y.npy", "pack.json"])
@pytest.mark.mostly_slow
def test_any_damage_is_named_or_harmless(name):
    csaga.pack_libsvm(io.StringIO(TEXT), "pack")
    path, whole, expected = Path("pack", name), Path("pack", name).read_bytes(), csaga.load_libsvm(io.StringIO(TEXT))
    for at in range(len(whole)):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="pack is a damaged pack"):
            csaga.load_packed("pack", verify=False)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        try:
            assert_holds("pack", *expected)
        except ValueError as error:
            assert str(error).startswith("pack is ")
    path.unlink()
    with pytest.raises(ValueError, match=name):
        csaga.load_packed("pack")


def test_a_newer_pack_asks_for_an_upgrade():
    csaga.pack_libsvm(io.StringIO(TEXT), "pack")
    description = Path("pack/pack.json")
    description.write_text(json.dumps(json.loads(description.read_text()) | {"version": pack_format.VERSION + 1}))
    with pytest.raises(ValueError, match="upgrade"):
        csaga.load_packed("pack")


def test_a_pack_of_version_1_opens():
    """Never regenerate it."""
    shutil.copytree(Path(__file__).parents[1] / "release" / "pack-1", "packs")
    assert_holds("packs/one-label", *csaga.load_libsvm(io.StringIO(TEXT)))
    assert pack_format.read_pack("packs/one-label").label_text == {1: "+1", -1: "-1.0"}
    labels = io.StringIO("3,1 0:1\n 2:1\n7 1:2\n")
    assert_holds("packs/many-labels", *csaga.load_libsvm(labels, multilabel=True, dtype=np.float32))
