from libc.stdint cimport int64_t

from csaga._core cimport Problem
from csaga._rows cimport Matrix


cdef enum:
    SOUND = 0
    DUPLICATE_INDEX = 1
    BAD_INDPTR = 2
    BAD_INDEX = 3
    NOT_FINITE = 4
    TOO_LARGE = 5

cdef int check_indptr(const Matrix* X, int64_t n_stored, int64_t* row) noexcept nogil
cdef int check_row(const Matrix* X, int64_t i, int64_t* last_seen, double* squared_norm) noexcept nogil
cdef double loss_sum(
    const Problem* problem, const double* coef, const double* intercept, double* derivatives,
    int64_t start, int64_t stop,
) noexcept nogil
cdef void add_transposed(
    const Problem* problem, const double* derivatives, double* out, int64_t start, int64_t stop
) noexcept nogil
cdef void balance_signs(double* derivatives, int64_t n) noexcept nogil
cdef double penalty(const Problem* problem, const double* coef) noexcept nogil
cdef double dual_value(const Problem* problem, const double* derivatives, const double* gradient) noexcept nogil
cpdef double relative_gap(double objective, double bound, double zero) noexcept nogil
