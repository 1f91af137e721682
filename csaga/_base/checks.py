"""Checks of scalar and vector arguments. Each error names the argument and the cause."""

import inspect
import math
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from csaga._base.types import Array

LARGEST_VALUE = 1e140  # its square, summed over any number of rows, stays finite
MAX_TABLE_BYTES = 2**31


class TableTooLarge(ValueError, MemoryError):
    pass


class DivergenceError(ValueError, FloatingPointError):
    pass


def table_fits(n_rows: int, width: int, limit: float) -> None:
    needed = 8 * n_rows * width
    if needed > limit:
        raise TableTooLarge(
            f"the dense table of {n_rows} x {width} numbers needs {needed} bytes ({needed / 2**30:.3g} GiB), "
            f"above max_table_bytes={limit:.0f}. Raise max_table_bytes if the memory is there."
        )


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


def number(name: str, value: Any, *, positive: bool = False, at_most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    result = float(value)
    if not math.isfinite(result) or result < 0 or (positive and result == 0):
        raise ValueError(f"{name} must be finite and {'positive' if positive else 'not negative'}; got {value!r}")
    if result > at_most:
        raise ValueError(f"{name} must be at most {at_most:g}; got {value!r}")
    return result


def integer(name: str, value: Any, *, at_least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}; got {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def float_type(dtype: Any) -> None:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64; got {dtype!r}")


def optional_callable(name: str, value: Any) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be callable or None; got {value!r}")


def real_array(name: str, value: Any) -> Array:
    """An array of booleans, integers or floats; not copied if it already is one."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them")
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got dtype {array.dtype}")
    return array


def finite_array(name: str, value: Any) -> Array:
    array = np.require(real_array(name, value), np.float64, ["C", "A"])
    if array.size and not max(array.max(), -array.min()) <= LARGEST_VALUE:
        at = int(np.argmin(np.abs(array.ravel()) <= LARGEST_VALUE))
        cause = "a value too large to square" if np.isfinite(array.flat[at]) else "NaN or infinity"
        raise ValueError(f"{name} contains {cause}: entry {at} is {array.flat[at]}")
    return array


def vector(name: str, value: Any, length: int, per: str, *, non_negative: bool = False) -> Array:
    array = finite_array(name, value)
    if array.shape != (length,):
        raise ValueError(f"{name} must have one entry per {per} of X, length {length}; got shape {array.shape}")
    if non_negative and array.min() < 0:
        raise ValueError(f"{name} must not be negative: entry {array.argmin()} is {array.min()}")
    return array


def missing_extra(need: str, extra: str, error: Exception) -> ImportError:
    """The error for an optional package that cannot be imported.

    A package may be absent, or installed and broken beside another's version.
    """
    return ImportError(f"{need}, from csaga's `{extra}` extra. The import failed with {type(error).__name__}: {error}")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Gives a warning that points at the line that called csaga."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("csaga", "contextlib"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
