"""The objective at a point, and the proof of how near the optimum it is."""

import math

import numpy as np

from csaga._base.types import Array
from csaga._native import passes
from csaga._problem.problem import Problem

_ZERO_OBJECTIVE = 1e-20  # as a share of the loss at a zero margin
_RUNNING_ROUNDING = 1e-11  # the relative error of a sum of some billions of terms
_BALANCING_STRIDE = 13
_MOST_FREE_COEFFICIENTS = 1000  # the projection below solves a dense system of this size
_LARGEST_FREE_BLOCK = 2**27


class Evaluation:
    """A point with its objective. The gradient and the gap cost a pass each, and are computed on demand."""

    def __init__(self, problem: Problem, coef: Array, intercept: Array, with_gradient: bool = False) -> None:
        self.problem = problem
        self.coef = np.array(coef, order="C")
        self.intercept = np.array(intercept)
        self.objective, self.derivatives, gradient = passes.objective(
            problem.view, self.coef, self.intercept, with_gradient
        )
        self._gradient: Array | None = gradient
        self._table: Array | None = None
        self._table_gradient: Array | None = None
        self._bound = 0.0
        self._gap: float | None = None

    def offer(self, table: Array, mean_gradient: Array | None) -> None:
        """Make the dual point from a solver's table, which is often far better than the point's own derivatives.

        The table's running mean gradient, if given, saves a pass. Any table gives a valid bound, so the two may
        change together before the gap is read.
        """
        self._table, self._table_gradient, self._gap = table, mean_gradient, None

    @property
    def gradient(self) -> Array:
        """Of the loss term alone."""
        if self._gradient is None:
            self._gradient = passes.mean_gradient(self.problem.view, self.derivatives)
        return self._gradient

    @property
    def gap(self) -> float:
        if self._gap is None:
            if not np.isfinite(self.objective):
                self._gap = np.inf
            elif gap_kind(self.problem) == "residual":
                self._gap = self._residual()
            else:
                self._bound = max(self._bound, self._lower_bound())
                zero = _ZERO_OBJECTIVE * self.problem.loss.scale(self.problem.y, self.problem.weight)
                self._gap = passes.relative_gap(self.objective, self._bound, zero)
        return self._gap

    def _lower_bound(self) -> float:
        view, table = self.problem.view, self._table
        guess = self.derivatives if table is None else passes.within_range(view, table)
        stride = 1 if self._table_gradient is None else _BALANCING_STRIDE
        point = _feasible_dual_point(self.problem, guess, stride) if np.isfinite(guess.sum()) else None
        if point is None:
            return 0.0
        if point is self.derivatives:
            return passes.lower_bound(view, point, self.gradient)
        if table is not None and self._table_gradient is not None:
            changes = point - table  # mostly zeros, whose rows are skipped
            gradient = self._table_gradient + (passes.mean_gradient(view, changes) if changes.any() else 0)
            bound, doubt = passes.lower_bound(view, point, np.ascontiguousarray(gradient)), self._running_error()
            if 30 * doubt < self.objective - bound:
                return bound - doubt
        return passes.lower_bound(view, point, passes.mean_gradient(view, point))

    def _running_error(self) -> float:
        """A generous allowance for what rounding in a running mean gradient can do to the dual value."""
        largest_gradient = math.sqrt(2 * self.problem.mean_smoothness * max(self.problem.null_model[1], self.objective))
        return _RUNNING_ROUNDING * largest_gradient * math.sqrt(np.einsum("jk,jk", self.coef, self.coef))

    def _residual(self) -> float:
        """The largest optimality violation, in units of its column's size and the null model's derivatives."""
        problem = self.problem
        statistics = problem.data.statistics(problem.fit_intercept)
        intercept_gradient = self.derivatives.mean(axis=0) * problem.fit_intercept
        factor = problem.factor_column
        slope = self.gradient + problem.l2 * factor * self.coef
        sizes = np.sqrt(statistics.mean_square)
        if statistics.centre is not None:
            slope -= np.outer(statistics.centre, intercept_gradient)
            sizes = np.where(sizes > 0, sizes, np.abs(statistics.centre))
        at_zero = np.maximum((-slope if problem.positive else np.abs(slope)) - problem.l1 * factor, 0)
        violation = np.where(self.coef == 0, at_zero, np.abs(slope + problem.l1 * factor * np.sign(self.coef)))
        largest = max(np.max(violation.max(axis=1) / np.maximum(sizes, 1e-300)), np.abs(intercept_gradient).max())
        size = problem.loss.scale(problem.y, problem.weight)
        scale = np.sqrt(2 * problem.curvature * max(problem.null_model[1], 1e-12 * size, 1e-300))
        return float(largest / min(scale, max(-problem.loss.low, problem.loss.high)))


def gap_kind(problem: Problem) -> str:
    if problem.l1 == problem.l2 == 0:
        return "residual"
    n_free = 0 if problem.factor is None else int(np.count_nonzero(problem.factor == 0))
    size = n_free * problem.n_outputs
    too_many = size > _MOST_FREE_COEFFICIENTS or n_free * problem.data.n_rows > _LARGEST_FREE_BLOCK
    return "residual" if too_many or n_free == problem.data.n_columns else "duality"


def _feasible_dual_point(problem: Problem, derivatives: Array, stride: int) -> Array | None:
    """Move the derivatives, within their range, until they are orthogonal to every unpenalised column."""
    if problem.factor is not None and problem.factor.min() == 0:
        return _projected(problem, derivatives)
    if not problem.fit_intercept:
        return derivatives
    if problem.n_outputs == 1:
        balanced = derivatives.copy()
        passes.balance(balanced, stride)
        return balanced
    labels = problem.y.astype(np.intp)
    flows = np.stack([np.bincount(labels, column, problem.n_outputs) for column in derivatives.T], axis=1)
    return derivatives * _stationary(flows)[labels, None]


def _stationary(flows: Array) -> Array:
    """Class scales t in [0, 1] with t @ flows = 0, by Grassmann, Taksar and Heyman's subtraction-free elimination."""
    # A class without weight has no outflow; any scale suits it, and the rest must not be scaled to zero for it.
    live = np.flatnonzero(np.diag(flows) < 0)
    scales = np.ones(len(flows))
    rates = flows[np.ix_(live, live)] + 1e-150
    for k in range(len(live) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, len(live)):
        scales[live[k]] = scales[live[:k]] @ rates[:k, k]
        scales[live[: k + 1]] /= scales[live[: k + 1]].max()
    return scales if np.all(np.abs(scales @ flows) <= 1e-12 * np.abs(flows).sum()) else np.zeros(len(flows))


def _projected(problem: Problem, derivatives: Array) -> Array | None:
    """A Newton-like correction along the free columns. None if it leaves the dual's domain."""
    assert problem.factor is not None
    n_rows, n_outputs = derivatives.shape
    free = np.flatnonzero(problem.factor == 0)
    block = problem.data.design.dense_block(slice(None), free)
    if problem.fit_intercept:
        block = np.column_stack([block, np.ones(n_rows)])
    block = block / np.maximum(np.linalg.norm(block, axis=0), 1e-300)
    weight = np.ones((n_rows, 1)) if problem.weight is None else problem.weight[:, None]
    slack = problem.loss.slack(problem.y, weight, derivatives)
    # Under positive=True a free column need only have no negative gradient, so it binds only once it has.
    one_sided = np.zeros((block.shape[1], n_outputs), dtype=bool)
    one_sided[: len(free)] = problem.positive
    gradients = block.T @ derivatives
    binding = ~one_sided | (gradients < 0)
    hessian = block_hessian(block, slack, weight)
    rounding = 1e-13 * np.linalg.norm(derivatives)
    while True:
        shift = np.zeros_like(gradients)
        shift[binding] = np.linalg.lstsq(hessian[binding][:, binding], gradients[binding], rcond=1e-14)[0]
        margins = block @ shift
        if n_outputs > 1:
            margins -= (slack * margins).sum(axis=1, keepdims=True) / np.maximum(weight, 1e-300)
        point = derivatives - slack * margins
        left = block.T @ point
        newly_binding = ~binding & (left < 0)
        if not newly_binding.any():
            break
        binding |= newly_binding
    in_domain = problem.loss.is_quadratic or np.abs(margins[slack > 0]).max(initial=0) <= 1
    return point if in_domain and np.abs(left[binding]).max(initial=0) <= rounding else None


def block_hessian(block: Array, curvatures: Array, weight: Array) -> Array:
    """Indexed [column, output, column, output]. For a softmax, `curvatures` holds the weighted probabilities."""
    n_outputs, width = curvatures.shape[1], block.shape[1]
    hessian = np.zeros((width, n_outputs) * 2)
    for c in range(n_outputs):
        hessian[:, c, :, c] = block.T @ (curvatures[:, [c]] * block)
        for other in range(n_outputs if n_outputs > 1 else 0):
            coupling = curvatures[:, [c]] * curvatures[:, [other]] / np.maximum(weight, 1e-300)
            hessian[:, c, :, other] -= block.T @ (coupling * block)
    return hessian
