"""The automatic mode's general kernel: SAGA with a step for each column and a damped, implicit loss step.

A step touches only its row's columns. Each takes at once the drift that it would otherwise get before its next
touch (the sparse proximal SAGA of Pedregosa, Leblond and Lacoste-Julien):

    w_j <- shrink(w_j - step_j (r - m_i) x_ij - drift_j (g_j + l2 w_j), drift_j l1)

So columns need no common scale and no stamp. r is the damped step of losses.pxd, with
reach = sum_j step_j x_ij^2. Whatever the steps, the only fixed point is the optimum.
"""
from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from csaga._native.views cimport Problem, ProblemView, doubles, integers, offset_of, poll, visit, weight_of
from csaga._native.losses cimport Signals, damped_change
from csaga._native.rows cimport DENSE, Row, row_of

import numpy as np


cdef extern from "scaled_loops.h" nogil:
    "LAYOUT_LOOP(one_output) GENERAL_LOOP(several_outputs)"
    ctypedef struct Columns:
        double* fields
        const double* centre
        const double* factor
        double l1
        double l2
        double low_sign
        double inverse_n
        int64_t n_outputs
        int thresholds

    void scaled_read(Row row, const Columns* columns, double* out)
    void scaled_write(Row row, const Columns* columns, const double* changes)
    int64_t one_output(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_outputs(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)


cdef struct Scaled:
    const Problem* problem
    Columns columns
    double* table
    double* intercept  # K values, then their K mean gradients
    double* scratch
    double intercept_step
    Signals signals


cdef inline void run(
    Scaled* shared, int layout, const int64_t* order, int64_t start, int64_t stop, int64_t K
) noexcept nogil:
    cdef Scaled state = shared[0]  # copies cannot alias the arrays, so they stay in registers
    cdef Problem problem = state.problem[0]
    cdef double single[3]
    cdef double* z = &single[0] if K == 1 else state.scratch
    cdef double* intercept = state.intercept
    cdef double* entry
    cdef double reach
    cdef int64_t t, i, c
    cdef Row row
    problem.X.layout, problem.n_outputs, state.columns.n_outputs = layout, K, K
    for t in range(start, stop):
        i = visit(&problem, state.table, order, t, stop)
        row = row_of(&problem.X, i)
        entry = state.table + i * K
        scaled_read(row, &state.columns, z)
        for c in range(K):
            z[c] += intercept[c] + offset_of(&problem, i)
        reach = z[K] + state.intercept_step
        damped_change(&problem.loss, &state.signals, K, problem.y[i], weight_of(&problem, i), z, reach, entry)
        for c in range(K):
            entry[c] += z[c]
            intercept[c] -= state.intercept_step * (z[c] + intercept[K + c])
            intercept[K + c] += z[c] * state.columns.inverse_n
        scaled_write(row, &state.columns, z)
    shared.signals = state.signals


cdef int64_t one_output_body "one_output_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Scaled*>job, layout, order, start, stop, 1)
    return stop


cdef int64_t several_outputs_body "several_outputs_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Scaled*>job, layout, order, start, stop, max(2, (<Scaled*>job).problem.n_outputs))
    return stop


cdef class ScaledKernel:
    """Python sets the steps, the point and the table through the array attributes."""

    cdef Scaled state
    cdef ProblemView view
    cdef object arrays
    cdef readonly object coef, mean_gradient, step, drift, intercept, intercept_gradient, table

    def __init__(self, ProblemView view, centre, factor):
        cdef const Problem* problem = &view.problem
        cdef int64_t d = problem.X.n_columns, K = problem.n_outputs, size = d * (2 * K + 2)
        padded = np.zeros(size + 8)
        flat = padded[-padded.ctypes.data % 64 // 8:][:size]  # a column then shares no cache line needlessly
        fields = flat.reshape(-1, d).T if K == 1 and problem.X.layout & DENSE else flat.reshape(d, -1)
        self.coef, self.mean_gradient = fields[:, :K], fields[:, K:2 * K]
        self.step, self.drift = fields[:, 2 * K], fields[:, 2 * K + 1]
        self.intercept, self.intercept_gradient = intercepts = np.zeros((2, K))
        self.table = np.zeros((problem.X.n_rows, K))
        scratch = np.zeros(2 * K + 1)
        self.view = view
        self.arrays = (scratch, centre, factor)
        self.state.problem = problem
        self.state.table = doubles(self.table)
        self.state.intercept = doubles(intercepts)
        self.state.scratch = doubles(scratch)
        self.state.columns = Columns(
            fields=doubles(flat),
            centre=doubles(centre),
            factor=doubles(factor),
            l1=problem.l1,
            l2=problem.l2,
            low_sign=-INFINITY if problem.positive else 0,
            inverse_n=1.0 / problem.X.n_rows,
            n_outputs=K,
            thresholds=problem.l1 > 0 or problem.positive,
        )

    def set_intercept_step(self, double step):
        self.state.intercept_step = step

    def epoch(self, order):
        """Returns the mean squared error of the table's entries as the epoch met them, and the table's travel."""
        cdef const int64_t* rows = integers(order)
        cdef int64_t start, n = self.view.problem.X.n_rows if order is None else len(order), block = self.view.block
        self.state.signals = Signals(0, 0)
        for start in range(0, n, block):
            with nogil:
                if self.view.problem.n_outputs == 1:
                    one_output(self.view.problem.variant, &self.state, rows, start, min(n, start + block))
                else:
                    several_outputs(self.view.problem.variant, &self.state, rows, start, min(n, start + block))
            poll()
        return self.state.signals.staleness / self.view.problem.X.n_rows, self.state.signals.table_travel
