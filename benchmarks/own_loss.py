"""The logistic loss as a user's C function, beside the built-in one."""

from functools import partial

import csaga
from asv_benchmarks.common import load, own_log_loss
from benchmarks.contest import proved
from benchmarks.timing import interleaved, markdown, seconds

_COSTS = {"imdb": (10, 3), "flights": (0.1, 0.3), "tib_text": (10, 3), "unvotes": (1, 1), "places": (0.1, 0.1)}


def own_loss() -> tuple[str, list[float]]:
    rows, speeds = [], []
    for name, costs in _COSTS.items():
        X, y = load(name)
        for l1_ratio, cost in enumerate(costs):
            fit = partial(
                csaga.solve, X, y, alpha=1 / (cost * len(y)), l1_ratio=l1_ratio, method="auto", order="reshuffle"
            )
            losses = {"built in": "log_loss", "own": own_log_loss()}
            times = interleaved(
                {own: partial(seconds, proved(partial(fit, loss=loss))) for own, loss in losses.items()}, 3
            )
            speeds.append(times["built in"] / times["own"])
            rows.append([name, "L1" if l1_ratio else "L2", *(f"{own:.2f}" for own in (*times.values(), speeds[-1]))])
    return markdown(["data", "penalty", "built in, s", "own, s", "speed"], rows), speeds
