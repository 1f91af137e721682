"""The textbook SAGA, SAG and Point-SAGA recurrences, with lagged updates: a step costs only its row's non-zeros.

With a uniform L2 penalty, two scalars imply every missed update. With L1, bounds or penalty factors, each column
carries the time of its last touch and catches up in closed form.
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, log
from libc.stdint cimport uintptr_t
from libc.stdlib cimport calloc, free

from csaga._catch_up cimport Drift, caught_up, geometric_sum, one_step
from csaga._core cimport ProblemView, address, factor_of, rows_of, visit, weight_of
from csaga._damped cimport Signals, damped_change
from csaga._losses cimport derivative, implicit_derivative, softmax_derivative
from csaga._rows cimport (
    DENSE, PREFETCH, Row, column_at, pair_product, pair_scatter, product_after, row_of, row_start, scatter_before,
    value_at
)

import numpy as np


cdef extern from "_memory.h" nogil:
    void prefer_huge_pages(void* start, size_t size)

cdef extern from "_stamped_loops.h" nogil:
    ctypedef struct Staged:
        double* w
        double* g
        double* total
        double* crossing
        double step
        double decay
        double threshold
        double low_sign

    double stage_row(Row row, Staged s, const double* fields, const double* lag_sums, double clock, double* crossings)
    void unstage_row(Row row, Staged s, double* fields, double own_change, double mean_change, double clock)

cdef extern from "_dispatch.h" nogil:
    "BLOCK_LOOP(lagged_steps)"
    int64_t lagged_steps(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

METHODS = {"saga": SAGA, "sag": SAG, "point-saga": POINT_SAGA}

# Below this scale, u - cumulative * g starts to lose digits.
cdef double SMALLEST_SCALE = 1e-4


cdef bint needs_stamps(const Problem* problem, double decay) noexcept nogil:
    if problem.l1 > 0 or problem.positive or problem.factor != NULL or decay > 0.5:
        return True
    # A fold touches every column, so frequent folds would cost more than the rows do.
    cdef double folds = problem.X.n_rows * log(1 - decay) / log(SMALLEST_SCALE)
    return (folds - 1) * problem.X.n_columns > 4.0 * (row_start(&problem.X, problem.X.n_rows) + problem.X.n_rows)


cdef int create(Lagged* state, const Problem* problem, int method, double step) noexcept nogil:
    """Start at zero with an empty table. Returns -1 if memory runs out."""
    cdef int64_t n = problem.X.n_rows, d = problem.X.n_columns, K = problem.n_outputs, lag, width
    state.problem = problem
    state.method = method
    state.share = 1.0 / n if method == SAG else 1
    state.intercept_step = step * problem.fit_intercept
    state.column_step = step / (1 + step * problem.l2) if method >= POINT_SAGA else step
    state.stamped = needs_stamps(problem, state.column_step * problem.l2)
    state.planar = K == 1 and problem.X.layout & DENSE and not state.stamped
    width = 2 * K + state.stamped
    state.column_stride = 1 if state.planar else width
    state.field_stride = d if state.planar else 1
    state.scale = 1
    state.cumulative = 0
    state.clock = 0
    state.allocation = NULL
    if <double>d * width + <double>n * (K + 1) > 1e17:
        return -1
    state.allocation = calloc(8 + d * width + n * K + 5 * K + (n + 1 + 4 * d) * state.stamped, sizeof(double))
    if state.allocation == NULL:
        return -1
    state.fields = <double*>((<uintptr_t>state.allocation + 63) & ~<uintptr_t>63)
    prefer_huge_pages(state.fields, (d * width + n * K) * sizeof(double))
    state.intercept = state.fields + d * width
    state.scratch = state.intercept + 2 * K
    state.table = state.scratch + 3 * K
    state.lag_sums = state.table + n * K
    if state.stamped:
        for lag in range(n + 1):
            state.lag_sums[lag] = geometric_sum(state.column_step * problem.l2, lag)
    return 0


cdef void destroy(Lagged* state) noexcept nogil:
    free(state.allocation)
    state.allocation = NULL


cdef inline void replace_entry(
    Lagged* state, const Problem* problem, int64_t i, double* z, int64_t K
) noexcept nogil:
    """Put row i's derivative in the table and step the intercept. z holds x.w, and gets the entry's change."""
    cdef double* entry = state.table + i * K
    cdef double* intercept = state.intercept
    cdef double weight = weight_of(problem, i), inverse_n = 1.0 / problem.X.n_rows, reach = 0
    cdef bint is_implicit = state.method >= POINT_SAGA
    cdef int64_t c
    if problem.fit_intercept:
        for c in range(K):
            z[c] += intercept[c] - is_implicit * state.intercept_step * intercept[K + c]
    if is_implicit:
        reach = state.share * (state.squared_norms[i] * state.column_step + state.intercept_step)
    if state.method == DAMPED:
        damped_change(&problem.loss, &state.signals, K, problem.y[i], weight, z, reach, entry)
    else:
        if K > 1:
            softmax_derivative(z, K, <int64_t>problem.y[i], False)
        elif is_implicit:
            z[0] = implicit_derivative(&problem.loss, problem.y[i], z[0] + reach * entry[0], reach * weight, 1e-8)
        else:
            z[0] = derivative(&problem.loss, problem.y[i], z[0])
        for c in range(K):
            z[c] = weight * z[c] - entry[c]
            state.signals.staleness += z[c] * z[c]
    for c in range(K):
        entry[c] += z[c]
    if problem.fit_intercept:
        for c in range(K):
            intercept[c] -= state.intercept_step * (intercept[K + c] + z[c] * state.share)
            intercept[K + c] += z[c] * inverse_n


cdef inline int64_t run_scaled(
    Lagged* state, const Problem* problem, const int64_t* order, int64_t start, int64_t stop, int64_t K
) noexcept nogil:
    """Returns early, with the next step's number, when the scale needs folding."""
    cdef double single[3]
    cdef double* z = &single[0] if K == 1 else state.scratch
    cdef double step = state.column_step, keep = 1 - step * problem.l2, inverse_n = 1.0 / problem.X.n_rows
    cdef double share = state.share, scale, cumulative, advance, u_per_change
    cdef int64_t t, i, c, fetched = 0
    cdef Row row
    for t in range(start, stop):
        if state.scale < SMALLEST_SCALE:
            return t
        i = visit(problem, state.table, order, t, stop)
        row = row_of(&problem.X, i)
        if state.method == DAMPED and order != NULL and t + 12 < stop:
            PREFETCH(state.squared_norms + order[t + 12])
        scale, cumulative = state.scale, state.cumulative
        state.scale *= keep
        advance = step / state.scale
        state.cumulative += advance
        if state.method >= POINT_SAGA:  # its margin is taken after the mean gradient's part of the step
            scale, cumulative = state.scale, state.cumulative
        if K > 1:
            product_after(row, fetched, state.fields, 2 * K, z)
            fetched = row.length
        elif order == NULL:
            pair_product(row, state.fields, True, z)
        else:
            pair_product(row, state.fields, False, z)
        for c in range(K):
            z[c] = scale * (z[c] - cumulative * z[K + c])
        replace_entry(state, problem, i, z, K)
        # The first term cancels the change in g, which must not act on past steps.
        u_per_change = state.cumulative * inverse_n - advance * share
        if K == 1:
            if z[0] != 0:
                pair_scatter(row, state.fields, z[0] * u_per_change, z[0] * inverse_n)
        else:
            for c in range(K):
                z[K + c] = z[c] * inverse_n
                z[c] *= u_per_change
            i = min(t + 1, stop - 1)
            scatter_before(row, row_of(&problem.X, i if order == NULL else order[i]), state.fields, 2 * K, z)
    return stop


cdef inline Drift drift_of(const Lagged* state, double factor) noexcept nogil:
    cdef Drift drift
    drift.decay = state.column_step * state.problem.l2 * factor
    drift.high = state.column_step * state.problem.l1 * factor
    drift.low = -INFINITY if state.problem.positive else -drift.high
    drift.pull = 0
    return drift


cdef inline void catch_up_column(
    const Lagged* state, Drift drift, double* column, int64_t K, bint uniform
) noexcept nogil:
    cdef int64_t c, lag = state.clock - <int64_t>column[2 * K]
    cdef double total = state.lag_sums[lag] if uniform else geometric_sum(drift.decay, lag)
    for c in range(K):
        drift.pull = state.column_step * column[K + c]
        column[c] = caught_up(drift, column[c], lag, total)


cdef inline int64_t run_stamped(
    Lagged* state, const Problem* problem, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    """Returns early, with the next step's number, when a lag could outgrow the table of sums."""
    cdef int64_t K = problem.n_outputs
    cdef bint uniform = problem.factor == NULL
    cdef double* z = state.scratch
    cdef double* column
    cdef double step = state.column_step, inverse_n = 1.0 / problem.X.n_rows, x, ahead
    cdef double share = state.share
    cdef Drift drift = drift_of(state, 1)
    cdef int64_t t, i, j, k, c
    cdef Row row
    for t in range(start, stop):
        if state.clock == problem.X.n_rows:
            return t
        i = visit(problem, state.table, order, t, stop)
        row = row_of(&problem.X, i)
        for c in range(K):
            z[c] = 0
        for k in range(row.length):
            j = column_at(row, k)
            x = value_at(row, k)
            column = state.fields + j * (2 * K + 1)
            if not uniform:
                drift = drift_of(state, problem.factor[j])
            if not row.layout & DENSE:  # a dense row misses no step
                catch_up_column(state, drift, column, K, uniform)
            for c in range(K):
                ahead = drift.decay * column[c] + step * column[K + c] if state.method == POINT_SAGA else 0
                z[c] += x * (column[c] - ahead)
        replace_entry(state, problem, i, z, K)
        state.clock += 1
        for k in range(row.length):
            j = column_at(row, k)
            x = value_at(row, k)
            column = state.fields + j * (2 * K + 1)
            if not uniform:
                drift = drift_of(state, problem.factor[j])
            for c in range(K):
                drift.pull = step * (column[K + c] + x * (share * z[c]))
                column[c] = one_step(drift, column[c])
                column[K + c] += x * (inverse_n * z[c])
            column[2 * K] = state.clock
    return stop


cdef inline int64_t run_staged(
    Lagged* state, const Problem* problem, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    """run_stamped for the case that _stamped_loops.h vectorises."""
    cdef int64_t t, i, k, n = problem.X.n_rows, d = problem.X.n_columns
    cdef double* space = state.lag_sums + n + 1
    cdef double* column
    cdef double z[3]
    cdef double crossings = 0, exact, inverse_n = 1.0 / n, share = state.share
    cdef Drift drift = drift_of(state, 1)
    cdef Staged staged = Staged(
        space, space + d, space + 2 * d, space + 3 * d, state.column_step, drift.decay, drift.high,
        -INFINITY if problem.positive else 0,
    )
    cdef Row row
    stop = min(stop, start + n - state.clock)
    for t in range(start, stop):
        i = visit(problem, state.table, order, t, stop)
        row = row_of(&problem.X, i)
        z[0] = stage_row(row, staged, state.fields, state.lag_sums, state.clock, &crossings)
        for k in range(row.length if crossings > 0 else 0):
            if staged.crossing[k] > 0:
                column = state.fields + 3 * column_at(row, k)
                drift.pull = state.column_step * column[1]
                exact = caught_up(drift, column[0], state.clock - <int64_t>column[2], staged.total[k])
                z[0] += value_at(row, k) * (exact - staged.w[k])
                staged.w[k] = exact
        replace_entry(state, problem, i, z, 1)
        state.clock += 1
        unstage_row(row, staged, state.fields, share * z[0], inverse_n * z[0], state.clock)
    return stop


cdef int64_t lagged_body "lagged_steps_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    # Copies cannot alias the arrays, so they stay in registers. Literal arguments specialise the common cases.
    cdef Lagged state = (<Lagged*>job)[0]
    cdef Problem problem = state.problem[0]
    problem.X.layout = layout
    if problem.n_outputs > 1:
        stop = run_scaled(&state, &problem, order, start, stop, problem.n_outputs)
    elif not state.stamped:
        stop = run_scaled(&state, &problem, order, start, stop, 1)
    else:
        stop = run_staged(&state, &problem, order, start, stop)
    (<Lagged*>job)[0] = state
    return stop


cdef void run(Lagged* state, const int64_t* order, int64_t start, int64_t stop) noexcept nogil:
    """Take steps start to stop - 1 of `order`."""
    cdef const Problem* problem = state.problem
    cdef bint can_stage = (
        problem.n_outputs == 1 and problem.factor == NULL and state.method != POINT_SAGA
        and state.column_step * problem.l2 < 1
    )
    while start < stop:
        if state.stamped and not can_stage:
            start = run_stamped(state, problem, order, start, stop)
        else:
            start = lagged_steps(problem.variant, state, order, start, stop)
        if start < stop:
            settle(state)


cdef void settle(Lagged* state) noexcept nogil:
    """Apply every pending update, so that the fields hold the true weights."""
    cdef int64_t j, c, K = state.problem.n_outputs, to_gradient = K * state.field_stride
    cdef double scale = state.scale, cumulative = state.cumulative
    cdef double* column
    if state.clock == 0 and cumulative == 0:
        return
    for j in range(state.problem.X.n_columns):
        column = state.fields + j * state.column_stride
        if state.stamped:
            catch_up_column(
                state, drift_of(state, factor_of(state.problem, j)), column, K, state.problem.factor == NULL
            )
            column[2 * K] = 0
        elif K == 1:
            column[0] = scale * (column[0] - cumulative * column[to_gradient])
        else:
            for c in range(K):
                column[c] = scale * (column[c] - cumulative * column[to_gradient + c])
    state.scale = 1
    state.cumulative = 0
    state.clock = 0


cdef class LaggedKernel:
    """Owns a state. The arrays are views of it, valid only while this object lives."""

    cdef Lagged state
    cdef ProblemView view
    cdef readonly object coef, mean_gradient, intercept, intercept_gradient, table

    def __init__(self, ProblemView view, str method, double step):
        cdef int64_t n = view.problem.X.n_rows, d = view.problem.X.n_columns, K = view.problem.n_outputs
        self.view = view
        if create(&self.state, &view.problem, METHODS[method], step):
            raise MemoryError(f"no memory for the solver's state of {n} rows, {d} columns and {K} outputs")
        self.state.squared_norms = <double*>address(view.squared_norms)
        flat = np.asarray(<double[:d * (2 * K + self.state.stamped)]>self.state.fields)
        fields = flat.reshape(-1, d).T if self.state.planar else flat.reshape(d, -1)
        self.coef, self.mean_gradient = fields[:, :K], fields[:, K:2 * K]
        self.intercept, self.intercept_gradient = np.asarray(<double[:2, :K]>self.state.intercept)
        self.table = np.asarray(<double[:n, :K]>self.state.table)

    def __dealloc__(self):
        destroy(&self.state)

    def set_steps(self, double column_step, double intercept_step, double share, bint is_implicit):
        """For the automatic mode, whose kernel is made with a step of 0 and so has no stamps."""
        self.state.column_step, self.state.intercept_step = column_step, intercept_step
        self.state.share, self.state.method = share, DAMPED if is_implicit else SAGA

    def epoch(self, const int64_t[::1] order):
        """Returns the signals of _damped.pxd, the first as a mean."""
        cdef const int64_t* rows = rows_of(order)
        cdef int64_t start = 0, n = self.view.problem.X.n_rows if order is None else len(order), block = self.view.block
        self.state.signals = Signals(0, 0)
        with nogil:
            while True:
                run(&self.state, rows, start, min(n, start + block))
                start += block
                if start >= n:
                    break
                with gil:
                    PyErr_CheckSignals()
            settle(&self.state)
        return self.state.signals.staleness / self.view.problem.X.n_rows, self.state.signals.table_travel
