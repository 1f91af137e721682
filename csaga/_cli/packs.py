"""A pack as the DATA of a command, in place of the text that it was made from."""

import argparse
import glob
import os
from dataclasses import replace
from itertools import chain

import numpy as np

from csaga._io.libsvm import Reader
from csaga._io.pack_format import DESCRIPTION, read_pack
from csaga._io.pile import Table

_OWN = (".npy", DESCRIPTION)


def is_given(arguments: argparse.Namespace, may_be_tables: bool = False) -> bool:
    may_be_tables |= getattr(arguments, "target", None) is not None
    folders = [name for name in arguments.data if name != "-" and os.path.isdir(name)]
    if may_be_tables:  # whose folders of parts are no packs
        folders = [name for name in folders if is_pack(name)]
    if folders and len(arguments.data) > 1:
        raise ValueError(f"{folders[0]} is a folder, and a pack must be the only DATA: pack all the files together")
    return bool(folders)


def files_in(names: list[str | None]) -> list[str]:
    """The files in those names that are folders: a pack's, or a table's parts."""
    folders = [name for name in names if name is not None and name != "-" and os.path.isdir(name)]
    own = [name for folder in folders for name in glob.glob(os.path.join(glob.escape(folder), "**"), recursive=True)]
    return [name for name in own if name.endswith(_OWN) or not is_pack(os.path.dirname(name))]


def is_pack(folder: str) -> bool:
    return os.path.exists(os.path.join(folder, DESCRIPTION))


def read(reader: Reader, folder: str) -> Table:
    """The reader says what the command expects. The pack has already settled how its text is read."""
    table = read_pack(folder)
    if isinstance(table.y, list) != reader.multilabel:
        kind = "many labels" if isinstance(table.y, list) else "one label"
        raise ValueError(f"{folder} has {kind} for each row: give --multilabel to both pack and train, or to neither")
    if reader.n_features not in (None, table.X.shape[1]):
        raise ValueError(f"{folder} has {table.X.shape[1]} features: give --n-features when you pack")
    if not (reader.multilabel or reader.may_lack_label) and (lacking := np.isnan(table.y)).any():
        assert table.rows is not None
        raise ValueError(f"{folder} has rows without a label, such as row {table.rows[lacking].min() + 1}")
    if not reader.most_spellings:
        return replace(table, label_text={})
    labels = set(chain(*table.y)) if reader.multilabel else np.unique(table.y).tolist()
    return replace(table, label_text={label: table.label_text.get(label) or f"{label:.17g}" for label in labels})


def check_reader_flags(table: Table, arguments: argparse.Namespace) -> None:
    """Refuses the reader's flags that a pack has settled, so that none is ignored in silence."""
    name = arguments.data[0]
    if arguments.index_base not in ("auto", str(table.index_base)):
        raise ValueError(f"{name} has indices that start at {table.index_base}: give --index-base when you pack")
    if arguments.dtype == "float32" and table.X.dtype != np.float32:
        raise ValueError(f"{name} has float64 values: give --dtype when you pack")
