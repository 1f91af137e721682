"""A checked problem: the data as the kernels read it, the loss and the penalty."""

import copy
import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from csaga import _checks
from csaga._columns import ColumnStatistics, column_statistics
from csaga._core import ProblemView
from csaga._design import make_design
from csaga._loss_table import CLIPPED_MARGIN, LOGISTIC, Loss
from csaga._orders import make_order
from csaga._types import Array, MatrixLike

# Above this many entries a second copy of X is too much to take unasked, and too slow to interrupt.
_LARGEST_COPY = 2**26
_LOWEST_LOG_ODDS = -100.0  # stands in for minus infinity when a class is absent


class Data:
    """X, the row weights and the order: what the fits of a path, or of several outputs, share."""

    def __init__(
        self, X: MatrixLike, sample_weight: Any, order: Any = "cyclic", random_state: Any = 0, pack: bool = False
    ) -> None:
        self.design = make_design(X)
        self.n_rows, self.n_columns = self.design.shape
        self.weight = _checks.row_weights(sample_weight, self.n_rows)
        self.order = make_order(order, self.n_rows, random_state)
        self.packed_rows: Array | None = None
        self._statistics: dict[bool, ColumnStatistics] = {}
        self._lock = threading.Lock()
        if pack and self.order.cycle is not None and self.design.matrix.size <= _LARGEST_COPY:
            # Laid out contiguously, a fixed cycle runs as fast as the stored order.
            self.packed_rows = self.order.cycle
            self.design = self.design.take(self.packed_rows)
            self.weight = None if self.weight is None else self.weight[self.packed_rows]
            self.order = replace(self.order, cycle=None)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_statistics": dict(self._statistics), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())
        if self.weight is not None:  # a transport may hand back unaligned buffers
            self.weight = np.require(self.weight, requirements=["C", "A"])

    def reweighted(self, factors: Array) -> "Data":
        """The same matrix, with each row's weight multiplied by its factor."""
        other = copy.copy(self)
        factors = self.packed(factors)
        other.weight = _checks.row_weights(factors if self.weight is None else factors * self.weight, self.n_rows)
        other._statistics = {}
        return other

    def packed(self, per_row: Array) -> Array:
        return per_row if self.packed_rows is None else per_row[self.packed_rows]

    def statistics(self, fit_intercept: bool) -> ColumnStatistics:
        with self._lock:
            if fit_intercept not in self._statistics:
                self._statistics[fit_intercept] = column_statistics(self.design, self.weight, fit_intercept)
            return self._statistics[fit_intercept]


def smoothness(data: Data, curvature: float, fit_intercept: bool) -> float:
    sizes = data.design.squared_norms + fit_intercept
    return curvature * float(np.max(sizes if data.weight is None else sizes * data.weight))


@dataclass(frozen=True)
class Problem:
    data: Data
    y: Array
    n_outputs: int
    loss: Loss
    l1: float
    l2: float
    factor: Array | None
    positive: bool
    fit_intercept: bool

    @property
    def weight(self) -> Array | None:
        return self.data.weight

    @cached_property
    def view(self) -> ProblemView:
        return ProblemView(self.data.design.view, self)

    @property
    def curvature(self) -> float:
        """The largest second derivative of the loss."""
        return self.loss.curvature_for(self.n_outputs)

    @property
    def largest_l2(self) -> float:
        return self.l2 * float(self.factor_column.max())

    @property
    def factor_column(self) -> Array:
        """The penalty factors, shaped to multiply coefficients."""
        return np.ones((1, 1)) if self.factor is None else self.factor[:, None]

    def shrink(self, coef: Array, step: float) -> Array:
        """The proximal step of the L1 term and the sign constraint."""
        if self.l1 == 0 and not self.positive:
            return coef
        threshold = step * self.l1 * self.factor_column
        return coef - np.clip(coef, -np.inf if self.positive else -threshold, threshold)

    @cached_property
    def smoothness(self) -> float:
        """L: the largest Lipschitz constant of a row's gradient, the L2 term included."""
        return smoothness(self.data, self.curvature, self.fit_intercept) + self.largest_l2

    @cached_property
    def mean_smoothness(self) -> float:
        """The mean Lipschitz constant of a row's loss gradient in the coefficients."""
        return self.curvature * float(self.data.design.weighted_squared_norms(self.weight).mean())

    @cached_property
    def null_model(self) -> tuple[Array, float]:
        """A good intercept for zero coefficients, and the objective there."""
        if self.loss.family == LOGISTIC:
            return self._logistic_null_model()
        y, loss = self.y, self.loss
        constant = 0.0
        if self.fit_intercept:
            constant = float(np.clip(np.average(y, weights=self.weight), y.min(), y.max()))
        residual = (constant - y) * (y if loss.family == CLIPPED_MARGIN else 1)
        slope = np.clip(loss.curvature * residual, loss.low, loss.high)
        values = slope * (residual - slope / (2 * loss.curvature))
        return np.array([constant]), float(np.average(values, weights=self.weight))

    def _logistic_null_model(self) -> tuple[Array, float]:
        n_classes = max(2, self.n_outputs)
        if not self.fit_intercept:
            return np.zeros(self.n_outputs), float(np.log(n_classes))
        labels = (self.y if self.n_outputs > 1 else self.y > 0).astype(np.intp)
        shares = np.bincount(labels, self.weight, n_classes) / len(labels)
        logs = np.log(np.maximum(shares, np.exp(_LOWEST_LOG_ODDS)))
        return (logs - logs.mean() if self.n_outputs > 1 else np.diff(logs)), float(abs(shares @ logs))
