"""The paper's 4 x 3 figure, against epochs and against seconds, and the table behind it."""

import argparse
from pathlib import Path

from asv_benchmarks.common import load
from benchmarks.timing import markdown
from csaga import compare

DATA = ("australian", "covtype", "mushrooms", "RCV1 subsets")


def cell(curve: compare.Curve) -> str:
    if not curve.seconds:
        return "diverged" if "diverged" in curve.note else "not run"
    early = f" @{len(curve.seconds) - 1}" if len(curve.seconds) <= 30 else ""
    return f"{curve.suboptimality[-1]:.0e}{early}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("docs/images"), help="where the figures go")
    parser.add_argument("--max-table-bytes", type=float, default=1e10, help="all of RCV1 subsets needs 9e9")
    arguments = parser.parse_args()
    comparisons = {name: compare.run(*load(name), max_table_bytes=arguments.max_table_bytes) for name in DATA}
    for folder in (arguments.folder, Path("build/paper")):
        folder.mkdir(parents=True, exist_ok=True)
    for name, comparison in comparisons.items():
        comparison.save(f"build/paper/{name}.json")
    for x in ("epochs", "seconds"):
        compare.plot(comparisons, arguments.folder / f"paper-{x}.png", x)
    panels = {f"{name} {panel.fraction:.0%}": panel for name, each in comparisons.items() for panel in each.panels}
    rows = [[label, *map(cell, panel.curves.values())] for label, panel in panels.items()]
    print(markdown(["", *compare.METHODS], rows))


if __name__ == "__main__":
    main()
