from libc.stdint cimport int64_t

from csaga._native.core.losses cimport Loss, n_targets
from csaga._native.core.rows cimport PREFETCH, Matrix, Row, prefetch_row, prefetch_row_start, row_of


cdef struct Problem:
    Matrix X
    int variant  # which compiled row loops suit X and this CPU
    const double* y  # as many for each row as the loss has targets
    const double* weight  # scaled to mean 1; NULL for all ones
    const double* offset  # added to the margins; NULL for none
    const double* factor  # the penalty's factor for each column; NULL for all ones
    int64_t n_outputs
    Loss loss
    double l1
    double l2
    bint positive
    bint fit_intercept


cdef struct Sum:
    double total
    double lost

cdef extern from "matrix.h" nogil:
    enum:
        BATCH
    const double ONES[]

cdef enum:
    FETCH_AHEAD = 24  # steps by which a row's scalars are fetched before its visit; its entries need a third of that

ctypedef int64_t (*row_loop)(int, void*, const int64_t*, int64_t, int64_t) noexcept nogil


cdef void* address(array) except? NULL
cdef double* doubles(array) except? NULL
cdef int64_t* integers(array) except? NULL
cdef int poll() except -1
cdef int set_penalty(Problem* problem, penalty) except -1


cdef class MatrixView:
    cdef Matrix X
    cdef int variant
    cdef object arrays
    cdef int64_t rows_between_signals(self, int64_t n_outputs) noexcept


cdef class ProblemView:
    cdef Problem problem
    cdef int64_t block
    cdef object arrays, squared_norms


cdef inline const double* targets_of(const Problem* problem, int64_t i, int64_t K) noexcept nogil:
    return problem.y + i * n_targets(&problem.loss, K)


cdef inline double weight_of(const Problem* problem, int64_t i) noexcept nogil:
    return problem.weight[i] if problem.weight != NULL else 1


cdef inline double offset_of(const Problem* problem, int64_t i) noexcept nogil:
    return problem.offset[i] if problem.offset != NULL else 0


cdef inline const double* batch_weights(const Problem* problem, int64_t start) noexcept nogil:
    return <const double*>ONES if problem.weight == NULL else problem.weight + start


cdef inline void add(Sum* running, double term) noexcept nogil:
    """Kahan's summation: a small gap is the difference of two sums of n terms."""
    term -= running.lost
    cdef double total = running.total + term
    running.lost = (total - running.total) - term
    running.total = total


cdef inline double factor_of(const Problem* problem, int64_t j) noexcept nogil:
    return problem.factor[j] if problem.factor != NULL else 1


cdef inline int64_t visit(
    const Problem* problem, const double* table, const int64_t* order, int64_t t, int64_t stop, bint fetches_entries
) noexcept nogil:
    """The row of step t. A NULL order is the stored one; any other needs its rows fetched ahead.

    A loop that fetches their entries itself says so.
    """
    cdef int64_t later
    if order == NULL:
        return t
    if t + FETCH_AHEAD < stop:
        later = order[t + FETCH_AHEAD]
        prefetch_row_start(&problem.X, later)
        PREFETCH(problem.y + later)
        PREFETCH(table + later * problem.n_outputs)
        if problem.weight != NULL:
            PREFETCH(problem.weight + later)
        if problem.offset != NULL:
            PREFETCH(problem.offset + later)
        if not fetches_entries:
            prefetch_row(&problem.X, order[t + FETCH_AHEAD // 3])
    return order[t]


cdef inline Row row_to_fetch(
    const Matrix* X, const int64_t* order, int64_t t, int64_t stop, bint is_wanted
) noexcept nogil:
    """The row of step t, or an empty one."""
    t = min(t, stop - 1)
    cdef Row row = row_of(X, 0 if not is_wanted else t if order == NULL else order[t])
    row.length *= is_wanted
    return row


cdef inline int64_t run_polled(
    row_loop loop, int variant, void* job, const int64_t* order, int64_t start, int64_t end, int64_t block,
    int64_t unpolled,
) except -1 nogil:
    """Looks for Ctrl-C after every `block` steps. Takes and returns how many have run since it last did."""
    cdef int64_t stop
    while start < end:
        stop = min(end, start + block)
        loop(variant, job, order, start, stop)
        start, unpolled = stop, unpolled + stop - start
        if unpolled >= block:
            unpolled = 0
            with gil:
                poll()
    return unpolled
