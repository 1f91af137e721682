"""Write a model's prediction for each row of a file, and its score against the file's labels."""

import argparse
import csv
import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import numpy as np

from csaga._base import checks
from csaga._base.types import Array
from csaga._cli import console, ranking
from csaga._cli.blocks import blocks_of
from csaga._cli.labels import known_of_file
from csaga._cli.messages import checking_usage
from csaga._cli.scores import scores_for
from csaga._model.losses.by_name import make_loss

_TABLE_NAME = re.compile(r"(?i)\.(?:(csv|tsv)(?:\.(gz|bz2|xz))?|(parquet))$")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without -o, predictions go to standard output and the score to standard error."
    parser.add_argument("model", metavar="MODEL", help="a file from `csaga train` or csaga.save_model")
    console.add_data_argument(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE",
        help="write the predictions here; - is standard output. From a table, .csv, .tsv and .parquet give a table.",
    )  # fmt: skip
    add = parser.add_mutually_exclusive_group().add_argument
    add("--proba", action="store_true", help="write probabilities, under a line that names the classes")
    add("--margins", action="store_true", help="write margins, under a line that names their classes if there are any")
    add = parser.add_argument
    add(
        "--top", type=int, metavar="K",
        help="write each row's K best labels, the best first; with --proba or --margins, each as LABEL:SCORE",
    )  # fmt: skip
    add("--threshold", type=float, metavar="Z", help="give a label above this margin (default: the model's, or 0)")
    add("--id", metavar="NAME", help="a table's column to copy to the output")
    add("--target", metavar="NAME", help="a table's column to score against (default: the model's, if it is there)")
    console.add_offset_arguments(add)
    add("--json", action="store_true", help="print the score as JSON")
    add("--index-base", type=int, choices=(0, 1), help="DATA's first index (default: the model's)")


def run(arguments: argparse.Namespace) -> None:
    from csaga._estimators.model_file import load_model, parts_of

    with checking_usage():
        checks.integer("--top", 1 if arguments.top is None else arguments.top, at_least=1)
        if arguments.threshold is not None and (arguments.top or not np.isfinite(arguments.threshold)):
            raise ValueError("--threshold must be a finite margin, and does not go with --top")
    encoder, model = parts_of(load_model(sys.stdin.buffer if arguments.model == "-" else arguments.model))
    if arguments.proba and not hasattr(model, "predict_proba"):
        raise ValueError(f"--proba needs a model with loss log_loss or modified_huber; this one has {model.loss}")
    if arguments.top and not hasattr(model, "classes_"):
        raise ValueError("--top needs a classifier; this model predicts numbers")
    if arguments.target is not None and encoder is None:
        raise ValueError("--target names a column, so it needs a model that was trained on a table")
    model, known, n_rows = ranking.for_blocks(model), known_of_file(model, encoder), 0
    if arguments.threshold is not None:
        if getattr(model, "_scheme", None) not in ("binary", "multilabel"):
            raise ValueError("--threshold needs a model of two classes or of many labels")
        model.thresholds_ = np.full(len(model.intercept_), arguments.threshold)
    scores = scores_for(model, known, arguments.top, arguments.proba and not arguments.top)
    is_piped = arguments.output is None or console.is_standard_output(arguments.output)
    with ExitStack() as stack:
        inputs = [arguments.model, *arguments.data, arguments.offset, arguments.exposure]
        (output,) = console.open_outputs(stack, [arguments.output or "-"], inputs)
        assert output is not None
        blocks = blocks_of(model, encoder, arguments, stack)
        has_heading = (arguments.proba or arguments.margins) and not arguments.top and hasattr(model, "classes_")
        with _writer(output, arguments.output if encoder else None, has_heading, blocks.rows) as writer:
            for block in blocks.each:
                if n_rows == 0 and block.offset is None and known.get("has_offset"):
                    console.notice("notice: the model was trained with --offset or --exposure, and none is given here")
                margins = ranking.margins_of(model, block.X, block.offset)
                writer.write(*_predictions(model, margins, known["label_text"], arguments), block.ids)
                scores.add(block, margins)
                n_rows += len(margins)
    console.report({"rows": n_rows, **scores.figures()}, arguments.json, sys.stderr if is_piped else sys.stdout)


def _predictions(
    model: Any, margins: Array, classes: list[str], arguments: argparse.Namespace
) -> tuple[list[str], Array]:
    """The output's columns: their names, and a matrix of numbers or of strings."""
    if not hasattr(model, "classes_"):
        title = "margin" if arguments.margins else "prediction"
        names = [title] if margins.shape[1] == 1 else [f"{title}_{k}" for k in range(margins.shape[1])]
        return names, margins if arguments.margins else make_loss(model.loss, power=model.power).mean(margins)
    spelled = np.array(classes, object)
    values = model._probabilities(margins[:, -len(model.intercept_) :].copy()) if arguments.proba else margins
    if arguments.top and (arguments.proba or arguments.margins):
        best = ranking.best_labels(margins, arguments.top)
        scored = np.frompyfunc("{}:{!r}".format, 2, 1)(spelled[best], np.take_along_axis(values, best, axis=1))
        return [f"label_{k + 1}" for k in range(best.shape[1])], scored
    if arguments.proba or arguments.margins:
        first = int(arguments.margins and model._scheme == "binary")
        return classes[first:], values[:, first:]
    if not arguments.top and model._scheme != "multilabel":
        return ["prediction"], spelled[ranking.predicted(model, margins), None]
    chosen = ranking.best_labels(margins, arguments.top) if arguments.top else ranking.predicted(model, margins)
    return ["prediction"], np.array([[",".join(spelled[row])] for row in chosen], object)


@contextmanager
def _writer(output: BinaryIO, name: str | None, has_heading: bool, rows: Array | None) -> Iterator[Any]:
    """What writes the format that the name calls for, in the order that the rows had in their files."""
    with ExitStack() as stack:
        writer: Any = _PlainWriter(output, has_heading)
        if found := _TABLE_NAME.search(os.path.basename(name or "")):
            from csaga._tables.files.writers import table_writer

            writer = stack.enter_context(table_writer(output, [part.lower() for part in found.groups() if part]))
        if rows is None:
            yield writer
            return
        yield (held := _Held())
        writer.write(held.names, np.concatenate(held.blocks)[np.argsort(rows)], None)


class _PlainWriter:
    """A line for each row, with spaces between its values."""

    def __init__(self, output: BinaryIO, has_heading: bool) -> None:
        self._output, self._owes_heading = output, has_heading

    def write(self, names: list[str], values: Array, ids: tuple[str, Any] | None) -> None:
        lines: list[list[Any]] = [[] if line == [""] else line for line in values.tolist()]
        if ids is not None:
            names, lines = [ids[0], *names], [[own, *line] for own, line in zip(ids[1].to_pylist(), lines, strict=True)]
        text = io.StringIO()
        csv.writer(text, delimiter=" ", lineterminator="\n").writerows([names] * self._owes_heading + lines)
        self._output.write(text.getvalue().encode())
        self._owes_heading = False


class _Held:
    """Keeps a pack's predictions until they can be put in order."""

    def __init__(self) -> None:
        self.blocks: list[Array] = []

    def write(self, names: list[str], values: Array, ids: None) -> None:
        self.names = names
        self.blocks.append(values)
