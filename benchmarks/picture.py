"""The race's picture: a dot for each problem."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from benchmarks.contest import Contest
from benchmarks.report import by_job, is_bound, is_large, ratio_of

_LARGE_COLOUR, _SMALL_COLOUR = "#d95f02", "#5b8fd0"
_TICKS = (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100)
Dot = tuple[float, str, str]  # a speed, its marker and its colour


def plot(contests: list[Contest], beside_itself: Mapping[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    jobs = by_job(contests)
    panels = {
        "Over the fastest peer, which need not prove its answer": {
            job: list(map(_dot, own)) for job, own in jobs.items()
        },
        "Over csaga's own speed": {
            job: [(speed, "o", _LARGE_COLOUR) for speed in speeds] for job, speeds in beside_itself.items()
        },
    }
    panels = {title: rows for title, rows in panels.items() if rows}
    heights = [len(rows) for rows in panels.values()]
    figure = Figure(figsize=(9, 1.6 + 0.28 * sum(heights)), layout="constrained")
    all_axes = figure.subplots(len(panels), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axes, (title, rows) in zip(all_axes, panels.items(), strict=True):
        _draw(axes, title, rows)
    last = all_axes[-1]
    last.plot([], [], "o", color=_LARGE_COLOUR, label="8 million entries or more")
    last.plot([], [], "o", color=_SMALL_COLOUR, label="smaller data")
    last.plot([], [], ">", color="0.5", label="at least: no peer had arrived")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    low, high = last.get_xlim()
    ticks = [tick for tick in _TICKS if min(low, 0.5) <= tick <= high]
    last.set_xticks(ticks, [f"{tick:g}\N{MULTIPLICATION SIGN}" for tick in ticks])
    last.minorticks_off()
    last.set_xlabel("csaga's speed. Each dot is one problem, and left of the line is a loss.")
    figure.savefig(path, dpi=110)


def _dot(contest: Contest) -> Dot:
    return ratio_of(contest), ">" if is_bound(contest) else "o", _LARGE_COLOUR if is_large(contest) else _SMALL_COLOUR


def _draw(axes: Any, title: str, rows: dict[str, list[Dot]]) -> None:
    for row, dots in enumerate(rows.values()):
        for k, (speed, marker, colour) in enumerate(dots):
            stagger = 0.36 * (k / (len(dots) - 1) - 0.5) if len(dots) > 1 else 0.0
            axes.plot(speed, row + stagger, marker, color=colour, markersize=7)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
