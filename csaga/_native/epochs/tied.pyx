"""The automatic mode's general kernel: SAGA with a step for each column, any penalty, and an implicit loss step.

The weights are tied to the table's mean gradient g. With T_j the sum of a column's steps over an epoch, they are the
proximal step  w = prox(c - T g)  from a *prox centre* c,  kept as

    w_j = gain_j * shrink(level_j, l1),    level_j = c_j / T_j - g_j,    gain_j = 1 / (1 / T_j + l2)

and then clipped to any bounds. A visit to row i replaces its table entry m_i by the damped derivative r of losses.pxd,
which is SAGA's own term:

    level_j -= (r - m_i) x_ij / n

SAGA's term in g is lagged, for all columns at once: after each share s of the epoch, a *drift* sets c += s (w - c).
So a visit writes one number for each entry, rows may come as seldom or as often as they matter, and a weight whose
gradient is within l1 stays exactly zero. Whatever the steps, the only fixed point is the optimum.

A table that was just refilled has a large g in the stiffest directions, and the first rows would bear all of that move.
A `gradual` kernel spreads it over the rows instead, at the price of one more read for each entry.
"""
from libc.math cimport INFINITY, copysign
from libc.stdint cimport int64_t

from csaga._native.core.losses cimport Signals, damped_change
from csaga._native.core.rows cimport DENSE, Row, larger, row_of, shrink, smaller
from csaga._native.core.views cimport (
    Problem, ProblemView, doubles, integers, offset_of, row_loop, run_polled, visit, weight_of
)

import numpy as np


cdef extern from "tied_loops.h" nogil:
    "LAYOUT_LOOP(one_output) GENERAL_LOOP(several_outputs) GENERAL_LOOP(each_column)"
    ctypedef struct Columns:
        double* fields
        const double* centre
        const double* factor
        const double* lower
        const double* upper
        double* drift
        double time
        double l1
        double low_sign
        int64_t n_outputs

    void tied_read(Row row, const Columns* columns, double push, double* margins, double* leverages)
    void tied_write(Row row, const Columns* columns, const double* amounts)
    int64_t one_output(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_outputs(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t each_column(int variant, void* job, const int64_t* order, int64_t task, int64_t n_places)

cdef enum:
    TIE, DRIFT, UNTIE

cdef struct Tied:
    const Problem* problem
    Columns columns  # the intercept is the last
    bint is_planar
    double* point
    double* gradient  # while the weights are tied, the prox centre over T
    double* table
    double* leverages
    double* scratch
    double likely_change
    double share
    int64_t first  # step of this part of the epoch
    double time_per_step
    Signals signals


cdef inline void run(
    Tied* shared, int layout, const int64_t* order, int64_t start, int64_t stop, int64_t K
) noexcept nogil:
    cdef Tied state = shared[0]  # copies cannot alias the arrays, so they stay in registers
    cdef Problem problem = state.problem[0]
    cdef double single[3]
    cdef double* z = &single[0] if K == 1 else state.scratch
    cdef double* leverage = z + 2 * K
    cdef int64_t t, i, c, d = problem.X.n_columns
    cdef double* intercept = state.columns.fields + (d if state.is_planar else d * (K + 1))
    cdef double gain = intercept[d + 1 if state.is_planar else K], inverse_n = 1.0 / problem.X.n_rows
    cdef double weight, largest
    cdef double* entry
    cdef Row row
    problem.X.layout, problem.n_outputs, state.columns.n_outputs = layout, K, K
    for t in range(start, stop):
        i = visit(&problem, state.table, order, t, stop, False)
        row, entry, weight = row_of(&problem.X, i), state.table + i * K, weight_of(&problem, i)
        state.columns.time = (t - state.first + 0.5) * state.time_per_step
        tied_read(row, &state.columns, state.likely_change * weight * inverse_n, z, leverage)
        largest = 0
        for c in range(K):
            z[c] += gain * intercept[c] + offset_of(&problem, i)
            if state.columns.drift != NULL:
                z[c] += gain * state.columns.time * state.columns.drift[d * K + c]
            leverage[c] = (leverage[c] + gain) * inverse_n
            largest = larger(largest, leverage[c])
        if order != NULL:
            state.leverages[i] = largest
        damped_change(&problem.loss, &state.signals, K, problem.y[i], weight, z, leverage, 1, entry)
        for c in range(K):
            entry[c] += z[c]
            z[c] *= -inverse_n
            intercept[c] += z[c]
        if K > 1 or z[0] != 0:
            tied_write(row, &state.columns, z)
    shared.signals = state.signals


cdef int64_t one_output_body "one_output_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Tied*>job, layout, order, start, stop, 1)
    return stop


cdef int64_t several_outputs_body "several_outputs_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Tied*>job, layout, order, start, stop, max(2, (<Tied*>job).problem.n_outputs))
    return stop


cdef inline void sweep(Tied state, int64_t task, int64_t n_places, int64_t K) noexcept nogil:
    cdef int64_t j, c, stride = 1 if state.is_planar else K + 1, to_gain = n_places if state.is_planar else K
    cdef double factor, gain, high, low, kept, change, shrunk, held
    cdef bint is_bounded
    cdef double* drift = state.columns.drift
    cdef double* level
    cdef double* w
    cdef double* g
    for j in range(n_places):
        level, w, g = state.columns.fields + j * stride, state.point + j * K, state.gradient + j * K
        factor = 0 if j == n_places - 1 else 1 if state.columns.factor == NULL else state.columns.factor[j]
        gain, high = level[to_gain], state.columns.l1 * factor
        low = 0 if j == n_places - 1 else state.columns.low_sign - high
        kept = 1 - gain * state.problem.l2 * factor
        is_bounded = state.columns.lower != NULL and j < n_places - 1 and gain > 0
        for c in range(K):
            if task == TIE:
                level[c] = smaller(high, larger(low, -g[c]))
                if w[c] != 0 and gain > 0:
                    level[c] = w[c] / gain + copysign(high, w[c])
                if is_bounded:  # a bound takes up all that pushes against it
                    change = w[c] * kept / gain - g[c] - level[c]
                    if w[c] == (state.columns.lower[j] if change < 0 else state.columns.upper[j]):
                        level[c] += change
                g[c] += level[c]
            elif drift != NULL:
                level[c] += drift[j * K + c]
                g[c] += drift[j * K + c]
            shrunk = shrink(level[c], low, high)
            held = gain * shrunk
            if is_bounded:
                held = smaller(state.columns.upper[j], larger(state.columns.lower[j], held))
                shrunk = held / gain
            if task == UNTIE:
                w[c] = held if gain > 0 else w[c]
                g[c] -= level[c]
            else:
                change = state.share * (kept * shrunk - g[c]) if gain > 0 else 0
                if drift != NULL:
                    drift[j * K + c] = change
                else:
                    level[c] += change
                    g[c] += change


cdef int64_t each_column_body "each_column_body"(
    int layout, void* job, const int64_t* order, int64_t task, int64_t n_places
) noexcept nogil:
    """Tying includes the first drift."""
    cdef Tied* state = <Tied*>job
    if state.problem.n_outputs > 1:
        sweep(state[0], task, n_places, state.problem.n_outputs)
    elif task == DRIFT:
        sweep(state[0], DRIFT, n_places, 1)
    else:
        sweep(state[0], task, n_places, 1)
    return n_places


cdef class TiedKernel:
    """Between epochs, Python reads and sets the point, the table and the gains through the array attributes.

    `gain` has the intercept's last. `leverages` says how far each row's margins moved for a unit change of its entry.
    """

    cdef Tied state
    cdef ProblemView view
    cdef object arrays
    cdef readonly object coef, mean_gradient, intercept, intercept_gradient, gain, table, leverages

    def __init__(self, ProblemView view, centre, factor, bounds, bint is_gradual):
        cdef const Problem* problem = &view.problem
        cdef int64_t d = problem.X.n_columns, K = problem.n_outputs
        cdef bint is_planar = K == 1 and problem.X.layout & DENSE
        fields, scratch = np.zeros([2, d + 1] if is_planar else [d + 1, K + 1]), np.zeros(3 * K)
        point, gradient = np.zeros((2, d + 1, K))
        self.coef, self.mean_gradient = point[:d], gradient[:d]
        self.intercept, self.intercept_gradient = point[d], gradient[d]
        self.gain = fields[1] if is_planar else fields[:, K]
        self.table, self.leverages = np.zeros((problem.X.n_rows, K)), np.zeros(problem.X.n_rows)
        drift = np.zeros((d + 1, K)) if is_gradual else None
        self.view, self.arrays = view, (scratch, centre, factor, bounds, drift)
        lower, upper = (None, None) if bounds is None else bounds
        self.state.problem, self.state.is_planar, self.state.scratch = problem, is_planar, doubles(scratch)
        self.state.point, self.state.gradient = doubles(point), doubles(gradient)
        self.state.table, self.state.leverages = doubles(self.table), doubles(self.leverages)
        self.state.columns = Columns(
            doubles(fields), doubles(centre), doubles(factor), doubles(lower), doubles(upper), doubles(drift), 0,
            problem.l1, -INFINITY if problem.positive else 0, K,
        )

    def epoch(self, order, int64_t n_parts, double likely_change):
        """Returns the Signals of losses.pxd, the first as a mean. The prox centre moves before each part of the epoch.

        A weight at zero counts in a row's leverage only if changing the row's entry by `likely_change` would move it.
        """
        cdef const Problem* problem = &self.view.problem
        cdef const int64_t* rows = integers(order)
        cdef int64_t n = problem.X.n_rows if order is None else len(order), n_places = problem.X.n_columns + 1
        cdef int64_t part, start, end, block = self.view.block, unpolled = 0
        cdef row_loop loop = one_output if problem.n_outputs == 1 else several_outputs
        self.state.signals, self.state.likely_change, self.state.share = Signals(0, 0), likely_change, 1.0 / n_parts
        with nogil:
            for part in range(n_parts):
                each_column(problem.variant, &self.state, NULL, DRIFT if part else TIE, n_places)
                start, end = n * part // n_parts, n * (part + 1) // n_parts
                self.state.first, self.state.time_per_step = start, 1.0 / max(end - start, 1)
                unpolled = run_polled(loop, problem.variant, &self.state, rows, start, end, block, unpolled)
            each_column(problem.variant, &self.state, NULL, UNTIE, n_places)
        return self.state.signals.staleness / problem.X.n_rows, self.state.signals.table_travel
