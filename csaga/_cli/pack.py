"""Write files of any size as shuffled arrays on disk, which train and predict read without loading them."""

import argparse
import os
import time
from contextlib import ExitStack

from csaga._base import checks
from csaga._cli import console, tables
from csaga._cli.messages import checking_usage
from csaga._io.pack import pack


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example: csaga pack part-*.svm.gz -o train.pack && csaga train train.pack -o model.csaga"
    console.add_data_argument(parser, takes_packs=False, kinds="LIBSVM files and their packs, or tables")
    add = parser.add_argument
    add("-o", "--output", metavar="FOLDER", required=True, help="the pack; an earlier one of this name is replaced")
    add("--multilabel", action="store_true", help="rows have comma-separated labels")
    add("--unlabelled", action="store_true", help="rows may lack their label, as those to predict may")
    add("--random-state", type=int, default=0, metavar="SEED", help="the seed of the shuffle (default: %(default)s)")
    add("--json", action="store_true", help="print the report as JSON")
    tables.add_arguments(parser)
    for role, noun in zip(tables.ROLES, ("weights", "offsets", "exposures"), strict=True):
        add(f"--{role}", metavar="NAME", help=f"a table's column of {noun}, which train then uses")
    console.add_reader_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    with checking_usage():
        if arguments.output == "-":
            raise ValueError("a pack is a folder, so it cannot go to standard output: give -o a name")
        tables.check_usage(arguments)
        if arguments.target is None and any(getattr(arguments, role) for role in tables.ROLES):
            raise ValueError("--weights, --offset and --exposure name a table's columns here; give any files to train")
        seed = checks.integer("random_state", arguments.random_state)
        reader = console.reader_from(arguments, multilabel=arguments.multilabel, may_lack_label=arguments.unlabelled)
    console.check_inputs(arguments.data)
    began, folder = time.perf_counter(), arguments.output
    if arguments.target is None:
        with console.advising_on_tables(arguments):
            encoder, extent = (
                None,
                pack(reader, console.sources(arguments), folder, seed, console.shows_progress(arguments)),
            )
    else:
        with ExitStack() as stack:
            job = tables.job_of(arguments, stack, has_classes=False, takes_files=False)
            encoder, extent = job.encoder, job.pack(folder, seed)
    sizes = {"rows": extent.shape[0], "features": extent.shape[1], "entries": extent.n_entries}
    n_bytes = sum(entry.stat().st_size for entry in os.scandir(folder))
    tables.report({**sizes, "bytes": n_bytes, "seconds": time.perf_counter() - began}, encoder, arguments.json)
