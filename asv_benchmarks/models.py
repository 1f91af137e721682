"""What a user does besides one fit of a built-in loss."""

import pickle
from typing import Any

import numpy as np

import csaga

from .common import L1_RATIOS, LARGE, SHRINK, load, own_log_loss, require


class OwnLoss:
    params = ["l2", "l1"]
    param_names = ("penalty",)
    number, repeat, rounds, warmup_time, timeout = 1, (1, 5, 5.0), 1, 0, 300

    def setup(self, penalty: str) -> None:
        require("plot_search")  # it came with such losses
        self.X, self.y = load("imdb" if LARGE else "text-20k")
        self.options: dict[str, Any] = {"loss": own_log_loss(), "method": "auto", "order": "reshuffle"}

    def time_fit(self, penalty: str) -> None:
        csaga.solve(self.X, self.y, alpha=1 / len(self.y), l1_ratio=L1_RATIOS[penalty], **self.options)


class MultiTask:
    params = ["wide and dense", "text"]
    param_names = ("data",)
    number, repeat, rounds, warmup_time, timeout = 1, (1, 5, 5.0), 1, 0, 300

    def setup(self, data: str) -> None:
        require("plot_search")  # it came with the multi-task lasso
        rng = np.random.default_rng(0)
        self.X = load("text-20k")[0] if data == "text" else rng.normal(size=(200, 5000 // SHRINK))
        weights = rng.normal(size=(self.X.shape[1], 20)) * (rng.random((self.X.shape[1], 1)) < 0.02)
        signal = self.X @ weights
        self.Y = signal + (signal.std() or 1) * rng.normal(size=signal.shape)
        self.options: dict[str, Any] = {"loss": "squared_error", "l1_ratio": 1, "group_outputs": True}
        self.alpha = csaga.solve_path(self.X, self.Y, n_alphas=1, **self.options)[0].alpha / 10

    def time_fit(self, data: str) -> None:
        csaga.solve(self.X, self.Y, alpha=self.alpha, method="auto", order="reshuffle", **self.options)


class _Fitted:
    """A model of nine tenths of the rows, and the last tenth."""

    timeout = 300

    def setup(self) -> None:
        X, y = load("text-20k")
        cut = len(y) * 9 // 10
        self.model = csaga.SAGAClassifier(alpha=1 / cut).fit(X[:cut], y[:cut])
        self.X, self.y, self.row, self.saved = X[cut:], y[cut:], X[-1:], pickle.dumps(self.model)


class Prediction(_Fitted):
    def time_one_row(self) -> None:
        self.model.predict_proba(self.row)

    def time_batch(self) -> None:
        self.model.predict_proba(self.X)


class Update(_Fitted):
    def setup(self) -> None:
        if not hasattr(csaga.SAGAClassifier(), "partial_fit"):
            raise NotImplementedError("this commit has no updates")
        super().setup()

    def time_partial_fit(self) -> None:
        pickle.loads(self.saved).partial_fit(self.X, self.y)  # each call starts from the same model
