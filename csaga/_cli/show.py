"""Print a model's parameters, its proof, and its largest weights."""

import argparse
import json
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base import checks
from csaga._base.text import printable
from csaga._cli import console, names
from csaga._cli.labels import known_of_file
from csaga._cli.messages import checking_usage
from csaga._cli.train import summary

_ALWAYS_SHOWN = ("loss", "l1_ratio", "tol")
_LONGEST_LIST = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Weights are in the units of their features, so they compare only if those do."
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from `csaga train` or csaga.save_model; - is standard input")
    add("--top", type=int, default=10, metavar="K", help="weights to show for each class (default: %(default)s)")
    names.add_argument(add)
    add("--json", action="store_true", help="print it as JSON, with every parameter")


def run(arguments: argparse.Namespace) -> None:
    from csaga._estimators.model_file import load_model, parts_of

    with checking_usage():
        checks.integer("--top", arguments.top)
    console.check_inputs([arguments.model, arguments.feature_names])
    encoder, model = parts_of(load_model(sys.stdin.buffer if arguments.model == "-" else arguments.model))
    known = known_of_file(model)
    titles = known.get("feature_names", getattr(model, "feature_names_in_", None))
    if encoder is not None:
        titles = encoder.get_feature_names_out()
    if arguments.feature_names is not None:
        titles = names.read_lines(arguments.feature_names, model.n_features_in_)
    parameters = model.get_params(deep=False)
    outputs = list(_outputs(model, known, titles, arguments.top))
    facts = {"estimator": type(model).__name__, "features": model.n_features_in_, **summary(model)}
    if arguments.json:
        console.write_out(json.dumps(_plain({**facts, "parameters": parameters, "outputs": outputs})) + "\n")
        return
    defaults = type(model)().get_params(deep=False)
    changed = {
        name: _brief(value)
        for name, value in parameters.items()
        if name in _ALWAYS_SHOWN or repr(value) != repr(defaults[name])
    }
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    console.report({"estimator": "", **changed, **facts}, as_json=False)
    for output in outputs:
        console.write_out("\n".join(_lines(output)) + "\n")


def _outputs(model: Any, known: dict[str, Any], titles: Sequence[str] | None, top: int) -> Iterator[dict[str, Any]]:
    """A row of coef_ each. Of two classes, a positive weight speaks for the second."""
    coef, base = model.coef_ if sp.issparse(model.coef_) else np.atleast_2d(model.coef_), known.get("index_base", 0)
    labels = known["label_text"][-coef.shape[0] :]
    for k, intercept in enumerate(np.atleast_1d(model.intercept_).tolist()):
        row = sp.csr_array(coef[k : k + 1])
        row.eliminate_zeros()
        largest = np.argsort(-np.abs(row.data), kind="stable")[:top]
        weights = [
            {"feature": j + base, **({} if titles is None else {"name": str(titles[j])}), "weight": weight}
            for j, weight in zip(row.indices[largest].tolist(), row.data[largest].tolist(), strict=True)
        ]
        owner = {"class": labels[k]} if labels else {"target": k}
        yield {**owner, "intercept": intercept, "nonzero_weights": row.nnz, "largest_weights": weights}


def _lines(output: dict[str, Any]) -> Iterator[str]:
    owner = f"class {printable(output['class'])}" if "class" in output else f"target {output['target']}"
    yield f"\n{owner}: intercept {output['intercept']:.4g}, {output['nonzero_weights']} non-zero weights"
    for each in output["largest_weights"]:
        yield f"{each['weight']:+12.4g}  feature {each['feature']:<8} {printable(each.get('name', ''))}".rstrip()


def _brief(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray) and len(value) > _LONGEST_LIST:
        return f"{len(value)} values"
    return printable(value if isinstance(value, str) else " ".join(str(_plain(value)).split()))


def _plain(value: Any) -> Any:
    """The value as JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, bool | int | float | str) else repr(value)
