"""Print a model's prediction for each row of a LIBSVM file, and its score against the file's labels."""

import argparse
import csv
import io
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.types import Array
from csaga._cli import console, ranking
from csaga._cli.aligned import Aligned
from csaga._cli.labels import TrainingFile, known_of_file
from csaga._cli.messages import checking_usage
from csaga._io.libsvm import LARGEST_INDEX, Reader
from csaga._model.losses.by_name import LOG_LINK_LOSSES

Lines = Iterable[Iterable[Any]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without -o, predictions go to standard output and the score to standard error."
    parser.add_argument("model", metavar="MODEL", help="a file from `csaga train` or csaga.save_model")
    console.add_data_argument(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="write the predictions here; - is standard output")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--proba", action="store_true", help="write probabilities, under a line that names the classes")
    add("--margins", action="store_true", help="write margins, under a line that names their classes if there are any")
    parser.add_argument(
        "--top", type=int, metavar="K",
        help="write each row's K best labels, the best first; with --proba or --margins, each as LABEL:SCORE",
    )  # fmt: skip
    console.add_offset_arguments(parser.add_argument)
    parser.add_argument("--json", action="store_true", help="print the score as JSON")
    parser.add_argument("--index-base", type=int, choices=(0, 1), help="DATA's first index (default: the model's)")


def run(arguments: argparse.Namespace) -> None:
    from csaga._estimators.model_file import load_model

    with checking_usage():
        checks.integer("--top", 1 if arguments.top is None else arguments.top, at_least=1)
    model = load_model(sys.stdin.buffer if arguments.model == "-" else arguments.model)
    if arguments.proba and not hasattr(model, "predict_proba"):
        raise ValueError(f"--proba needs a model with loss log_loss or modified_huber; this one has {model.loss}")
    vars(model).pop("feature_names_in_", None)  # a LIBSVM file has none to compare
    is_classifier = hasattr(model, "classes_")
    if arguments.top and not is_classifier:
        raise ValueError("--top needs a classifier; this model predicts numbers")
    inputs = [arguments.model, *arguments.data, arguments.offset, arguments.exposure]
    is_piped = arguments.output is None or console.is_standard_output(arguments.output)
    with ExitStack() as stack:
        (output,) = console.open_outputs(stack, [arguments.output], inputs)
        multilabel = is_classifier and model._scheme == "multilabel"
        reader = Reader(zero_based=True, multilabel=multilabel, max_index=LARGEST_INDEX, may_lack_label=True)
        table = console.read(reader, arguments)
        first = 0 if table.rows is None else table.index_base  # text is read with its indices as they are
        source = _training_file(model, table.X, first, arguments.index_base)
        X = Aligned(table.X, first, source.index_base, model.n_features_in_)
        offset = console.read_offset(arguments, table)
        if offset is None and getattr(model, "_training_file", {}).get("has_offset"):
            console.notice("notice: the model was trained with --offset or --exposure, and none is given here")
        if arguments.top:
            chosen, values = ranking.best_labels(model, X, offset, arguments.top, arguments.proba)
            is_scored = arguments.proba or arguments.margins
            lines = _with_scores(chosen, values, source) if is_scored else _joined(chosen, source)
            score = _precisions(chosen, table.y, source, arguments.top)
        elif multilabel:
            lines, score = _label(ranking.positive_labels(model, X, offset), table.y, source)
        elif is_classifier:
            lines, score = _classify(model, X.each(model.predict, offset), table.y, source)
        else:
            lines, score = _regress(model, X.each(model.predict, offset), table.y)
        heading = []
        if arguments.proba and not arguments.top:
            heading, lines = [source.label_text], X.each(model.predict_proba, offset).tolist()
        if arguments.margins and not arguments.top:
            margins = X.each(model._margins, offset).reshape(X.shape[0], -1)
            heading, lines = [source.label_text[-margins.shape[1] :]] * is_classifier, margins.tolist()
        text = io.StringIO()
        csv.writer(text, delimiter=" ", lineterminator="\n").writerows(chain(heading, _in_order(lines, table.rows)))
        if output is None:
            console.write_out(text.getvalue())
        else:
            output.write(text.getvalue().encode())
    console.report({"rows": X.shape[0], **score}, arguments.json, sys.stderr if is_piped else sys.stdout)


def _in_order(lines: Lines, rows: Array | None) -> Lines:
    """The lines, in the order that the rows were in the text."""
    return lines if rows is None else map(list(lines).__getitem__, np.argsort(rows).tolist())


def _training_file(model: Any, X: Any, first: int, index_base: int | None) -> TrainingFile:
    known = known_of_file(model)
    if index_base is None:
        index_base = known.get("index_base")
    if index_base is None:  # the model was fitted in Python, and not on a matrix from load_libsvm
        lacks_zero = first > 0 or X.indices.all()
        if lacks_zero and X.shape[1] + first != model.n_features_in_ + 1:
            raise ValueError("neither the model nor the data shows if indices start at 0 or 1: give --index-base")
        index_base = int(lacks_zero)
    return TrainingFile(index_base, known["labels"], known["label_text"])


def _labelled(y: Array) -> Array:
    """Marks the rows that can be scored."""
    has_label = ~np.isnan(y)
    if not has_label.all():
        count = len(y) - np.count_nonzero(has_label)
        console.notice(f"notice: {count} of {len(y)} rows start with index:value, so they have no label and no score")
    return has_label


def _note_unknown(found: Iterable[float], source: TrainingFile) -> None:
    if unknown := sorted(set(found) - set(source.labels)):
        known = ", ".join(source.label_text[:6]) + ", ..." * (len(source.labels) > 6)
        console.notice(
            f"notice: {len(unknown)} label(s) of the data, such as {unknown[0]:g}, are not among the model's classes "
            f"({known}); they count as errors in the score"
        )


def _classify(model: Any, predicted: Array, y: Any, source: TrainingFile) -> tuple[Lines, dict[str, float]]:
    classes, scored = np.searchsorted(model.classes_, predicted), _labelled(y)
    _note_unknown(np.unique(y[scored]).tolist(), source)
    score = {"accuracy": float(np.mean((np.array(source.labels)[classes] == y)[scored]))} if scored.any() else {}
    return ([source.label_text[k]] for k in classes.tolist()), score


def _joined(chosen: list[list[int]], source: TrainingFile) -> Lines:
    return ([",".join(source.label_text[k] for k in row)] if row else [] for row in chosen)


def _with_scores(chosen: list[list[int]], values: list[list[float]], source: TrainingFile) -> Lines:
    for row, own in zip(chosen, values, strict=True):
        yield [f"{source.label_text[k]}:{value!r}" for k, value in zip(row, own, strict=True)]


def _precisions(chosen: list[list[int]], y: Any, source: TrainingFile, count: int) -> dict[str, float]:
    ranked = [[source.labels[k] for k in row] for row in chosen]
    if isinstance(y, np.ndarray):
        scored = np.flatnonzero(_labelled(y))
        ranked, y = [ranked[i] for i in scored], y[scored, None].tolist()
    if not any(y):
        return {}
    _note_unknown(set().union(*y), source)
    return ranking.precisions(ranked, y, count)


def _label(chosen: list[list[int]], y: Any, source: TrainingFile) -> tuple[Lines, dict[str, float]]:
    lines = _joined(chosen, source)
    if not any(y):
        return lines, {}
    _note_unknown(set().union(*y), source)
    pairs = [({source.labels[k] for k in row}, set(truth)) for row, truth in zip(chosen, y, strict=True)]
    f1 = 2 * sum(len(a & b) for a, b in pairs) / sum(len(a) + len(b) for a, b in pairs)
    return lines, {"accuracy": float(np.mean([a == b for a, b in pairs])), "micro_f1": f1}


def _regress(model: Any, predicted: Array, y: Array) -> tuple[Lines, dict[str, float]]:
    from sklearn.metrics import mean_pinball_loss, mean_squared_error, mean_tweedie_deviance, r2_score

    metrics = {"mean_squared_error": mean_squared_error, "r2": r2_score}
    if model.loss in LOG_LINK_LOSSES:
        power = {"poisson": 1, "gamma": 2}.get(model.loss, model.power)
        metrics[f"mean_{model.loss}_deviance"] = partial(mean_tweedie_deviance, power=power)
    if model.loss == "quantile":
        metrics["mean_pinball_loss"] = partial(mean_pinball_loss, alpha=model.quantile)
    predicted, scored, score = predicted.reshape(len(y), -1), _labelled(y), {}
    if scored.sum() == 1:
        del metrics["r2"]
    if predicted.shape[1] == 1 and scored.any():  # a file has one target to compare
        for name, metric in metrics.items():
            try:
                score[name] = float(metric(y[scored], predicted[scored, 0]))
            except ValueError as error:  # the labels may be placeholders
                console.notice(f"notice: these labels and predictions have no {name.replace('_', ' ')}: {error}")
    return predicted.tolist(), score
