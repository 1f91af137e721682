"""The working set, epochs and Newton steps: what each does, keeps and costs."""

import pickle
import tracemalloc

import numpy as np
import phases
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import make_problem, objective, optimum, solver_loss

import csaga
from csaga._solver.automatic.newton import cholesky, gram, linear_solver
from csaga.datasets import make_text_classification

X, Y = make_text_classification(1500, 1200, words_per_row=25)


def only(way, monkeypatch):
    methods = {"columns": linear_solver.CHOLESKY, "rows": linear_solver.WOODBURY, "iterative": linear_solver.CG}
    prices = {method: 1.0 if name == way else np.inf for name, method in methods.items()}
    monkeypatch.setattr(linear_solver.LinearSolver, "prices", lambda *_: dict(prices))
    phases.newton_steps_alone(monkeypatch)


@pytest.mark.parametrize("way", ["columns", "rows", "iterative", "iterative, in place"])
@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge", "huber", "poisson", "multinomial"])
@pytest.mark.parametrize("extra", [{}, {"l1_ratio": 0.7}, {"positive": True}, {"penalty_factor": np.arange(30.0) % 3}])
@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.mostly_slow
def test_each_way_to_solve_a_newton_system(way, loss, extra, convert, monkeypatch):
    only(way.split(",")[0], monkeypatch)
    if way.endswith("in place"):
        monkeypatch.setattr(linear_solver, "copy_columns", lambda *_: None)
    rows, y = make_problem(loss, n=150, d=30, density=0.2)
    problem = {"alpha": 0.01, "sample_weight": np.arange(150.0) % 3, **extra}
    result = csaga.solve(convert(rows), y, loss=solver_loss(loss), order="cyclic", tol=1e-9, **problem)
    assert set(result.history["stage"]) == {"newton"} and result.n_iter < 25
    assert objective(rows, y, result.coef, result.intercept, loss, **problem) == pytest.approx(
        optimum(rows, y, loss, **problem), rel=1e-8
    )


def test_the_factor_follows_the_support():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(80, 40)) * 10 ** rng.uniform(-3, 3, 40)
    matrix, face = rows.T @ rows, np.ones(40, bool)
    factor = cholesky.Cholesky(matrix)
    for _ in range(30):
        face[rng.integers(40, size=3)] ^= True
        factor.cover(face, matrix.diagonal(), rng.random(40))
        assert_allclose(factor.solve(matrix[:, face].sum(axis=1)), face, atol=1e-6)


def test_the_history_shows_the_stages_and_max_iter_bounds_them(mode):
    X, y = make_text_classification(6000, 150)
    X = X @ sp.diags(10 ** np.linspace(-1, 2, 150))
    result = csaga.solve(X, y, alpha=1e-4, l1_ratio=1, callback=lambda now: now.gap < 0, **mode)
    stages = result.history["stage"].tolist()
    assert stages == sorted(stages) and {"epoch", "newton"} == set(stages) and len(stages) == result.n_iter
    assert_array_equal(csaga.solve(X, y, alpha=1e-4, l1_ratio=1, **mode).coef, result.coef)
    with pytest.warns(match="max_iter"):
        assert csaga.solve(X, y, alpha=1e-4, l1_ratio=1, max_iter=result.n_iter - 1, **mode).n_iter == result.n_iter - 1


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_without_a_tolerance_there_are_epochs_only_and_they_converge(l1_ratio, mode):
    problem = {"alpha": 1e-3, "l1_ratio": l1_ratio}
    result = csaga.solve(X, Y, callback=lambda now: now.gap < 0, **{**mode, "tol": 0, "max_iter": 60}, **problem)
    assert set(result.history["stage"]) == {"epoch"} and result.n_iter == 60
    assert result.objective == pytest.approx(optimum(X, Y, "log_loss", **problem), rel=1e-7)
    assert l1_ratio == 0 or np.count_nonzero(result.coef) == np.count_nonzero(
        csaga.solve(X, Y, tol=1e-10, **problem).coef
    )


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_a_cycle_never_lets_the_objective_rise(l1_ratio):
    seen, order = [], np.argsort(Y, kind="stable")
    options = {"alpha": 1e-5, "l1_ratio": l1_ratio, "order": order, "tol": 0, "max_iter": 25}
    csaga.solve(X, Y, callback=lambda now: seen.append(now.objective), **options)
    assert np.all(np.diff(seen) <= 1e-13) and seen[-1] < seen[0] / 2


@pytest.mark.parametrize("kind", [csaga.SAGAClassifier, csaga.CSAGAClassifier])
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_an_empty_column_costs_little_more_than_its_coefficient(kind, l1_ratio):
    width, y = 2**20, np.arange(1500) % 5
    places = np.sort(np.random.default_rng(0).choice(width, 1200, replace=False)).astype(np.int32)
    wide = sp.csr_array((X.data, places[X.indices], X.indptr), shape=(1500, width))
    model = kind(alpha=1e-3, l1_ratio=l1_ratio, tol=1e-9)
    narrow = model.fit(X, y).coef_
    tracemalloc.start()
    model.fit(wide, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * model.coef_.nbytes and np.count_nonzero(model.coef_) == np.count_nonzero(narrow)
    assert_allclose(model.coef_[:, places], narrow, atol=1e-3)


@pytest.mark.parametrize("step_size", ["auto", 0.1])
def test_a_paths_results_hold_no_table(step_size):
    path = csaga.solve_path(X[:, :50], Y, l1_ratio=1, n_alphas=3, step_size=step_size, max_iter=5, tol=0)
    assert all(len(pickle.dumps(result)) < 8 * len(Y) / 4 for result in path)


def test_a_lasso_path_keeps_its_gram_matrix_from_one_alpha_to_the_next(monkeypatch):
    built, build = [], gram.Gram.__init__
    monkeypatch.setattr(gram.Gram, "__init__", lambda *given: built.append(1) or build(*given))
    rows, y = make_problem("squared_error", n=60, d=300, density=1)
    path = csaga.solve_path(rows, y, loss="squared_error", l1_ratio=1, n_alphas=60, alpha_min_ratio=0.05, tol=1e-9)
    assert len(built) < 8 and sum(result.n_iter for result in path) < 75
    for result in path[::20]:
        assert result.objective == pytest.approx(optimum(rows, y, "squared_error", result.alpha, 1), rel=1e-8)


def test_a_sparse_gram_matrix_grows_with_the_working_set(monkeypatch):
    errors, renumber = [], gram.Gram.renumber

    def checked(self, problem, entries, sources):
        renumber(self, problem, entries, sources)
        columns = np.c_[problem.shard.design.matrix.toarray(), np.ones(len(Y))][:, entries]
        move = np.random.default_rng(0).normal(size=len(entries))
        errors.append(np.abs(self.product(move) - columns.T @ (columns @ move) / len(Y)).max())

    monkeypatch.setattr(gram.Gram, "renumber", checked)
    csaga.solve_path(X, Y, loss="squared_error", l1_ratio=1, n_alphas=30, alpha_min_ratio=0.05)
    assert len(errors) > 3 and max(errors) < 1e-10


def test_a_fine_path_takes_about_one_step_for_each_alpha():
    path = csaga.solve_path(X, Y, l1_ratio=1, n_alphas=60, alpha_min_ratio=0.1, tol=1e-6)
    assert sum(result.n_iter for result in path) < 80
    assert path[-1].objective == pytest.approx(optimum(X, Y, "log_loss", path[-1].alpha, 1), rel=1e-6)
