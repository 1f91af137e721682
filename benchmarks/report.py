"""The race's tables and its picture."""

import math
from collections.abc import Mapping
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.contest import NONE, Contest
from benchmarks.parallel_fits import ONE_THREAD
from benchmarks.timing import markdown, milliseconds

_HIGHEST_COUNTED = 5.0  # in the means of these jobs, so that one easy win cannot carry them
_CAPPED_JOBS = ("L1", "Path", "Large L1", "Large path", "Group lasso")
_LARGE_SETS = ("imdb", "flights", "tib_text", "unvotes", "places", "poets")
_NOT_DRAWN = "Beside 0.3"
_LARGE_COLOUR, _SMALL_COLOUR = "#d95f02", "#5b8fd0"
_TICKS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100)
Dot = tuple[float, str, str]  # a speed, its marker and its colour


def by_job(contests: list[Contest]) -> dict[str, list[Contest]]:
    jobs: dict[str, list[Contest]] = {}
    for contest in contests:
        jobs.setdefault(contest.job, []).append(contest)
    return jobs


def has_a_peer(contest: Contest) -> bool:
    """Not if all were missing, or failed before any limit."""
    return contest.fastest_peer[1] > 0


def ratio_of(contest: Contest, column: str = "SAGA") -> float:
    """The fastest peer's time over ours; for a column of one thread, its own time over that of two."""
    if column.endswith(ONE_THREAD):
        return contest.ours[column] / contest.ours[column.removesuffix(ONE_THREAD)]
    return contest.fastest_peer[1] / contest.ours[column]


def _is_bound(contest: Contest) -> bool:
    return contest.fastest_peer[0] == NONE


def _shown(contest: Contest, column: str = "SAGA") -> str:
    ratio = ratio_of(contest, column)
    return f"{ratio:.2f}" if column.endswith(ONE_THREAD) else f"{'>' * _is_bound(contest)}{ratio:.1f}"


def _mean(contests: list[Contest], column: str) -> str:
    most = _HIGHEST_COUNTED if contests[0].job in _CAPPED_JOBS else math.inf
    mean = geometric_mean(min(ratio_of(contest, column), most) for contest in contests)
    return f"{mean:.2f}" if column.endswith(ONE_THREAD) else f"{'>' * all(map(_is_bound, contests))}{mean:.1f}"


def _cap_note(job: str) -> str:
    return f"no ratio counts over {_HIGHEST_COUNTED:g}" if job in _CAPPED_JOBS else ""


def summary(contests: list[Contest]) -> str:
    """A row for each job."""
    rows = []
    for job, own in by_job(contests).items():
        ranked = sorted(own, key=ratio_of)
        peers = sorted({contest.fastest_peer[0] for contest in own})
        cycle = _mean(own, "CSAGA") if "CSAGA" in own[0].ours else ""
        extremes = f"{_shown(ranked[0])} to {_shown(ranked[-1])}"
        rows.append([job, len(own), f"**{_mean(own, 'SAGA')}**", extremes, cycle, ", ".join(peers), _cap_note(job)])
    return markdown(["job", "problems", "SAGA", "its range", "CSAGA", "fastest peers", "in the means"], rows)


def details(contests: list[Contest]) -> str:
    """A table for each job, with a row for each problem."""
    sections = []
    for job, own in by_job(contests).items():
        columns, rows = list(own[0].ours), []
        for contest in own:
            peer, taken = contest.fastest_peer
            cells = [f"{milliseconds(contest.ours[column])} ({_shown(contest, column)})" for column in columns]
            rows.append([contest.name, *cells, f"{milliseconds(taken)}, {peer}"])
        rows.append(["geometric mean", *(_mean(own, column) for column in columns), _cap_note(job)])
        sections.append(markdown([f"{job}, in ms", *columns, "fastest peer"], rows))
    return "\n".join(sections)


def plot(contests: list[Contest], beside_itself: Mapping[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    jobs = by_job([contest for contest in contests if contest.job != _NOT_DRAWN])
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
    is_large = contest.name.split(",")[0] in _LARGE_SETS
    return ratio_of(contest), ">" if _is_bound(contest) else "o", _LARGE_COLOUR if is_large else _SMALL_COLOUR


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
