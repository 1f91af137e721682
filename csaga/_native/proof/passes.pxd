from libc.stdint cimport int64_t

from csaga._native.core.views cimport Problem


cdef void write_margins(
    const Problem* problem, const double* point, bint with_offset, double* margins, int64_t start, int64_t stop
) noexcept nogil
cdef void add_transposed(
    const Problem* problem, const double* derivatives, double* out, int64_t start, int64_t stop
) noexcept nogil
cdef double loss_sum(
    const Problem* problem, const double* point, double* margins, double* derivatives, double* gradient,
    int64_t start, int64_t stop,
) noexcept nogil
cdef double conjugate_sum(
    const Problem* problem, const double* dual, const double* margins, double scale
) noexcept nogil
