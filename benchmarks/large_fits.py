"""The contests on real data of RCV1's size."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import csaga
from asv_benchmarks.common import load
from benchmarks.contest import PATIENCE, TARGET, Contest, by_tolerance, hold
from benchmarks.many_fits import beside_adelie
from benchmarks.peers import Problem, blitz, liblinear_data, liblinear_weights, scikit_learn
from benchmarks.timing import seconds

L2_COSTS = {"imdb": 10, "flights": 0.1, "tib_text": 10}
_L1, _NO_INTERCEPT, _CYCLE, _LOOSE = {"l1_ratio": 1}, {"fit_intercept": False}, {"order": "shuffle-once"}, {"tol": 1e-4}
_TALL, _PATH = ("unvotes", "places"), {"n_alphas": 50, **_L1, **_LOOSE}
_TALL_L1 = [("unvotes", 1), ("places", 0.1)]
FITS: dict[str, tuple[float, dict[str, Any]]] = {  # C, or how far down a path goes; and solve's keywords
    "flights, L1, C=0.3, no intercept": (0.3, _L1 | _NO_INTERCEPT),
    "flights, L1, C=0.3, fixed cycle": (0.3, _L1 | _CYCLE),
    "flights, elastic net, C=0.3": (0.3, {"l1_ratio": 0.5}),
    "flights, lasso, C=0.1": (0.1, {"loss": "squared_error", **_L1}),
    "flights, L2, C=1, fixed cycle": (1, _CYCLE),
    "flights, L2, C=10": (10, {}),
    "tib_text, L2, C=100, fixed cycle": (100, _CYCLE),
    "tib_text, L1, C=10, no intercept": (10, _L1 | _NO_INTERCEPT),
    "tib_text, L1, C=10, to 1e-4": (10, _L1 | _LOOSE),
    "tib_text, L1, C=1": (1, _L1),
    "imdb, L1, C=10, to 1e-4": (10, _L1 | _LOOSE),
    "fashion, dense, multinomial, C=1, to 1e-4": (1, _LOOSE),
    "unvotes, L1, C=1, to 1e-4": (1, _L1 | _LOOSE),
    "places, L1, C=1, to 1e-4": (1, _L1 | _LOOSE),
    **{f"{name}, L1 path down to {ratio:g}, to 1e-4": (ratio, _PATH) for name in _TALL for ratio in (1e-2, 1e-3)},
    "poets, multinomial, L2, C=1, to 1e-4": (1, _LOOSE),
    "poets, multinomial, L1, C=1, to 1e-4": (1, _L1 | _LOOSE),
}


def unopposed() -> Iterator[Contest]:
    """Fits that have no peer. They are timed beside the last release."""
    for title, (cost, options) in FITS.items():
        name = title.split(",")[0]
        X, y = load(name)
        strength = {"alpha_min_ratio": cost} if "n_alphas" in options else {"alpha": 1 / (cost * len(y))}
        options = {**strength, "order": "reshuffle", "tol": TARGET, **options}
        solve = csaga.solve_path if "n_alphas" in options else csaga.solve
        fit = partial(solve, X.toarray() if name == "fashion" else X, y, **options)
        yield hold("Other large fits", title, {"SAGA": fit}, {}, repeats=1)


def large_l2() -> Iterator[Contest]:
    for name, cost in L2_COSTS.items():
        X, y = load(name)
        problem = Problem(X, y, 1 / (cost * len(y)))
        peers = {"liblinear dual": by_tolerance(partial(liblinear_weights, liblinear_data(X, y), 7, cost), loosest=1.0)}
        yield hold("Large L2", f"{name}, C={cost:g}", problem.both(), peers, problem.error(1e-8), repeats=3)


def large_l1() -> Iterator[Contest]:
    for name, cost in [("imdb", 1), ("imdb", 10), ("flights", 0.3), ("tib_text", 1), ("tib_text", 10), *_TALL_L1]:
        X, y = load(name)
        problem = Problem(X, y, 1 / (cost * len(y)), 1)
        longest = PATIENCE * seconds(problem.ours)
        peers = {
            "Blitz": by_tolerance(partial(blitz, problem, 1.1 * longest), loosest=1e-2),
            "liblinear": by_tolerance(partial(scikit_learn, "liblinear", False, problem, 1000), loosest=1e-3),
        }
        fits = {"SAGA": problem.ours}
        yield hold("Large L1", f"{name}, C={cost:g}", fits, peers, problem.error(1e-8), repeats=1, longest=longest)


def large_paths() -> Iterator[Contest]:
    for name, ratio in {"imdb": 0.002, "flights": 0.005, "unvotes": 0.01, "places": 0.01}.items():
        yield beside_adelie("Large path", f"{name}, down to {ratio:g}", *load(name), "log_loss", ratio, repeats=1)
