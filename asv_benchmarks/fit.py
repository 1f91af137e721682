"""Whole fits to a certified gap of 1e-6, and their memory."""

import tracemalloc
from collections.abc import Callable
from typing import Any

import csaga

from .common import L1_RATIOS, LARGE, REAL, hashed, load

MODES = {"csaga": ("saga", "shuffle-once"), "auto": ("auto", "reshuffle")}


class _Fits:
    param_names = ("data", "mode", "penalty")

    def setup(self, data: str, mode: str, penalty: str) -> None:
        self.X, self.y = load(data)

    def _fit(self, mode: str, penalty: str) -> Any:
        method, order = MODES[mode]
        alpha, l1_ratio = 1 / len(self.y), L1_RATIOS[penalty]
        return csaga.solve(self.X, self.y, alpha=alpha, l1_ratio=l1_ratio, method=method, order=order, tol=1e-6)

    def time_fit(self, data: str, mode: str, penalty: str) -> None:
        self._fit(mode, penalty)


class Certified(_Fits):
    params = (["text-20k", *REAL], list(MODES), ["l2", "elastic net"])
    number, repeat, rounds, warmup_time, timeout = 1, (3, 7, 2.0), 1, 0, 300

    def track_epochs(self, data: str, mode: str, penalty: str) -> int:
        return self._fit(mode, penalty).n_iter

    vars(track_epochs)["unit"] = "epochs"


class Sparse:
    """Where people choose SAGA."""

    params = ["text-20k", *REAL[:1]]
    param_names = ("data",)
    number, repeat, rounds, warmup_time, timeout = 1, (1, 5, 2.0), 1, 0, 600

    def setup(self, data: str) -> None:
        self.X, self.y = load(data)
        self.wide = hashed(self.X)
        self.options: dict[str, Any] = {"method": "auto", "order": "reshuffle", "tol": 1e-6}

    def time_l1_fit(self, data: str) -> None:
        csaga.solve(self.X, self.y, alpha=1 / len(self.y), l1_ratio=1.0, **self.options)

    def time_path(self, data: str) -> None:
        csaga.solve_path(self.X, self.y, n_alphas=20, alpha_min_ratio=0.03, l1_ratio=1.0, **self.options)

    def time_hashed_fit(self, data: str) -> None:
        csaga.solve(self.wide, self.y, alpha=1 / len(self.y), **self.options)


class Large(_Fits):
    """Real data of RCV1's size, where there is any."""

    params = (LARGE or ["text-68k"], list(MODES), ["l2", "l1"])
    number, repeat, rounds, warmup_time, timeout = 1, (1, 3, 10.0), 1, 0, 1200

    def track_peak_over_input(self, data: str, mode: str, penalty: str) -> float:
        X = self.X
        return _peak(lambda: self._fit(mode, penalty)) / (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes)

    vars(track_peak_over_input)["unit"] = "times X"


class Memory:
    params = (["text-68k", "text-677k"], ["cyclic", "shuffle-once", "reshuffle"])
    param_names = ("data", "order")
    timeout = 300

    def setup(self, data: str, order: str) -> None:
        self.X, self.y = load(data)

    def peakmem_process(self, data: str, order: str) -> None:
        csaga.solve(self.X, self.y, order=order, max_iter=2, tol=0)

    def track_bytes_beyond_input(self, data: str, order: str) -> int:
        return _peak(lambda: self.peakmem_process(data, order))

    vars(track_bytes_beyond_input)["unit"] = "bytes"


def _peak(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
