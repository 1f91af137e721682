"""Whole fits to a proved gap, and their memory.

asv runs each benchmark and setting in a process of its own, so a second measure of a fit repeats it. Only the
cheapest large set gets those, and the slow settings.
"""

import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import csaga

from .common import L1_RATIOS, LARGE, REAL, SHRINK, down_the_diagonal, hashed, load, mapped, require_argument, text_file

MODES = {"csaga": ("saga", "shuffle-once"), "auto": ("auto", "reshuffle")}
RANDOM: dict[str, Any] = {"method": "auto", "order": "reshuffle"}


class _Data:
    param_names = ("data", "mode", "penalty")

    def setup(self, data: str, mode: str, penalty: str) -> None:
        self.X, self.y = load(data)

    def _fit(self, mode: str, penalty: str) -> Any:
        method, order = MODES[mode]
        alpha, l1_ratio = 1 / len(self.y), L1_RATIOS[penalty]
        return csaga.solve(self.X, self.y, alpha=alpha, l1_ratio=l1_ratio, method=method, order=order, tol=1e-6)


class _Fits(_Data):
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

    params = (LARGE or ["text-68k"], ["auto"], ["l2", "l1"])
    number, repeat, rounds, warmup_time, timeout = 1, (1, 3, 10.0), 1, 0, 1200


class LargeCycle(Large):
    params = (LARGE[:1] or ["text-68k"], ["csaga"], ["l2", "l1"])


class LargeMemory(_Data):
    params = (LARGE[:1] or ["text-68k"], list(MODES), ["l2", "l1"])
    timeout = 1200

    def track_peak_over_input(self, data: str, mode: str, penalty: str) -> float:
        X = self.X
        return _peak(lambda: self._fit(mode, penalty)) / (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes)

    vars(track_peak_over_input)["unit"] = "times X"


class Edges:
    """L1 where it once collapsed: on a mapped X, with no room for copies, and on a large one."""

    params = ["mapped", "no copies", "47 million entries", "190 million entries"]
    param_names = ("case",)
    number, repeat, rounds, warmup_time, timeout = 1, 1, 1, 0, 1200

    def setup(self, case: str) -> None:
        self.X, self.y = load("imdb" if LARGE else "text-20k")
        self.folder, self.options = tempfile.TemporaryDirectory(), dict[str, Any](l1_ratio=1.0, **RANDOM)
        if case == "mapped":
            self.X = mapped(self.X, Path(self.folder.name))
        elif case == "no copies":
            require_argument("max_copy_bytes")
            self.options["max_copy_bytes"] = 0
        else:
            self.X, self.y = down_the_diagonal(self.X, self.y, (6 if case.startswith("47") else 25) if LARGE else 2)

    def teardown(self, case: str) -> None:
        del self.X
        self.folder.cleanup()

    def time_l1_fit(self, case: str) -> None:
        csaga.solve(self.X, self.y, alpha=1 / len(self.y), **self.options)


class TwoThreads:
    params = (LARGE[:2] or ["text-68k"], ["l2", "l1"], [False, True])
    param_names = ("data", "penalty", "lock_free")
    number, repeat, rounds, warmup_time, timeout = 1, (1, 5, 10.0), 1, 0, 1200

    def setup(self, data: str, penalty: str, lock_free: bool) -> None:
        require_argument("lock_free" if lock_free else "n_threads")
        self.X, self.y = load(data)

    def time_fit(self, data: str, penalty: str, lock_free: bool) -> None:
        options: dict[str, Any] = {**RANDOM, **({"lock_free": True} if lock_free else {})}
        csaga.solve(self.X, self.y, alpha=1 / len(self.y), l1_ratio=L1_RATIOS[penalty], n_threads=2, **options)


class Pack:
    """A pack in the page cache, in random order. `make race` times one that must come from the disk."""

    params = ["l2", "l1"]
    param_names = ("penalty",)
    number, repeat, rounds, warmup_time, timeout = 1, (1, 5, 10.0), 1, 0, 1200

    def setup(self, penalty: str) -> None:
        if not hasattr(csaga, "pack_libsvm"):
            raise NotImplementedError("this commit has no packs")
        self.folder = tempfile.TemporaryDirectory()
        csaga.pack_libsvm(text_file("imdb" if LARGE else "text-20k"), pack := f"{self.folder.name}/pack")
        self.X, self.y = csaga.load_packed(pack)

    def teardown(self, penalty: str) -> None:
        del self.X, self.y
        self.folder.cleanup()

    def time_fit(self, penalty: str) -> None:
        csaga.solve(self.X, self.y, alpha=1 / len(self.y), l1_ratio=L1_RATIOS[penalty], **RANDOM)


class TallPath:
    params = LARGE[3:4] or ["text-68k"]
    param_names = ("data",)
    number, repeat, rounds, warmup_time, timeout = 1, 1, 1, 0, 1200

    def setup(self, data: str) -> None:
        self.X, self.y = load(data)

    def time_path(self, data: str) -> None:
        csaga.solve_path(self.X, self.y, n_alphas=50, alpha_min_ratio=0.01 if LARGE else 0.1, l1_ratio=1.0, **RANDOM)


class ManyClasses:
    params = ["l2", "l1"]
    param_names = ("penalty",)
    number, repeat, rounds, warmup_time, timeout = 1, 1, 1, 0, 1800

    X: Any
    y: Any

    def setup(self, penalty: str) -> None:
        if LARGE:
            X, y = load("poets")
            is_prolific = np.isin(y, np.argsort(-np.bincount(y))[:20])
            self.X, self.y = X[is_prolific], y[is_prolific]
        else:
            self.X, self.y = csaga.datasets.make_text_classification(20_000 // SHRINK, n_classes=50)

    def time_fit(self, penalty: str) -> None:
        csaga.solve(self.X, self.y, alpha=1 / len(self.y), l1_ratio=L1_RATIOS[penalty], **RANDOM)

    def peakmem_fit(self, penalty: str) -> None:
        self.time_fit(penalty)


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
