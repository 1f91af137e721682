from libc.stdint cimport int64_t


cdef enum:
    SUM_SAGA = 0
    SUM_SAG = 1
    SUM_FINITO = 2
    SUM_GD = 3

cdef enum:
    SUM_OK = 0
    SUM_NO_MEMORY = 1
    SUM_CALLBACK_FAILED = 2
    SUM_NOT_FINITE = 3

ctypedef int (*component_gradient)(int64_t i, const double* x, double* out, void* context) noexcept nogil

cdef struct Sum:
    component_gradient gradient
    void* context
    int64_t n
    int64_t d
    int method
    double step
    double* x
    double* mean  # of the table's rows; for the full gradient, the last one
    double* fresh
    double* table  # gradients; for Finito, points less a gradient step


cdef int sum_create(Sum* state, const double* x0) noexcept nogil
cdef void sum_destroy(Sum* state) noexcept nogil
cdef int sum_run(Sum* state, const int64_t* order, int64_t n_steps) noexcept nogil
