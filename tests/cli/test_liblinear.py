"""Each row of docs/command.md's table, against liblinear itself."""

import numpy as np
import pytest
import scipy.sparse as sp
from extras import need
from numpy.testing import assert_allclose
from sklearn.datasets import dump_svmlight_file
from sklearn.svm import LinearSVC

import csaga
from csaga._cli import main

liblinear = need("liblinear.liblinearutil")

LOGISTIC, SQUARED = "--loss log_loss --multi-class ovr", "--loss squared_hinge"
SOLVERS = {0: LOGISTIC, 7: LOGISTIC, 1: SQUARED, 2: SQUARED, 3: "--loss hinge"}
SOLVERS |= {5: f"{SQUARED} --l1-ratio 1", 6: f"{LOGISTIC} --l1-ratio 1"}


@pytest.fixture(params=[2, 3], ids="{} classes".format)
def data(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4)).round(3)
    y = 1 + (X[:, : request.param] + rng.normal(size=(300, request.param)) + np.arange(request.param)).argmax(axis=1)
    dump_svmlight_file(X, y, "data", zero_based=False)
    return sp.csr_matrix(X), y


def ours(flags):
    assert main(f"train data -o model --tol 1e-10 {flags}".split()) == 0
    return csaga.load_model("model")


def theirs(data, flags):
    """The weights and intercepts, with the classes in our order."""
    model = liblinear.train(data[1], data[0], f"-q -e 1e-8 {flags}")
    order = np.argsort(model.get_labels())
    return map(np.array, zip(*(model.get_decfun(int(k)) for k in order[len(order) == 2 :]), strict=True))


WEIGHTS = {"": None, "-w1 5": {1: 5}, "-w1 5 -w2 0.5": {1: 5, 2: 0.5}, "-w1 2 -w1 3": {1: 6}}


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.mostly_slow
def test_solvers_costs_and_class_weights(data, solver, weights):
    coef, _ = theirs(data, f"-s {solver} -c 0.1 {weights}")
    if solver == 3:  # it stops after 300 epochs, short of the optimum. scikit-learn's build of it can go on.
        options = {"loss": "hinge", "C": 0.1, "fit_intercept": False, "tol": 1e-8, "max_iter": 10**6}
        rough, coef = coef, LinearSVC(class_weight=WEIGHTS[weights], random_state=0, **options).fit(*data).coef_
        assert_allclose(rough, coef, atol=0.03)
    assert_allclose(ours(f"{SOLVERS[solver]} --no-intercept -c 0.1 {weights}").coef_, coef, atol=2e-3)
    assert_allclose(ours(f"-s {solver} --no-intercept -c 0.1 {weights}").coef_, coef, atol=2e-3)


@pytest.mark.parametrize("solver", [0, 2, 5, 6])
def test_the_default_intercept_is_a_bias_without_a_penalty(data, solver):
    coef, intercept = theirs(data, f"-s {solver} -c 0.1 -B 1 -R -w1 5")
    model = ours(f"{SOLVERS[solver]} -c 0.1 -w1 5")
    assert_allclose(model.coef_, coef, atol=1e-3)
    assert_allclose(model.intercept_, intercept, atol=1e-3)


@pytest.mark.parametrize("flags", ["-s 11", "-s 12 -p 0.5", "-s 13", "-s 13 -p 0"])
def test_support_vector_regression(data, flags):
    coef = liblinear.train(data[1], data[0], f"-q -e 1e-8 -c 0.1 {flags}").get_decfun()[0]
    assert_allclose(ours(f"{flags} -c 0.1 --no-intercept").coef_, coef, atol=2e-3)


@pytest.mark.parametrize("solver", [0, 2, 6])
def test_a_solver_alone_has_liblinears_cost_of_one_unless_alpha_is_given(data, solver):
    assert_allclose(ours(f"-s {solver} --no-intercept").coef_, next(theirs(data, f"-s {solver}")), atol=2e-3)
    assert ours(f"-s {solver} --cv 2").alpha_ == 1 / 300
    assert ours(f"-s {solver} --alpha 1e-4").alpha == 1e-4


def test_row_weights(data):
    """Against scikit-learn's liblinear, which has the extension that -W belongs to."""
    np.savetxt("weights", weight := 1.0 + np.arange(300) % 3)
    peer = LinearSVC(C=0.1, class_weight={1: 5}, fit_intercept=False, dual=False, tol=1e-10).fit(*data, weight)
    assert_allclose(ours(f"{SQUARED} --no-intercept -c 0.1 -w1 5 --weights weights").coef_, peer.coef_, atol=1e-4)


def test_threads(data):
    coef, _ = theirs(data, "-s 0 -c 0.1 -m 2")
    assert_allclose(ours(f"{LOGISTIC} --no-intercept -c 0.1 --n-threads 2").coef_, coef, atol=1e-4)


def test_probabilities(data):
    ours(f"{LOGISTIC} --no-intercept -c 0.1 -w1 5")
    assert main("predict model data --proba -o out".split()) == 0
    model = liblinear.train(data[1], data[0], "-q -e 1e-8 -s 0 -c 0.1 -w1 5")
    expected = np.array(liblinear.predict(data[1], data[0], model, "-q -b 1")[2])[:, np.argsort(model.get_labels())]
    assert_allclose(np.loadtxt("out", skiprows=1), expected, atol=1e-4)


def test_cross_validation_and_the_search_for_c_agree_but_for_their_folds(data):
    accuracy = liblinear.train(data[1], data[0], "-q -s 0 -c 0.1 -v 5") / 100
    assert ours(f"{LOGISTIC} --no-intercept -c 0.1 --cv 5").scores_.mean() == pytest.approx(accuracy, abs=0.04)
    best = liblinear.train(data[1], data[0], "-q -s 0 -C")[-1]
    found = ours(f"{LOGISTIC} --no-intercept --alpha auto")
    assert found.scores_.mean(axis=-1).max() == pytest.approx(best, abs=0.04)
