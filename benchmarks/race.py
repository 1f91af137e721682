"""Times whole jobs beside the fastest peers, and writes a table and a picture."""

import argparse
import json
import os
import sys
import warnings
from dataclasses import asdict
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import (
    class_fits,
    disk,
    edges,
    group_fits,
    large_fits,
    many_fits,
    multi_task,
    own_loss,
    parallel_fits,
    regression_fits,
    report,
    searches,
    single_fits,
    tables,
    updates,
)
from benchmarks.contest import Contest

# These yield contests with peers.
_LARGE = (
    *(large_fits.large_l2, large_fits.large_l1, large_fits.large_paths, class_fits.large_classes),
    *(searches.large_search, group_fits.large_groups, parallel_fits.large_threads, parallel_fits.large_workers),
)
_SMALL = (
    *(single_fits.l2, single_fits.l1, many_fits.paths, many_fits.folds, many_fits.labels, single_fits.classes),
    *(class_fits.l1_classes, group_fits.groups, single_fits.hinge, regression_fits.svr, single_fits.poisson),
    *(regression_fits.amounts, regression_fits.quantiles, single_fits.raw, many_fits.ridge_targets),
    *(multi_task.multi_task, parallel_fits.threads),
)
CONTESTS = {part.__name__: part for part in (*_LARGE, *_SMALL, single_fits.generated, large_fits.release)}
# These return a table, and csaga's speeds over its own in an easier setting. The picture has them under these names.
BESIDE_ITSELF = {
    "growth": (edges.growth, "An entry, with X 4 times as large"),
    "disk": (disk.disk, "From disk, over in memory"),
    "own_loss": (own_loss.own_loss, "Your own loss, over the built-in one"),
    "workers": (parallel_fits.workers, "Two Dask workers, over one thread"),
}
# These return a table alone.
TABLES = {
    part.__name__: part
    for part in (
        *(parallel_fits.rounds, parallel_fits.big, searches.searches, searches.standardizing),
        *(searches.rare_labels, searches.all_labels, edges.mapping, edges.budgets),
        *(tables.encoders, tables.whole_jobs, updates.updates, updates.serving, updates.thresholds),
    )
}


def default_parts() -> list[str]:
    small = [part.__name__ for part in _SMALL] if os.environ.get("CSAGA_DATA") else ["generated"]
    large = [*(part.__name__ for part in _LARGE), *BESIDE_ITSELF] if os.environ.get("CSAGA_LARGE") else []
    return [name for name in small + large if name != "disk" or sys.platform == "linux"]


def run(name: str, folder: Path) -> None:
    if name in CONTESTS:
        found = []
        for contest in CONTESTS[name]():  # saved one by one, since a part can take many minutes
            found.append(asdict(contest))
            (folder / f"{name}.json").write_text(json.dumps(found, indent=1))
        return
    if name in BESIDE_ITSELF:
        text, speeds = BESIDE_ITSELF[name][0]()
        (folder / f"{name}.json").write_text(json.dumps(speeds))
    else:
        text = TABLES[name]()  # type: ignore[operator]
    (folder / f"{name}.md").write_text(text)
    print(text, flush=True)


def write_report(folder: Path) -> None:
    """Of all the results in the folder."""
    saved = {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}
    contests = [Contest(**fields) for name in CONTESTS for fields in saved.get(name, [])]
    for contest in contests:
        if not report.has_a_peer(contest):
            print(f"left out, since no peer has a time: {contest.name}: {contest.peers}", file=sys.stderr)
    if contests := list(filter(report.has_a_peer, contests)):
        (folder / "race.md").write_text(text := f"{report.details(contests)}\n{report.summary(contests)}")
        speeds = {title: saved[name] for name, (_, title) in BESIDE_ITSELF.items() if name in saved}
        report.plot(contests, speeds, folder / "race.png")
        print(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=[*CONTESTS, *BESIDE_ITSELF, *TABLES], default=default_parts())
    parser.add_argument("--output", type=Path, default=Path("build/race"), help="a folder; other parts' results stay")
    arguments = parser.parse_args()
    os.environ.update(OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1", OMP_NUM_THREADS="1")  # for peers loaded later
    warnings.simplefilter("ignore")
    arguments.output.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        for name in arguments.parts:
            run(name, arguments.output)
    write_report(arguments.output)


if __name__ == "__main__":
    main()
