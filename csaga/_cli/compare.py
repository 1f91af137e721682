"""Run the paper's experiment on a LIBSVM file: each method at its best fixed step."""

import argparse
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from csaga import compare
from csaga._base import checks
from csaga._cli import console
from csaga._cli.messages import checking_usage
from csaga._model.losses.by_name import LOSSES, make_loss
from csaga._paper import plots


def add_arguments(parser: argparse.ArgumentParser) -> None:
    default = " (default: %(default)s)"
    add = parser.add_argument
    console.add_data_argument(parser, kinds="LIBSVM files")
    add("-o", "--output", metavar="FILE", help="write every curve to a .csv or .json file; - is standard output")
    add("--plot", metavar="IMAGE", help="draw the curves: .png, .svg or .pdf")
    add(
        "--loss",
        choices=[name for name in LOSSES if make_loss(name, 1, 1).is_smooth],
        default="log_loss",
        help="with an L2 penalty and no intercept" + default,
    )
    add("--alpha", type=float, help="the penalty's strength (default: 1/n)")
    add("--fractions", type=float, nargs="+", default=[0.05, 0.1, 1.0], metavar="F", help="subsamples" + default)
    names = "; ".join(compare.METHODS)
    add("--methods", nargs="+", choices=compare.METHODS, default=compare.METHODS, metavar="M", help=f"any of: {names}")
    add("--max-iter", type=int, default=30, metavar="N", help="epochs in each run" + default)
    add("--no-shuffle", dest="shuffle", action="store_false", help="cycle through the rows as they are stored")
    add("--random-state", type=int, default=0, metavar="SEED", help="for the subsamples and orders" + default)
    limit = checks.MAX_TABLE_BYTES
    add("--max-table-bytes", type=float, default=limit, metavar="N", help="skip DIAG and Finito above this" + default)
    console.add_reader_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    names = ("loss", "alpha", "fractions", "methods", "max_iter", "shuffle", "random_state", "max_table_bytes")
    options = {name: getattr(arguments, name) for name in names}
    with checking_usage():
        name = ".csv" if arguments.output in (None, "-", "/dev/stdout") else Path(arguments.output).suffix.lower()
        suffix = checks.choice("the suffix of -o", name, (".csv", ".json"))
        image_format = None if arguments.plot is None else plots.image_format(arguments.plot)
        reader = console.reader_from(arguments)
        checks.integer("max_iter", arguments.max_iter, at_least=1)
        checks.integer("random_state", arguments.random_state)
        checks.number("max_table_bytes", arguments.max_table_bytes)
        checks.number("alpha", 1 if arguments.alpha is None else arguments.alpha, positive=True)
        for fraction in arguments.fractions:
            checks.number("fractions", fraction, positive=True, at_most=1)
    if arguments.plot is not None:
        plots.new_figure(1, 1)  # a missing matplotlib should fail before the sweep
    say = partial(print, file=sys.stderr if console.is_standard_output(arguments.output) else sys.stdout)
    with ExitStack() as stack:
        numbers, image = console.open_outputs(stack, [arguments.output, arguments.plot], arguments.data)
        table = console.read(reader, arguments)
        comparison = compare.run(table.X, table.y, verbose=console.shows_progress(arguments), **options)
        if numbers is not None:
            comparison._write(numbers, suffix)
        if image is not None:
            compare.plot(comparison).savefig(image, format=image_format)
    for panel in comparison.panels:
        say(f"\n{100 * panel.fraction:g}% of the rows: n = {panel.n_samples}, optimum {panel.optimum:.12g}")
        say(f"{'method':18}{'step':>10}{'epochs':>8}{'seconds':>10}{'suboptimality':>15}")
        for name, curve in panel.curves.items():
            figures = ""
            if curve.seconds:
                step = "auto" if curve.step_size is None else f"{curve.step_size:.4g}"
                figures = (
                    f"{step:>10}{len(curve.seconds) - 1:8}{curve.seconds[-1]:10.3f}{curve.suboptimality[-1]:15.1e}"
                )
            say(f"{name:18}{figures}  {curve.note}".rstrip())
