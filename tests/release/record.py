"""Records what a release promises. Run it once, with that release installed: python record.py FOLDER"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import joblib
import numpy as np

import csaga
from csaga._cli import make_parser

X = np.sin(np.arange(240.0) ** 2).reshape(40, 6)
TARGET = X @ np.arange(6.0) + np.cos(np.arange(40.0) ** 2)
CLASSES = np.array(["low", "middle", "high"])[np.digitize(TARGET, [-2, 2])]
FIXED_STEP = {"step_size": 0.02, "tol": 0, "max_iter": 5}


def callables():
    found = {name: getattr(csaga, name) for name in csaga.__all__}
    for module in (csaga.compare, csaga.datasets, csaga.theory):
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
