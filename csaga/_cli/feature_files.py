"""Flags whose files have a line for each feature."""

import argparse
from typing import Any

import numpy as np

from csaga._cli.names import read_lines
from csaga._io.libsvm_errors import quoted


def as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def files_of(arguments: argparse.Namespace) -> list[str | None]:
    bounds = [end for end in arguments.bounds or () if as_number(end) is None]
    return [arguments.feature_names, arguments.feature_groups, *bounds]


def read_penalty(arguments: argparse.Namespace, count: int, encoder: Any) -> dict[str, Any]:
    """The estimator's parameters."""
    found: dict[str, Any] = {}
    if encoder is not None and arguments.feature_groups == "fields":
        found["feature_groups"] = encoder.feature_groups_
    elif (path := arguments.feature_groups) is not None:
        labels = [line.strip() for line in read_lines(path, count, "--feature-groups")]
        if "" in labels:
            raise ValueError(f"{path}, line {labels.index('') + 1}: the group's label is missing")
        found["feature_groups"] = np.array(labels)
    if arguments.bounds is not None:
        found["bounds"] = tuple(_bounds(end, count) for end in arguments.bounds)
    return found


def _bounds(given: str, count: int) -> Any:
    if (number := as_number(given)) is not None:
        return number
    lines = read_lines(given, count, "--bounds")
    if None in (numbers := [as_number(line) for line in lines]):
        at = numbers.index(None)
        raise ValueError(f"{given}, line {at + 1}: the bound {quoted(lines[at])} is not a number, inf or -inf")
    return np.array(numbers)
