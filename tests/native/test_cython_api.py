"""Calls the exported C functions through ctypes. examples/cython_consumer covers compiling against them."""

import ctypes as c
import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_equal
from own_losses import own
from reference import LOSSES, loss_and_derivative, make_problem, objective, optimum, recurrence
from release.record import cython_interface

import csaga
from csaga import cython_api

RELEASED = json.loads((Path(__file__).parents[1] / "release" / "0.2" / "cython-api.json").read_text())
K = SimpleNamespace(**RELEASED["constants"])
capsule_pointer = c.PYFUNCTYPE(c.c_void_p, c.py_object, c.c_char_p)(("PyCapsule_GetPointer", c.pythonapi))
SCALARS = {"int": c.c_int, "int64_t": c.c_int64, "double": c.c_double, "char const *": c.c_char_p}
DOUBLES = c.POINTER(c.c_double)


def call(name, *arguments):
    signature = RELEASED["functions"].get(name) or cython_interface()["functions"][name]
    returned, parameters = signature.rstrip(")").split("(")
    types = [SCALARS.get(kind, c.c_void_p) for kind in parameters.split(", ") if kind != "void"]
    address = capsule_pointer(cython_api.__pyx_capi__[name], signature.encode())
    arguments = [value.ctypes.data if isinstance(value, np.ndarray) else value for value in arguments]
    return c.CFUNCTYPE(SCALARS[returned.strip()], *types)(address)(*arguments)


def create(function, *arguments):
    handle = c.c_void_p(1)
    status = call(function, c.byref(handle), *arguments)
    assert (handle.value is None) == (status != K.OK)
    return status, handle


def create_csr(X, **changes):
    arguments = {"n_rows": X.shape[0], "n_columns": X.shape[1], "n_stored": X.data.size, "values": X.data}
    arguments |= {"value_type": K.FLOAT32 if X.dtype == "f4" else K.FLOAT64, "indices": X.indices, "indptr": X.indptr}
    arguments |= {"index_type": K.INT32 if X.indices.dtype == "i4" else K.INT64}
    return create("csr_create", *(arguments | changes).values())


def create_solver(X, y, function="solver_create", **changes):
    matrix = create_csr(X)[1]
    arguments = {"matrix": matrix, "targets": y, "weight": None, "loss": K.LOG_LOSS, "parameter": 1.0, "alpha": 0.05}
    arguments |= {"l1_ratio": 0.0, "fit_intercept": 1, "method": K.SAGA, "step": 0.03}
    result = create(function, *(arguments | changes).values())
    call("csr_free", matrix)
    return result


def read_out(solver):
    out = np.zeros(15)
    assert call("solver_coefficients", solver, out, out[12:]) == K.OK
    assert call("solver_objective", solver, out[13:]) == call("solver_gap", solver, out[14:]) == K.OK
    return out[:12], *out[12:]


def test_the_declarations_stand_alone_and_each_status_has_a_text():
    declarations = (Path(csaga.__file__).parent / "cython_api.pxd").read_text()
    assert call("api_version") == int(re.search(r"API_VERSION = (\d+)", declarations)[1]) >= 2
    assert re.findall(r"^from (\S+)", declarations, re.M) == ["libc.stdint"]
    assert len({call("status_text", status) for status in range(-1, 23)}) == 23


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("method", "l1_ratio"), [("saga", 0), ("saga", 0.5), ("sag", 0)])
@pytest.mark.parametrize("types", [("f4", "i4"), ("f4", "i8"), ("f8", "i4"), ("f8", "i8")])
def test_steps_in_any_batches_follow_the_recurrence(loss, method, l1_ratio, types):
    dense, y = make_problem(loss)
    X, weight, rows = sp.csr_array(dense.astype(types[0])), np.arange(40.0) % 3, np.arange(150) ** 2 % 37
    X.indices, X.indptr = X.indices.astype(types[1]), X.indptr.astype(types[1])
    changes = {"loss": getattr(K, loss.upper()), "method": getattr(K, method.upper()), "l1_ratio": l1_ratio}
    solver = create_solver(X, y, weight=weight, **changes)[1]
    assert call("solver_steps", solver, rows, 7) == K.OK
    read_out(solver)
    assert call("solver_steps", solver, rows[7:], 143) == call("solver_epoch", solver, None) == K.OK
    coef, intercept, value, gap = read_out(solver)
    call("solver_free", solver)
    problem = {"alpha": 0.05, "l1_ratio": l1_ratio, "sample_weight": weight}
    expected = recurrence(dense, y, [*rows, *range(40)], 0.03, loss, method=method, **problem)
    assert_allclose(np.append(coef, intercept), np.append(*expected), atol=1e-11)
    assert value == pytest.approx(objective(dense, y, coef, intercept, loss, **problem))
    assert 1 - optimum(dense, y, loss, **problem) / value <= gap


@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge", "huber"])
@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_a_custom_loss_gets_a_true_gap_that_closes(loss, l1_ratio):
    @c.CFUNCTYPE(c.c_double, c.c_double, c.c_double, DOUBLES, c.c_void_p)
    def own(y, z, derivative, context):
        value, derivative[0] = loss_and_derivative(loss, y, z)
        return value

    dense, y = make_problem(loss)
    X, best = sp.csr_array(dense), optimum(dense, y, loss, 0.05, l1_ratio)
    solver = create_solver(X, y, "solver_create_custom", loss=own, parameter=None, l1_ratio=l1_ratio)[1]
    for epoch in range(150):
        call("solver_epoch", solver, np.random.default_rng(epoch).permutation(40))
        if epoch in (0, 3, 20, 149):
            value, gap = read_out(solver)[2:]
            assert 1 - best / value <= gap + 1e-14
    call("solver_free", solver)
    assert gap < 1e-3


X, Y = sp.csr_array([[1.0, 2.0], [0.0, 3.0]]), np.array([1.0, -1.0])


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"values": None}, K.NULL_POINTER),
        ({"n_rows": 0}, K.BAD_SIZE),
        ({"value_type": K.INT32}, K.BAD_TYPE),
        ({"n_stored": 2}, K.BAD_INDPTR),
        ({"n_columns": 1}, K.BAD_INDEX),
        ({"indices": np.zeros(3, np.int32)}, K.DUPLICATE_INDEX),
        ({"values": np.full(3, np.nan)}, K.BAD_VALUE),
        ({"n_columns": 2**60}, K.NO_MEMORY),
    ],
)
def test_bad_matrices(changes, status):
    assert create_csr(X, **changes)[0] == status


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"matrix": None}, K.NULL_POINTER),
        ({"targets": np.array([0.0, 1.0])}, K.BAD_TARGET),
        ({"weight": np.zeros(2)}, K.BAD_WEIGHT),
        ({"loss": 99}, K.BAD_LOSS),
        ({"loss": K.HUBER, "parameter": 0.0}, K.BAD_LOSS),
        ({"alpha": np.nan}, K.BAD_PENALTY),
        ({"method": K.SAG, "l1_ratio": 0.5}, K.BAD_METHOD),
        ({"step": np.inf, "alpha": 0.0}, K.BAD_STEP),
    ],
)
def test_bad_problems(changes, status):
    assert create_solver(X, Y, **changes)[0] == status


def test_bad_calls():
    solver, out = create_solver(X, Y, loss=K.SQUARED_ERROR, alpha=0.0, step=50.0)[1], np.zeros(2)
    assert call("solver_epoch", solver, np.array([0, 2])) == K.BAD_ORDER
    assert call("solver_gap", solver, out) == K.NO_GAP
    assert call("solver_steps", solver, np.zeros(999, np.int64), 999) == K.DIVERGED
    assert call("solver_coefficients", solver, out, None) == K.DIVERGED
    call("solver_free", solver)
    for name, signature in RELEASED["functions"].items():
        if name not in ("api_version", "status_text"):
            assert call(name, *[0] * (signature.count(",") + 1)) == (K.OK if "free" in name else K.NULL_POINTER)


def test_finite_sum():
    @c.CFUNCTYPE(c.c_int, c.c_int64, DOUBLES, DOUBLES, c.c_void_p)
    def gradient(i, x, out, context):
        out[0] = (i + 1) * x[0] - 1
        return i == 3

    x = np.ones(1)
    state = create("finite_sum_create", gradient, None, 3, 1, x, K.SAGA, 0.1)[1]
    assert call("finite_sum_epoch", state, None) == call("finite_sum_steps", state, np.arange(3), 3) == K.OK
    assert call("finite_sum_steps", state, np.array([3]), 1) == K.BAD_ORDER
    call("finite_sum_point", state, x)
    call("finite_sum_free", state)
    assert x == csaga.minimize_finite_sum(lambda i, x: (i + 1) * x - 1, 3, [1], step_size=0.1, max_iter=2, tol=0).x
    assert create("finite_sum_create", gradient, None, 4, 1, x, K.SAGA, 0.1)[0] == K.CALLBACK_FAILED
    assert create("finite_sum_create", gradient, None, 2**62, 1, x, K.SAGA, 0.1)[0] == K.NO_MEMORY


def tuned(X, y, loss=0, start=None, **changes):
    coef, figures, n_iter = np.zeros(X.shape[1]) if start is None else start[0].copy(), np.zeros(3), np.zeros(1, "i8")
    figures[0] = 0 if start is None else start[1]
    arguments = {"weight": None, "offset": None, "loss": loss, "parameter": 1.0, "alpha": 0.05, "l1_ratio": 0.5}
    arguments |= {"fit_intercept": 1, "tol": 1e-9, "max_iter": 1000, "warm_start": int(start is not None)}
    matrix = create_csr(X)[1]
    status = call("fit", matrix, y, *(arguments | changes).values(), coef, figures, figures[1:], figures[2:], n_iter)
    call("csr_free", matrix)
    return status, coef, *figures, n_iter[0]


@pytest.mark.parametrize(("number", "loss"), list(enumerate([*LOSSES, "hinge", "poisson"])))
@pytest.mark.parametrize("types", [("f4", "i8"), ("f8", "i4")])
def test_the_tuned_fit_is_solves(number, loss, types):
    dense, y = make_problem(loss)
    X, weight, offset = sp.csr_array(dense.astype(types[0])), np.arange(40.0) % 3, np.sin(np.arange(40.0))
    X.indices, X.indptr = X.indices.astype(types[1]), X.indptr.astype(types[1])
    with ThreadPoolExecutor(2) as pool:
        found, again = pool.map(lambda _: tuned(X, y, number, weight=weight, offset=offset), range(2))
    problem = {"alpha": 0.05, "l1_ratio": 0.5, "sample_weight": weight, "offset": offset}
    peer = csaga.solve(X, y, loss=loss, method="auto", order="reshuffle", tol=1e-9, **problem)
    assert_equal(found, again)
    assert_equal(found, (K.OK, peer.coef, peer.intercept, peer.objective, peer.gap, peer.n_iter))
    assert found[3] == pytest.approx(objective(dense, y, found[1], found[2], loss, **problem))


@pytest.mark.parametrize(
    ("number", "parameter", "given"),
    [
        (8, 1.3, {"loss": "tweedie", "power": 1.3, "feature_groups": np.arange(12) % 5}),
        (9, 0.0, {"loss": "gamma", "bounds": (np.full(12, -0.1), None), "standardize": True}),
        (10, 0.7, {"loss": "quantile", "quantile": 0.7, "penalty_factor": np.arange(12.0)}),
        (11, 0.0, {"loss": "epsilon_insensitive", "epsilon": 0.0, "bounds": (None, np.full(12, 0.2))}),
        (12, 0.2, {"loss": "squared_epsilon_insensitive", "epsilon": 0.2}),
    ],
)
def test_the_penalised_fit_is_solves(number, parameter, given):
    dense, y = make_problem(given["loss"])
    X, coef, figures = sp.csr_array(dense), np.zeros(12), np.zeros(3)
    matrix = create_csr(X)[1]

    def status(lower, upper):
        penalty = given.get("penalty_factor"), lower, upper, given.get("feature_groups"), int("standardize" in given)
        outputs = coef, figures, figures[1:], figures[2:], None
        return call(
            "fit_penalised", matrix, y, None, None, number, parameter, 0.05, 0.5, *penalty, 1, 1e-6, 999, 0, *outputs
        )

    assert status(np.ones(12), np.zeros(12)) == K.BAD_PENALTY and status(*given.get("bounds", (None, None))) == K.OK
    call("csr_free", matrix)
    peer = csaga.solve(X, y, alpha=0.05, l1_ratio=0.5, method="auto", order="reshuffle", tol=1e-6, **given)
    assert_equal((coef, *figures), (peer.coef, peer.intercept, peer.objective, peer.gap))


def test_the_tuned_fit_starts_warm_and_says_what_went_wrong():
    dense, y = make_problem("log_loss")
    X, not_converged, bad_stop = sp.csr_array(dense), 19, 20
    assert tuned(X, y, start=tuned(X, y)[1:3], tol=1e-6)[-1] == 0
    status, coef, *_ = tuned(X, y, max_iter=1)
    assert status == not_converged and coef.any()
    for status, changes in [
        (K.BAD_LOSS, {"loss": 99}),
        (K.BAD_TARGET, {"loss": 7}),
        (K.BAD_PENALTY, {"alpha": -1.0}),
        (K.BAD_WEIGHT, {"weight": 0 * y}),
        (K.BAD_VALUE, {"offset": np.nan * y}),
        (bad_stop, {"tol": -1.0}),
    ]:
        assert_equal(tuned(X, y, **changes)[:2], (status, np.zeros(12)))
    assert create_solver(X, y, loss=6)[0] == K.BAD_METHOD


def test_the_fit_of_an_own_loss_is_solves_and_names_a_fault():
    X, y = make_problem("squared_error")
    matrix, coef, intercept, message = create_csr(X := sp.csr_array(X))[1], np.zeros(12), np.zeros(1), np.ones(41, "u1")

    def fit(loss, size=40):
        function, penalty = c.cast(loss.function, c.c_void_p), (0.05, 0.5, None, None, None, None, 0, 1)
        outputs = coef, intercept, None, None, None, message, size
        return call("fit_own_loss", matrix, y, None, None, function, loss.user_data, *penalty, 1e-9, 99, 2, 0, *outputs)

    assert fit(own("huber")) == K.OK and message[0] == 0
    expected = csaga.solve(X, y, loss="huber", alpha=0.05, l1_ratio=0.5, tol=1e-9)
    assert_allclose([*coef, *intercept], [*expected.coef, expected.intercept], atol=1e-4)
    assert fit(own("faulty", 0)) == K.BAD_LOSS
    assert message.tobytes() == b"the loss's derivative disagrees with it\0\1"
    call("csr_free", matrix)


def test_the_headers_compile_beside_the_names_that_windows_takes():
    headers = sorted(Path(csaga.__file__).parent.rglob("*.h"))
    types = [f"typedef {sign}int{bits}_t {sign.upper()}INT{bits};" for sign in ("", "u") for bits in (8, 16, 32, 64)]
    taken = [
        "typedef float FLOAT;",
        "typedef double DOUBLE;",
        *(f"#define {name}" for name in ("near", "far", "IN", "OUT")),
    ]
    source = "\n".join(["#include <stdint.h>", *types, *taken, *(f'#include "{header}"' for header in headers)])
    command = ["cc", "-fsyntax-only", *(f"-I{header.parent}" for header in headers), "-x", "c", "-"]
    done = subprocess.run(command, input=source, text=True, capture_output=True)
    assert len(headers) > 5 and done.returncode == 0, done.stderr
