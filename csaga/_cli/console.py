"""What the subcommands share: input with a progress bar, safe outputs, and reports."""

import argparse
import json
import os
import sys
from contextlib import ExitStack
from typing import Any, BinaryIO

from csaga._io.files import replacing
from csaga._io.libsvm import MAX_INDEX, Reader, Table

INDEX_BASES: dict[str, bool | str] = {"auto": "auto", "0": True, "1": False}


def notice(message: str) -> None:
    print(f"csaga: {message}", file=sys.stderr)


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a LIBSVM file, plain or gz, bz2 or xz; - is standard input")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bars")


def add_reader_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading DATA")
    group.add_argument("--index-base", choices=INDEX_BASES, default="auto", help="auto: 0 if the file has an index 0")
    group.add_argument("--n-features", type=int, metavar="N", help="the width (default: from the largest index)")
    group.add_argument(
        "--max-index", type=int, default=MAX_INDEX, metavar="N", help="refuse a larger index (default: %(default)s)"
    )
    group.add_argument("--dtype", choices=("float64", "float32"), default="float64", help="float32 saves memory")


def reader_from(arguments: argparse.Namespace, **others: Any) -> Reader:
    zero_based = INDEX_BASES[arguments.index_base]
    return Reader(arguments.n_features, zero_based, arguments.dtype, max_index=arguments.max_index, **others)


def shows_progress(arguments: argparse.Namespace) -> bool:
    return not arguments.quiet and sys.stderr.isatty()


def read(reader: Reader, arguments: argparse.Namespace) -> Table:
    source = sys.stdin.buffer if arguments.data == "-" else arguments.data
    if not shows_progress(arguments):
        return reader.read(source)
    from tqdm import tqdm

    size = os.path.getsize(arguments.data) if os.path.isfile(arguments.data) else None
    with tqdm(total=size, unit="B", unit_scale=True, desc="reading", leave=False) as bar:
        return reader.read(source, bar.update)


def open_outputs(stack: ExitStack, outputs: list[str | None], inputs: list[str]) -> list[BinaryIO | None]:
    """Opened before the work, so that a bad path fails at once. They replace their files when the stack closes."""
    taken = {os.path.realpath(path) for path in inputs}
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise ValueError(f"{path} is named twice: writing to it would destroy an input or another output")
        taken.add(os.path.realpath(path))
    return [None if path is None else stack.enter_context(replacing(path)) for path in outputs]


def report(figures: dict[str, Any], as_json: bool, stream: Any = None) -> None:
    if as_json:
        print(json.dumps(figures), file=stream)
        return
    width = max(map(len, figures))
    for name, value in figures.items():
        digits = 10 if name == "objective" else 4
        text = f"{value:.{digits}g}" if isinstance(value, float) else value
        print(f"{name.replace('_', ' '):{width}}  {text}", file=stream)
