"""Fit a model to a LIBSVM file and save it."""

import argparse
import time
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np

from csaga._cli import console
from csaga._cli.labels import TrainingFile, indicator
from csaga._io.libsvm import Table
from csaga._paper import plots
from csaga._problem.losses import LOSSES, REGRESSION_LOSSES
from csaga._problem.orders import ORDERS
from csaga._solver.fit import Options
from csaga._solver.methods import METHODS

_SOLVER_OPTIONS = (
    "loss alpha l1_ratio fit_intercept positive method order step_size max_iter tol random_state max_table_bytes"
)


def step_size(text: str) -> float | str:
    return text if text in ("auto", "theory") else float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    default = " (default: %(default)s)"
    parser.epilog = "example: csaga train news.svm -o news.model --alpha 1e-5 --l1-ratio 0.5"
    console.add_data_argument(parser)
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the model file to write")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument(
        "--plot", metavar="IMAGE", help="draw the gap at each epoch: .png, .svg or .pdf (slows the fit)"
    )
    add = parser.add_argument_group("the problem").add_argument
    add("--loss", choices=LOSSES, help="squared_error and huber fit a regressor" + default)
    add("--alpha", type=float, help="the penalty's strength" + default)
    add("--l1-ratio", type=float, metavar="R", help="the share of the penalty that is L1" + default)
    add("--no-intercept", dest="fit_intercept", action="store_false", help="fit no intercept")
    add("--positive", action="store_true", help="keep the weights non-negative")
    add("--gamma", type=float, help="the width of smooth_hinge's quadratic part" + default)
    add("--epsilon", type=float, help="where huber turns linear" + default)
    add("--class-weight", choices=("balanced",), help="weight the classes equally")
    add("--multi-class", choices=("auto", "multinomial", "ovr"), default="auto", help="ovr: one-vs-rest" + default)
    add("--multilabel", action="store_true", help="rows have comma-separated labels")
    add = parser.add_argument_group("the solver").add_argument
    add("--method", choices=METHODS, help="the update rule" + default)
    add("--order", choices=ORDERS, help="the rows of an epoch" + default)
    add("--step-size", type=step_size, metavar="H", help="auto, theory or a number" + default)
    add("--max-iter", type=int, metavar="N", help="the most epochs" + default)
    add("--tol", type=float, help="stop at this relative gap" + default)
    add("--random-state", type=int, metavar="SEED", help="the order's seed" + default)
    add("--n-jobs", type=int, metavar="N", help="classes or labels to fit at once; -1 is one for each core")
    add("--max-table-bytes", type=float, metavar="N", help="finito's limit" + default)
    console.add_reader_arguments(parser)
    parser.set_defaults(**{name: getattr(Options, name) for name in [*_SOLVER_OPTIONS.split(), "gamma", "epsilon"]})


def run(arguments: argparse.Namespace) -> None:
    from csaga._estimators.model_file import write_model

    model = _estimator(arguments)
    is_classifier = arguments.loss not in REGRESSION_LOSSES
    if arguments.plot is not None:
        image_format = plots.image_format(arguments.plot)
        plots.new_figure(1, 1)  # a missing matplotlib should fail before the fit
        model.callback = _measure_gap
    with ExitStack() as stack:
        model_file, image = console.open_outputs(stack, [arguments.output, arguments.plot], [arguments.data])
        began = time.perf_counter()
        reader = console.reader_from(arguments, multilabel=arguments.multilabel, keeps_label_text=is_classifier)
        table = console.read(reader, arguments)
        read_at = time.perf_counter()
        labels = sorted(table.label_text)
        model.fit(table.X, _classes(table, labels, arguments) if is_classifier else table.y)
        seconds = {"read_seconds": read_at - began, "fit_seconds": time.perf_counter() - read_at}
        model._training_file = asdict(TrainingFile(table.index_base, labels, [table.label_text[k] for k in labels]))
        assert model_file is not None
        write_model(model.set_params(callback=None, verbose=0), model_file)
        if image is not None:
            measure = "duality gap" if model.gap_kind_ == "duality" else "optimality residual"
            figure = plots.convergence_figure(model.history_ if is_classifier else [model.history_], model.tol, measure)
            figure.savefig(image, format=image_format)
    console.report(
        {"rows": table.X.shape[0], "features": table.X.shape[1], **seconds, **_summary(model)}, arguments.json
    )


def _summary(model: Any) -> dict[str, Any]:
    """With several independent fits: the most epochs, the summed objective and the largest gap."""
    return {
        "epochs": int(np.max(model.n_iter_)),
        "objective": float(np.sum(model.objective_)),
        "gap": float(np.max(model.gap_)),
        "gap_kind": model.gap_kind_,
        "converged": bool(np.all(model.converged_)),
        "nonzero_weights": int(np.count_nonzero(model.coef_)),
    }


def _measure_gap(progress: Any) -> bool:
    return progress.gap < 0  # never; reading the gap puts it in the history


def _estimator(arguments: argparse.Namespace) -> Any:
    from csaga._estimators.public import CSAGAClassifier, CSAGARegressor

    shared = {name: getattr(arguments, name) for name in _SOLVER_OPTIONS.split()}
    Options(gamma=arguments.gamma, epsilon=arguments.epsilon, **shared)  # refuses bad values before a long read
    shared |= {"n_jobs": arguments.n_jobs, "verbose": int(console.shows_progress(arguments))}
    if arguments.loss not in REGRESSION_LOSSES:
        weight, scheme = arguments.class_weight, arguments.multi_class
        return CSAGAClassifier(gamma=arguments.gamma, class_weight=weight, multi_class=scheme, **shared)
    if arguments.multilabel or arguments.class_weight or arguments.multi_class != "auto":
        raise ValueError(f"--multilabel, --class-weight and --multi-class do not apply to --loss {arguments.loss}")
    return CSAGARegressor(epsilon=arguments.epsilon, **shared)


def _classes(table: Table, labels: list[float], arguments: argparse.Namespace) -> Any:
    if len(labels) < 2:
        raise ValueError(f"{arguments.data} has only one class, or none; a classifier needs at least two")
    if arguments.multilabel:
        return indicator(table.y, labels)
    if fraction := next((label for label in labels if label % 1), None):
        raise ValueError(
            f"{arguments.data} has the label {table.label_text[fraction]}, and classes must be whole numbers. "
            "For regression, add --loss squared_error."
        )
    return table.y
