"""max_copy_bytes bounds the copies of X, and changes no optimum."""

import errno
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import csaga
from csaga._matrix.design import Design
from csaga._matrix.validation import make_design
from csaga._native.data import copies
from csaga._solver.automatic.columns import copy_columns
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_problem
from csaga._storage.budget import Budget
from csaga._storage.sharded import Executor, Kept
from csaga.datasets import make_text_classification

X, Y = make_text_classification(3000, 4000, words_per_row=300)
BYTES, L1 = X.data.nbytes + X.indices.nbytes, {"alpha": 1e-4, "l1_ratio": 1}


@pytest.fixture
def mapped(tmp_path):
    matrix = X.copy()
    np.save(tmp_path / "data", X.data)
    matrix.data = np.load(tmp_path / "data.npy", mmap_mode="r")
    return matrix


@pytest.mark.parametrize(("share", "is_cramped"), [(0, True), (0.1, True), (0.9, False), (1.5, False)])
@pytest.mark.parametrize("problem", [L1, {"alpha": 1e-4}], ids=["L1", "L2"])
@pytest.mark.mostly_slow
def test_the_copies_stay_within_it_and_the_optimum_is_the_same(share, is_cramped, problem, mode, monkeypatch):
    expected = csaga.solve(X, Y, **problem, **mode).objective
    monkeypatch.setattr("csaga._solver.automatic.costs.LARGEST_SYSTEM", 100)  # a Gram matrix is no copy of X
    tracemalloc.start()
    result = csaga.solve(X, Y, max_copy_bytes=share * BYTES, **problem, **mode)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.objective == pytest.approx(expected, rel=2e-6)
    assert peak < share * BYTES + 30 * 8 * sum(X.shape) < (share + 0.25) * BYTES
    assert ("no room" in result.trace["reason"]) == (is_cramped and problem is L1)


def test_with_none_no_stage_copies(mode, monkeypatch):
    for name in ("take", "by_columns"):
        monkeypatch.delattr(Design, name)
    path = csaga.solve_path(X[:1000], Y[:1000], l1_ratio=1, n_alphas=4, alpha_min_ratio=0.1, max_copy_bytes=0, **mode)
    assert all(result.converged for result in path)


def test_it_is_the_wanted_copy_that_must_fit_and_not_x(mapped):
    def work(matrix, **limit):
        return csaga.solve(matrix, Y, order="reshuffle", **L1, **limit).trace["work"][-1]

    assert max(work(mapped), work(X, max_copy_bytes=0.9 * BYTES)) < 1.1 * work(X) < work(X, max_copy_bytes=0)


@pytest.fixture
def small_machine(monkeypatch):
    for module in ("store", "budget"):
        monkeypatch.setattr(f"csaga._storage.{module}.memory_limit", lambda: BYTES / 4)
    monkeypatch.setattr(Budget, "_unnoticed", 0)
    monkeypatch.setattr("csaga._storage.budget.scratch_room", lambda: 100 * BYTES)
    monkeypatch.setattr("csaga._solver.automatic.costs.LARGEST_SYSTEM", 100)


def test_working_columns_of_a_file_go_to_disk_and_it_is_read_seldom(mapped, small_machine, monkeypatch):
    reads, operate = [], Executor.map

    def counted(executor, operation, arguments):
        design = getattr(arguments[0].parts[0], "design", None)
        reads.append(design is not None and np.shares_memory(design.values[:1], mapped.data[:1]))
        return operate(executor, operation, arguments)

    expected = csaga.solve(X, Y, tol=1e-6, max_copy_bytes=10 * BYTES, **L1)
    monkeypatch.setattr(Executor, "map", counted)
    tracemalloc.start()
    result = csaga.solve(mapped, Y, order="cyclic", tol=1e-6, **L1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.objective == pytest.approx(expected.objective, rel=2e-6) and peak < BYTES / 3
    assert "no room" not in result.trace["reason"] and result.n_iter < 1.5 * expected.n_iter
    assert 0 < sum(reads) < len(reads) / 3


def test_without_room_on_disk_the_file_is_read_in_place(mapped, small_machine, monkeypatch):
    monkeypatch.setattr("csaga._storage.budget.scratch_room", lambda: 0)
    monkeypatch.setattr("tempfile.TemporaryFile", None)
    result = csaga.solve(mapped, Y, order="cyclic", **L1)
    assert result.converged and "no room" in result.trace["reason"]


def test_a_dense_file_has_its_columns_copied_to_disk_too(small_machine, tmp_path):
    np.save(tmp_path / "X", dense := X[:1500, :1500].toarray())
    result = csaga.solve(np.load(tmp_path / "X.npy", mmap_mode="r"), Y[:1500], order="cyclic", tol=1e-6, **L1)
    assert "no room" not in result.trace["reason"] and result.trace["working_set"][-1] < 1000
    assert result.objective == pytest.approx(csaga.solve(dense, Y[:1500], tol=1e-6, **L1).objective, rel=2e-6)


@pytest.mark.parametrize("share", [0, 0.1])
def test_without_room_a_fit_takes_hardly_more_epochs(share):
    roomy, cramped = (
        csaga.solve(X, Y, order="reshuffle", max_copy_bytes=limit, **L1) for limit in (None, share * BYTES)
    )
    assert "no room" in cramped.trace["reason"] and cramped.n_iter < 1.5 * roomy.n_iter


@pytest.mark.parametrize("convert", [sp.csr_array, lambda matrix: matrix.toarray()])
def test_some_columns_can_be_copied_without_the_rest(convert):
    places, found = np.array([3, 17, 40, 300]), []
    for limit in (None, 10**5):
        options = Options(order="cyclic", max_copy_bytes=limit, step_size=1)
        problem = prepare_problem(options, prepare_data(options, convert(X[:500, :300])), Y[:500])
        curvatures = problem.shards.map(lambda _: Kept(np.ones((500, 1))))
        found.append(copy_columns(problem, curvatures, places, np.zeros(4, np.int64))[1])
        assert (problem.data.structure.by_columns is not None) == (limit is None)
    assert_array_equal(*found)
    assert found[0][0] == pytest.approx([*np.ravel(X[:500, places[:3]].mean(axis=0)), 1])


def test_the_fits_of_a_search_share_it_and_give_it_back(monkeypatch):
    seen, add = [], Budget._add
    monkeypatch.setattr(Budget, "_add", lambda self, n_bytes: (add(self, n_bytes), seen.append((self, self._used))))
    csaga.SAGAClassifierCV(alphas=[1e-4], l1_ratio=1, cv=3, n_jobs=1, max_copy_bytes=BYTES).fit(X, Y)
    assert BYTES / 4 < max(used for _, used in seen) <= BYTES and seen[-1][0]._used == 0


@pytest.mark.skipif(sys.platform != "linux", reason="needs an rlimit that is enforced")
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="the sanitizer reserves far more")
def test_the_default_follows_an_rlimit(tmp_path):
    script = (
        "import resource; from csaga._storage.budget import Budget;"
        "resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30));"
        "print(Budget().allows(2**28), Budget().allows(2**29))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split() == [b"True", b"False"]


@pytest.mark.parametrize("value", [-1, "1GB", np.nan])
def test_a_bad_limit_is_named(value):
    with pytest.raises((ValueError, TypeError), match="max_copy_bytes"):
        csaga.solve(X, Y, max_copy_bytes=value)


@pytest.mark.parametrize(("values", "dtype"), [([1, 3, 0.5], "f4"), ([1, 3, 0.1], "f8"), ([1e60] * 3, "f8")])
def test_a_copy_has_single_precision_only_if_that_loses_nothing(values, dtype):
    matrix = X[:50].copy()
    matrix.data = np.repeat(values, [matrix.nnz - 2, 1, 1]).astype(float)
    columns = np.arange(1, X.shape[1])
    copy = make_design(matrix).take(np.arange(50), columns)
    assert copy.values.dtype == dtype and (copy.matrix != matrix[:, columns]).nnz == 0


JOBS = {
    "cycle": lambda X: csaga.solve(X[:, :500], Y, alpha=1e-3).objective,
    "working set": lambda X: csaga.solve(X, Y, order="reshuffle", tol=1e-6, **L1).objective,
    "path": lambda X: csaga.solve_path(X, Y, l1_ratio=1, n_alphas=10, alpha_min_ratio=0.3)[-1].objective,
    "few rows": lambda X: csaga.solve(X[:200], Y[:200], alpha=1e-8, tol=1e-6).objective,
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("n_granted", [0, 1, 3])
def test_a_copy_that_the_system_refuses_is_done_without(job, n_granted, monkeypatch):
    expected, asked = JOBS[job](X), []

    def refusing(make):
        def copy(*arguments):
            asked.append(make)
            if len(asked) > n_granted:
                raise MemoryError
            return make(*arguments)

        return copy

    monkeypatch.setattr("csaga._solver.automatic.costs.LARGEST_SYSTEM", 300)
    for owner, name in [(Design, "take"), (copies, "transpose_into")]:
        monkeypatch.setattr(owner, name, refusing(getattr(owner, name)))
    assert JOBS[job](X) == pytest.approx(expected, rel=2e-4) and 0 < len(asked) < n_granted + 5


def test_a_disk_that_fills_up_counts_as_no_room(mapped, small_machine, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    result = csaga.solve(mapped, Y, order="cyclic", **L1)
    assert result.converged and "no room" in result.trace["reason"]


def test_a_standardised_copy_goes_where_it_fits_or_the_error_names_tmpdir(mapped, monkeypatch):
    monkeypatch.setattr("csaga._storage.budget.scratch_room", lambda: 0)
    monkeypatch.setattr("tempfile.TemporaryFile", None)
    expected = csaga.solve(X, Y, alpha=1, standardize=True).objective
    assert csaga.solve(mapped, Y, alpha=1, standardize=True).objective == pytest.approx(expected, rel=2e-4)
    monkeypatch.setattr("csaga._storage.budget.memory_limit", lambda: BYTES / 4)
    monkeypatch.setattr(Budget, "_unnoticed", 0)
    with pytest.raises(MemoryError, match="TMPDIR"):
        csaga.solve(mapped, Y, alpha=1, standardize=True)


def test_a_mapped_x_loses_its_empty_columns_and_keeps_its_values_in_the_file(mapped):
    hashed = sp.csr_array((X.shape[0], 2**21))
    hashed.data, hashed.indices, hashed.indptr = mapped.data, X.indices * 500, X.indptr
    data = prepare_data(Options(order="cyclic"), hashed)
    assert data.n_columns == len(np.unique(X.indices)) and np.shares_memory(
        data.shards.parts[0].design.values, mapped.data
    )
    wide, narrow = (csaga.solve(matrix, Y, order="cyclic", tol=1e-8).coef for matrix in (hashed, X))
    assert wide[::500][: X.shape[1]] == pytest.approx(narrow, abs=1e-3)
