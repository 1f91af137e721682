"""Write LIBSVM files of any size as shuffled arrays on disk, which train and predict read without loading them."""

import argparse
import os
import time

from csaga._base import checks
from csaga._cli import console
from csaga._cli.messages import checking_usage
from csaga._io.pack import pack


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example: csaga pack part-*.svm.gz -o train.pack && csaga train train.pack -o model.csaga"
    console.add_data_argument(parser, takes_packs=False)
    add = parser.add_argument
    add("-o", "--output", metavar="FOLDER", required=True, help="the pack; an earlier one of this name is replaced")
    add("--multilabel", action="store_true", help="rows have comma-separated labels")
    add("--unlabelled", action="store_true", help="rows may lack their label, as those to predict may")
    add("--random-state", type=int, default=0, metavar="SEED", help="the seed of the shuffle (default: %(default)s)")
    add("--json", action="store_true", help="print the report as JSON")
    console.add_reader_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    with checking_usage():
        if arguments.output == "-":
            raise ValueError("a pack is a folder, so it cannot go to standard output: give -o a name")
        seed = checks.integer("random_state", arguments.random_state)
        reader = console.reader_from(arguments, multilabel=arguments.multilabel, may_lack_label=arguments.unlabelled)
    console.check_inputs(arguments.data)
    began, folder = time.perf_counter(), arguments.output
    extent = pack(reader, console.sources(arguments), folder, seed, console.shows_progress(arguments))
    sizes = {"rows": extent.shape[0], "features": extent.shape[1], "entries": extent.n_entries}
    n_bytes = sum(entry.stat().st_size for entry in os.scandir(folder))
    console.report({**sizes, "bytes": n_bytes, "seconds": time.perf_counter() - began}, arguments.json)
