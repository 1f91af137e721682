from libc.stdint cimport int64_t

from csaga._native.core.rows cimport Matrix


cdef enum:
    SOUND = 0
    DUPLICATE_INDEX = 1
    BAD_INDPTR = 2
    BAD_INDEX = 3
    NOT_FINITE = 4
    TOO_LARGE = 5

cdef int check_indptr(const Matrix* X, int64_t n_stored, int64_t* row) noexcept nogil
cdef bint has_doubts(const Matrix* X, int64_t start, int64_t stop, double* norms) noexcept nogil
cdef int check_row(const Matrix* X, int64_t i, int64_t* last_seen) noexcept nogil
