"""Times whole jobs beside the fastest peers, and writes a table and a picture."""

import argparse
import json
import math
import os
import warnings
from dataclasses import asdict
from pathlib import Path
from statistics import geometric_mean

from threadpoolctl import threadpool_limits

from benchmarks import (
    class_fits,
    disk,
    edges,
    group_fits,
    large_fits,
    many_fits,
    parallel_fits,
    regression_fits,
    searches,
    single_fits,
)
from benchmarks.contest import NONE, Contest
from benchmarks.timing import markdown, milliseconds

_RACE = (
    *(
        large_fits.large_l2,
        large_fits.large_l1,
        large_fits.large_paths,
        class_fits.large_classes,
        searches.large_search,
    ),
    *(parallel_fits.large_threads, parallel_fits.threads, parallel_fits.large_workers),
    *(single_fits.l2, single_fits.l1, many_fits.paths, many_fits.folds, many_fits.labels, single_fits.classes),
    class_fits.l1_classes,
    *(group_fits.large_groups, group_fits.groups, single_fits.hinge, regression_fits.svr, single_fits.poisson),
    *(regression_fits.amounts, regression_fits.quantiles, single_fits.raw),
)
PARTS = {part.__name__: part for part in (*_RACE, single_fits.generated, large_fits.release)}
TABLES = {
    part.__name__: part
    for part in (
        *(parallel_fits.rounds, parallel_fits.big, searches.searches, searches.standardizing),
        *(searches.rare_labels, searches.all_labels, edges.growth, edges.mapping, edges.budgets),
        *(disk.disk, parallel_fits.workers),
    )
}
HIGHEST_COUNTED = 5.0  # in the means of these jobs, so that one easy win cannot carry them
_CAPPED_JOBS = ("L1", "Path", "Large L1", "Large path", "Group lasso")
_LARGE_SETS = ("imdb", "flights", "tib_text", "unvotes", "places", "poets")
_NOT_DRAWN = "Beside 0.3"
_LARGE_COLOUR, _SMALL_COLOUR = "#d95f02", "#5b8fd0"


def by_job(contests: list[Contest]) -> dict[str, list[Contest]]:
    return {
        job: [contest for contest in contests if contest.job == job] for job in dict.fromkeys(c.job for c in contests)
    }


def ratio_of(contest: Contest, column: str) -> float:
    """The fastest peer's time over ours; for a column of one thread, its own time over that of two."""
    if column.endswith(parallel_fits.ONE_THREAD):
        return contest.ours[column] / contest.ours[column.removesuffix(parallel_fits.ONE_THREAD)]
    return contest.fastest_peer[1] / contest.ours[column]


def shown(ratio: float, column: str, is_bound: bool) -> str:
    return f"{ratio:.2f}" if column.endswith(parallel_fits.ONE_THREAD) else f"**{'>' * is_bound}{ratio:.1f}**"


def table(contests: list[Contest]) -> str:
    sections = []
    for job, own in by_job(contests).items():
        columns, rows = list(own[0].ours), []
        for contest in own:
            peer, taken = contest.fastest_peer
            cells = [
                f"{milliseconds(contest.ours[c])} ({shown(ratio_of(contest, c), c, peer == NONE)})" for c in columns
            ]
            rows.append([contest.name, *cells, f"{milliseconds(taken)}, {peer}"])
        if len(own) > 1:
            most = HIGHEST_COUNTED if job in _CAPPED_JOBS else math.inf
            means = [shown(geometric_mean(min(ratio_of(each, c), most) for each in own), c, False) for c in columns]
            rows.append(
                ["geometric mean", *means, f"no ratio counts over {most:g}" if most < math.inf else "of all rows"]
            )
        sections.append(markdown([job, *columns, "fastest peer"], rows))
    return "\n".join(sections)


def plot(contests: list[Contest], path: Path) -> None:
    from matplotlib.figure import Figure

    jobs = by_job([c for c in contests if c.job != _NOT_DRAWN and c.fastest_peer[1] > 0])
    figure = Figure(figsize=(9, 1.1 + 0.28 * len(jobs)), layout="constrained")
    axes = figure.subplots()
    for row, own in enumerate(jobs.values()):
        for k, contest in enumerate(own):
            ratio = contest.fastest_peer[1] / next(iter(contest.ours.values()))
            height = row + 0.36 * (k / max(len(own) - 1, 1) - 0.5) * (len(own) > 1)
            colour = _LARGE_COLOUR if contest.name.split(",")[0] in _LARGE_SETS else _SMALL_COLOUR
            axes.plot(ratio, height, ">" if contest.fastest_peer[0] == NONE else "o", color=colour, markersize=7)
    axes.plot([], [], "o", color=_LARGE_COLOUR, label="large data, 8 to 29 million entries")
    axes.plot([], [], "o", color=_SMALL_COLOUR, label="smaller data")
    axes.plot([], [], ">", color="0.5", label="at least: no peer had arrived")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", ylim=(len(jobs) - 0.5, -0.5))
    axes.set_xlabel("csaga's speed over the fastest peer's. Each dot is one problem; csaga also proves its answer.")
    axes.set_yticks(range(len(jobs)), list(jobs))
    low, high = axes.get_xlim()
    ticks = [tick for tick in (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100) if min(low, 0.5) <= tick <= high]
    axes.set_xticks(ticks, [f"{tick:g}\N{MULTIPLICATION SIGN}" for tick in ticks])
    axes.minorticks_off()
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    default = [part.__name__ for part in _RACE] if os.environ.get("CSAGA_DATA") else ["generated"]
    default = [name for name in default if os.environ.get("CSAGA_LARGE") or not name.startswith("large")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=[*PARTS, *TABLES], default=default)
    parser.add_argument("--output", type=Path, default=Path("build/race"), help="a folder; other parts' results stay")
    arguments = parser.parse_args()
    os.environ.update(OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1", OMP_NUM_THREADS="1")  # for peers loaded later
    warnings.simplefilter("ignore")
    arguments.output.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        for name in arguments.parts:
            if name in TABLES:
                (arguments.output / f"{name}.md").write_text(text := TABLES[name]())  # type: ignore[operator]
                print(text, flush=True)
            else:
                found = []
                for contest in PARTS[name]():
                    found.append(asdict(contest))
                    (arguments.output / f"{name}.json").write_text(json.dumps(found, indent=1))
    files = [path for name in PARTS if (path := arguments.output / f"{name}.json").exists()]
    if contests := [Contest(**fields) for path in files for fields in json.loads(path.read_text())]:
        (arguments.output / "race.md").write_text(table(contests))
        plot(contests, arguments.output / "race.png")
        print(table(contests))


if __name__ == "__main__":
    main()
