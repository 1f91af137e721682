"""Run the paper's experiment on a LIBSVM file: each method at its best fixed step."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from csaga import compare
from csaga._base import checks
from csaga._cli import console
from csaga._paper import plots
from csaga._problem.losses import LOSSES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    default = " (default: %(default)s)"
    add = parser.add_argument
    console.add_data_argument(parser)
    add("-o", "--output", metavar="FILE", help="write every curve to a .csv or .json file")
    add("--plot", metavar="IMAGE", help="draw the curves: .png, .svg or .pdf")
    add("--loss", choices=LOSSES, default="log_loss", help="with an L2 penalty and no intercept" + default)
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
    if arguments.output is not None:
        suffix = checks.choice("the output's suffix", Path(arguments.output).suffix.lower(), (".csv", ".json"))
    if arguments.plot is not None:
        image_format = plots.image_format(arguments.plot)
        plots.new_figure(1, 1)  # a missing matplotlib should fail before the sweep
    names = ("loss", "alpha", "fractions", "methods", "max_iter", "shuffle", "random_state", "max_table_bytes")
    with ExitStack() as stack:
        numbers, image = console.open_outputs(stack, [arguments.output, arguments.plot], [arguments.data])
        table = console.read(console.reader_from(arguments), arguments)
        options = {name: getattr(arguments, name) for name in names}
        comparison = compare.run(table.X, table.y, verbose=console.shows_progress(arguments), **options)
        if numbers is not None:
            comparison._write(numbers, suffix)
        if image is not None:
            compare.plot(comparison).savefig(image, format=image_format)
    for panel in comparison.panels:
        print(f"\n{100 * panel.fraction:g}% of the rows: n = {panel.n_samples}, optimum {panel.optimum:.12g}")
        print(f"{'method':18}{'step':>10}{'epochs':>8}{'seconds':>10}{'suboptimality':>15}")
        for name, curve in panel.curves.items():
            figures = ""
            if curve.seconds:
                step = "auto" if curve.step_size is None else f"{curve.step_size:.4g}"
                figures = (
                    f"{step:>10}{len(curve.seconds) - 1:8}{curve.seconds[-1]:10.3f}{curve.suboptimality[-1]:15.1e}"
                )
            print(f"{name:18}{figures}  {curve.note}".rstrip())
