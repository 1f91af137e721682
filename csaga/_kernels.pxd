from libc.stdint cimport int64_t

from csaga._core cimport Problem
from csaga._damped cimport Signals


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


cdef int create(Lagged* state, const Problem* problem, int method, double step) noexcept nogil
cdef void destroy(Lagged* state) noexcept nogil
cdef void run(Lagged* state, const int64_t* order, int64_t start, int64_t stop) noexcept nogil
cdef void settle(Lagged* state) noexcept nogil
