"""A table as the DATA of train and pack: its flags, and what the report says of it."""

import argparse
import os
from collections import Counter
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from csaga._base import checks
from csaga._base.text import printable
from csaga._cli import console
from csaga._solver.options import Options

if TYPE_CHECKING:
    from csaga._tables.files.sources import Source
    from csaga._tables.files.training import Job

ROLES = ("weights", "offset", "exposure")
_OF_TABLES = ("categorical", "text", "ignore", "pairs", "min_count")
_OF_LIBSVM = {"index_base": "auto", "n_features": None, "feature_names": None}
_MOST_DESCRIBED = 60
_LARGEST_COST = 50.0  # liblinear's C, beyond which a model of a few rows is too sure of itself


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tables: CSV, TSV, Parquet, or a folder of them").add_argument
    add("--target", metavar="NAME", help="the column to predict; it makes DATA a table")
    listed: dict[str, Any] = {"metavar": "NAME,...", "action": "append"}
    add("--categorical", **listed, help="columns to one-hot encode whatever they hold, or all")
    add("--text", **listed, help="columns that become TF-IDF of words and word pairs")
    add("--ignore", **listed, help="columns to leave out")
    add("--pairs", nargs="?", const="", metavar="A*B,...", help="cross these categorical columns (default: every pair)")
    add("--min-count", type=int, metavar="N", help="the rows that a level or word must be in (default: 1)")


def check_usage(arguments: argparse.Namespace, is_pack: bool = False) -> None:
    given = [name for name in _OF_TABLES if getattr(arguments, name) is not None]
    if given and (is_pack or arguments.target is None):
        remedy = "a pack's columns are settled: give it when you pack" if is_pack else "it needs --target NAME"
        raise ValueError(f"{_flag(given[0])} is for a table, and {remedy}")
    for name, default in _OF_LIBSVM.items() if arguments.target is not None else ():
        if getattr(arguments, name, default) != default:
            raise ValueError(f"{_flag(name)} is for LIBSVM files, and --target says that DATA is a table")
    checks.integer("--min-count", 1 if arguments.min_count is None else arguments.min_count, at_least=1)
    if arguments.pairs and any(pair.count("*") != 1 for pair in arguments.pairs.split(",")):
        raise ValueError(f"--pairs takes pairs such as 'a*b,a*c', or nothing; got {arguments.pairs!r}")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def job_of(arguments: argparse.Namespace, stack: ExitStack, has_classes: bool, takes_files: bool) -> "Job":
    """What the flags ask for. With `takes_files`, a flag such as --weights may name a file instead of a column."""
    from csaga._tables.encoder import TableEncoder
    from csaga._tables.files.sources import Source
    from csaga._tables.files.targets import Target
    from csaga._tables.files.training import Job, Roles

    source = Source(arguments.data, stack)
    given = {name: getattr(arguments, name) or [] for name in ("categorical", "text", "ignore")}
    header = source.header(
        [arguments.target, *(name for flags in given.values() for name in ",".join(flags).split(","))]
    )
    header.place_of(arguments.target)
    columns: dict[str, Any] = {
        name: [part for flag in flags for part in ([flag] if header.has(flag) else flag.split(","))] or ()
        for name, flags in given.items()
    }
    if columns["categorical"] == ["all"]:
        columns["categorical"] = "all"
    pairs = [pair.split("*") for pair in arguments.pairs.split(",")] if arguments.pairs else arguments.pairs == ""
    encoder = TableEncoder(**columns, pairs=pairs, min_count=arguments.min_count or 1)
    target = Target(arguments.target, has_classes, arguments.multilabel, getattr(arguments, "unlabelled", False))
    roles = Roles(arguments.target, row_columns(arguments, source, [arguments.target], takes_files))
    return Job(source, encoder, roles, target, arguments.dtype, console.shows_progress(arguments))


def check_same_wishes(asked: Any, settled: Any) -> None:
    """Refuses flags that would read the columns otherwise than an encoder that is already fitted."""
    defaults = type(asked)().get_params()
    for name, value in asked.get_params().items():
        if value != defaults[name] and not np.array_equal(value, own := getattr(settled, name)):
            raise ValueError(f"the earlier rows were read with {name}={own!r}, which new ones cannot change")


def row_columns(
    arguments: argparse.Namespace, source: "Source", wanted: list[str], takes_files: bool
) -> dict[str, str]:
    """Those of --weights, --offset and --exposure that name a column."""
    named = {role: name for role in ROLES if (name := getattr(arguments, role, None)) is not None}
    header = source.header([*wanted, *named.values()])
    for role, name in list(named.items()):
        if takes_files and not header.has(name) and (name == "-" or os.path.exists(name)):
            del named[role]
        else:
            header.place_of(name)
    return named


def default_alpha(encoder: Any, X: Any) -> float:
    """The L2 strength for a table. TF-IDF's entries are small, so the usual one would hold its weights too tightly."""
    if not encoder.text or X.nnz == 0:
        return Options.alpha
    mean_square = float(np.einsum("k,k", X.data, X.data, dtype=float)) / X.nnz
    return min(max(Options.alpha * mean_square, 1 / (_LARGEST_COST * X.shape[0])), Options.alpha)


def described(encoder: Any) -> dict[str, str]:
    from csaga._tables.files.review import descriptions

    return descriptions(encoder._encoding)


def report(figures: dict[str, Any], encoder: Any, as_json: bool, stream: Any = None) -> None:
    """The command's report, with how each column was read if there is an encoder."""
    columns = {} if encoder is None else described(encoder)
    console.report(figures | {"columns": columns} if columns and as_json else figures, as_json, stream)
    if as_json or not columns:
        return
    shown = {printable(name): text for name, text in list(columns.items())[:_MOST_DESCRIBED]}
    width = max(map(len, shown))
    lines = [f"{name:{width}}  {text}" for name, text in shown.items()]
    if rest := Counter(text.partition(":")[0] for text in list(columns.values())[_MOST_DESCRIBED:]):
        lines.append(f"and {', '.join(f'{count} more as {kind}' for kind, count in rest.items())}; --json lists all")
    console.write_out("\n" + "\n".join(lines) + "\n", stream)
