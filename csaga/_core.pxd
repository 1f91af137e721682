from libc.stdint cimport int64_t

from csaga._losses cimport Loss
from csaga._rows cimport PREFETCH, Matrix, prefetch_row, prefetch_row_start


cdef struct Problem:
    Matrix X
    int variant  # which compiled row loops suit X and this CPU
    const double* y  # class numbers from 0 when n_outputs > 1
    const double* weight  # scaled to mean 1; NULL for all ones
    const double* factor  # the penalty's factor for each column; NULL for all ones
    int64_t n_outputs
    Loss loss
    const double* margins  # for a custom loss's dual value: where its derivatives were taken
    double l1
    double l2
    bint positive
    bint fit_intercept


cdef void* address(array) except? NULL


cdef class MatrixView:
    cdef Matrix X
    cdef int variant
    cdef object arrays
    cdef int64_t rows_between_signals(self, int64_t n_outputs) noexcept


cdef class ProblemView:
    cdef Problem problem
    cdef int64_t block
    cdef object arrays, squared_norms


cdef inline double weight_of(const Problem* problem, int64_t i) noexcept nogil:
    return problem.weight[i] if problem.weight != NULL else 1


cdef inline double factor_of(const Problem* problem, int64_t j) noexcept nogil:
    return problem.factor[j] if problem.factor != NULL else 1


cdef inline int64_t visit(
    const Problem* problem, const double* table, const int64_t* order, int64_t t, int64_t stop
) noexcept nogil:
    """The row of step t. A NULL order is the stored one; any other needs its rows fetched ahead."""
    cdef int64_t later
    if order == NULL:
        return t
    if t + 12 < stop:
        later = order[t + 12]
        prefetch_row_start(&problem.X, later)
        PREFETCH(problem.y + later)
        PREFETCH(table + later * problem.n_outputs)
        if problem.weight != NULL:
            PREFETCH(problem.weight + later)
        prefetch_row(&problem.X, order[t + 4])
    return order[t]


cdef inline const int64_t* rows_of(const int64_t[::1] order) noexcept:
    if order is None:
        return NULL
    return &order[0]
