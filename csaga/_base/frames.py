"""What a data frame's names and types say, which an array would lose. pandas itself is never imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from csaga._base import checks

PER_COLUMN = ("penalty_factor", "bounds", "feature_groups")  # the arguments with an entry for each column of X
_NAMED = 3  # labels, in a message


def column_names(X: Any) -> list[Any] | None:
    names = getattr(X, "column_names", getattr(X, "columns", None))  # an Arrow table's `columns` are its arrays
    return None if names is None else list(names)


def aligned_by_name(arguments: Mapping[str, Any], names: list[Any] | None) -> dict[str, Any]:
    """The arguments, with each Series that has an entry for each column put in the order of the columns' `names`."""
    return {name: aligned(name, value, names) if name in PER_COLUMN else value for name, value in arguments.items()}


def aligned(argument: str, value: Any, names: list[Any] | None) -> Any:
    """A Series, or either of a pair, as an array in the columns' order. Anything else is left alone."""
    if isinstance(value, tuple | list) and len(value) == 2 and any(map(_is_series, value)):
        return tuple(aligned(argument, end, names) for end in value)
    if not _is_series(value) or (argument == "bounds" and len(value) == 2):  # the second is itself a pair
        return value
    labels = value.index.tolist()
    numbers = list(range(len(labels)))
    if labels == names or (labels == numbers and set(labels) != set(names or ())):  # its default index names nothing
        return value.to_numpy()
    places = {label: place for place, label in enumerate(labels)}
    if names is None and places.keys() != set(numbers):
        cause = f"is indexed by labels such as {labels[0]!r}, but X has no column names"
    elif len(places) < len(labels):
        cause = "has a label twice in its index"
    elif missing := [name for name in names or () if name not in places]:
        cause = f"has no entry for the columns {_some(missing)}"
    elif extra := places.keys() - set(names or numbers):
        cause = f"has entries for {_some(sorted(extra, key=places.__getitem__))}, which are no columns of X"
    else:
        return value.to_numpy()[[places[name] for name in names or numbers]]
    raise ValueError(
        f"{argument} is a Series, so it is matched to X by name, but it {cause}. To match by position, pass .to_numpy()"
    )


def warn_of_categories(X: Any) -> None:
    """Codes such as postcodes would be fitted as sizes. With two levels that is the same model, so those pass."""
    if not hasattr(X, "iloc") or X.ndim != 2:
        return
    kinds = enumerate(X.dtypes)
    coded = [j for j, kind in kinds if not isinstance(kind, np.dtype) and str(kind).startswith(("categ", "dictionary"))]
    if names := [X.columns[j] for j in coded if X.iloc[:, j].nunique() > 2]:
        checks.warn(
            f"X has categorical columns, {_some(names)}, whose levels are being fitted as numbers. One-hot encode "
            "them, or if their sizes do matter, convert them with astype(float)."
        )


def _is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def _some(labels: list[Any]) -> str:
    return ", ".join(map(repr, labels[:_NAMED])) + f" and {len(labels) - _NAMED} more" * (len(labels) > _NAMED)
