"""What the subcommands share: input with a progress bar, safe outputs, and reports."""

import argparse
import json
import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any, BinaryIO

import numpy as np

from csaga._base.types import Array
from csaga._cli import packs
from csaga._io import numbers
from csaga._io.drafts import remove_abandoned
from csaga._io.files import STANDARD_OUTPUT, naming, replacing, standard_output
from csaga._io.libsvm import MAX_INDEX, Reader
from csaga._io.pack import progress, size_of
from csaga._io.pile import Table

INDEX_BASES: dict[str, bool | str] = {"auto": "auto", "0": True, "1": False}
_TABLE_NAME = re.compile(r"(?i)\.(csv|tsv|parquet)(\.\w+)?$")
_FOR_A_TABLE = {
    **dict.fromkeys(("train", "pack"), "name the column to predict with --target"),
    "predict": "it needs a model that was trained on one",
}
_NUMBERS = {"--weights": ("weight", 0.0), "--offset": ("offset", -np.inf), "--exposure": ("exposure", 5e-324)}


def notice(message: str) -> None:
    with suppress(OSError):  # after a hang-up there is no terminal
        print(f"csaga: {message}", file=sys.stderr)


def write_out(text: str, stream: Any = None) -> None:
    """Writes to standard output, or to the stream that stands in for it. A failure then names it."""
    stream = stream or sys.stdout
    with naming(STANDARD_OUTPUT):
        stream.write(text)
        stream.flush()


def add_data_argument(
    parser: argparse.ArgumentParser, takes_packs: bool = True, kinds: str = "LIBSVM files or tables"
) -> None:
    parser.add_argument(
        "data",
        nargs="+",
        metavar="DATA",
        help=f"{kinds}, read as one set; they may be compressed, and - is standard input"
        + ". Or a pack." * takes_packs,
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bars or hints")


def add_offset_arguments(add: Any) -> None:
    add("--offset", metavar="FILE", help="a known part of each row's margin: one number a line, or a table's column")
    add(
        "--exposure",
        metavar="FILE",
        help="for poisson, tweedie or gamma: each row's exposure, whose logarithm is an offset; it may be a column too",
    )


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


def sources(arguments: argparse.Namespace) -> list[Any]:
    return [sys.stdin.buffer if name == "-" else name for name in arguments.data]


def read(reader: Reader, arguments: argparse.Namespace) -> Table:
    if packs.is_given(arguments):
        table = packs.read(reader, arguments.data[0])
        if hasattr(arguments, "dtype"):
            packs.check_reader_flags(table, arguments)
        return table
    with progress("reading", size_of(sources(arguments)), shows_progress(arguments)) as on_read:
        with advising_on_tables(arguments):
            return reader.read(sources(arguments), on_read)


@contextmanager
def advising_on_tables(arguments: argparse.Namespace) -> Iterator[None]:
    """Says what a table needs, if one fails to be read as LIBSVM text."""
    try:
        yield
    except ValueError as error:
        name = next((name for name in arguments.data if _TABLE_NAME.search(name)), None)
        if name is None or not (advice := _FOR_A_TABLE.get(getattr(arguments, "command", ""))):
            raise
        raise ValueError(f"{error}. If {name} is a table, {advice}") from None


def read_numbers(path: str | None, flag: str, table: Table) -> Array | None:
    """A file with a number for each row of the text. They come back in the table's order."""
    if path is None:
        return None
    check_count(path, flag, len(found := numbers_in(path, flag)), table.X.shape[0])
    return found if table.rows is None else found[table.rows]


def numbers_in(path: str, flag: str) -> Array:
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as stream:
        return numbers.read_numbers(stream, "<stdin>" if path == "-" else path, *_NUMBERS[flag])


def check_count(path: str, flag: str, count: int, n_rows: int) -> None:
    if count != n_rows:
        raise ValueError(f"{path} has {count} numbers, but {flag} needs one number for each of the {n_rows} rows")


def read_offset(arguments: argparse.Namespace, table: Table) -> Array | None:
    return total_offset(
        *(read_numbers(getattr(arguments, name), f"--{name}", table) for name in ("offset", "exposure"))
    )


def total_offset(offset: Array | None, exposure: Array | None) -> Array | None:
    return offset if exposure is None else np.log(exposure) + (0 if offset is None else offset)


def _identity(name: str, stream: Any) -> Any:
    """A value that is equal for two names of one regular file; None for a terminal, a pipe or a device."""
    try:
        status = os.fstat(stream.fileno()) if name == "-" else os.stat(name)
    except (OSError, ValueError):
        return None if name == "-" else os.path.realpath(name)
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def check_inputs(inputs: list[str | None]) -> None:
    if inputs.count("-") > 1:
        raise ValueError("standard input is named twice, and can be read only once")


def open_outputs(stack: ExitStack, outputs: list[str | None], inputs: list[str | None]) -> list[BinaryIO | None]:
    """Opens the outputs before the work, so that a bad path fails at once.

    They replace their files when the stack closes.
    """
    check_inputs(inputs)
    taken = {_identity(name, sys.stdin) for name in [*inputs, *packs.files_in(inputs)] if name is not None}
    for name in (name for name in outputs if name is not None):
        if (identity := _identity(name, sys.stdout)) is not None and identity in taken:
            raise ValueError(f"{name} is named twice: writing to it would destroy an input or another output")
        taken.add(identity)
    for folder in {os.path.dirname(os.path.realpath(name)) for name in outputs if name and name != "-"}:
        remove_abandoned(folder)
    writers = [None if name is None else standard_output() if name == "-" else replacing(name) for name in outputs]
    return [None if writer is None else stack.enter_context(writer) for writer in writers]


def is_standard_output(name: str | None) -> bool:
    try:
        return name == "-" or (name is not None and os.path.samestat(os.stat(name), os.fstat(sys.stdout.fileno())))
    except (OSError, ValueError):
        return False


def report(figures: dict[str, Any], as_json: bool, stream: Any = None) -> None:
    if as_json:
        lacking = [name for name, value in figures.items() if isinstance(value, float) and not np.isfinite(value)]
        write_out(json.dumps(figures | dict.fromkeys(lacking)) + "\n", stream)  # JSON has no NaN or infinity
        return
    width = max(map(len, figures))
    for name, value in figures.items():
        digits = 10 if name == "objective" else 4
        text = f"{value:.{digits}g}" if isinstance(value, float) else value
        write_out(f"{name.replace('_', ' '):{width}}  {text}\n", stream)
