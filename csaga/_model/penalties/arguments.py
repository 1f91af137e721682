"""Checks the caller's bounds and groups."""

from numbers import Real
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.types import Array
from csaga._model.penalties.groups import Groups


def bound_ends(bounds: Any, positive: bool) -> tuple[Array, Array]:
    """The lower and upper bounds, checked. Each is a number or a vector, whose length is not checked here."""
    if bounds is None:
        bounds = (None, None)
    if isinstance(bounds, str | bytes | dict) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), each a number or an array; got {bounds!r}")
    lower, upper = (
        checks.real_array("bounds", default if end is None else end).astype(np.float64)
        for end, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    for name, end, inward in (("lower", lower, 1), ("upper", upper, -1)):
        if end.ndim > 1:
            raise ValueError(f"bounds must hold numbers, or an entry per column of X; the {name} has shape {end.shape}")
        if (is_bad := ~(end * inward <= checks.LARGEST_VALUE)).any():
            raise ValueError(f"bounds has the {name} bound {end[is_bad].flat[0]}, which no weight can meet")
    if lower.ndim == upper.ndim == 1 and len(lower) != len(upper):
        raise ValueError(f"bounds has {len(lower)} lower bounds and {len(upper)} upper ones")
    low, high = np.broadcast_arrays(np.atleast_1d(np.maximum(lower, 0) if positive else lower), upper)
    if (low > high).any():
        at = int(np.argmax(low > high))
        where, cause = f" for column {at}" * (low.size > 1), " with positive=True" * bool(positive)
        raise ValueError(f"bounds are crossed{where}{cause}: the lower, {low[at]:g}, is above the upper, {high[at]:g}")
    return np.maximum(lower, 0) if positive else lower, upper


def bounds_for(ends: tuple[Array, Array], width: int) -> Array:
    """The lower ones, then the upper ones."""
    for end in ends:
        if end.ndim and len(end) != width:
            raise ValueError(f"bounds must have one entry per column of X, length {width}; got shape {end.shape}")
    return np.array([np.broadcast_to(end, width) for end in ends])


def groups_for(labels: Any, is_joint: bool, width: int, factor: Array | None) -> Groups | None:
    if labels is None:
        return Groups(np.arange(width), np.ones(width), True) if is_joint else None
    is_plain = isinstance(labels, np.ndarray) and labels.dtype.kind in "biuU" and not np.ma.is_masked(labels)
    given = labels if is_plain else np.array(labels.tolist() if hasattr(labels, "tolist") else labels, dtype=object)
    if given.shape != (width,):
        raise ValueError(f"feature_groups must have one label per column of X, length {width}; got shape {given.shape}")
    numbers = np.unique(given, return_inverse=True)[1] if is_plain else _numbered(given)
    if factor is not None:
        shared = np.empty(numbers.max() + 1)
        shared[numbers] = factor
        if (differs := shared[numbers] != factor).any():
            label = given[differs].tolist()[0]
            raise ValueError(
                f"penalty_factor must be equal within a group, but differs within feature_groups' {label!r}"
            )
    return Groups(numbers, np.bincount(numbers).astype(np.float64), is_joint)


def _numbered(labels: Array) -> Array:
    known: dict[Any, int] = {}
    for column, label in enumerate(labels):
        if not (isinstance(label, str | bytes) or (isinstance(label, Real | np.bool_) and label == label)):
            cause = "a missing label" if not hasattr(label, "__len__") else "no single label"
            raise ValueError(
                f"feature_groups has {cause} for column {column}: {label!r}. Give each a number or a name."
            )
    return np.array([known.setdefault(label, len(known)) for label in labels])
