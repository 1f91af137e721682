"""Whole fits to a certified gap of 1e-6, and their memory."""

import tracemalloc
from typing import Any

import csaga

from .common import L1_RATIOS, REAL, load

MODES = {"csaga": ("saga", "shuffle-once"), "auto": ("auto", "reshuffle")}


class Certified:
    params = (["text-20k", *REAL], list(MODES), ["l2", "elastic net"])
    param_names = ("data", "mode", "penalty")
    number, repeat, rounds, warmup_time, timeout = 1, (3, 7, 2.0), 1, 0, 300

    def setup(self, data: str, mode: str, penalty: str) -> None:
        self.X, self.y = load(data)

    def _fit(self, mode: str, penalty: str) -> Any:
        method, order = MODES[mode]
        alpha, l1_ratio = 1 / len(self.y), L1_RATIOS[penalty]
        return csaga.solve(self.X, self.y, alpha=alpha, l1_ratio=l1_ratio, method=method, order=order, tol=1e-6)

    def time_fit(self, data: str, mode: str, penalty: str) -> None:
        self._fit(mode, penalty)

    def track_epochs(self, data: str, mode: str, penalty: str) -> int:
        return self._fit(mode, penalty).n_iter

    vars(track_epochs)["unit"] = "epochs"


class Memory:
    params = (["text-68k", "text-677k"], ["cyclic", "shuffle-once", "reshuffle"])
    param_names = ("data", "order")
    timeout = 300

    def setup(self, data: str, order: str) -> None:
        self.X, self.y = load(data)

    def peakmem_process(self, data: str, order: str) -> None:
        csaga.solve(self.X, self.y, order=order, max_iter=2, tol=0)

    def track_bytes_beyond_input(self, data: str, order: str) -> int:
        tracemalloc.start()
        self.peakmem_process(data, order)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    vars(track_bytes_beyond_input)["unit"] = "bytes"
