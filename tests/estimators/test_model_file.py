"""A saved model comes back whole, and a bad file is named as such."""

import io
import json
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from reference import make_problem
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import csaga

VERSION_1 = Path(__file__).parents[1] / "release" / "0.1" / "version-1.csaga"
X, Y = make_problem("multinomial", d=4)
FRAME = pd.DataFrame(X, columns=["größe", "=1+1", 'a"b\n', "007"])
CASES = [
    (csaga.CSAGAClassifier(class_weight={"001": 2.0}), np.array(["001", "nan", "é\0"], dtype=object)[Y]),
    (csaga.CSAGAClassifier(multi_class="ovr", class_weight={np.int64(1): 2}, order=np.arange(40)), Y),
    (csaga.SAGAClassifier(loss="modified_huber", penalty_factor=[1, 2, 0, 1], alpha=np.float32(0.1)), Y == 1),
    (csaga.SAGAClassifier(), np.eye(3)[Y]),
    (csaga.CSAGARegressor(loss="huber", epsilon=0.3), X[:, 0] + Y),
    (csaga.SAGARegressor(), np.eye(3)[Y]),
]


@pytest.mark.parametrize(("model", "y"), CASES)
def test_round_trip(model, y, tmp_path):
    model = clone(model).fit(FRAME, y)
    csaga.save_model(model, tmp_path / "m")
    for copy in (csaga.load_model(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        assert type(copy) is type(model)
        assert_equal({**vars(copy), "_results": []}, vars(model))
        assert_array_equal(copy.predict(FRAME), model.predict(FRAME), strict=True)


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng])
def test_a_random_generator_keeps_its_state(make, tmp_path):
    model = csaga.SAGARegressor(random_state=make(3)).fit(X, Y)
    csaga.save_model(model, tmp_path / "m")
    assert csaga.load_model(tmp_path / "m").random_state.random() == model.random_state.random()


def test_version_1_opens():
    """The file holds a fit of +-1 in one column, whose optimum solves w = 10 / (1 + exp(w))."""
    model = csaga.load_model(VERSION_1)
    assert (model.alpha, model.class_weight) == (0.1, {"no": 2.0, "yes": 2.0})
    assert model.feature_names_in_.tolist() == ["signal", "silence"] and model.converged_.all()
    assert_allclose(model.coef_, [[10 / (1 + np.exp(model.coef_[0, 0])), 0]])
    assert model.predict(pd.DataFrame({"signal": [-2, 3], "silence": [1, 1]})).tolist() == ["no", "yes"]


def test_any_truncated_or_damaged_file_is_refused_or_unharmed(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "m"
    for at in range(0, len(whole), 7):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="truncated"):
            csaga.load_model(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :])
        try:
            assert_equal(vars(csaga.load_model(path)), vars(csaga.load_model(VERSION_1)))
        except ValueError as error:
            assert "damaged" in str(error)


def test_foreign_and_newer_files(tmp_path):
    np.savez(tmp_path / "a.npz", x=1)
    (tmp_path / "b").write_bytes(pickle.dumps(csaga.SAGAClassifier()))
    for name in ("a.npz", "b"):
        with pytest.raises(ValueError, match="not a csaga model"):
            csaga.load_model(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "c", "w") as archive:
        archive.writestr("model.json", json.dumps({"format": "csaga-model", "version": 99}))
    with pytest.raises(ValueError, match="version 99, from a newer csaga"):
        csaga.load_model(tmp_path / "c")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "m"
    path.write_text("old")
    with pytest.raises(NotFittedError):
        csaga.save_model(csaga.SAGARegressor(), path)
    with pytest.raises(TypeError, match="callback"):
        csaga.save_model(csaga.SAGARegressor(callback=lambda now: False).fit(X, Y), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("history", [[{"array": 99}] * 100, [[[[]]]] * 10**6], ids=["one array often", "empty lists"])
def test_a_small_file_cannot_claim_much_memory(history):
    csaga.save_model(csaga.SAGAClassifier().fit([[-1], [1]], [0, 1]), honest := io.BytesIO())
    np.save(zeros := io.BytesIO(), np.zeros(2**19))
    with zipfile.ZipFile(honest) as old, zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        header = json.loads(old.read("model.json"))
        header["fitted"]["history_"] = history
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "model.json" else old.read(name))
        new.writestr("99.npy", zeros.getvalue())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="impossible"):
            csaga.load_model(io.BytesIO(file.getvalue()))
        assert tracemalloc.get_traced_memory()[1] < 3000 * len(file.getvalue())
    finally:
        tracemalloc.stop()


def test_a_model_that_deflates_as_far_as_possible_still_opens():
    model = csaga.SAGAClassifier().fit(sp.eye_array(2, 10**6, format="csr"), [0, 1])
    csaga.save_model(model, file := io.BytesIO())
    assert_array_equal(csaga.load_model(io.BytesIO(file.getvalue())).coef_, model.coef_)
