"""A checked problem: the data as the kernels read it, the loss and the penalty."""

import copy
import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.types import Array, MatrixLike
from csaga._native.views import ProblemView
from csaga._problem.columns import ColumnStatistics, column_statistics
from csaga._problem.design import make_design
from csaga._problem.losses import Loss
from csaga._problem.orders import make_order

# Above this many entries a second copy of X is too much to take unasked, and too slow to interrupt.
_LARGEST_COPY = 2**26


class Data:
    """X, the row weights and the order: what the fits of a path, or of several outputs, share."""

    def __init__(
        self, X: MatrixLike, sample_weight: Any, order: Any = "cyclic", random_state: Any = 0, pack: bool = False
    ) -> None:
        self.design = make_design(X)
        self.n_rows, self.n_columns = self.design.shape
        self.weight = checks.row_weights(sample_weight, self.n_rows)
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
        other.weight = checks.row_weights(factors if self.weight is None else factors * self.weight, self.n_rows)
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
        return self.loss.null_model(self.y, self.weight, self.n_outputs, self.fit_intercept)
