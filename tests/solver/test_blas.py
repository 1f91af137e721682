"""BLAS has one thread during a fit, from whichever thread, and gets the user's number back."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import csaga
from csaga._base import blas, threads

RNG = np.random.default_rng(0)
X = RNG.normal(size=(600, 200))
Y = (X[:, :3] + RNG.normal(size=(600, 3))).argmax(axis=1)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(params=["linked", "searched"])
def two_threads(request, monkeypatch):
    if request.param == "searched":  # as where a module does not show the libraries that it links to
        monkeypatch.setattr(blas, "_opened", lambda module: None)
    blas._libraries.cache_clear()
    with threadpool_limits(2, "blas"):
        assert blas_threads() == {2}
        yield
        assert blas_threads() == {2}
    blas._libraries.cache_clear()


def test_n_jobs_changes_no_bit(two_threads):
    seen = set()
    model = csaga.CSAGAClassifier(multi_class="ovr", tol=1e-10, callback=lambda progress: seen.update(blas_threads()))
    assert_array_equal(model.fit(X, Y).coef_, model.set_params(n_jobs=2).fit(X, Y).coef_)
    assert seen == {1}


def test_the_first_of_two_overlapping_fits_may_end_first(two_threads):
    first_runs, second_runs, seen = threading.Event(), threading.Event(), set()

    def early(progress):
        first_runs.set()
        assert second_runs.wait(60)

    def late(progress):
        second_runs.set()
        first.result(60)
        seen.update(blas_threads())

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(csaga.solve, X, Y, callback=early)
        assert first_runs.wait(60)
        csaga.solve(X, Y, callback=late)
    assert seen == {1}


def test_a_failed_fit_gives_the_threads_back(two_threads):
    with pytest.raises(ZeroDivisionError):
        csaga.solve(X, Y, callback=lambda progress: 1 / 0)


@pytest.mark.parametrize("is_shared", [False, True])
def test_another_blas_may_keep_its_setting_for_each_thread(is_shared):
    store = type("Store", () if is_shared else (threading.local,), {"count": 4})()
    library = blas.Library(lambda: store.count, lambda count: setattr(store, "count", count))

    def counts():
        with library.held():
            during = store.count
        return during, store.count

    with ThreadPoolExecutor(1) as pool, library.held():
        assert pool.submit(counts).result() == (1, 1 if is_shared else 4) and store.count == 1
    assert store.count == 4


@pytest.mark.slow
def test_importing_looks_for_no_blas():
    script = """
import sklearn.base, threadpoolctl
threadpoolctl.ThreadpoolController.__init__ = None
import csaga, csaga._base.blas as blas
csaga.SAGAClassifier()
assert blas._libraries.cache_info().currsize == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_joblib_counts_the_cores(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert threads.thread_count(-1) == joblib.cpu_count() == 1
