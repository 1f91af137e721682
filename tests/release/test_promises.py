"""What a release made still opens, and what was written against it still runs. Never regenerate the fixtures."""

import json
import pickle
import pickletools
from itertools import product
from pathlib import Path

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from extras import need
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from release.record import (
    CLASSES,
    FIXED_STEP,
    LABELS,
    TARGET,
    X,
    all_models,
    cython_interface,
    interface,
    models_of_0_5,
    newer_models,
    newest_models,
    pack_table,
    saved_models,
    saved_objects,
    table,
    table_model,
    updated_model,
)
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv

import csaga
from csaga._cli import main

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))
UP_TO_0_3 = ("0.1", "0.2", "0.3")
pytestmark = [pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def folder(request):
    return request.param


def load(path):
    if path.suffix == ".json":
        return json.loads(path.read_text())
    return {".joblib": joblib.load, ".csaga": csaga.load_model}.get(path.suffix, unpickle)(path)


def unpickle(path):
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize(("name", "y"), [("classifier.pickle", CLASSES), ("regressor.pickle", TARGET)])
def test_an_estimator_predicts_prints_and_refits(folder, name, y, tmp_path):
    old = load(folder / name)
    assert set(old.get_params()) <= set(vars(old)) and "alpha=0.01" in repr(old) and old._repr_html_()
    new = clone(old).fit(X, y)
    assert_allclose(old.coef_, new.coef_, atol=1e-6)
    assert old.score(X, y) == pytest.approx(new.score(X, y)) and old.score(X, y) > 0.8
    csaga.save_model(old, tmp_path / "m")
    assert_array_equal(csaga.load_model(tmp_path / "m").predict(X), old.predict(X))
    assert_array_equal(old.fit(X, y).coef_, new.coef_)


@pytest.mark.parametrize("name", ["warm.pickle", "warm.joblib"])
def test_a_warm_start_resumes_its_table(folder, name):
    old = load(folder / name)
    assert_allclose(old.fit(X, CLASSES).coef_, clone(old).set_params(max_iter=10).fit(X, CLASSES).coef_, atol=1e-13)


def test_a_result_prints_and_resumes_its_table(folder):
    old = load(folder / "result.pickle")
    assert "n_iter=5" in repr(old) and old.history["epoch"].tolist() == [5]
    assert len(old.trace) == (0 if folder.name in UP_TO_0_3 else 5) and "gap" in old.trace.dtype.names
    whole = csaga.solve(X, TARGET, loss="huber", **{**FIXED_STEP, "max_iter": 10})
    for start in (old, pickle.loads(pickle.dumps(old))):
        assert_allclose(csaga.solve(X, TARGET, loss="huber", init=start, **FIXED_STEP).coef, whole.coef, atol=1e-13)


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        *product(RELEASES[1:], saved_models()),
        *product(RELEASES[2:], newer_models()),
        *product(RELEASES[3:], newest_models()),
        *product(RELEASES[4:], models_of_0_5()),
    ],
    ids=lambda value: getattr(value, "name", value),
)
@pytest.mark.parametrize("suffix", ["csaga", "pickle"])
@pytest.mark.filterwarnings("ignore:.*The best alpha")
def test_a_saved_model_opens_whole(folder, name, suffix):
    old, (new, y) = load(folder / f"{name}.{suffix}"), all_models()[name]
    predictions = load(folder / "predictions.json")[name]
    (assert_array_equal if is_classifier(old) else assert_allclose)(old.predict(X), predictions)
    assert_equal(old.get_params(), new.get_params())
    if hasattr(new, "cv") and folder.name in UP_TO_0_3:  # a number of folds then took the rows in their order
        new.cv = check_cv(new.cv, y, classifier=is_classifier(new))
    new.fit(X, y)
    assert sp.issparse(old.coef_) == sp.issparse(new.coef_)
    old, new = old.densify(), new.densify()
    for attribute in ("coef_", "intercept_", "objective_", *("alpha_", "alphas_", "scores_") * hasattr(new, "alpha_")):
        assert_allclose(getattr(old, attribute), getattr(new, attribute), rtol=1e-3, atol=1e-3, err_msg=attribute)
    old_ends, new_ends = ([each[-1]["objective"] for each in histories(model)] for model in (old, new))
    assert old.converged_.all() and old_ends == pytest.approx(new_ends, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("folder", RELEASES[4:], ids=lambda folder: folder.name)
class TestSince05:
    @pytest.mark.parametrize("suffix", ["csaga", "pickle"])
    def test_a_tables_model_reads_its_columns(self, folder, suffix):
        need("csaga._tables")
        old = load(folder / f"table.{suffix}")
        assert_allclose(old.predict_proba(table()), load(folder / "predictions.json")["table"])
        assert_array_equal(old[0].get_feature_names_out(), table_model()[0].get_feature_names_out())

    @pytest.mark.parametrize("suffix", ["csaga", "pickle"])
    def test_an_updated_model_keeps_its_thresholds_and_goes_on_learning(self, folder, suffix):
        old, new = load(folder / f"updated.{suffix}"), updated_model()
        assert_allclose(old.predict_proba(X), load(folder / "predictions.json")["updated"])
        assert_allclose(old.thresholds_, new.thresholds_, atol=1e-3)
        assert_allclose(*(own.partial_fit(X[30:], LABELS[30:]).coef_ for own in (old, new)), atol=1e-3)

    def test_a_tables_pack_trains_as_its_text_does(self, folder, tmp_path):
        need("csaga._tables")
        pack_table(tmp_path / "table.csv", tmp_path / "new.pack")
        found = []
        for pack in (folder / "table.pack", tmp_path / "new.pack"):
            assert main(["train", str(pack), "--alpha", "0.01", "--tol", "1e-10", "-o", str(tmp_path / "m")]) == 0
            found.append(csaga.load_model(tmp_path / "m").predict_proba(table()))
        assert_allclose(*found, atol=1e-4)


def histories(model):
    return model.history_ if isinstance(model.history_, list) else [model.history_]


def test_new_pickles_name_public_paths_only():
    finito = csaga.solve(X, np.sign(TARGET), method="finito", **FIXED_STEP)
    need("csaga._tables")
    for value in [*saved_objects().values(), finito, table_model(), updated_model()]:
        texts = [argument for _, argument, _ in pickletools.genops(pickle.dumps(value)) if isinstance(argument, str)]
        assert {text for text in texts if text.startswith("csaga")} == {"csaga"}


def test_signatures_only_grow(folder):
    released, now = load(folder / "interface.json"), interface()
    assert set(released["names"]) <= set(now["names"])
    for name, old in released["signatures"].items():
        new = now["signatures"][name]
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional and all(p in new for p in old), name
        assert all("empty" not in p[2] or p[1].startswith("VAR") for p in new if p not in old), name


def test_flags_only_grow(folder):
    for command, old in load(folder / "interface.json")["flags"].items():
        new = interface()["flags"][command]
        for flag, was in old.items():
            assert set(was["choices"]) <= set(new[flag]["choices"]) or not new[flag]["choices"], flag
            assert new[flag]["nargs"] == was["nargs"] or (was["nargs"], new[flag]["nargs"]) == (None, "+"), flag
        assert all(old.get(flag, {}).get("required") for flag in new if new[flag]["required"])


def test_cython_declarations_only_grow(folder):
    released, now = load(folder / "cython-api.json"), cython_interface()
    assert all(released[kind].items() <= now[kind].items() for kind in ("functions", "constants"))
    assert set(released["callbacks"]) <= set(now["callbacks"])
