"""Tries what the proof assumes of a user's loss, on their own targets, and measures its shape."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csaga._base import checks
from csaga._base.quiet import quietly
from csaga._base.types import Array

Function = Callable[[Array, Array | float], Array]  # gives the values, derivatives and curvatures

_LADDER = np.concatenate([-np.geomspace(1, 0.003, 12), [0], np.geomspace(0.003, 1, 12)])
_FIRST_REACH = 30.0  # margins are first tried this far from 0,
_WIDTHS = 8.0  # and then this many widths from where they will be
_PATH = np.linspace(0, 1, 17)
_FLAT = 1e-6  # of a row's first derivative: there it is as good as at its minimum
_STEP = 1e-4  # of a width, for differences
_NOISE = 1e-10  # of the terms of a value or a derivative
_HALVINGS = 60


class BadLoss(ValueError):
    """The function fails an assumption."""


class Shape(NamedTuple):
    """What the solver's steps and searches are scaled by. None of it can make a proof wrong."""

    start: float = 0.0  # about the best constant margin
    width: float = 1.0  # a distance over which a derivative changes by about its own size
    size: float = 1.0  # a typical value
    curvature: float = 1.0  # that a row meets on the way to its minimum
    null_curvature: float = 1.0


@quietly()
def tried(function: Function, targets: Array, counts: Array) -> Shape:
    """`targets` are distinct, and stand for this many rows each."""
    y, shares = targets[:, None], counts / counts.sum()
    _check_convex(function, y, _FIRST_REACH * _LADDER + 0 * y, _STEP, 0.0)
    start = best_constant(function, targets, shares)
    values, slopes, curvatures = check_values(function, targets, start, 0.0)
    if len(targets) == 1 or not (shares @ np.abs(slopes) > 0 and shares @ values > 0):  # the constant fits them all
        return _at_rest(function, y, start, shares)
    flat = _FLAT * slopes
    low, high = _crossing(lambda z: function(targets, z)[1] - flat, np.full(len(targets), start))
    path = start + (low[:, None] - start) * _PATH
    peaks, pulls = np.nan_to_num(function(y, path)[2], posinf=0).max(axis=1), shares * np.abs(slopes)
    peaks = np.maximum(peaks, np.abs(slopes) / np.maximum(np.abs(low - start), np.abs(low - start).mean() + 1e-300))
    curvature = float(pulls @ peaks / pulls.sum())
    width = float(pulls @ np.abs(slopes) / (pulls @ peaks))
    shape = Shape(start, width, float(shares @ values), curvature, max(float(shares @ curvatures), 1e-3 * curvature))
    margins = np.hstack([path, *(own[:, None] + _WIDTHS * width * _LADDER for own in (path[:, 0], low))])
    _check_convex(function, y, margins, _STEP * width, shape.size)
    _check_smooth(function, targets, low, high, slopes)
    _check_curvature(function, y, margins, _STEP * width, curvature)
    return shape


def _at_rest(function: Function, y: Array, start: float, shares: Array) -> Shape:
    values, slopes, _ = function(y, start + np.array([-1.0, 1.0]))
    curvature = max(float(shares @ (slopes[:, 1] - slopes[:, 0])) / 2, 1e-8)
    return Shape(start, 1.0, max(float(shares @ values.mean(axis=1)), 1e-8), curvature, curvature)


def best_constant(function: Function, y: Array, shares: Array) -> float:
    """The margin with the least mean loss, or where that has all but ceased to fall."""
    flat = 1e-12 * (shares @ function(y, 0.0)[1])
    return float(_crossing(lambda z: shares @ function(y, z[0])[1] - flat + 0 * z, np.zeros(1))[0][0])


def _crossing(rising: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Two close points for each start, between which its function passes zero. The first is on the start's side."""
    signs, distance = -np.sign(rising(start)), np.ones(len(start))
    near = start.copy()
    while (falls_short := (signs * rising(start + signs * distance) < 0) & (distance < checks.LARGEST_VALUE)).any():
        near, distance = np.where(falls_short, start + signs * distance, near), distance * (1 + falls_short)
    far = start + signs * distance
    for _ in range(_HALVINGS):
        falls_short = signs * rising(middle := (near + far) / 2) < 0
        near, far = np.where(falls_short, middle, near), np.where(falls_short, far, middle)
    return near, far


def _first(is_bad: Array, y: Array, z: Array | float) -> tuple[tuple[int, ...], str]:
    """The bad point that is nearest to a margin of 0, and its name."""
    y, z = np.broadcast_arrays(y, z + np.zeros(is_bad.shape))
    at = np.unravel_index(np.argmin(np.where(is_bad, np.abs(z), np.inf)), is_bad.shape)
    return tuple(map(int, at)), f"y={y[at]:.9g}, z={z[at]:.9g}"


def check_values(function: Function, y: Array, z: Array | float, size: float) -> Array:
    """Returns what the function gives. It may overflow only far from where the fit starts."""
    found = values, slopes, curvatures = function(y, z)
    may_overflow = np.ndim(z) > 0 and (values == np.inf) | (np.abs(z) > 10 * _FIRST_REACH) & np.isnan(values)
    for name, own in zip(("value", "derivative", "curvature"), found, strict=True):
        if (is_bad := ~(np.isfinite(own) | may_overflow | (values > checks.LARGEST_VALUE))).any():
            at, point = _first(is_bad, y, z)
            raise BadLoss(f"the loss's {name} is {'NaN' if np.isnan(own[at]) else 'infinite'} at {point}")
    if (is_bad := curvatures < -_NOISE * (np.nanmax(np.abs(curvatures), initial=0) + np.abs(slopes))).any():
        at, point = _first(is_bad, y, z)
        raise BadLoss(f"the loss is not convex: its curvature is {curvatures[at]:.6g} at {point}")
    if np.ndim(z) == 0:
        _check_sign(values, y, z, _NOISE * (size + _terms(y, z, values, slopes)))
    return np.asarray(found)


def _check_sign(values: Array, y: Array, z: Array | float, noise: Array) -> None:
    if (is_bad := values < -noise).any():
        at, point = _first(is_bad, y, z)
        raise BadLoss(
            f"the loss is negative, {values[at]:.6g}, at {point}. The gap is a share of the objective, so a loss must "
            "never be: add a term in y alone, as a deviance does."
        )


def _terms(y: Array, z: Array | float, values: Array, slopes: Array) -> Array:
    """About the largest term that a value is the sum of, with some for the rounding of terms in y."""
    return np.abs(values) + (1 + np.abs(z)) * (np.abs(slopes) + 1e-3 * (1 + np.abs(y)))


def _check_convex(function: Function, y: Array, margins: Array, step: float, size: float) -> None:
    """Between two margins, a convex function's derivative rises, and its slope lies between the two derivatives."""
    z = np.sort(np.hstack([margins, margins + step]), axis=1)
    values, slopes, _ = check_values(function, y, z, size)
    noise, steps = _NOISE * (size + _terms(y, z, values, slopes)), np.diff(z)
    rises, least, most = np.diff(values), steps * slopes[:, :-1], steps * slopes[:, 1:]
    allowed = noise[:, :-1] + noise[:, 1:]
    outside = np.maximum(np.minimum(least, most) - rises, rises - np.maximum(least, most))
    if (is_bad := (outside > allowed + np.abs(most - least)) & (steps < 2 * step)).any():
        at, point = _first(is_bad, y, z[:, :-1])
        raise BadLoss(
            f"the loss's derivative disagrees with its value at {point}: it is {slopes[at]:.6g}, but the value "
            f"changes at a rate of {rises[at] / steps[at]:.6g}"
        )
    if (is_bad := np.maximum(least - rises, rises - most) > allowed).any():
        at, point = _first(is_bad, y, z[:, :-1])
        raise BadLoss(
            f"the loss is not convex, or its derivative disagrees with its value, from {point} to z="
            f"{z[:, 1:][at]:.9g}: the derivative goes from {slopes[at]:.6g} to {slopes[:, 1:][at]:.6g}, and the value "
            f"changes at a rate of {rises[at] / steps[at]:.6g}"
        )
    _check_sign(values, y, z, noise)


def _check_smooth(function: Function, y: Array, near: Array, far: Array, slopes: Array) -> None:
    _, (before, after), curvatures = function(y, np.array([near, far]))
    allowed = 1e-3 * np.abs(slopes).max() + 10 * np.abs(far - near) * curvatures.max(axis=0)
    if (is_bad := np.abs(after - before) > allowed).any():
        at, point = _first(is_bad, y, near)
        raise BadLoss(
            f"the loss has a kink at {point}: its derivative jumps from {before[at]:.6g} to {after[at]:.6g}. Round it "
            "off, or use a built-in loss with a kink."
        )


def _check_curvature(function: Function, y: Array, z: Array, step: float, typical: float) -> None:
    (_, first, before), (_, second, after) = function(y, z), function(y, z + step)
    rates, least, most = (second - first) / step, np.minimum(before, after), np.maximum(before, after)
    allowed = 0.1 * (most + typical) + _NOISE * (np.abs(first) + np.abs(y)) / step
    if (is_bad := np.maximum(least - rates, rates - most) > allowed).any():
        at, point = _first(is_bad, y, z)
        checks.warn(
            f"The loss's curvature disagrees with its derivative at {point}: it is {before[at]:.6g}, but the "
            f"derivative changes at a rate of {rates[at]:.6g}. The fit may be slow, but its gap holds."
        )
