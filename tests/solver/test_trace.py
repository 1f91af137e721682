"""The trace says what each iteration did, and changes nothing."""

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal

import csaga
from csaga._solver.automatic.driver import Driver
from csaga._solver.automatic.newton.cg import Iterative
from csaga.datasets import make_text_classification

X, Y = make_text_classification(1500, 4000, words_per_row=25)
PROBLEMS = [
    {},
    {"alpha": 1e-5, "l1_ratio": 1},
    {"loss": "hinge", "tol": 1e-3},
    {"step_size": 0.01, "method": "saga", "tol": 0, "max_iter": 4},
    {"method": "gd", "tol": 1e-2},
]


def printed(capsys):
    heading, *rows = (line.split() for line in capsys.readouterr().err.splitlines())
    assert heading[:3] == ["iter", "stage", "solver"]
    return rows


@pytest.mark.parametrize("problem", PROBLEMS)
def test_there_is_a_row_for_each_iteration_and_printing_it_changes_no_bit(problem, mode, capsys):
    result = csaga.solve(X, Y, **mode | problem)
    trace, checked = result.trace, result.trace[~np.isnan(result.trace["gap"])]
    assert_array_equal(trace["iteration"], np.arange(result.n_iter) + 1)
    assert np.all(np.diff(trace["work"], prepend=0) > 0) and np.all(np.diff(trace["seconds"]) >= 0)
    assert np.all((trace["working_set"] > 0) & (trace["working_set"] <= X.shape[1] + 1) & (trace["active_rows"] > 0))
    for own, other in [("iteration", "epoch"), ("objective", "objective"), ("gap", "gap"), ("stage", "stage")]:
        assert_array_equal(checked[own], result.history[other])
    assert (trace["objective"][-1], trace["gap"][-1]) == (result.objective, result.gap)
    assert not capsys.readouterr().err

    loud = csaga.solve(X, Y, verbose=2, **mode | problem)
    assert_array_equal(loud.coef, result.coef)
    assert_array_equal(loud.trace["work"], trace["work"])
    assert [(int(row[0]), row[1]) for row in printed(capsys)] == trace[["iteration", "stage"]].tolist()


def test_each_switch_has_a_reason_and_each_product_is_counted(monkeypatch):
    products, charge = [], Iterative._charge
    monkeypatch.setattr(Iterative, "_charge", lambda self, count: products.append(count) or charge(self, count))
    trace = csaga.solve(X, Y, alpha=1e-5, l1_ratio=1, tol=1e-8).trace
    is_switch = np.append(True, trace["stage"][1:] != trace["stage"][:-1])
    assert_array_equal(trace["reason"] != "", is_switch)
    assert is_switch.sum() > 1 and trace["reason"][0] == "start"
    assert not trace["cg_iterations"][trace["stage"] == "epoch"].any()
    assert trace["cg_iterations"].sum() == pytest.approx(sum(products), abs=len(products))


def test_asking_whether_to_switch_changes_nothing(mode, monkeypatch):
    expected, step = csaga.solve(X, Y, alpha=1e-5, l1_ratio=1, **mode), Driver._step

    def inquisitive(self):
        self._reason_to_switch(), self._forecast(), self._is_done(), self._log_error(), self.check()
        return step(self)

    monkeypatch.setattr(Driver, "_step", inquisitive)
    assert_array_equal(csaga.solve(X, Y, alpha=1e-5, l1_ratio=1, **mode).coef, expected.coef)


def test_rows_are_printed_as_they_happen(capsys):
    lines = []
    csaga.solve(
        X, Y, verbose=2, tol=0, max_iter=3, callback=lambda _: lines.append(capsys.readouterr().err.count("\n"))
    )
    assert lines == [2, 1, 1]


def test_a_path_names_each_rows_alpha(capsys):
    path = csaga.solve_path(X, Y, [1e-3, 1e-4], verbose=2)
    assert [row[-1] for row in printed(capsys)] == ["alpha=0.001"] * path[0].n_iter + ["alpha=0.0001"] * path[1].n_iter


def test_a_search_names_each_rows_fold(capsys):
    csaga.SAGAClassifierCV(alphas=[1e-3], cv=3, verbose=2, n_jobs=2).fit(X, Y)
    assert {row[-1] for row in printed(capsys)} == {"fold=0", "fold=1", "fold=2", "alpha=0.001"}


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_labels_that_share_a_panel_each_have_their_rows(backend, capfd):
    rows, classes = make_text_classification(1500, 1200, n_classes=11, words_per_row=40)
    with parallel_config(backend):
        model = csaga.SAGAClassifier(multi_class="ovr", verbose=2, n_jobs=2).fit(rows, classes)
    found = printed(capfd)
    assert [sum(row[-1] == f"output={k}" for row in found) for k in range(11)] == model.n_iter_.tolist()
    assert "panel" in {row[2] for row in found}
