"""The flags of `csaga train`, and the estimator that they describe."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any

from csaga._base import checks
from csaga._cli import console
from csaga._cli.feature_files import as_number
from csaga._cli.liblinear import Noted
from csaga._matrix.orders import ORDERS
from csaga._model.losses.by_name import LOG_LINK_LOSSES, LOSSES, REGRESSION_LOSSES
from csaga._solver.options import METHODS, Options

_SOLVER_OPTIONS = (
    "loss l1_ratio fit_intercept positive standardize step_size max_iter tol random_state max_table_bytes n_threads "
    "group_outputs max_copy_bytes lock_free"
)
_LOSS_OPTIONS = ("gamma", "epsilon", "power", "quantile")
_FOLDS = 5


def step_size(text: str) -> float | str:
    return text if text in ("auto", "theory") else float(text)


def alpha(text: str) -> float | str:
    return text if text == "auto" else float(text)


def bounds(text: str) -> list[str]:
    ends = text.split("\0" if "\0" in text else ",")
    if len(ends) != 2:
        raise argparse.ArgumentTypeError("it takes a lower and an upper bound, as in --bounds -1 inf")
    return ends


def class_weight(text: str) -> str | list[tuple[str, float]]:
    if text == "balanced":
        return text
    pairs = [re.split("[:=](?=[^:=]*$)", pair) for pair in text.split(",")]
    if any(len(pair) != 2 or not 0 <= float(pair[1]) < math.inf for pair in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is neither balanced nor LABEL:WEIGHT, with a weight of 0 or more")
    return [(label.strip(), float(weight)) for label, weight in pairs]


def with_values_joined(argv: Sequence[str]) -> list[str]:
    """argparse would take `--class-weight -1:5`, liblinear's `-w-1 5` or `--bounds -inf 0` for several flags."""
    joined: list[str] = []
    rest = list(argv)
    while rest:
        word = rest.pop(0)
        if word == "--":
            return [*joined, word, *rest]
        if rest and (word == "--class-weight" or re.fullmatch(r"-w[-+]?\d+", word)):
            word = ("--class-weight=" if word.startswith("--") else f"-w={word[2:]}:") + rest.pop(0)
        elif word == "--bounds" and rest:
            count = 1 if "," in rest[0] else 2
            word, rest = "--bounds=" + "\0".join(rest[:count]), rest[count:]
        joined.append(word)
    return joined


def add_flags(parser: argparse.ArgumentParser) -> None:
    default = " (default: %(default)s)"
    group = parser.add_argument_group("the problem")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--alpha", type=alpha, action=Noted,
        help="the penalty's strength, or auto to choose it by cross-validation (default: %(default)s; less with "
        "--text; with -s, -c 1)",
    )  # fmt: skip
    add("-c", "--cost", type=float, metavar="C", help="liblinear's cost: alpha = 1 / (C * the rows' total weight)")
    add = group.add_argument
    add("-s", dest="solver", type=int, metavar="N", help="the loss and penalty of liblinear's solver N")
    add("--loss", choices=LOSSES, action=Noted, metavar="NAME", help=f"{', '.join(LOSSES)}" + default)
    add("--l1-ratio", type=float, action=Noted, metavar="R", help="the share of the penalty that is L1" + default)
    add("--no-intercept", dest="fit_intercept", action="store_false", help="fit no intercept")
    add("--positive", action="store_true", help="keep the weights non-negative")
    add("--standardize", action="store_true", help="penalise each weight as if its feature had unit variance")
    add("--gamma", type=float, help="the width of smooth_hinge's quadratic part" + default)
    add(
        "-p", "--epsilon", type=float, action=Noted,
        help="where huber turns linear, or up to where the insensitive losses are zero (default: 1; with -s, 0.1)",
    )  # fmt: skip
    add("--power", type=float, help="tweedie's, from 1 (poisson) to 2 (gamma)" + default)
    add("--quantile", type=float, help="the one that --loss quantile predicts" + default)
    add(
        "--bounds", type=bounds, metavar="LOWER UPPER",
        help="limits for the weights; each is a number, inf or -inf, or a file with one for each feature",
    )  # fmt: skip
    add(
        "--feature-groups",
        metavar="FILE",
        help="with L1, the group lasso: a group's label for each feature, one a line; or, for a table, the word fields",
    )
    add("--group-outputs", action="store_true", help="with L1, keep or drop each feature for all classes at once")
    add(
        "--class-weight", type=class_weight, action="append", metavar="W",
        help="balanced, or LABEL:WEIGHT pairs joined by commas",
    )  # fmt: skip
    add(
        "-w", dest="own_weight", type=class_weight, action="append", metavar="LABEL WEIGHT",
        help="liblinear's -w1 5: as --class-weight, but in one-vs-rest it changes only that class's own fit",
    )  # fmt: skip
    add("--weights", metavar="FILE", help="each row's weight: one number a line, or a table's column")
    console.add_offset_arguments(add)
    add(
        "--multi-class", choices=("auto", "multinomial", "ovr"), default="auto", action=Noted,
        help="ovr: one-vs-rest" + default,
    )  # fmt: skip
    add("--multilabel", action="store_true", help="rows have comma-separated labels")
    add("--prune", type=float, default=0.0, metavar="W", help="drop weights smaller than this, to store many labels")
    add = parser.add_argument_group("cross-validation").add_argument
    add("--cv", type=int, metavar="K", help=f"report the score of K shuffled folds (with --alpha auto: {_FOLDS})")
    add("--validation", metavar="FILE", help="report the scores of these rows; --alpha auto then chooses on them")
    add(
        "--thresholds", choices=("micro", "macro", "none"),
        help="the F1 for which to tune them on --validation (default: micro with --multilabel, else none)",
    )  # fmt: skip
    add("--scoring", metavar="NAME", help="a scikit-learn scorer (default: accuracy, f1_micro, r2, or D2 for counts)")
    add("--one-standard-error", action="store_true", help="take the largest alpha that is nearly as good as the best")
    add = parser.add_argument_group("the solver").add_argument
    add("--method", choices=METHODS, help="the update rule (default: auto)")
    add(
        "--order",
        choices=ORDERS,
        help=f"an epoch's rows (default: reshuffle; with a fixed step, {Options.order})",
    )
    add("--step-size", type=step_size, metavar="H", help="auto, theory or a number" + default)
    add("--max-iter", type=int, metavar="N", help="the most epochs and Newton steps" + default)
    add("--tol", type=float, help="stop at this relative gap" + default)
    add("--random-state", type=int, metavar="SEED", help="the seed of the order and the folds" + default)
    add("--n-jobs", type=int, metavar="N", help="classes, labels or folds to fit at once; -1 is one for each core")
    add("--n-threads", type=int, metavar="N", help="threads for one fit; -1 is every core" + default)
    add("--lock-free", action="store_true", help="let those threads share each epoch; runs then differ within --tol")
    add(
        "--trace",
        action="store_true",
        help="print a row for each iteration to standard error, to see why a fit is slow",
    )
    add(
        "--max-copy-bytes",
        type=float,
        metavar="N",
        help="for copies of X (default: a third of the memory that X leaves)",
    )
    add("--max-table-bytes", type=float, metavar="N", help="finito's limit" + default)
    parser.set_defaults(
        **{name: getattr(Options, name) for name in [*_SOLVER_OPTIONS.split(), "alpha", *_LOSS_OPTIONS]}
    )


def choose_defaults(arguments: argparse.Namespace, is_pack: bool) -> None:
    """The automatic mode takes what is fastest. A textbook recurrence keeps the paper's cycle."""
    if Options(method=arguments.method or "auto", step_size=arguments.step_size).is_automatic:
        arguments.method, arguments.order = arguments.method or "auto", arguments.order or "reshuffle"
    elif is_pack:  # it is shuffled already, and a disk is fastest when it is read forwards
        arguments.order = arguments.order or "cyclic"


def estimator_from(arguments: argparse.Namespace) -> Any:
    """Refuses bad values before a long read. The cost, the class weights and the folds wait for the data."""
    from sklearn.metrics import get_scorer_names

    from csaga._estimators import public

    given = {name: getattr(arguments, name) for name in _SOLVER_OPTIONS.split()}
    given |= {name: getattr(arguments, name) for name in ("method", "order") if getattr(arguments, name)}
    strength = {} if arguments.alpha == "auto" else {"alpha": arguments.alpha}
    of_loss = {name: getattr(arguments, name) for name in _LOSS_OPTIONS}
    ends = arguments.bounds and [as_number(end) for end in arguments.bounds]
    Options(bounds=ends, **of_loss, **given, **strength)
    checks.integer("random_state", arguments.random_state)
    checks.number("-c", 1 if arguments.cost is None else arguments.cost, positive=True)
    if arguments.n_jobs == 0:
        raise ValueError("n_jobs must not be 0")
    given |= {
        "prune": checks.number("--prune", arguments.prune),
        "n_jobs": arguments.n_jobs,
        "verbose": 2 if arguments.trace else int(console.shows_progress(arguments)),
    }
    is_regression = arguments.loss in REGRESSION_LOSSES
    weights = [*(arguments.class_weight or []), *(arguments.own_weight or [])]
    if is_regression and (arguments.multilabel or weights or arguments.multi_class != "auto"):
        raise ValueError(f"--multilabel, --class-weight and --multi-class do not apply to --loss {arguments.loss}")
    if arguments.multi_class == "multinomial" and arguments.loss != "log_loss":
        raise ValueError("--multi-class multinomial needs --loss log_loss")
    if arguments.exposure and arguments.loss not in LOG_LINK_LOSSES:
        raise ValueError("--exposure needs --loss poisson, tweedie or gamma; for another loss, use --offset")
    if "balanced" in (arguments.own_weight or []):
        raise ValueError("-w takes a label and a weight, as in -w1 5; balanced belongs to --class-weight")
    if any(weight != "balanced" for weight in weights) and (arguments.multilabel or "balanced" in weights):
        raise ValueError("--class-weight LABEL:WEIGHT goes with neither --class-weight balanced nor --multilabel")
    if arguments.thresholds in ("micro", "macro") and (arguments.validation is None or is_regression):
        raise ValueError("--thresholds needs a classifier, and --validation FILE to tune them on")
    gamma = of_loss.pop("gamma")
    given |= of_loss if is_regression else {"gamma": gamma, "multi_class": arguments.multi_class}
    if arguments.cv is None and arguments.alpha != "auto":
        if arguments.scoring or arguments.one_standard_error:
            raise ValueError("--scoring and --one-standard-error need --cv or --alpha auto")
        return (public.CSAGARegressor if is_regression else public.CSAGAClassifier)(**given, **strength)
    scoring = arguments.scoring or ("f1_micro" if arguments.multilabel else None)
    if scoring not in [None, *get_scorer_names()]:
        raise ValueError(f"--scoring {scoring} is not a scikit-learn scorer, such as accuracy, neg_log_loss or r2")
    has_folds = arguments.validation is None or arguments.alpha != "auto"
    if not has_folds and (arguments.cv is not None or arguments.one_standard_error):
        raise ValueError("--alpha auto chooses on --validation, so it has no folds for --cv or --one-standard-error")
    n_folds = checks.integer("--cv", _FOLDS if arguments.cv is None else arguments.cv, at_least=2)
    given |= {"cv": n_folds if has_folds else None, "scoring": scoring}
    given |= {"one_standard_error": arguments.one_standard_error, **({"alphas": [arguments.alpha]} if strength else {})}
    return (public.SAGARegressorCV if is_regression else public.SAGAClassifierCV)(**given)
