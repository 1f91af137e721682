"""One fit on several threads."""

import multiprocessing
import subprocess
import sys
import threading
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import objective, optimum, solver_loss
from threadpoolctl import threadpool_info, threadpool_limits

import csaga
from csaga._native.proof import passes
from csaga.datasets import make_text_classification

X, CLASSES = make_text_classification(900, 300, n_classes=3, words_per_row=20)
X, CLASSES = X[np.argsort(CLASSES)], np.sort(CLASSES)
SIGNS = np.where(CLASSES == 0, 1.0, -1.0)


@pytest.fixture(params=["rounds", "shared passes"])
def small_shards(monkeypatch, request):
    monkeypatch.setattr("csaga._storage.loading._TALL", 0 if request.param == "rounds" else 10**9)
    monkeypatch.setattr("csaga._storage.loading._SMALLEST_SHARD", 1)


def shard_cases():
    quick = [("log_loss", "cyclic"), ("multinomial", "shuffle-once"), ("huber", "reshuffle"), ("log_loss", "iid")]
    for pair in product(["log_loss", "multinomial", "huber"], ["cyclic", "shuffle-once", "reshuffle", "iid"]):
        yield pytest.param(*pair, {"tol": 1e-8}, marks=[] if pair in quick else pytest.mark.slow)
        yield pytest.param(*pair, {"tol": 0, "max_iter": 150}, marks=pytest.mark.slow)
    for pair in quick:
        yield pytest.param(*pair, {"tol": 0, "max_iter": 80}, marks=[] if pair == quick[0] else pytest.mark.slow)


@pytest.mark.parametrize(("loss", "order", "stop"), list(shard_cases()))
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.mostly_slow
def test_shards_reach_the_optimum_with_the_same_bits_each_time(loss, l1_ratio, order, stop, small_shards):
    y, problem = CLASSES if loss == "multinomial" else SIGNS, {"alpha": 3e-3, "l1_ratio": l1_ratio}
    problem["sample_weight"] = np.arange(900.0) % 3
    first, again = (
        csaga.solve(X, y, loss=solver_loss(loss), order=order, n_threads=3, **stop, **problem) for _ in "12"
    )
    value = objective(X, y, first.coef, first.intercept, loss, **problem)
    assert_array_equal(first.coef, again.coef)
    assert 1 - optimum(X, y, loss, start=first, **problem) / value <= min(first.gap + 1e-13, 1e-4)


def test_wide_rows_keep_their_epochs_on_two_threads():
    rows, y = make_text_classification(30_000)
    one, two = (csaga.solve(rows, y, alpha=1e-5, order="reshuffle", tol=1e-6, n_threads=count) for count in (1, 2))
    assert_array_equal(one.coef, two.coef)
    assert two.gap == pytest.approx(one.gap, rel=1e-5)


def test_a_small_problem_stays_on_one_thread_and_a_large_one_does_not(monkeypatch):
    seen, evaluate = set(), passes.evaluate
    monkeypatch.setattr(passes, "evaluate", lambda *given: seen.add(threading.get_ident()) or evaluate(*given))
    monkeypatch.setattr("csaga._storage.threads.usable_cores", lambda: 4)
    assert_array_equal(csaga.solve(X, SIGNS, n_threads=-1).coef, csaga.solve(X, SIGNS).coef)
    assert len(seen) == 1
    csaga.solve(*make_text_classification(40_000), n_threads=2)
    assert len(seen) == 2


def test_validation_on_threads_names_the_row(small_shards):
    broken = X.copy()
    broken.data[broken.indptr[800]] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity in row 800"):
        csaga.solve(broken, SIGNS, n_threads=2)
    with pytest.raises(ValueError, match="n_threads"):
        csaga.solve(X, SIGNS, n_threads=0)


def test_blas_changes_no_bit_and_gets_its_threads_back():
    rows = np.random.default_rng(0).normal(size=(900, 400))
    with threadpool_limits(1):
        serial = csaga.solve(rows, SIGNS, tol=1e-10).coef
    with threadpool_limits(2):
        before = threadpool_info()
        assert_array_equal(csaga.solve(rows, SIGNS, tol=1e-10).coef, serial)
        assert threadpool_info() == before


FORK = """
import multiprocessing
import csaga
from csaga._storage import loading

X, y = csaga.datasets.make_text_classification(900, 300, words_per_row=20)

def fit(tall):
    loading._TALL, loading._SMALLEST_SHARD = tall, 1
    return csaga.solve(X, y, n_threads=2).coef.tolist()

for tall in (0, 10**9):  # rounds, and shared passes
    before = fit(tall)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fit, [tall]).get(60) == before
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_work_after_a_fork(tmp_path):
    """In a process of its own: here, a thread that another test left behind may hold a lock at the fork."""
    subprocess.run([sys.executable, "-c", FORK], check=True, cwd=tmp_path)


LATE = """
import io, threading, numpy as np, csaga
X = np.random.default_rng(0).normal(size=(40_000, 40))
{before}
def late():
    threading.main_thread().join()
    print({job})
threading.Thread(target=late).start()
"""


@pytest.mark.parametrize(
    ("before", "job"),
    [
        ("", "csaga.solve(X, np.sign(X[:, 0]), alpha=0.01, n_threads=2).converged"),
        ("", "csaga.load_libsvm(io.StringIO('1 1:2'), n_threads=2)[0].sum() == 2"),
        ("model = csaga.SAGAClassifier(alpha=0.01, n_threads=2)", "model.fit(X, X[:, 0] > 0).converged_.all()"),
        ("model = csaga.SAGAClassifierCV(alphas=[0.1], n_jobs=2)", "model.fit(X, X[:, 0] > 0).converged_.all()"),
    ],
)
@pytest.mark.mostly_slow
def test_a_thread_that_outlives_the_main_one_finishes(before, job, tmp_path):
    script = LATE.format(before=before, job=job)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout.strip() == "True", done.stderr
