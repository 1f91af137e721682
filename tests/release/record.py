"""Records what a release promises. Run it once, with that release installed: python record.py FOLDER"""

import ctypes
import inspect
import json
import pickle
import re
import sys
import tempfile
from pathlib import Path

import joblib
import numpy as np
from sklearn.pipeline import make_pipeline

import csaga
from csaga._cli import main, make_parser

X = np.sin(np.arange(240.0) ** 2).reshape(40, 6)
TARGET = X @ np.arange(6.0) + np.cos(np.arange(40.0) ** 2)
CLASSES = np.array(["low", "middle", "high"])[np.digitize(TARGET, [-2, 2])]
LABELS = np.c_[TARGET > 0, TARGET > 2, X[:, 0] > 0].astype(int)
FIXED_STEP = {"step_size": 0.02, "tol": 0, "max_iter": 5}


def callables():
    found = {name: getattr(csaga, name) for name in [*csaga.__all__, "TableEncoder"]}
    for module in (csaga.compare, csaga.dask, csaga.datasets, csaga.theory):
        found |= {f"{module.__name__[6:]}.{name}": getattr(module, name) for name in module.__all__}
    for name, kind in list(found.items()):
        for method, function in inspect.getmembers(kind, inspect.isfunction) if inspect.isclass(kind) else []:
            if method[0] != "_" and function.__module__.startswith("csaga"):
                found[f"{name}.{method}"] = function
    return {name: value for name, value in found.items() if callable(value)}


def interface():
    def parameters(function):
        return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]

    def flags(parser):
        return {
            flag: {"nargs": action.nargs, "required": action.required, "choices": list(action.choices or [])}
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }

    commands = make_parser()._subparsers._group_actions[0].choices
    return {
        "names": sorted(csaga.__all__),
        "signatures": {name: parameters(value) for name, value in callables().items()},
        "flags": {name: flags(parser) for name, parser in commands.items()},
    }


def cython_interface():
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    declarations = (Path(csaga.__file__).parent / "cython_api.pxd").read_text()
    constants = {name: int(value) for name, value in re.findall(r"^    ([A-Z_0-9]+) = (\d+)", declarations, re.M)}
    return {
        "functions": {name: name_of(capsule).decode() for name, capsule in csaga.cython_api.__pyx_capi__.items()},
        "callbacks": re.findall("^ctypedef .*", declarations, re.M),
        "constants": {name: value for name, value in constants.items() if name != "API_VERSION"},
    }


def saved_models():
    """Each is kept as a model file and as a pickle, with the targets that it was fitted to."""
    counts = np.round(np.exp(TARGET / 5))
    return {
        "tuned-classifier": (csaga.SAGAClassifierCV(alphas=[10, 1e-2, 1e-9], cv=3, scoring="neg_log_loss"), CLASSES),
        "tuned-regressor": (csaga.SAGARegressorCV(alphas=[1, 0.03, 1e-6], l1_ratio=[0.5, 1], cv=3), TARGET),
        "labels": (csaga.SAGAClassifier(loss="hinge", alpha=0.01, tol=1e-8), LABELS),
        "counts": (csaga.CSAGARegressor(loss="poisson", alpha=0.01, penalty_factor=np.arange(6.0)), counts),
    }


def newer_models():
    """As saved_models, from version 0.3 on."""
    amounts = np.exp(TARGET / 5)
    groups, bounds = [*"aabbcc"], (-np.inf, np.linspace(0.1, 0.9, 6))
    return {
        "groups": (csaga.SAGAClassifier(alpha=0.03, l1_ratio=0.9, feature_groups=groups, group_outputs=True), CLASSES),
        "amounts": (csaga.SAGARegressor(loss="tweedie", power=1.2, alpha=0.01, bounds=bounds), amounts),
        "quantile": (csaga.SAGARegressor(loss="quantile", quantile=0.8, alpha=0.1, standardize=True, tol=1e-8), TARGET),
        "pruned": (csaga.SAGAClassifier(alpha=0.01, prune=0.5, tol=1e-8), LABELS),
    }


def newest_models():
    """From version 0.4 on."""
    coded = np.r_[99999999.0, TARGET[1:]]
    return {
        "no-copies": (csaga.SAGAClassifier(alpha=0.01, l1_ratio=1, max_copy_bytes=0, tol=1e-8), CLASSES),
        "plain-median": (csaga.SAGARegressor(loss="quantile", alpha=0, tol=1e-6), coded),
    }


def models_of_0_5():
    targets = np.c_[TARGET, X[:, 0] + np.sin(np.arange(40.0) ** 3)]
    return {
        "multi-task": (csaga.SAGARegressor(alpha=0.1, l1_ratio=1, group_outputs=True, tol=1e-8), targets),
        "per-target": (csaga.SAGARegressorCV(alphas=[10, 0.1, 1e-3, 1e-9], cv=3, alpha_per_target=True), targets),
    }


def all_models():
    return saved_models() | newer_models() | newest_models() | models_of_0_5()


def table():
    """A column of each kind, with gaps. From version 0.5 on."""
    import pandas as pd

    rows = np.arange(40)
    columns = {"town": np.array(["Zürich", "007", None])[rows % 3], "size": np.where(rows % 7, TARGET, np.nan)}
    columns |= {
        "day": np.datetime64("2024-02-20") + rows.astype("m8[D]"),
        "note": [f"rather {own} 好" for own in CLASSES],
    }
    return pd.DataFrame(columns | {"floor": rows % 4})


def table_model():
    encoder = csaga.TableEncoder(categorical=["floor"], text=["note"], pairs=True)
    return make_pipeline(encoder, csaga.SAGAClassifier(alpha=0.01, tol=1e-10)).fit(table(), CLASSES)


def updated_model():
    """It has a summary of its earlier rows, and thresholds."""
    model = csaga.SAGAClassifier(alpha=0.01, half_life=100, tol=1e-10).fit(X[:20], LABELS[:20])
    return model.partial_fit(X[20:30], LABELS[20:30]).tune_thresholds(X[30:], LABELS[30:])


def pack_table(text, pack):
    table().assign(level=CLASSES, count=1 + np.arange(40) % 5).to_csv(text, index=False)
    flags = "--target level --weights count --categorical floor --text note --pairs".split()
    assert main(["pack", str(text), *flags, "-o", str(pack)]) == 0


def saved_objects():
    return {
        "classifier": csaga.SAGAClassifier(alpha=0.01, class_weight="balanced").fit(X, CLASSES),
        "regressor": csaga.CSAGARegressor(alpha=0.01, l1_ratio=0.5).fit(X, TARGET),
        "warm": csaga.CSAGAClassifier(warm_start=True, multi_class="ovr", **FIXED_STEP).fit(X, CLASSES),
        "result": csaga.solve(X, TARGET, loss="huber", **FIXED_STEP),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "interface.json").write_text(json.dumps(interface()).replace(']], "', ']],\n"') + "\n")
    for name, value in saved_objects().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    joblib.dump(saved_objects()["warm"], folder / "warm.joblib")
    (folder / "cython-api.json").write_text(json.dumps(cython_interface(), indent=1) + "\n")
    predictions = {}
    for name, (model, y) in all_models().items():
        csaga.save_model(model.fit(X, y), folder / f"{name}.csaga")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        predictions[name] = model.predict(X).tolist()
    for name, model, rows in [("table", table_model(), table()), ("updated", updated_model(), X)]:
        csaga.save_model(model, folder / f"{name}.csaga")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        predictions[name] = model.predict_proba(rows).tolist()
    with tempfile.TemporaryDirectory() as scratch:
        pack_table(Path(scratch, "table.csv"), folder / "table.pack")
    (folder / "predictions.json").write_text(json.dumps(predictions) + "\n")
