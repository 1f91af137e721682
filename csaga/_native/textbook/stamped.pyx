"""Lagged updates under L1, bounds or penalty factors, where no two scalars can describe every column.

Each column carries the time of its last touch, and catches up in closed form (catch_up.pxd).
"""
from libc.math cimport INFINITY

from csaga._native.core.catch_up cimport Drift, caught_up, geometric_sum, one_step
from csaga._native.core.lagged cimport POINT_SAGA, replace_entry
from csaga._native.core.rows cimport DENSE, Row, column_at, is_wide, row_of, value_at
from csaga._native.core.views cimport Problem, row_to_fetch, visit


cdef extern from "stamped_loops.h" nogil:
    "LAYOUT_LOOP(staged_steps)"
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
    void unstage_row(Row row, Row next, Staged s, double* fields, double own_change, double mean_change, double clock)
    int64_t staged_steps(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)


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
        i = visit(problem, state.table, order, t, stop, False)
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
    cdef Row row, coming
    stop = min(stop, start + n - state.clock)
    for t in range(start, stop):
        i = visit(problem, state.table, order, t, stop, False)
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
        coming = row_to_fetch(&problem.X, order, t + 1, stop, is_wide(&problem.X))
        unstage_row(row, coming, staged, state.fields, share * z[0], inverse_n * z[0], state.clock)
    return stop


cdef int64_t staged_body "staged_steps_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Lagged state = (<Lagged*>job)[0]
    cdef Problem problem = state.problem[0]
    problem.X.layout = layout
    stop = run_staged(&state, &problem, order, start, stop)
    (<Lagged*>job)[0] = state
    return stop


cdef int64_t run(Lagged* state, const int64_t* order, int64_t start, int64_t stop) noexcept nogil:
    """Returns the next step's number, which is below `stop` if the state must settle first."""
    cdef const Problem* problem = state.problem
    cdef bint is_plain = problem.n_outputs == 1 and problem.factor == NULL and state.method != POINT_SAGA
    if is_plain and state.column_step * problem.l2 < 1:
        return staged_steps(problem.variant, state, order, start, stop)
    return run_stamped(state, problem, order, start, stop)


cdef void settle(Lagged* given) noexcept nogil:
    cdef Lagged state = given[0]  # a copy cannot alias the fields, so it stays in registers
    cdef int64_t j, K = state.problem.n_outputs
    cdef bint uniform = state.problem.factor == NULL
    cdef Drift drift = drift_of(&state, 1)
    cdef double* column
    for j in range(state.problem.X.n_columns if state.clock else 0):
        column = state.fields + j * state.column_stride
        if not uniform:
            drift = drift_of(&state, state.problem.factor[j])
        if not (K == 1 and column[0] == 0 and drift.low <= -state.column_step * column[1] <= drift.high):
            catch_up_column(&state, drift, column, K, uniform)  # most weights are held at zero
        column[2 * K] = 0
    given.clock = 0
