"""The cost of one epoch. Validation and set-up are outside the timing."""

from statistics import median
from typing import Any

import numpy as np

import csaga

from .common import L1_RATIOS, REAL, ROWS, SHRINK, epoch_seconds, load, require, safe_step


class _Epoch:
    timeout = 300

    def prepare(self, data: str, dtype: str = "float64", **options: Any) -> None:
        X, self.y = load(data)
        self.X = X.astype(dtype, copy=False)
        self.options = {"order": "cyclic", "step_size": safe_step(X), **options}

    def track_seconds(self, *_: str) -> float:
        epochs = 2 + min(int(2e7 / self.X.nnz), 12)
        return median(epoch_seconds(self.X, self.y, epochs, **self.options) for _ in range(3))

    vars(track_seconds)["unit"] = "seconds"


class BySize(_Epoch):
    params = ([*ROWS, *REAL], ["cyclic", "reshuffle"])
    param_names = ("data", "order")

    def setup(self, data: str, order: str) -> None:
        self.prepare(data, order=order)


class ByOrder(_Epoch):
    params = (["saga", "sag", "point-saga"], ["cyclic", "shuffle-once", "reshuffle", "iid"])
    param_names = ("method", "order")

    def setup(self, method: str, order: str) -> None:
        self.prepare("text-20k", method=method, order=order)


class ByPenalty(_Epoch):
    params = (list(L1_RATIOS), ["float64", "float32"], ["fixed", "auto"])
    param_names = ("penalty", "dtype", "step")

    def setup(self, penalty: str, dtype: str, step: str) -> None:
        automatic = {"step_size": "auto", "order": "reshuffle"} if step == "auto" else {}
        self.prepare("text-20k", dtype, l1_ratio=L1_RATIOS[penalty], **automatic)


class MillionColumns(_Epoch):
    """The weights fit no fast cache. Most columns are in use, so they are not renumbered."""

    params = ["reshuffle", "shuffle-once"]
    param_names = ("order",)

    def setup(self, order: str) -> None:
        self.prepare("text-68k", step_size="auto", order=order)
        X, width = self.X, 2**20 // SHRINK
        # Each word gets several columns, as it would in word pairs.
        pairs = (X.indices.astype(np.int64) * 22 + np.random.default_rng(0).integers(0, 22, X.nnz)) % width
        pairs[::4] = np.arange(len(pairs[::4])) * 7919 % width
        self.X = type(X)((X.data.copy(), pairs.astype(np.int32), X.indptr.copy()), shape=(X.shape[0], width))
        self.X.sum_duplicates()


class OtherMethods(_Epoch):
    params = ["finito", "gd", "multinomial"]
    param_names = ("method",)

    def setup(self, method: str) -> None:
        if method == "multinomial":
            self.prepare("text-20k")
            self.y = csaga.datasets.make_text_classification(len(self.y), n_classes=20)[1]
            return
        require("theory")  # it came with these methods
        self.prepare("text-20k", method=method)
        if method == "finito":  # its table has rows x columns entries
            self.X, self.y = self.X[:200], self.y[:200]
