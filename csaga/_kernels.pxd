from libc.stdint cimport int64_t

from csaga._native.core.lagged cimport Lagged


cdef void run(Lagged* state, const int64_t* order, int64_t start, int64_t stop) noexcept nogil
cdef void settle(Lagged* state) noexcept nogil
