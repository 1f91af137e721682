"""`csaga show`, feature names, and liblinear's solver numbers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import mean_pinball_loss, mean_tweedie_deviance

import csaga
from csaga._cli import main

X = np.random.default_rng(0).normal(size=(200, 5))
Y = (X[:, :3] * [3, 2, 1]).argmax(axis=1)
NAMES = ["_hidden $\\frac{$", "=1+1 # no comment", "007", "\x1b[2Jgröße", ""]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dump_svmlight_file(X, Y, "data", zero_based=False)
    Path("names").write_text("\r\n".join(NAMES) + "\r\n", encoding="utf-16", newline="")

    def command(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()

    return command


def test_it_shows_each_classs_largest_weights_by_name(run):
    run("train data -o model --alpha 0.01")
    model, shown = csaga.load_model("model"), json.loads(run("show model --json --feature-names names").out)
    assert shown["gap"] == model.gap_[0] and shown["parameters"] == model.get_params()
    for label, coef, intercept, own in zip("012", model.coef_, model.intercept_, shown["outputs"], strict=True):
        expected = [{"feature": j + 1, "name": NAMES[j], "weight": coef[j]} for j in np.argsort(-abs(coef))]
        assert (own["class"], own["intercept"], own["largest_weights"]) == (label, intercept, expected)
    text = run("show model --feature-names names").out
    assert "\x1b" not in text and "\\x1b[2Jgröße" in text and "=1+1 # no comment" in text and "converged" in text
    assert run("show model --top 1").out.count(" feature ") == 3


@pytest.mark.slow
def test_training_keeps_the_names_and_plots_them(run):
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none"}):
        run("train data -o model --alpha auto --l1-ratio 1 --feature-names names --plot search.svg")
    assert NAMES[0] in Path("search.svg").read_text(encoding="utf-8") and NAMES[0] in run("show model").out


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (csaga.SAGARegressorCV(l1_ratio=[0.5, 1], alphas=[1, 1e-2, 1e-9], penalty_factor=np.ones(5)), X[:, 1] + Y),
        (csaga.SAGAClassifier(class_weight={"no": 2.0}, l1_ratio=1), np.where(X[:, 1] > 0, "yes", "no")),
    ],
)
@pytest.mark.filterwarnings("ignore:The best alpha")
def test_a_model_from_python_shows_its_columns_names(run, model, y):
    csaga.save_model(model.fit(pd.DataFrame(X, columns=list("abcde")), y).sparsify(), "model")
    (output,) = json.loads(run("show model --json").out)["outputs"]
    assert output["largest_weights"][0]["name"] == "b" and output.get("class", "yes") == "yes"
    assert "feature 1        b" in run("show model").out


@pytest.mark.parametrize("base", [0, 1])
def test_a_model_fitted_on_a_loaded_file_knows_its_index_base(run, base):
    Path("train").write_text(f"1 {base}:1 {base + 1}:1\n2 {base + 2}:1 {base + 3}:1\n")
    Path("unclear").write_text(f"1 {base + 1}:1\n2 {base + 2}:1\n")
    csaga.save_model(csaga.SAGAClassifier().fit(*csaga.load_libsvm("train")), "model")
    assert json.loads(run("predict model unclear --json -o out").out)["accuracy"] == 1


@pytest.mark.parametrize(
    ("flags", "given"),
    [
        ("--bounds -inf 1e-1 --standardize", {"bounds": (-np.inf, 0.1), "standardize": True}),
        ("--bounds=-1,1", {"bounds": (-1, 1)}),
        ("--bounds lower 2", {"bounds": ([-np.inf, 0, 1, 0, 0], 2)}),
        ("--feature-groups groups --group-outputs", {"feature_groups": [0, 1, 0, 2, 2], "group_outputs": True}),
        ("--loss tweedie --power 1.2", {"loss": "tweedie", "power": 1.2}),
        ("--loss quantile --quantile 0.8", {"loss": "quantile", "quantile": 0.8}),
    ],
)
def test_penalties_and_losses_have_flags(run, flags, given):
    Path("lower").write_text("-inf\n0\n1\n0\n0\n")
    Path("groups").write_text("a\nb\na\nc d\nc d\n")
    run(f"train data -o model --alpha 0.05 --l1-ratio 1 --tol 1e-9 {flags}")
    expected = csaga.solve(X, Y, alpha=0.05, l1_ratio=1, tol=1e-9, **given).objective
    assert json.loads(run("show model --json").out)["objective"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("flags", "metric", "given"),
    [
        ("--loss tweedie --power 1.2", mean_tweedie_deviance, {"power": 1.2}),
        ("--loss quantile --quantile 0.8", mean_pinball_loss, {"alpha": 0.8}),
    ],
)
def test_a_prediction_is_scored_by_its_models_own_loss(run, flags, metric, given):
    run(f"train data -o model --alpha 0.05 {flags}")
    expected = metric(Y, csaga.load_model("model").predict(X), **given)
    assert json.loads(run("predict model data --json").err)[metric.__name__] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("train data -o m --feature-names data", 1, "has 200 lines, but --feature-names needs one for each of the 5"),
        ("train data -o m --feature-names latin", 1, "latin, line 2: the line is not UTF-8"),
        ("train data -o names --feature-names names", 1, "named twice"),
        ("train data -o m --feature-groups names", 1, "names, line 5: the group's label is missing"),
        ("train data -o m --bounds names 1", 1, "names, line 1: the bound"),
        ("train data -o m --bounds 1 -1", 2, "bounds are crossed"),
        ("show data", 1, "not a csaga model"),
        ("train data -o m -s 4", 2, "lacks liblinear's -s 4, Crammer"),
        ("train data -o m -s 9", 2, "no -s 9"),
        ("train data -o m -s 1 --loss log_loss", 2, "-s 1 means --loss squared_hinge"),
        ("train data --cv 3 --scoring roc_auc --multi-class ovr", 1, "use --scoring roc_auc_ovr"),
        ("train table -o m", 1, "docs/tables.md"),
        ("train words -o m", 1, "docs/tables.md"),
        ("train uneven -o m --alpha auto", 0, "feature 1 by 0.00"),
    ],
)
def test_messages(run, line, code, message):
    Path("latin").write_bytes(b"a\ngr\xf6\xdfe\nc\nd\ne\n")
    Path("table").write_text("label,age\n1,30\n")
    Path("words").write_text("spam 1:1\n")
    dump_svmlight_file(X * [0.01, 1, 1, 1, 1], Y, "uneven", zero_based=False)
    assert message in run(line, code).err
