"""Epochs for a plain L2 penalty and one step: the case of dual_averaging.pyx that touches one number a weight.

    w = base - gain * g,    gain = 1 / (1 / T + l2),    base = (1 - gain * l2) * prox_centre

With an infinite T there is no prox centre, and this is stochastic dual coordinate ascent, or SDCA (Shalev-Shwartz and
Zhang 2013). The intercept has no penalty, so it always has a prox centre, and a gain of its own.
"""
from libc.stdint cimport int64_t

from csaga._native.core.losses cimport Signals, damped_change
from csaga._native.core.rows cimport PREFETCH, Row, coming_row, product_after, row_before, row_of, scatter_before
from csaga._native.core.views cimport (
    FETCH_AHEAD, Problem, ProblemView, doubles, integers, offset_of, row_loop, run_polled, targets_of, visit, weight_of
)
from csaga._native.epochs.shrinking cimport Shrinking, note_visit, typical_margin_move

import numpy as np


cdef extern from "ridge_loops.h" nogil:
    "LAYOUT_LOOP(one_output) GENERAL_LOOP(several_outputs)"
    double ridge_product(Row row, Row coming, const double* w)
    void ridge_scatter(Row row, double* w, double amount)
    int64_t one_output(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_outputs(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef struct Ridge:
    const Problem* problem
    const double* squared_norms
    double* point
    double* table
    double* scratch
    double gain
    double intercept_gain
    Shrinking shrinking
    Signals signals


cdef inline void run(
    Ridge* shared, int layout, const int64_t* order, int64_t start, int64_t stop, int64_t K
) noexcept nogil:
    cdef Ridge state = shared[0]  # copies cannot alias the arrays, so they stay in registers
    cdef Problem problem = state.problem[0]
    cdef double single[2]
    cdef double* z = &single[0] if K == 1 else state.scratch
    cdef double* intercept = state.point + problem.X.n_columns * K
    cdef double gain = state.gain / problem.X.n_rows, intercept_gain = state.intercept_gain / problem.X.n_rows
    cdef double leverage, margin, weight
    cdef int64_t t, i, c, later, fetched = 0
    cdef Row row, coming
    problem.X.layout, problem.n_outputs = layout, K
    for t in range(start, stop):
        later = order[min(t + 1, stop - 1)]
        row, coming = row_before(&problem.X, order[t], later), coming_row(&problem.X, order[min(t + 2, stop - 1)])
        i = visit(&problem, state.table, order, t, stop, K == 1 and coming.length > 0)
        weight = weight_of(&problem, i)
        if t + FETCH_AHEAD < stop:
            PREFETCH(state.squared_norms + order[t + FETCH_AHEAD])
        if K == 1:
            z[0] = ridge_product(row, coming, state.point) + offset_of(&problem, i)
        else:
            product_after(row, fetched, state.point, K, z)
            fetched = row.length
        for c in range(K):
            z[c] += intercept[c]
        margin, leverage = z[0], state.squared_norms[i] * gain + intercept_gain
        damped_change(
            &problem.loss, &state.signals, K, targets_of(&problem, i, K), weight, z, &leverage, 0, state.table + i * K
        )
        if K == 1 and state.shrinking.slacks != NULL:
            state.shrinking.slacks[i] = note_visit(
                &state.shrinking, &problem.loss, problem.y[i], weight, margin, leverage, z[0]
            )
        for c in range(K):
            state.table[i * K + c] += z[c]
            intercept[c] -= intercept_gain * z[c]
            z[c] *= -gain
        if K > 1:
            scatter_before(row, row_of(&problem.X, later), state.point, K, z)
        elif z[0] != 0:
            ridge_scatter(row, state.point, z[0])
    shared.signals, shared.shrinking = state.signals, state.shrinking


cdef int64_t one_output_body "one_output_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Ridge*>job, layout, order, start, stop, 1)
    return stop


cdef int64_t several_outputs_body "several_outputs_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Ridge*>job, layout, order, start, stop, max(2, (<Ridge*>job).problem.n_outputs))
    return stop


cdef void drift(double* w, double* base, int64_t size, double growth, double kept, double share) noexcept nogil:
    """Multiplies the gain by `growth`, which leaves w and g alone. Then moves the prox centre this share towards w."""
    cdef int64_t j
    cdef double held, change
    for j in range(size):
        held = w[j] + growth * (base[j] - w[j])
        change = share * (kept * w[j] - held)
        w[j], base[j] = w[j] + change, held + change


cdef class RidgeKernel:
    """`slacks` is None, or gets each visited row's distance from where its loss is curved."""

    cdef Ridge state
    cdef ProblemView view
    cdef object base, scratch
    cdef bint has_prox_centre
    cdef readonly object point, coef, intercept, table, slacks

    def __init__(self, ProblemView view, slacks):
        cdef const Problem* problem = &view.problem
        cdef int64_t d = problem.X.n_columns, K = problem.n_outputs
        self.view, self.slacks, self.scratch = view, slacks, np.zeros(2 * K)
        self.point, self.base, self.table = np.zeros((d + 1, K)), np.zeros((d + 1, K)), np.zeros((problem.X.n_rows, K))
        self.coef, self.intercept = self.point[:d], self.point[d]
        self.state = Ridge(
            problem, doubles(view.squared_norms), doubles(self.point), doubles(self.table), doubles(self.scratch), 1, 1,
            Shrinking(doubles(slacks), 0, 0), Signals(0, 0),
        )

    def load(self, point, table, gradient, double gain, double intercept_gain):
        """`gradient` is the table's. Both may be None, for zeros."""
        cdef int64_t d = self.view.problem.X.n_columns
        self.state.gain, self.state.intercept_gain = gain, intercept_gain
        self.has_prox_centre = table is not None or point[:d].any()
        self.point[:], self.table[:], self.base[d] = point, 0 if table is None else table, point[d]
        if table is not None:
            np.multiply(gradient, gain, out=self.base)
            self.base[d] = intercept_gain * gradient[d]
            self.base += point
        elif self.has_prox_centre:
            self.base[:] = point

    def gradient(self):
        """The table's, with the intercept's last."""
        cdef int64_t d = self.view.problem.X.n_columns
        if self.has_prox_centre:
            result = self.base - self.point
            result /= self.state.gain
        else:
            result = self.point * (-1 / self.state.gain)
        result[d] = self.table.mean(axis=0)
        return result

    def epoch(self, order, double gain, double kept, double intercept_gain, int64_t n_parts):
        """Returns the Signals of losses.pxd, the first as a mean, and how far the margins have moved between visits.

        `kept` is 1 - gain * l2. The prox centre moves before each part of the epoch.
        """
        cdef const Problem* problem = &self.view.problem
        cdef const int64_t* rows = integers(order)
        cdef double* base = doubles(self.base)
        cdef int64_t n = len(order), K = problem.n_outputs, size = problem.X.n_columns * K
        cdef int64_t part, start, end, block = self.view.block, unpolled = 0
        cdef row_loop loop = one_output if K == 1 else several_outputs
        cdef bint moves_prox_centre = self.has_prox_centre or kept != 0 or gain != self.state.gain
        self.state.signals, self.state.shrinking = Signals(0, 0), Shrinking(self.state.shrinking.slacks, 0, 0)
        with nogil:
            for part in range(n_parts):
                if moves_prox_centre:
                    drift(self.state.point, base, size, gain / self.state.gain, kept, 1.0 / n_parts if kept else 1)
                if problem.fit_intercept:
                    drift(
                        self.state.point + size, base + size, K, intercept_gain / self.state.intercept_gain, 1,
                        1.0 / n_parts,
                    )
                self.state.gain, self.state.intercept_gain, moves_prox_centre = gain, intercept_gain, kept != 0
                start, end = n * part // n_parts, n * (part + 1) // n_parts
                unpolled = run_polled(loop, problem.variant, &self.state, rows, start, end, block, unpolled)
        self.has_prox_centre = kept != 0
        cdef Signals signals = self.state.signals
        return signals.staleness / problem.X.n_rows, signals.table_travel, typical_margin_move(&self.state.shrinking)
