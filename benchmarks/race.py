"""Times whole jobs beside the fastest peers, and writes tables and a picture."""

import argparse
import compileall
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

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
    picture,
    regression_fits,
    report,
    searches,
    single_fits,
    tables,
    updates,
)
from benchmarks.contest import IS_ALONE, Contest
from benchmarks.publish import publish

ROOT = Path(__file__).parents[1]
# These yield contests with peers.
_LARGE = (
    *(large_fits.large_l2, large_fits.large_l1, large_fits.large_paths, class_fits.large_classes),
    *(searches.large_search, group_fits.large_groups, parallel_fits.large_threads, parallel_fits.large_workers),
    tables.whole_jobs,
)
_SMALL = (
    *(single_fits.l2, single_fits.l1, many_fits.paths, many_fits.folds, many_fits.labels, single_fits.classes),
    *(class_fits.l1_classes, group_fits.groups, single_fits.hinge, regression_fits.svr, single_fits.poisson),
    *(regression_fits.amounts, regression_fits.quantiles, single_fits.raw, many_fits.ridge_targets),
    *(multi_task.multi_task, parallel_fits.threads),
)
CONTESTS = {part.__name__: part for part in (*_LARGE, *_SMALL, single_fits.generated, large_fits.unopposed)}
_SINCE_THE_RELEASE = ("whole_jobs", "multi_task")
# These return a table, and csaga's speeds over its own in an easier setting. The picture has them under these names.
BESIDE_ITSELF = {
    "growth": (edges.growth, "An entry, with X 4 times as large"),
    "disk": (disk.disk, report.FROM_DISK),
    "own_loss": (own_loss.own_loss, "Your own loss, over the built-in one"),
    "workers": (parallel_fits.workers, "Two Dask workers, over one thread"),
}
# These return a table alone. The manual has the first ones.
_PUBLISHED = (edges.mapping, edges.budgets, tables.encoders, updates.updates, updates.serving, updates.thresholds)
_OTHERS = (
    *(parallel_fits.rounds, parallel_fits.big, searches.searches, searches.standardizing),
    *(searches.rare_labels, searches.all_labels),
)
TABLES: dict[str, Callable[..., str]] = {part.__name__: part for part in (*_PUBLISHED, *_OTHERS)}


def default_parts() -> list[str]:
    small = [part.__name__ for part in _SMALL] if os.environ.get("CSAGA_DATA") else ["generated"]
    large = [*(part.__name__ for part in _LARGE), *BESIDE_ITSELF, *(part.__name__ for part in _PUBLISHED)]
    parts = small + large * bool(os.environ.get("CSAGA_LARGE"))
    return [name for name in parts if name != "disk" or sys.platform == "linux"]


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
        text = TABLES[name]()
    (folder / f"{name}.md").write_text(text, "utf-8")
    print(text, flush=True)


def run_release(name: str, release: Path, folder: Path) -> None:
    """The same part without its peers, by the csaga in that folder and the same libraries."""
    environment = {**os.environ, "CSAGA_RACE_ALONE": "1", "PYTHONPATH": os.pathsep.join(map(str, (release, ROOT)))}
    command = [sys.executable, "-P", "-m", "benchmarks.race", "--parts", name, "--output", str(folder / "release")]
    subprocess.run(command, env=environment, check=True)


def _saved(folder: Path) -> dict[str, Any]:
    return {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}


def _contests(folder: Path) -> list[Contest]:
    saved = _saved(folder)
    return [Contest(**fields) for name in CONTESTS for fields in saved.get(name, [])]


def write_report(folder: Path) -> None:
    """Of all the results in the folder."""
    saved, every, texts = _saved(folder), _contests(folder), {}
    speeds = {title: saved[name] for name, (_, title) in BESIDE_ITSELF.items() if name in saved}
    for contest in every:
        if contest.peers and not IS_ALONE and not report.has_a_peer(contest):
            print(f"left out, since no peer has a time: {contest.name}: {contest.peers}", file=sys.stderr)
    if contests := list(filter(report.has_a_peer, every)):
        writers = (report.details, report.large_times, report.threads, report.whole_jobs, report.losses, report.summary)
        texts = {"headline": report.headline(contests, speeds)} | {write.__name__: write(contests) for write in writers}
        picture.plot(contests, speeds, folder / "race.png")
    if released := _contests(folder / "release"):
        texts["over_release"] = report.over_release(every, released)
    for name, text in texts.items():
        (folder / f"{name}.md").write_text(text, "utf-8")
        print(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=[*CONTESTS, *BESIDE_ITSELF, *TABLES], default=default_parts())
    parser.add_argument("--output", type=Path, default=Path("build/race"), help="a folder; other parts' results stay")
    parser.add_argument("--release", type=Path, help="a folder with the last release's package, to time that as well")
    parser.add_argument("--publish", action="store_true", help="write the tables and the picture into the manual")
    arguments = parser.parse_args()
    os.environ.update(OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1", OMP_NUM_THREADS="1")  # for peers loaded later
    warnings.simplefilter("ignore")
    compileall.compile_dir(ROOT / "csaga", quiet=1)  # as pip does, or each timed command might compile it again
    arguments.output.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        for name in arguments.parts:
            run(name, arguments.output)
            if arguments.release and name in CONTESTS and name not in _SINCE_THE_RELEASE:
                run_release(name, arguments.release.resolve(), arguments.output)
    write_report(arguments.output)
    if arguments.publish:
        if missing := [part.__name__ for part in (*_LARGE, *_SMALL) if part.__name__ not in _saved(arguments.output)]:
            raise SystemExit(f"nothing was published: the summary would lack {', '.join(missing)}")
        publish(arguments.output, ROOT)


if __name__ == "__main__":
    main()
