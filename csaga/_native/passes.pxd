from libc.stdint cimport int64_t

from csaga._native.views cimport Problem


cdef double loss_sum(
    const Problem* problem, const double* coef, const double* intercept, double* derivatives, double* gradient,
    int64_t start, int64_t stop,
) noexcept nogil
cdef void add_transposed(
    const Problem* problem, const double* derivatives, double* out, int64_t start, int64_t stop
) noexcept nogil
cdef void balance_signs(double* derivatives, int64_t n, int64_t stride) noexcept nogil
cdef double penalty(const Problem* problem, const double* coef) noexcept nogil
cdef double dual_value(const Problem* problem, const double* derivatives, const double* gradient) noexcept nogil
cpdef double relative_gap(double objective, double bound, double zero) noexcept nogil
