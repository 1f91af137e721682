"""What a release made still opens, and what was written against it still runs. Never regenerate the fixtures."""

import json
import pickle
import pickletools
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from release.record import CLASSES, FIXED_STEP, TARGET, X, interface, saved_objects
from sklearn.base import clone

import csaga

FOLDER = Path(__file__).parent / "0.1"
RELEASED = json.loads((FOLDER / "interface.json").read_text())
pytestmark = [pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")]


def load(name):
    return joblib.load(FOLDER / name) if name.endswith("joblib") else pickle.loads((FOLDER / name).read_bytes())


@pytest.mark.parametrize(("name", "y"), [("classifier.pickle", CLASSES), ("regressor.pickle", TARGET)])
def test_an_estimator_predicts_prints_and_refits(name, y, tmp_path):
    old = load(name)
    assert set(old.get_params()) <= set(vars(old)) and "alpha=0.01" in repr(old) and old._repr_html_()
    new = clone(old).fit(X, y)
    assert_allclose(old.coef_, new.coef_, atol=1e-6)
    assert old.score(X, y) == pytest.approx(new.score(X, y)) and old.score(X, y) > 0.8
    csaga.save_model(old, tmp_path / "m")
    assert_array_equal(csaga.load_model(tmp_path / "m").predict(X), old.predict(X))
    assert_array_equal(old.fit(X, y).coef_, new.coef_)


@pytest.mark.parametrize("name", ["warm.pickle", "warm.joblib"])
def test_a_warm_start_resumes_its_table(name):
    old = load(name)
    assert_allclose(old.fit(X, CLASSES).coef_, clone(old).set_params(max_iter=10).fit(X, CLASSES).coef_, atol=1e-13)


def test_a_result_prints_and_resumes_its_table():
    old = load("result.pickle")
    assert "n_iter=5" in repr(old) and old.history["epoch"].tolist() == [5]
    whole = csaga.solve(X, TARGET, loss="huber", **{**FIXED_STEP, "max_iter": 10})
    for start in (old, pickle.loads(pickle.dumps(old))):
        assert_allclose(csaga.solve(X, TARGET, loss="huber", init=start, **FIXED_STEP).coef, whole.coef, atol=1e-13)


def test_new_pickles_name_public_paths_only():
    finito = csaga.solve(X, np.sign(TARGET), method="finito", **FIXED_STEP)
    for value in [*saved_objects().values(), finito]:
        texts = [argument for _, argument, _ in pickletools.genops(pickle.dumps(value)) if isinstance(argument, str)]
        assert {text for text in texts if text.startswith("csaga")} == {"csaga"}


def test_signatures_only_grow():
    now = interface()
    assert set(RELEASED["names"]) <= set(now["names"])
    for name, old in RELEASED["signatures"].items():
        new = now["signatures"][name]
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional and all(p in new for p in old), name
        assert all("empty" not in p[2] or p[1].startswith("VAR") for p in new if p not in old), name


def test_flags_only_grow():
    for command, old in RELEASED["flags"].items():
        new = interface()["flags"][command]
        for flag, was in old.items():
            assert set(was["choices"]) <= set(new[flag]["choices"]) or not new[flag]["choices"], flag
            assert new[flag]["nargs"] == was["nargs"] or (was["nargs"], new[flag]["nargs"]) == (None, "+"), flag
        assert all(old.get(flag, {}).get("required") for flag in new if new[flag]["required"])
