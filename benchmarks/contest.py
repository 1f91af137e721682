"""One line of the race. csaga must prove its stop; a peer only has to get there, at the setting that suits it best."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from benchmarks.timing import interleaved, seconds

IS_ALONE = bool(os.environ.get("CSAGA_RACE_ALONE"))  # no peer runs, as when the last release is timed
TARGET = 1e-6
REPEATS = 5
NONE = "none had arrived"
GIVEN_UP = "given up"  # of a peer in another process, which was stopped at its limit
PATIENCE = 5.0  # times our time on a large problem: a peer that has not arrived by then is given up
_OUTCLASSED = 1.5  # a peer that has not arrived in this many times the best peer's time cannot be the fastest
_LONGEST = 30.0
_TOO_SLOW = " when given up after "
Error = Callable[[Any], float]  # the relative suboptimality of what a solver returned
Entrant = Callable[[Error, float, float], Callable[[], Any] | str]  # finds its cheapest good setting, or says why not


@dataclass(frozen=True)
class Contest:
    job: str
    name: str
    ours: dict[str, float]  # seconds
    peers: dict[str, float | str]  # seconds, or why there are none
    note: str = ""
    given_up_at: float = math.nan  # seconds in which no peer had arrived, if none did
    losses: dict[str, float] = field(default_factory=dict)  # held out, where the programs' models differ

    @property
    def fastest_peer(self) -> tuple[str, float]:
        times = {name: taken for name, taken in self.peers.items() if isinstance(taken, float)}
        return min(times.items(), key=lambda pair: pair[1], default=(NONE, self.given_up_at))


def by_ladder(fit: Callable[[Any], Any], settings: Iterable[Any]) -> Entrant:
    """Takes the first of ever stricter settings that is enough."""

    def search(error: Error, target: float, limit: float) -> Callable[[], Any] | str:
        left = spent = math.nan
        for setting in settings:
            began = time.perf_counter()
            answer = fit(setting)
            spent, left = time.perf_counter() - began, error(answer)
            if left <= target:
                return partial(fit, setting)
            if spent > limit:
                return f"{left:.0e}{_TOO_SLOW}{spent:.3g} s"
        return f"{left:.0e} at its strictest, in {spent:.2g} s"

    return search


def by_tolerance(fit: Callable[[float], Any], loosest: float = 0.1) -> Entrant:
    return by_ladder(fit, [loosest * 10 ** (-k / 2) for k in range(26)])


def by_budget(fit: Callable[[int], Any]) -> Entrant:
    """Doubles the iterations until they are enough, then bisects: exactly up to 16, and to 6% above."""

    def search(error: Error, target: float, limit: float) -> Callable[[], Any] | str:
        fit(1)  # compiles, for the solvers that do
        found = by_ladder(fit, [2**k for k in range(17)])(error, target, limit)
        if not isinstance(found, partial):
            return found
        short, enough = found.args[-1] // 2, found.args[-1]
        while enough - short > max(1, enough // 16):
            middle = (short + enough) // 2
            short, enough = (short, middle) if error(fit(middle)) <= target else (middle, enough)
        return partial(fit, enough)

    return search


def as_it_is(fit: Callable[[], Any]) -> Entrant:
    return lambda *_: fit


def proved(fit: Callable[[], Any]) -> Callable[[], Any]:
    def checked() -> Any:
        answer = fit()
        fits = answer if isinstance(answer, list) else [answer]
        if not all(np.all(one.converged_ if hasattr(one, "converged_") else one.converged) for one in fits):
            raise SystemExit("a csaga fit fell short of its tolerance")
        return answer

    return checked


def hold(
    job: str, name: str, ours: Mapping[str, Callable[[], Any]], peers: Mapping[str, Entrant],
    error: Error = lambda _: 0.0, target: float = TARGET, repeats: int = REPEATS, longest: float = _LONGEST,
) -> Contest:  # fmt: skip
    fits, limit = {own: proved(fit) for own, fit in ours.items()}, longest
    beaten: dict[str, float | str] = {}
    once = {}
    for peer, entrant in () if IS_ALONE else peers.items():
        try:
            found = entrant(error, target, limit)
        except ImportError:
            found = "not installed"
        except Exception as failure:  # a peer's failure is a result too
            found = f"failed: {type(failure).__name__}: {failure}"
        if isinstance(found, str):
            beaten[peer] = found
        else:
            fits[peer] = found
            if len(peers) > len(beaten) + 1:  # it has a rival
                once[peer] = seconds(found)
                limit = min(limit, _OUTCLASSED * once[peer])
    for peer in [peer for peer, taken in once.items() if taken > limit]:
        beaten[peer] = once[peer]
        del fits[peer]
    times = interleaved({label: partial(seconds, fit) for label, fit in fits.items()}, repeats)
    were_slow = any(_TOO_SLOW in str(why) for why in beaten.values())
    own_times = {own: times.pop(own) for own in ours}
    contest = Contest(job, name, own_times, {**times, **beaten}, given_up_at=longest if were_slow else math.nan)
    print(contest, file=sys.stderr, flush=True)
    return contest
