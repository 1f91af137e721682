"""The figures. They use no pyplot state, so they need no display."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from csaga._base import checks
from csaga._base.types import PathLike
from csaga._paper.sweep import METHODS

# Solid lines are cyclic and dashed ones random. A pair of methods that differ only in order shares a hue.
_COLOURS = ("#d62728", "#ff9896", "#1f5fb4", "#7fb8e6", "#1b7a2b", "#8fd17f", "#e69f00", "#8c8c8c", "#000000")
_DASHES = ("-", "--", "-", "--", "-", "--", "--", ":", "-")


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except Exception as error:
        raise checks.missing_extra("A plot needs matplotlib", "plot", error) from error
    return Figure(figsize=(width, height), dpi=100, layout="constrained")


def image_format(path: PathLike) -> str:
    return checks.choice("a plot's suffix", Path(path).suffix.lower(), (".png", ".svg", ".pdf"))[1:]


def comparison_figure(comparisons: Mapping[str, Any], x_axes: Sequence[str]) -> Any:
    rows = [(name, comparison, x) for name, comparison in comparisons.items() for x in x_axes]
    n_columns = max(len(comparison.panels) for comparison in comparisons.values())
    figure = new_figure(max(4 * n_columns, 9), 2.9 * len(rows) + 0.7)
    lines = {}
    for cells, (name, comparison, x) in zip(figure.subplots(len(rows), n_columns, squeeze=False), rows, strict=True):
        cells[0].set_ylabel("(F - F*) / F*")
        for axes, panel in zip(cells, comparison.panels, strict=False):
            for method, curve in panel.curves.items():
                k, values = METHODS.index(method), curve.suboptimality
                along = curve.seconds if x == "seconds" else range(len(values))
                skip = int(x == "seconds")  # a logarithmic axis has no zero
                (lines[method],) = axes.plot(along[skip:], values[skip:], _DASHES[k], color=_COLOURS[k], linewidth=1.8)
            absent = ", ".join(method for method, curve in panel.curves.items() if not curve.seconds)
            title = f"{name} {100 * panel.fraction:g}%, n = {panel.n_samples:,}".strip()
            axes.set_title(title + (f"\nno curve: {absent}" if absent else ""), fontsize=11, parse_math=False)
            if any(len(curve.seconds) > 1 for curve in panel.curves.values()):
                axes.set(xscale="log" if x == "seconds" else "linear", yscale="log")
            axes.set_xlabel(x)
            axes.tick_params(axis="x", which="minor", labelbottom=False)  # they would overlap
            axes.grid(alpha=0.25)
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=5, frameon=False, handlelength=3)
    return figure
