"""Fit a model to LIBSVM files or a table, and save it."""

import argparse
import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from csaga._base.hints import hints_to
from csaga._base.types import Array
from csaga._cli import (
    console,
    feature_files,
    names,
    packs,
    tables,
    training_plots,
    training_rows,
    update,
    validation,
    warm_start,
)
from csaga._cli.labels import TrainingFile, indicator
from csaga._cli.liblinear import apply_solver
from csaga._cli.messages import checking_usage, in_flags
from csaga._cli.training_flags import add_flags, choose_defaults, estimator_from
from csaga._io.libsvm import Reader
from csaga._io.pile import Table
from csaga._model.losses.by_name import REGRESSION_LOSSES
from csaga._paper import plots
from csaga._plots.alphas import score_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example: csaga train news.svm -o news.model --alpha auto --l1-ratio 0.5"
    console.add_data_argument(parser)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="MODEL",
        help="the model file to write; - is standard output. --cv and --validation need none.",
    )
    add("--json", action="store_true", help="print the report as JSON")
    add(
        "--plot", metavar="IMAGE",
        help="a .png, .svg or .pdf of the gap at each iteration (slows the fit), or with --alpha auto of the scores",
    )  # fmt: skip
    add("--init", metavar="MODEL", help="start from this model's weights; the answer is the same, but comes sooner")
    add(
        "--update", metavar="MODEL", help="let this model learn from DATA alone, beside its summary of the earlier rows"
    )
    add("--half-life", type=float, metavar="ROWS", help="with --update: the new rows that halve an old row's weight")
    names.add_argument(add)
    tables.add_arguments(parser)
    add_flags(parser)
    console.add_reader_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from sklearn.pipeline import make_pipeline

    from csaga._estimators.model_file import load_model, write_model

    updated = None if arguments.update is None else update.Saved(arguments)
    with checking_usage():
        model, reader = _planned(arguments, updated)
        image_format = None if arguments.plot is None else plots.image_format(arguments.plot)
    is_classifier, is_piped = arguments.loss not in REGRESSION_LOSSES, console.is_standard_output(arguments.output)
    if arguments.plot is not None:
        plots.new_figure(1, 1)  # a missing matplotlib should fail before the fit
        model.callback = None if arguments.alpha == "auto" else _measure_gap
    with ExitStack() as stack:
        of_rows = [arguments.validation, arguments.weights, arguments.offset, arguments.exposure]
        inputs = [*arguments.data, *of_rows, *feature_files.files_of(arguments)]
        model_file, image = console.open_outputs(stack, [arguments.output, arguments.plot], inputs)
        began, start = time.perf_counter(), arguments.init and load_model(arguments.init)
        rows = training_rows.read(reader, arguments, is_classifier, updated and updated.encoder)
        rows = rows if updated is None else updated.widened(rows)
        table, offset, encoder = rows.table, rows.offset, rows.encoder
        labels = sorted(table.label_text) if updated is None else updated.labels(table)
        source = TrainingFile(table.index_base, labels, [table.label_text[k] for k in labels])
        known = _known(arguments, rows, source, {} if updated is None else updated.known)
        model.set_params(**feature_files.read_penalty(arguments, table.X.shape[1], encoder))
        arguments.first_index = table.index_base  # so that messages number the features as the file does
        y = _classes(table, labels, arguments) if is_classifier else table.y
        held_out = arguments.validation and validation.read(arguments, rows, known, is_classifier)
        read_at = time.perf_counter()
        weight = _complete(model, arguments, rows, updated)
        if start is not None:
            warm_start.start_from(start, arguments.init, model, rows, labels, arguments.multilabel)
        if held_out and arguments.alpha == "auto":
            model._validation = validation.labelled_rows(held_out, labels, arguments.validation)
        if updated is not None:
            updated.learn(table, y, labels, weight, offset)
        else:
            with _folds_of_the_text(model, y, table.rows), hints_to(partial(_print_hint, arguments)):
                model.fit(table.X, y, weight, offset)
        seconds = {"read_seconds": read_at - began, "fit_seconds": time.perf_counter() - read_at}
        model._training_file = known
        if held_out and (arguments.multilabel or arguments.thresholds) and arguments.thresholds != "none":
            X, truth, _, own_offset = validation.labelled_rows(held_out, labels, arguments.validation)
            model.tune_thresholds(X, truth, arguments.thresholds or "micro", own_offset)
        held_out_scores = validation.figures(model, held_out) if held_out else {}
        model.set_params(callback=None, verbose=0, **({} if start is None else {"warm_start": False}))
        if model_file is not None:
            write_model(model if encoder is None else make_pipeline(encoder, model), model_file)
        if image is not None and arguments.alpha == "auto":
            titles = known.get("feature_names") if encoder is None else encoder.get_feature_names_out().tolist()
            fitted_on = table.X, y, weight, offset
            figure = training_plots.search(model, source, titles, fitted_on, console.shows_progress(arguments))
            figure.savefig(image, format=image_format)
        elif image is not None:
            training_plots.convergence(model, source).savefig(image, format=image_format)
    sizes = {"rows": table.X.shape[0], "features": table.X.shape[1]} | ({"classes": len(labels)} if labels else {})
    figures = {**sizes, **seconds, **summary(model, with_folds=updated is None), **held_out_scores}
    tables.report(figures, encoder, arguments.json, sys.stderr if is_piped else sys.stdout)


def _planned(arguments: argparse.Namespace, updated: update.Saved | None) -> tuple[Any, Reader]:
    """Checks and completes the flags, before any data is read. Returns the estimator and the reader."""
    is_pack = packs.is_given(arguments, may_be_tables=updated is not None and updated.encoder is not None)
    apply_solver(arguments)
    if updated is not None:
        add_arguments(parser := argparse.ArgumentParser())
        updated.settle(arguments, parser.get_default, is_pack)
    elif arguments.half_life is not None:
        raise ValueError("--half-life needs --update MODEL")
    choose_defaults(arguments, is_pack)
    tables.check_usage(arguments, is_pack)
    if arguments.output is None and arguments.cv is None and arguments.validation is None:
        raise ValueError("train needs -o MODEL, or --cv K or --validation FILE to report a score alone")
    if console.is_standard_output(arguments.output) and sys.stdout.isatty():
        raise ValueError("a model is binary, and standard output is a terminal: give -o a file")
    model = estimator_from(arguments)
    if arguments.init is not None and hasattr(model, "cv"):
        raise ValueError("--init starts one fit, so it goes with neither --cv nor --alpha auto")
    spellings = 0 if arguments.loss in REGRESSION_LOSSES else math.inf
    reader = console.reader_from(arguments, multilabel=arguments.multilabel, most_spellings=spellings)
    return model if updated is None else updated.model, reader


def _known(
    arguments: argparse.Namespace, rows: training_rows.TrainingRows, source: TrainingFile, earlier: dict[str, Any]
) -> dict[str, Any]:
    """What the model will remember of its file."""
    known, width = {**asdict(source), "has_offset": rows.offset is not None}, rows.table.X.shape[1]
    if rows.encoder is not None:
        known["columns"] = rows.columns
    if arguments.feature_names:
        known["feature_names"] = names.read_lines(arguments.feature_names, width)
    elif old := earlier.get("feature_names"):
        known["feature_names"] = [*old, *(str(source.index_base + j) for j in range(len(old), width))]
    return known


def _print_hint(arguments: argparse.Namespace, hint: str) -> None:
    if not arguments.quiet:
        print(f"csaga: {in_flags(hint, arguments)}", file=sys.stderr)


def _complete(
    model: Any, arguments: argparse.Namespace, rows: training_rows.TrainingRows, updated: update.Saved | None
) -> Array | None:
    """Sets the parameters that depend on the data. Returns the rows' weights."""
    from sklearn.model_selection import KFold, StratifiedKFold

    table, alpha = rows.table, None
    weight, total = _with_class_weights(model, arguments, table, rows.weight)
    if updated is not None:
        if arguments.cost is not None and total > 0:
            updated.set({"alpha": float(1 / (arguments.cost * (total + updated.total_weight())))})
        return weight
    if arguments.cost is not None and total > 0:
        alpha = float(1 / (arguments.cost * total))
    elif rows.encoder is not None and "alpha" not in getattr(arguments, "given", ()) and arguments.l1_ratio == 0:
        alpha = tables.default_alpha(rows.encoder, table.X)
    if alpha is not None:
        model.set_params(**{"alphas": [alpha]} if hasattr(model, "cv") else {"alpha": alpha})
    if getattr(model, "cv", None):  # files are often sorted
        kind = KFold if arguments.multilabel or arguments.loss in REGRESSION_LOSSES else StratifiedKFold
        if model.cv > table.X.shape[0]:
            raise ValueError(f"--cv {model.cv} needs at least as many rows; there are {table.X.shape[0]}")
        model.cv = kind(model.cv, shuffle=True, random_state=arguments.random_state % 2**32)
    return weight


@contextmanager
def _folds_of_the_text(model: Any, y: Any, rows: Array | None) -> Iterator[None]:
    """Makes the folds by the text's own rows, so that a pack gives the same scores and alpha.

    The model keeps the splitter, and not its folds.
    """
    if rows is None or not getattr(model, "cv", None):
        yield
        return
    splitter, places = model.cv, np.argsort(rows)
    model.cv = ([np.sort(places[part]) for part in split] for split in splitter.split(places, y[places]))
    yield
    model.cv = splitter


def _with_class_weights(
    model: Any, arguments: argparse.Namespace, table: Table, weight: Array | None
) -> tuple[Array | None, float]:
    """Returns the rows' weights, and the total weight by which a fit divides its losses."""

    def times(factors: dict[float, float]) -> Array:
        result = np.ones(table.X.shape[0]) if weight is None else weight
        for label, factor in factors.items():
            result = np.where(table.y == label, result * factor, result)
        return result

    if "balanced" in (arguments.class_weight or []):
        model.class_weight = "balanced"  # which keeps the total weight
        return weight, times({}).sum()
    shared, own = (_multiplied(given or [], table) for given in (arguments.class_weight, arguments.own_weight))
    for flag, factors in {"--class-weight": shared, "-w": own}.items():
        for unknown in (label for label in factors if label not in table.label_text):
            raise ValueError(
                f"{flag} names the label {format(unknown, '' if isinstance(unknown, str) else 'g')}, which no row has"
            )
    is_one_vs_rest = len(table.label_text) > 2 and (arguments.loss != "log_loss" or arguments.multi_class == "ovr")
    if own and is_one_vs_rest:
        model.set_params(class_weight=own, weigh_rest=False)
        return times(shared) if shared else weight, times(shared).sum()
    if shared or own:
        model.class_weight = {label: shared.get(label, 1.0) * own.get(label, 1.0) for label in shared | own}
    return weight, times(getattr(model, "class_weight", None) or {}).sum()


def _multiplied(flags: list[list[tuple[str, float]]], table: Table) -> dict[Any, float]:
    """A label that is named twice gets the product of its weights, as in liblinear."""
    factors: dict[Any, float] = {}
    spelled = {text: label for label, text in table.label_text.items()}
    for text, weight in chain(*flags):
        label = spelled.get(text, text if (number := feature_files.as_number(text)) is None else number)
        factors[label] = factors.get(label, 1.0) * weight
    return factors


def summary(model: Any, with_folds: bool = True) -> dict[str, Any]:
    """The report's figures.

    With several independent fits: the most epochs, the summed objective and the largest gap.
    """
    folds = {}
    if with_folds and hasattr(model, "cv") and (model.cv is not None or model.scores_.shape[-1] > 1):
        at = np.atleast_1d(model.l1_ratio).tolist().index(model.l1_ratio_) if model.alphas_.ndim > 1 else ()
        scores = model.scores_[at][model.alphas_[at].tolist().index(model.alpha_)]
        scores = scores if np.isnan(scores).all() else scores[~np.isnan(scores)]
        folds = {
            **({"l1_ratio": model.l1_ratio_} if model.alphas_.ndim > 1 else {}),
            "scoring": score_name(model),
            "cv_score": scores.mean(),
            "cv_deviation": scores.std(),
        }
    return {
        "alpha": float(getattr(model, "alpha_", getattr(model, "alpha", 0))),
        **folds,
        "epochs": int(np.max(model.n_iter_)),
        "objective": float(np.sum(model.objective_)),
        "gap": float(np.max(model.gap_)),
        "gap_kind": model.gap_kind_,
        "converged": bool(np.all(model.converged_)),
        "nonzero_weights": int((model.coef_ != 0).sum()),
    }


def _measure_gap(progress: Any) -> bool:
    return progress.gap < 0  # never; reading the gap puts it in the history


def _classes(table: Table, labels: list[Any], arguments: argparse.Namespace) -> Any:
    name = ", ".join(arguments.data)
    if len(labels) < 2:
        raise ValueError(f"{name} has only one class, or none; a classifier needs at least two")
    if arguments.multilabel:
        return indicator(table.y, labels)
    if fraction := next((label for label in labels if isinstance(label, float) and label % 1), None):
        raise ValueError(
            f"{name} has the label {table.label_text[fraction]}, and classes must be whole numbers. "
            "For regression, add --loss squared_error."
        )
    return table.y
