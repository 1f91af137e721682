# The state of the lagged kernel, and the part of a step that touches no column: the table and the intercept.
from libc.math cimport log
from libc.stdint cimport int64_t, uintptr_t
from libc.stdlib cimport calloc, free

from csaga._native.core.catch_up cimport geometric_sum
from csaga._native.core.losses cimport Signals, damped_change, implicit_derivative, to_derivatives
from csaga._native.core.rows cimport DENSE, row_start
from csaga._native.core.views cimport Problem, targets_of, weight_of


cdef extern from "huge_pages.h" nogil:
    void prefer_huge_pages(void* start, size_t size)

cdef extern from *:
    "#define SMALLEST_SCALE 1e-4"
    const double SMALLEST_SCALE  # below this, u - cumulative * g starts to lose digits

cdef enum:
    SAGA = 0
    SAG = 1
    POINT_SAGA = 2
    DAMPED = 3  # the automatic mode's Point-SAGA

cdef struct Lagged:
    const Problem* problem
    int method
    double column_step  # Point-SAGA's implicit L2 term shortens the step of penalised columns
    double intercept_step
    double share  # of a step that the row's own change gets: 1 for SAGA, 1/n for SAG
    const double* squared_norms  # of the rows; only the Point-SAGAs need them
    Signals signals
    bint stamped
    bint planar
    # Column j's field f is fields[j * column_stride + f * field_stride]: K weights, K mean gradients, a stamp.
    double* fields
    int64_t column_stride
    int64_t field_stride
    double* table
    double* intercept  # K values, then their K mean gradients
    double* scratch
    double scale  # unstamped columns: w = scale * (u - cumulative * g)
    double cumulative
    int64_t clock  # stamped columns: steps since all were last up to date
    double* lag_sums  # geometric_sum for each lag up to n
    void* allocation


cdef inline bint needs_stamps(const Problem* problem, double decay) noexcept nogil:
    if problem.l1 > 0 or problem.positive or problem.factor != NULL or decay > 0.5:
        return True
    # A fold touches every column, so frequent folds would cost more than the rows do.
    cdef double folds = problem.X.n_rows * log(1 - decay) / log(SMALLEST_SCALE)
    return (folds - 1) * problem.X.n_columns > 4.0 * (row_start(&problem.X, problem.X.n_rows) + problem.X.n_rows)


cdef inline int create(Lagged* state, const Problem* problem, int method, double step) noexcept nogil:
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


cdef inline void destroy(Lagged* state) noexcept nogil:
    free(state.allocation)
    state.allocation = NULL


cdef inline void replace_entry(
    Lagged* state, const Problem* problem, int64_t i, double* z, int64_t K
) noexcept nogil:
    """Put row i's derivative in the table and step the intercept. z holds x.w, and gets the entry's change."""
    cdef double* entry = state.table + i * K
    cdef double* intercept = state.intercept
    cdef double weight = weight_of(problem, i), inverse_n = 1.0 / problem.X.n_rows, leverage = 0
    cdef bint is_implicit = state.method >= POINT_SAGA
    cdef int64_t c
    if problem.offset != NULL:
        z[0] += problem.offset[i]
    if problem.fit_intercept:
        for c in range(K):
            z[c] += intercept[c] - is_implicit * state.intercept_step * intercept[K + c]
    if is_implicit:
        leverage = state.share * (state.squared_norms[i] * state.column_step + state.intercept_step)
    if state.method == DAMPED:
        damped_change(&problem.loss, &state.signals, K, targets_of(problem, i, K), weight, z, &leverage, 0, entry)
    else:
        if is_implicit:
            z[0] = implicit_derivative(&problem.loss, problem.y[i], z[0] + leverage * entry[0], leverage * weight, 1e-8)
        else:
            to_derivatives(&problem.loss, targets_of(problem, i, K), z, K)
        for c in range(K):
            z[c] = weight * z[c] - entry[c]
            state.signals.staleness += z[c] * z[c]
    for c in range(K):
        entry[c] += z[c]
    if problem.fit_intercept:
        for c in range(K):
            intercept[c] -= state.intercept_step * (intercept[K + c] + z[c] * state.share)
            intercept[K + c] += z[c] * inverse_n
