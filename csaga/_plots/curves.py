"""Many curves with a legend, in which the user's names stay text."""

from collections.abc import Sequence
from typing import Any

from csaga._base import checks
from csaga._base.text import printable

MOST_NAMED = 8  # curves; the others are grey
_LONGEST_NAME = 32


def given_or_new(axes: Any) -> Any:
    if axes is not None:
        return axes
    try:
        from matplotlib import pyplot
    except Exception as error:
        raise checks.missing_extra("A plot needs matplotlib", "plot", error) from error
    return pyplot.subplots(figsize=(8, 4.2), layout="constrained")[1]


def shortened(name: Any) -> str:
    text = printable(str(name)).strip()
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."


def draw_curves(axes: Any, curves: Sequence[tuple[str, Any, Any]], **style: Any) -> None:
    for k, (name, x, y) in enumerate(curves):
        if k < MOST_NAMED:
            axes.plot(x, y, label=" " * name.startswith("_") + name, **style)  # a legend hides what starts with _
        else:
            label = f"{len(curves) - MOST_NAMED} more" if k == MOST_NAMED else None
            axes.plot(x, y, color="#cccccc", linewidth=0.8, zorder=1, label=label)


def with_legend(axes: Any) -> Any:
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        for text in axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9).get_texts():
            text.set(parse_math=False, usetex=False)
    return axes
