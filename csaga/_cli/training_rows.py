"""Reads what train fits: LIBSVM text, a table or a pack, with the rows' weights and offsets."""

import argparse
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from csaga._base.types import Array
from csaga._cli import console, packs, tables
from csaga._io.libsvm import Reader
from csaga._io.pile import Table
from csaga._model.losses.by_name import LOG_LINK_LOSSES


class TrainingRows(NamedTuple):
    table: Table
    weight: Array | None
    offset: Array | None
    encoder: Any = None
    columns: Mapping[str, str] = {}  # of a table: its "target", and any "weights", "offset" or "exposure"


def read(reader: Reader, arguments: argparse.Namespace, is_classifier: bool, encoder: Any = None) -> TrainingRows:
    """An encoder that is given goes on learning from a table."""
    if arguments.target is not None and not packs.is_given(arguments):
        with ExitStack() as stack:
            job = tables.job_of(arguments, stack, is_classifier, takes_files=True)
            if encoder is not None:
                tables.check_same_wishes(job.encoder, encoder)
            encoded = (job if encoder is None else replace(job, encoder=encoder)).read()
    elif (table := console.read(reader, arguments)).extras is not None:
        encoded = _from_pack(table, arguments, is_classifier)
    elif arguments.target is not None:
        raise ValueError(f"{arguments.data[0]} is a pack of LIBSVM text, so it has no column {arguments.target!r}")
    else:
        return TrainingRows(
            table, console.read_numbers(arguments.weights, "--weights", table), console.read_offset(arguments, table)
        )
    table = encoded.table
    per_row: dict[str, Any] = dict(encoded.per_row)
    for role in tables.ROLES:
        if (name := getattr(arguments, role)) not in (None, encoded.roles.per_row.get(role)):
            per_row[role] = console.read_numbers(name, f"--{role}", table)
    columns = {role: name for role, name in encoded.roles.per_row.items() if per_row[role] is encoded.per_row[role]}
    offset = console.total_offset(per_row.get("offset"), per_row.get("exposure"))
    return TrainingRows(
        table, per_row.get("weights"), offset, encoded.encoder, {"target": encoded.roles.target, **columns}
    )


def _from_pack(table: Table, arguments: argparse.Namespace, is_classifier: bool) -> Any:
    from csaga._tables.batch import loose
    from csaga._tables.files.training import from_pack

    encoded, name = from_pack(table), arguments.data[0]
    table, target = encoded.table, encoded.roles.target
    if loose(arguments.target or target) != loose(target):
        raise ValueError(f"{name} has the target {target!r}: give --target when you pack")
    if "exposure" in encoded.per_row and arguments.loss not in LOG_LINK_LOSSES:
        raise ValueError(f"{name} has exposures, which need --loss poisson, tweedie or gamma")
    is_numbers = isinstance(table.y, np.ndarray) and table.y.dtype.kind == "f"
    if not (is_classifier or is_numbers):
        word = next((text for text in table.label_text.values() if not text[-1].isdigit()), str(table.y[0]))
        raise ValueError(f"{name} has targets such as {word!r}, and --loss {arguments.loss} needs numbers")
    if is_classifier and is_numbers and not (table.y % 1).any():  # as the table itself would give them
        label_text = {int(label): text for label, text in table.label_text.items()}
        return encoded._replace(table=replace(table, y=table.y.astype(np.int64), label_text=label_text))
    return encoded
