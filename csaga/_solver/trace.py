"""A row for each iteration: what the solver did, why, and how far it got."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from csaga._base.types import Array

# Each field's type, and its printed width and format.
_FIELDS = {
    "iteration": ("i8", 4, "d"),
    "stage": ("U6", 6, "s"),
    "solver": ("U17", 17, "s"),
    "reason": ("U11", 11, "s"),
    "working_set": ("i8", 9, "d"),
    "active_rows": ("i8", 9, "d"),
    "step": ("f8", 8, ".3g"),
    "cg_iterations": ("i8", 4, "d"),
    "work": ("f8", 8, ".1f"),
    "seconds": ("f8", 8, ".3f"),
    "objective": ("f8", 14, ".8g"),
    "gap": ("f8", 8, ".1e"),
}
_HEADINGS = {"iteration": "iter", "working_set": "weights", "active_rows": "rows", "cg_iterations": "cg"}
DTYPE = np.dtype([(name, kind) for name, (kind, _, _) in _FIELDS.items()])


class Step(NamedTuple):
    """What a solver says of one iteration. `Result` describes the fields."""

    stage: str
    solver: str
    working_set: int
    active_rows: int
    step: float
    cg_iterations: int = 0
    reason: str = ""
    work: float = math.nan  # of this iteration alone
    objective: float = math.nan  # if it is known without a pass


def as_array(rows: list[dict[str, Any]]) -> Array:
    return np.array([tuple(row[name] for name in _FIELDS) for row in rows], DTYPE)


def empty_trace() -> Array:
    return as_array([])


def print_heading() -> None:
    _print([_aligned(name, _HEADINGS.get(name, name)) for name in _FIELDS], "fit")


def print_row(row: dict[str, Any], fit: str) -> None:
    """Prints one iteration. `fit` tells the rows of a path's or a search's fits apart, which threads may mix."""
    cells = {name: format(row[name], form) if row[name] == row[name] else "" for name, (_, _, form) in _FIELDS.items()}
    _print([_aligned(name, cell or "-") for name, cell in cells.items()], fit)


def _aligned(name: str, text: str) -> str:
    _, width, form = _FIELDS[name]
    return text.ljust(width) if form == "s" else text.rjust(width)


def _print(cells: list[str], fit: str) -> None:
    sys.stderr.write(f"{' '.join(cells)}  {fit}\n")  # in one piece, so that no other thread's row splits it
    sys.stderr.flush()
