"""The kernel of dual_averaging.pyx for the group lasso. A block's weights are its levels, all shrunk by one share:

    w = gain * max(0, 1 - threshold / |level|) * level

Each block keeps its squared norm up to date, so a visit costs only its row's entries and the blocks that those touch,
however large the blocks are. Bounds, which are 0 or infinite, clip the levels first.
"""
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from csaga._native.core.losses cimport Signals, damped_change
from csaga._native.core.rows cimport PREFETCH, Row, column_at, larger, row_of, smaller, value_at
from csaga._native.core.views cimport (
    Problem, ProblemView, doubles, integers, offset_of, row_loop, run_polled, targets_of, visit, weight_of
)

import numpy as np


cdef extern from "dispatch.h" nogil:
    "LAYOUT_LOOP(one_output) GENERAL_LOOP(any_outputs)"
    int64_t one_output(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t any_outputs(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef enum:
    DRIFT, TO_WEIGHTS

cdef enum:  # a group's fields. ALONG has an entry for each output, and so have the squared norms that follow it.
    HIGH, GAIN, KEPT, ENTRIES, ALONG

cdef struct Grouped:
    const Problem* problem
    double* columns  # [column, its group's number and then its levels]
    double* groups
    double* intercept  # levels
    double intercept_gain
    const double* centre  # these three may be NULL
    const double* lower
    const double* upper
    bint is_joint
    int64_t n_groups
    int64_t* touched
    double* point
    double* gradient  # while the weights are tied, the prox centre over T
    double* table
    double* leverages
    double* scratch
    double likely_change
    Signals signals


cdef inline double allowed(const Grouped* state, int64_t j, double level) noexcept nogil:
    return level if state.lower == NULL else smaller(state.upper[j], larger(state.lower[j], level))


cdef inline double* group_of(const Grouped* state, int64_t j, int64_t K) noexcept nogil:
    return state.groups + <int64_t>state.columns[j * (K + 1)] * (ALONG + 2 * K)


cdef inline double* square_of(const Grouped* state, double* group, int64_t c, int64_t K) noexcept nogil:
    return group + ALONG + K + (0 if state.is_joint else c)


cdef inline double kept_share(double threshold, double square) noexcept nogil:
    return 1 if threshold == 0 else 1 - threshold / sqrt(square) if square > threshold * threshold else 0


cdef inline int64_t gather(const Grouped* state, Row row, int64_t K) noexcept nogil:
    """Leaves the sums of x^2 and of x * level in each group that the row touches. Returns their count."""
    cdef int64_t k, j, c, count = 0
    cdef double x
    cdef double* group
    for k in range(row.length):
        j = column_at(row, k)
        x, group = value_at(row, k) - (0 if state.centre == NULL else state.centre[j]), group_of(state, j, K)
        if group[ENTRIES] == 0:
            state.touched[count] = group - state.groups
            count += 1
            for c in range(K):
                group[ALONG + c] = 0
        group[ENTRIES] += x * x + 1e-300
        for c in range(K):
            group[ALONG + c] += x * allowed(state, j, state.columns[j * (K + 1) + 1 + c])
    return count


cdef inline void add_group(
    const Grouped* state, double* group, double push, double* z, double* leverage, int64_t K
) noexcept nogil:
    """A push along the levels meets no shrinking, and one across them meets it all. Leverage counts a likely one."""
    cdef double entries = group[ENTRIES], threshold = group[HIGH]
    cdef double square, along, pushed, inverse, share = 0, own_leverage = 0
    cdef int64_t c, other
    for c in range(K):
        if c == 0 or not state.is_joint:
            square, along = square_of(state, group, c, K)[0], fabs(group[ALONG + c])
            if K > 1 and state.is_joint:
                along = 0
                for other in range(K):
                    along += group[ALONG + other] * group[ALONG + other]
                along = sqrt(along)
            pushed, along = square + push * (2 * along + push * entries), along + push * entries
            if threshold == 0:
                share, own_leverage = 1, entries
            elif not pushed > threshold * threshold:
                share = own_leverage = 0
            else:
                inverse = 1 / sqrt(pushed)
                share = threshold * inverse
                own_leverage = entries - share * larger(entries - along * inverse * along * inverse, 0)
                pushed = (pushed - square) * inverse * inverse
                # Mostly the push is slight, and a series saves a second root.
                share = larger(1 - share * (1 + pushed * (0.5 + 0.375 * pushed)), 0) if pushed < 1e-5 else (
                    kept_share(threshold, square)
                )
        z[c] += group[GAIN] * share * group[ALONG + c]
        leverage[c] += group[GAIN] * own_leverage


cdef inline void scatter(
    const Grouped* state, Row row, Row later, int64_t count, const double* amounts, int64_t K
) noexcept nogil:
    cdef int64_t k, j, c
    cdef double x, old, new
    cdef double* levels
    cdef double* group
    for k in range(row.length):
        j = column_at(row, k)
        x, levels = value_at(row, k) - (0 if state.centre == NULL else state.centre[j]), state.columns + j * (K + 1) + 1
        if k < later.length:
            PREFETCH(state.columns + column_at(later, k) * (K + 1))
        if state.lower == NULL:
            for c in range(K):
                levels[c] += x * amounts[c]
            continue
        for c in range(K):
            old, new = allowed(state, j, levels[c]), allowed(state, j, levels[c] + x * amounts[c])
            square_of(state, group_of(state, j, K), c, K)[0] += (new - old) * (new + old)
            levels[c] += x * amounts[c]
    for k in range(count if state.lower == NULL else 0):
        group = state.groups + state.touched[k]
        for c in range(K):
            square_of(state, group, c, K)[0] += amounts[c] * (2 * group[ALONG + c] + amounts[c] * group[ENTRIES])


cdef inline void run(
    Grouped* shared, int layout, const int64_t* order, int64_t start, int64_t stop, int64_t K, bint is_plain
) noexcept nogil:
    cdef Grouped state = shared[0]  # copies cannot alias the arrays, so they stay in registers
    cdef Problem problem = state.problem[0]
    cdef double single[3]
    cdef double* z = &single[0] if is_plain else state.scratch
    cdef double* leverage = z + 2 * K
    cdef double weight, largest, inverse_n = 1.0 / problem.X.n_rows
    cdef int64_t t, i, c, k, count, later
    cdef Row row
    problem.X.layout, problem.n_outputs = layout, K
    if is_plain:
        state.lower = state.centre = NULL
    for t in range(start, stop):
        i, later = visit(&problem, state.table, order, t, stop, False), min(t + 1, stop - 1)
        row, weight = row_of(&problem.X, i), weight_of(&problem, i)
        count = gather(&state, row, K)
        for c in range(K):
            z[c], leverage[c] = state.intercept_gain * state.intercept[c] + offset_of(&problem, i), state.intercept_gain
        for k in range(count):
            add_group(&state, state.groups + state.touched[k], state.likely_change * weight * inverse_n, z, leverage, K)
        largest = 0
        for c in range(K):
            leverage[c] *= inverse_n
            largest = larger(largest, leverage[c])
        state.leverages[i] = largest
        damped_change(
            &problem.loss, &state.signals, K, targets_of(&problem, i, K), weight, z, leverage, 1, state.table + i * K
        )
        for c in range(K):
            state.table[i * K + c] += z[c]
            z[c] *= -inverse_n
            state.intercept[c] += z[c]
        if K > 1 or z[0] != 0:
            scatter(&state, row, row_of(&problem.X, later if order == NULL else order[later]), count, z, K)
        for k in range(count):
            state.groups[state.touched[k] + ENTRIES] = 0
    shared.signals = state.signals


cdef int64_t one_output_body "one_output_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Grouped*>job, layout, order, start, stop, 1, True)
    return stop


cdef int64_t any_outputs_body "any_outputs_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Grouped*>job, layout, order, start, stop, (<Grouped*>job).problem.n_outputs, False)
    return stop


cdef void sum_squares(const Grouped* state, const double* values, int64_t stride, double sign) noexcept nogil:
    cdef int64_t g, j, c, K = state.problem.n_outputs
    cdef double value
    for g in range(state.n_groups):
        for c in range(K):
            state.groups[g * (ALONG + 2 * K) + ALONG + K + c] = 0
    for j in range(state.problem.X.n_columns):
        for c in range(K):
            value = allowed(state, j, sign * values[j * stride + c])
            square_of(state, group_of(state, j, K), c, K)[0] += value * value


cdef void shares_into_along(const Grouped* state) noexcept nogil:
    cdef int64_t g, c, K = state.problem.n_outputs
    cdef double* group
    for g in range(state.n_groups):
        group = state.groups + g * (ALONG + 2 * K)
        for c in range(K):
            group[ALONG + c] = kept_share(group[HIGH], square_of(state, group, c, K)[0])


cdef void tie(const Grouped* state) noexcept nogil:
    """Levels that give the weights, and are otherwise as near to minus the gradient as they can be."""
    cdef int64_t j, c, K = state.problem.n_outputs
    cdef double w, wanted, square, level
    cdef double* group
    sum_squares(state, state.gradient, K, -1)
    shares_into_along(state)
    sum_squares(state, state.point, K, 1)
    for j in range(state.problem.X.n_columns):
        group = group_of(state, j, K)
        for c in range(K):
            w, wanted, square = state.point[j * K + c], -state.gradient[j * K + c], square_of(state, group, c, K)[0]
            level = wanted - allowed(state, j, wanted) if w == 0 else 0
            if square > 0 and group[GAIN] > 0:
                level += w / group[GAIN] + group[HIGH] * w / sqrt(square)
            else:
                level += (1 - group[ALONG + c]) * (1 - 1e-15) * allowed(state, j, wanted)
            state.columns[j * (K + 1) + 1 + c] = level
            state.gradient[j * K + c] += level
    for c in range(K):
        state.intercept[c] = state.point[state.problem.X.n_columns * K + c] / state.intercept_gain if (
            state.intercept_gain > 0
        ) else 0
        state.gradient[state.problem.X.n_columns * K + c] += state.intercept[c]


cdef void sweep(const Grouped* state, int task, double share) noexcept nogil:
    cdef int64_t j, c, K = state.problem.n_outputs, d = state.problem.X.n_columns
    cdef double shrunk, change, gain
    cdef double* group
    cdef double* level
    sum_squares(state, state.columns + 1, K + 1, 1)
    shares_into_along(state)
    for j in range(d + 1):
        group = group_of(state, j, K) if j < d else NULL
        gain = group[GAIN] if j < d else state.intercept_gain
        for c in range(K):
            level = state.columns + j * (K + 1) + 1 + c if j < d else state.intercept + c
            shrunk = group[ALONG + c] * allowed(state, j, level[0]) if j < d else level[0]
            if task == TO_WEIGHTS:
                state.gradient[j * K + c] -= level[0]
                if gain > 0:
                    state.point[j * K + c] = gain * shrunk
            elif gain > 0:
                change = share * ((group[KEPT] if j < d else 1) * shrunk - state.gradient[j * K + c])
                level[0] += change
                state.gradient[j * K + c] += change
    if task == DRIFT:
        sum_squares(state, state.columns + 1, K + 1, 1)


cdef class GroupKernel:
    """Epochs of the group lasso. Gains must be equal within a group. `bounds` is None, or lower and upper ones."""

    cdef Grouped state
    cdef ProblemView view
    cdef object arrays, groups, members, ridges
    cdef readonly object coef, mean_gradient, intercept, intercept_gradient, gain, table, leverages

    def __init__(self, ProblemView view, numbers, bint is_joint, threshold, ridge, centre, bounds):
        cdef const Problem* problem = &view.problem
        cdef int64_t d = problem.X.n_columns, K = problem.n_outputs, n_groups = numbers.max() + 1
        columns, point, gradient = np.zeros((d, K + 1)), np.zeros((d + 1, K)), np.zeros((d + 1, K))
        levels, scratch, touched = np.zeros(K), np.zeros(3 * K), np.zeros(n_groups, np.int64)
        self.groups, self.members = np.zeros((n_groups, ALONG + 2 * K)), np.zeros(n_groups, np.int64)
        columns[:, 0], self.members[numbers] = numbers, np.arange(d)
        self.groups[:, HIGH], self.ridges, self.gain = threshold[self.members], ridge[self.members], np.zeros(d + 1)
        self.coef, self.mean_gradient = point[:d], gradient[:d]
        self.intercept, self.intercept_gradient = point[d], gradient[d]
        self.table, self.leverages = np.zeros((problem.X.n_rows, K)), np.zeros(problem.X.n_rows)
        lower, upper = (None, None) if bounds is None else bounds
        self.view, self.arrays = view, (columns, levels, scratch, touched, centre, lower, upper)
        self.state = Grouped(
            problem, doubles(columns), doubles(self.groups), doubles(levels), 0, doubles(centre), doubles(lower),
            doubles(upper), is_joint, n_groups, integers(touched), doubles(point), doubles(gradient),
            doubles(self.table), doubles(self.leverages), doubles(scratch), 0, Signals(0, 0),
        )

    def epoch(self, order, int64_t n_parts, double likely_change):
        cdef const Problem* problem = &self.view.problem
        cdef const int64_t* rows = integers(order)
        cdef int64_t n = problem.X.n_rows if order is None else len(order)
        cdef int64_t part, start, end, block = self.view.block // 4 + 1, unpolled = 0
        cdef bint is_plain = problem.n_outputs == 1 and self.state.centre == NULL and self.state.lower == NULL
        cdef row_loop loop = one_output if is_plain else any_outputs
        self.groups[:, GAIN] = self.gain[self.members]
        self.groups[:, KEPT] = 1 - self.groups[:, GAIN] * self.ridges
        self.state.intercept_gain = self.gain[problem.X.n_columns]
        self.state.signals, self.state.likely_change = Signals(0, 0), smaller(likely_change, 1e30)
        with nogil:
            tie(&self.state)
            for part in range(n_parts):
                sweep(&self.state, DRIFT, 1.0 / n_parts)
                start, end = n * part // n_parts, n * (part + 1) // n_parts
                unpolled = run_polled(loop, problem.variant, &self.state, rows, start, end, block, unpolled)
            sweep(&self.state, TO_WEIGHTS, 0)
        return self.state.signals.staleness / problem.X.n_rows, self.state.signals.table_travel
