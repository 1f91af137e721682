"""The manual's picture of one fit: its gap against the solver's own count of work, with and without Newton steps."""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

from matplotlib.figure import Figure

import csaga
from asv_benchmarks.common import load
from csaga._solver.automatic.schedule import Schedule

_TOL = 1e-8


def trace(X: Any, y: Any, alpha: float, has_newton: bool, max_iter: int) -> tuple[Any, Any, Any]:
    """After each iteration: the work so far, the gap, and whether it was a Newton step."""
    options: Any = {"method": "auto", "order": "reshuffle", "tol": _TOL, "max_iter": max_iter}
    with nullcontext() if has_newton else patch.object(Schedule, "reason_to_switch", lambda *_: None):
        # Reading the gap adds it to the history, and does not change the fit.
        result = csaga.solve(X, y, alpha=alpha, callback=lambda progress: progress.gap < 0, **options)
    return result.trace["work"], result.history["gap"], result.trace["stage"] == "newton"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="w8a")
    parser.add_argument("--cost", type=float, default=100, help="liblinear's C")
    parser.add_argument("--output", type=Path, default=Path("docs/images/gap.png"))
    arguments = parser.parse_args()
    X, y = load(arguments.data)
    alpha = 1 / (arguments.cost * len(y))
    work, gap, is_newton = trace(X, y, alpha, True, 1000)
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(*trace(X, y, alpha, False, int(work[-1] / 1.5))[:2], "--", color="0.6", label="if epochs went on")
    axes.plot(work, gap, color="0.3", linewidth=1)
    axes.plot(work[~is_newton], gap[~is_newton], "o", color="#1f5fb4", markersize=4, label="an epoch")
    axes.plot(work[is_newton], gap[is_newton], "s", color="#d95f02", label="a Newton step")
    axes.set(yscale="log", xlabel="work, in products with X", ylabel="duality gap")
    axes.set_title(f"L2 logistic regression on {arguments.data}, C = {arguments.cost:g}")
    axes.legend(frameon=False)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(arguments.output, dpi=110)


if __name__ == "__main__":
    main()
