"""liblinear's solver numbers, as our flags."""

import argparse
from typing import Any

_SOLVERS = {
    **dict.fromkeys((0, 7), ("log_loss", 0.0)),
    **dict.fromkeys((1, 2), ("squared_hinge", 0.0)),
    3: ("hinge", 0.0),
    5: ("squared_hinge", 1.0),
    6: ("log_loss", 1.0),
    **dict.fromkeys((11, 12), ("squared_epsilon_insensitive", 0.0)),
    13: ("epsilon_insensitive", 0.0),
}
_EPSILON, _COST = 0.1, 1.0  # the defaults of its -p and -c
_LACKING = {
    4: "Crammer and Singer's multi-class SVM; -s 1 fits one class against the rest",
    21: "the one-class SVM",
}


class Noted(argparse.Action):
    """Remembers that the flag was given, even with its default value."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values)
        namespace.given = {*getattr(namespace, "given", ()), self.dest}


def apply_solver(arguments: argparse.Namespace) -> None:
    number = arguments.solver
    if number is None:
        return
    if number not in _SOLVERS:
        cause = f"csaga lacks liblinear's -s {number}, {_LACKING[number]}" if number in _LACKING else None
        known = ", ".join(map(str, sorted(_SOLVERS)))
        raise ValueError(f"{cause or f'liblinear has no -s {number}'}. It takes -s {known}")
    loss, l1_ratio = _SOLVERS[number]
    arguments.order = arguments.order or "reshuffle"  # as liblinear's own solvers do
    if "epsilon" in loss and "epsilon" not in getattr(arguments, "given", ()):
        arguments.epsilon = _EPSILON
    if arguments.cost is None and "alpha" not in getattr(arguments, "given", ()):
        arguments.cost = _COST
    implied = {"loss": loss, "l1_ratio": l1_ratio, "multi_class": "ovr" if number < 10 else "auto"}
    for name, value in implied.items():
        if name in getattr(arguments, "given", ()) and getattr(arguments, name) != value:
            flag = f"--{name.replace('_', '-')}"
            raise ValueError(f"-s {number} means {flag} {value}, but {flag} {getattr(arguments, name)} is given too")
        setattr(arguments, name, value)
