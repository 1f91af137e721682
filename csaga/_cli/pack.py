"""Write files of any size as shuffled arrays on disk, which train and predict read without loading them."""

import argparse
import os
import time
from contextlib import ExitStack

from csaga._base import checks
from csaga._cli import console, packs, tables
from csaga._cli.messages import checking_usage
from csaga._io.pack import pack
from csaga._io.pack_format import read_pack
from csaga._io.pile import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example: csaga pack part-*.svm.gz -o train.pack && csaga train train.pack -o model.csaga"
    console.add_data_argument(parser, takes_packs=False, kinds="LIBSVM files or tables, and an earlier pack of them")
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
    earlier = _earlier_table(arguments)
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
            sources = console.sources(arguments)
            encoder, extent = None, pack(reader, sources, folder, seed, console.shows_progress(arguments))
    else:
        with ExitStack() as stack:
            job = tables.job_of(arguments, stack, has_classes=False, takes_files=False)
            if earlier is not None:
                asked, job = job.encoder, job.after(earlier)
                tables.check_same_wishes(asked, job.encoder)
            encoder, extent = job.encoder, job.pack(folder, seed)
    sizes = {"rows": extent.shape[0], "features": extent.shape[1], "entries": extent.n_entries}
    n_bytes = sum(entry.stat().st_size for entry in os.scandir(folder))
    tables.report({**sizes, "bytes": n_bytes, "seconds": time.perf_counter() - began}, encoder, arguments.json)


def _earlier_table(arguments: argparse.Namespace) -> Table | None:
    """A table's pack that leads the DATA. It is taken from them, and completes the flags."""
    name = arguments.data[0]
    if len(arguments.data) == 1 or not packs.is_pack(name) or (table := read_pack(name, False)).extras is None:
        return None
    target, per_row = table.extras.facts["roles"]
    for role, column in {"target": target, **per_row}.items():
        setattr(arguments, role, getattr(arguments, role) or column)
    arguments.data, arguments.multilabel = arguments.data[1:], arguments.multilabel or isinstance(table.y, list)
    return read_pack(name)
