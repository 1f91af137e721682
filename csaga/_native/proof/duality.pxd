from libc.stdint cimport int64_t

from csaga._native.core.views cimport Problem


cdef struct Signs:
    double excess  # the sum of all entries
    double positive  # the sum of the positive ones among those that may change
    double negative


cdef Signs signs_of(const double* dual, int64_t n, int64_t stride) noexcept nogil
cdef void balance_signs(double* dual, int64_t n, int64_t stride, Signs signs) noexcept nogil
cdef double penalty_of(const Problem* problem, const double* coef) noexcept nogil
cdef (double, double) dual_penalty(const Problem* problem, const double* gradient) noexcept nogil
cpdef double relative_gap(double objective, double bound, double zero) noexcept nogil
