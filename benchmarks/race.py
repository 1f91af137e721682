"""Times whole fits to a relative suboptimality of 1e-6 on one thread, and writes a table and a plot."""

import argparse
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import csaga
from asv_benchmarks.common import load
from benchmarks.peers import Problem, entrants, ours
from benchmarks.timing import interleaved, markdown, milliseconds, seconds

TARGET = 1e-6
OURS = ("SAGAClassifier", "CSAGAClassifier")
BASELINE = "scikit-learn saga"
PROBLEMS = {  # data, alpha times n, l1_ratio
    "RCV1 subsets": ("RCV1 subsets", 1, 0),
    "RCV1 subsets, 0.01/n": ("RCV1 subsets", 0.01, 0),
    "mushrooms": ("mushrooms", 1, 0),
    "w8a": ("w8a", 1, 0),
    "covtype": ("covtype", 1, 0),
    "RCV1 subsets, L1": ("RCV1 subsets", 1, 1),
    "generated text": ("text-20k", 1, 0),
}
Outcome = float | str  # seconds, or why there are none


def objective(problem: Problem, coef: Any) -> float:
    w = np.asarray(coef, dtype=np.float64).ravel()
    penalty = np.abs(w).sum() if problem.l1_ratio else w @ w / 2
    return float(np.logaddexp(0, -problem.y * (problem.X @ w)).mean() + problem.alpha * penalty)


def smallest_budget(fit: Callable[[int], Any], error: Callable[[Any], float], limit: float) -> int | str:
    """Doubles the budget until it is enough, then bisects: exactly up to 32 iterations, and to 3% above."""
    fit(1)  # compiles, for the solvers that do
    short, enough = 0, 1
    while True:
        began = time.perf_counter()
        coef = fit(enough)
        spent, left = time.perf_counter() - began, error(coef)
        if left <= TARGET:
            break
        if spent > limit or enough > 10**5:
            return f"{left:.0e} after {spent:.2g} s"
        short, enough = enough, 2 * enough
    while enough - short > max(1, enough // 32):
        middle = (short + enough) // 2
        short, enough = (short, middle) if error(fit(middle)) <= TARGET else (middle, enough)
    return enough


def race(problem: Problem, repeats: int, limit: float) -> dict[str, Outcome]:
    options: dict[str, Any] = {"alpha": problem.alpha, "l1_ratio": problem.l1_ratio, "fit_intercept": False}
    exact = csaga.solve(problem.X, problem.y, method="auto", order="reshuffle", tol=1e-10, **options)
    if not exact.converged:
        raise SystemExit(f"no certified optimum for {problem.name}")
    optimum = objective(problem, exact.coef)
    fits: dict[str, Callable[[], Any]] = {}
    outcomes: dict[str, Outcome] = {}
    for name, fit in entrants(problem).items():
        try:
            budget = smallest_budget(fit, lambda coef: objective(problem, coef) / optimum - 1, limit)
        except ImportError:
            budget = "not installed"
        except Exception as error:  # a peer's failure is a result too
            budget = f"failed: {type(error).__name__}"
        print(f"{problem.name}: {name}: {budget}", file=sys.stderr)
        if isinstance(budget, str):
            outcomes[name] = budget
        else:
            fits[name] = partial(fit, budget)
    fits |= {f"{name}, tol=1e-6": partial(ours, name, problem, 1000, TARGET) for name in OURS}
    return {**interleaved({name: partial(seconds, fit) for name, fit in fits.items()}, repeats), **outcomes}


def table(results: dict[str, dict[str, Outcome]]) -> str:
    def cell(outcome: Outcome) -> str:
        return outcome if isinstance(outcome, str) else milliseconds(outcome)

    def fastest_peer(outcomes: dict[str, Outcome]) -> Outcome:
        peers = [t for name, t in outcomes.items() if isinstance(t, float) and not name.startswith(OURS)]
        return min(peers) if peers else ""

    names = sorted({name for outcomes in results.values() for name in outcomes}, key=_display_order)
    rows = [[name, *(cell(outcomes.get(name, "")) for outcomes in results.values()), ""] for name in names]
    for name in names[:4]:
        is_cyclic = name.startswith("C")
        ratios = {}
        for problem, outcomes in results.items():
            theirs, mine = outcomes[BASELINE] if is_cyclic else fastest_peer(outcomes), outcomes[name]
            if isinstance(theirs, float) and isinstance(mine, float):
                ratios[problem] = theirs / mine
        smooth = [ratio for problem, ratio in ratios.items() if not PROBLEMS[problem][2]]
        cells = [f"**{ratios[problem]:.1f}**" if problem in ratios else "" for problem in results]
        label = f"**{BASELINE if is_cyclic else 'fastest peer'} / {name}**"
        rows.append([label, *cells, f"**{geometric_mean(smooth):.1f}**" if smooth else ""])
    return markdown(["ms", *results, "geometric mean, L2"], rows)


def _display_order(name: str) -> tuple[bool, bool, str]:
    return not name.startswith(OURS), name.startswith("CSAGA"), name.lower()


def plot(results: dict[str, dict[str, Outcome]], path: Path) -> None:
    from matplotlib.figure import Figure

    n_columns = min(3, len(results))
    n_rows = -(-len(results) // n_columns)
    figure = Figure(figsize=(4.4 * n_columns, 3.6 * n_rows), layout="constrained")
    for position, (problem, outcomes) in enumerate(results.items(), 1):
        times = dict(sorted(((name, 1e3 * t) for name, t in outcomes.items() if isinstance(t, float)), key=_second))
        axes = figure.add_subplot(n_rows, n_columns, position)
        colours = ["#aaaaaa" if not n.startswith(OURS) else "#f0a09a" if "tol" in n else "#d62728" for n in times]
        bars = axes.barh(list(times), list(times.values()), color=colours, log=True)
        axes.bar_label(bars, [milliseconds(t / 1e3) for t in times.values()], padding=2, fontsize=8)
        for name, why in outcomes.items():
            if isinstance(why, str):
                axes.barh(name, 0)
                axes.text(
                    0.02, name, why, transform=axes.get_yaxis_transform(), va="center", fontsize=8, style="italic"
                )
        axes.set(title=problem, xlim=(min(times.values()) / 2, max(times.values()) * 4), ylim=(len(outcomes), -1))
        axes.tick_params(labelsize=8, which="both")
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("milliseconds to a relative suboptimality of 1e-6, one thread (log scale)", fontsize=11)
    figure.savefig(path, dpi=100)


def _second(pair: tuple[str, float]) -> float:
    return pair[1]


def main() -> None:
    default = list(PROBLEMS)[:-1] if os.environ.get("CSAGA_DATA") else ["generated text"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=default)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--limit", type=float, default=5.0, help="give up on a solver once a fit takes these seconds")
    parser.add_argument("--output", type=Path, default=Path("build/race"), help="gets .md, .json and .png added")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")  # for peers loaded later
    warnings.simplefilter("ignore")
    results = {}
    with threadpool_limits(1):
        for name in arguments.problems:
            data, scale, l1_ratio = PROBLEMS[name]
            X, y = load(data)
            results[name] = race(Problem(name, X, y, scale / len(y), l1_ratio), arguments.repeats, arguments.limit)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.with_suffix(".json").write_text(json.dumps(results, indent=1))
    arguments.output.with_suffix(".md").write_text(table(results))
    plot(results, arguments.output.with_suffix(".png"))
    print(table(results))


if __name__ == "__main__":
    main()
