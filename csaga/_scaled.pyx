"""The automatic mode's kernel: SAGA with a step for each column and a damped, implicit loss step.

A step touches only its row's columns. Each takes at once the drift that it would otherwise get before its next
touch (the sparse proximal SAGA of Pedregosa, Leblond and Lacoste-Julien):

    w_j <- shrink(w_j - step_j (r - m_i) x_ij - drift_j (g_j + l2 w_j), drift_j l1)

So columns need no common scale and no stamp. r approximates the root of r = s_i loss'(x_i.w - reach (r - m_i)),
Point-SAGA's step, with reach = sum_j step_j x_ij^2. Whatever the steps, the only fixed point is the optimum.
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, log
from libc.stdint cimport int64_t

from csaga._core cimport Problem, ProblemView, address, rows_of, visit, weight_of
from csaga._losses cimport LOGISTIC, clipped, implicit_derivative, softmax_derivative
from csaga._rows cimport DENSE, Row, larger, row_of, smaller

import numpy as np


cdef extern from "_scaled_loops.h" nogil:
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

    void scaled_read(int variant, Row row, const Columns* columns, double* out)
    void scaled_write(int variant, Row row, const Columns* columns, const double* changes)


cdef struct Scaled:
    const Problem* problem
    Columns columns
    double* table
    double* intercept  # K values, then their K mean gradients
    double* scratch
    double intercept_step
    double staleness  # sum of (derivative - table entry)^2 / weight: it falls as the gap does
    double table_travel  # sum of reach * change^2: how far the table moved, in the units of a move of w


cdef inline double single_change(
    Scaled* state, double y, double weight, double z, double reach, double m
) noexcept nogil:
    cdef const Problem* problem = state.problem
    cdef double p, old, nearest_half, error, stiffness, slope, r
    if problem.loss.family == LOGISTIC:
        p = 1 / (1 + exp(y * z))
        old = -y * m
        error = -y * weight * p - m
        # One Newton step with the largest curvature between the old and new probabilities: it cannot overshoot.
        if weight != 1:
            old /= weight
        nearest_half = smaller(larger(p, old), larger(0.5, smaller(p, old)))
        state.staleness += weight * (p - old) * (p - old)
        stiffness = reach * weight * nearest_half * (1 - nearest_half)
        if smaller(stiffness - 0.5, larger(p, old) - 2 * smaller(p, old)) > 0:  # that bound would be too cautious
            return weight * implicit_derivative(&problem.loss, y, z + reach * m, reach * weight, 0.1) - m
        return error / (1 + stiffness)
    slope = problem.loss.curvature
    r = clipped(&problem.loss, y, slope * (z - y))
    state.staleness += (weight * r - m) * (weight * r - m) / weight
    return weight * clipped(&problem.loss, y, slope * (z + reach * m - y) / (1 + reach * weight * slope)) - m


cdef inline void multinomial_change(
    Scaled* state, int64_t label, double weight, double* z, double reach, const double* entry
) noexcept nogil:
    """The same Newton step for a softmax, whose Hessian is a diagonal less a rank-one term."""
    cdef int64_t c, K = state.problem.n_outputs
    cdef double* shares = z + K + 1
    cdef double inverse_weight = 1 / weight, excess = 0, total = 0, errors = 0, p, old, top, damping
    softmax_derivative(z, K, label, False)
    for c in range(K):
        p = z[c] + (c == label)
        old = entry[c] * inverse_weight
        top = larger(p, old + (c == label))
        if reach * weight * top > 0.3 and 2 * p < top:
            top = (top - p) / log(top / larger(p, 1e-30 * top))  # the secant, so that a stale entry can fall quickly
        damping = 1 / (1 + reach * weight * top)
        errors += (z[c] - old) * (z[c] - old)
        z[c] = (weight * z[c] - entry[c]) * damping
        shares[c] = top * damping
        excess += z[c]
        total += shares[c]
    excess /= total
    for c in range(K):
        z[c] -= excess * shares[c]
    state.staleness += weight * errors


cdef inline void run(Scaled* state, const int64_t* order, int64_t start, int64_t stop, int64_t K) noexcept nogil:
    cdef const Problem* problem = state.problem
    cdef double* z = state.scratch
    cdef double* intercept = state.intercept
    cdef double* entry
    cdef double weight, reach
    cdef int64_t t, i, c
    cdef Row row
    for t in range(start, stop):
        i = visit(problem, state.table, order, t, stop)
        row = row_of(&problem.X, i)
        entry = state.table + i * K
        weight = weight_of(problem, i)
        scaled_read(problem.variant, row, &state.columns, z)
        reach = z[K] + state.intercept_step
        if weight == 0:
            for c in range(K):
                z[c] = 0
        elif K == 1:
            z[0] = single_change(state, problem.y[i], weight, z[0] + intercept[0], reach, entry[0])
        else:
            for c in range(K):
                z[c] += intercept[c]
            multinomial_change(state, <int64_t>problem.y[i], weight, z, reach, entry)
        for c in range(K):
            entry[c] += z[c]
            state.table_travel += reach * z[c] * z[c]
            intercept[c] -= state.intercept_step * (z[c] + intercept[K + c])
            intercept[K + c] += z[c] * state.columns.inverse_n
        scaled_write(problem.variant, row, &state.columns, z)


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
        self.state.table = <double*>address(self.table)
        self.state.intercept = <double*>address(intercepts)
        self.state.scratch = <double*>address(scratch)
        self.state.columns = Columns(
            fields=<double*>address(flat),
            centre=<double*>address(centre),
            factor=<double*>address(factor),
            l1=problem.l1,
            l2=problem.l2,
            low_sign=-INFINITY if problem.positive else 0,
            inverse_n=1.0 / problem.X.n_rows,
            n_outputs=K,
            thresholds=problem.l1 > 0 or problem.positive,
        )

    def epoch(self, const int64_t[::1] order, double intercept_step):
        """Returns the mean squared error of the table's entries as the epoch met them, and the table's travel."""
        cdef const int64_t* rows = rows_of(order)
        cdef int64_t start, n = self.view.problem.X.n_rows, K = self.view.problem.n_outputs, block = self.view.block
        self.state.intercept_step = intercept_step
        self.state.staleness = self.state.table_travel = 0
        for start in range(0, n, block):
            with nogil:
                if K == 1:
                    run(&self.state, rows, start, min(n, start + block), 1)
                else:
                    run(&self.state, rows, start, min(n, start + block), K)
            PyErr_CheckSignals()
        return self.state.staleness / n, self.state.table_travel
