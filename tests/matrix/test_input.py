"""Bad input is named, untidy input is harmless, and the caller's resources are respected."""

import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import make_problem

import csaga
from csaga.datasets import make_text_classification

X, Y = make_problem("log_loss")


def damaged(attribute, position, value, kind=sp.csr_array):
    matrix = kind(X)
    getattr(matrix, attribute)[position] = value
    return matrix


BAD = [
    ({"X": damaged("data", 3, np.nan)}, "X contains NaN"),
    ({"X": damaged("data", 3, np.inf).toarray()}, "X contains NaN or infinity"),
    ({"X": damaged("data", 3, 1e200)}, "X has an entry too large"),
    ({"X": damaged("indices", 3, 12)}, "X.indices"),
    ({"X": damaged("indices", 0, -1)}, "X.indices"),
    ({"X": damaged("indptr", 5, 10**6)}, "X.indptr"),
    ({"X": damaged("indptr", -1, 10**6)}, "X.indptr"),
    ({"X": damaged("indptr", 5, 0)}, "X.indptr"),
    ({"X": damaged("indices", 3, 10**6, sp.csc_array)}, "X is a malformed csc"),
    ({"X": damaged("col", 3, 10**6, sp.coo_array)}, "X is a malformed coo"),
    ({"X": X[:0], "y": Y[:0]}, "X has no rows"),
    ({"X": X[0]}, "X must have two dimensions"),
    ({"X": X * 1j}, "X must hold real numbers"),
    ({"X": X.astype(str)}, "X must hold real numbers"),
    ({"y": Y[1:]}, "y must have one entry per row"),
    ({"y": Y * np.nan}, "y contains NaN"),
    ({"y": Y > 0}, r"y must hold -1 and \+1"),
    ({"sample_weight": Y}, "sample_weight must not be negative"),
    ({"sample_weight": 0 * Y}, "sample_weight is all zero"),
    ({"sample_weight": [1]}, "sample_weight must have one entry"),
    ({"order": np.zeros(40, int)}, "order is not a permutation"),
    ({"order": np.arange(40.0)}, "order must be"),
    ({"order": "sorted"}, "order must be one of"),
    ({"loss": "perceptron"}, "loss must be one of"),
    ({"method": "adam"}, "method must be one of"),
    ({"alpha": -1}, "alpha must be"),
    ({"alpha": "1"}, "alpha must be a number"),
    ({"l1_ratio": 2}, "l1_ratio must be at most 1"),
    ({"step_size": 0}, "step_size must be"),
    ({"max_iter": 1.5}, "max_iter must be an integer"),
    ({"tol": np.nan}, "tol must be"),
    ({"init": np.zeros(3)}, "init must have coefficients of shape"),
    ({"penalty_factor": -np.ones(12)}, "penalty_factor must not be negative"),
    ({"method": "sag", "l1_ratio": 0.5}, "'sag' cannot take an L1 penalty.*biased"),
    ({"loss": "squared_error", "step_size": 100.0}, "diverged with step_size=100"),
    ({"loss": "squared_error", "step_size": 2.0, "tol": 0, "max_iter": 3}, "diverged"),
    ({"step_size": 1.0, "alpha": 3.0}, "diverged"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        csaga.solve(**{"X": X, "y": Y, **arguments})


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("step_size", [0.1, "auto"])
def test_untidy_csr_gives_the_clean_result_and_is_untouched(copies, step_size):
    dense = X.copy()
    dense[7], dense[:, 4] = 0, 0
    indices = np.tile(np.arange(12)[::-1], 40 * copies)
    data = np.tile(dense[:, ::-1] / copies, copies).ravel()
    untidy = sp.csr_array((data.copy(), indices.copy(), np.arange(41) * 12 * copies), shape=(40, 12))
    options = {"alpha": 0.02, "l1_ratio": 0.5, "step_size": step_size}
    options |= {"tol": 1e-14} if step_size == "auto" else {"tol": 0, "max_iter": 5}
    assert_allclose(csaga.solve(untidy, Y, **options).coef, csaga.solve(dense, Y, **options).coef, atol=1e-6)
    assert_array_equal(untidy.data, data)
    assert_array_equal(untidy.indices, indices)


def test_data_frames():
    assert_array_equal(csaga.solve(pd.DataFrame(X), pd.Series(Y)).coef, csaga.solve(X, Y).coef)


@pytest.mark.parametrize("order", ["cyclic", "reshuffle"])
@pytest.mark.parametrize("step_size", [0.5, "auto"])
@pytest.mark.parametrize("problem", [{}, {"l1_ratio": 0.5, "max_copy_bytes": 0}])  # L1 would copy its working columns
@pytest.mark.slow
def test_a_memory_mapped_matrix_is_not_copied(tmp_path, order, step_size, problem):
    matrix, y = make_text_classification(4000, 3000, words_per_row=1500, dtype=np.float32)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    for name in ("data", "indices", "indptr"):
        np.save(tmp_path / name, getattr(matrix, name))
        setattr(matrix, name, np.load(tmp_path / f"{name}.npy", mmap_mode="r"))
    tracemalloc.start()
    csaga.solve(matrix, y, order=order, step_size=step_size, max_iter=3, tol=0, **problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * 8 * sum(matrix.shape) < matrix.data.nbytes / 2


LONG_EPOCH = """
import signal, numpy as np
from csaga._solver.prepare import prepare_data, prepare_problem
from csaga._solver.methods import make_solver
from csaga._solver.monitor import Monitor
from csaga._solver.options import Options
options = Options(order="reshuffle", step_size={step_size!r}, tol=0, fit_intercept=False)
problem = prepare_problem(options, prepare_data(options, np.ones((2000, 3000))), np.arange(2000) % 50)
runner = make_solver(problem, options, None)
runner.run(Monitor(runner.problem, 1))
table = (runner._epochs._descent if hasattr(runner, "_epochs") else runner)._kernel.table
before = table.copy()
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.02)
try:
    runner.run(Monitor(runner.problem, 1))
except KeyboardInterrupt:
    print(np.count_nonzero((table != before).any(axis=1)))
"""


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
@pytest.mark.parametrize("step_size", [1e-5, "auto"])
@pytest.mark.mostly_slow
def test_ctrl_c_lands_inside_an_epoch(step_size, tmp_path):
    script = LONG_EPOCH.format(step_size=step_size)
    rows_done = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert int(rows_done) < 2000


def test_solve_does_not_load_scikit_learn(tmp_path):
    script = "import sys, csaga; csaga.solve([[1.], [-1.]], [1, -1]); print('sklearn' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"False"


def test_generated_text_looks_like_text():
    matrix, y = make_text_classification(5000)
    assert 68 < matrix.nnz / 5000 < 82
    assert_allclose(matrix.multiply(matrix).sum(axis=1), 1)
    frequencies = np.sort(matrix.getnnz(axis=0))[::-1]
    assert frequencies[10] > 20 * frequencies[2000]
    assert (make_text_classification(5000)[0] != matrix).nnz == 0
    result = csaga.solve(matrix[:4000], y[:4000])
    assert 0.85 < np.mean(np.sign(matrix[4000:] @ result.coef + result.intercept) == y[4000:]) < 0.995
