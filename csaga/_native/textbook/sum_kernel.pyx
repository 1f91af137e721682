"""The paper's recurrence, to the letter, on whole gradients of any components."""
from libc.math cimport isfinite
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from csaga._native.core.views cimport doubles, integers

import numpy as np

METHODS = {"saga": SUM_SAGA, "sag": SUM_SAG, "finito": SUM_FINITO, "gd": SUM_GD}


cdef int sum_create(Sum* state, const double* x0) noexcept nogil:
    """Given the fields from `gradient` to `step`, allocate the rest and fill the table at x0."""
    cdef int64_t i, j, d = state.d, rows = 0 if state.method == SUM_GD else state.n
    cdef double* entry
    state.x = NULL
    if (rows + 3.0) * d < 1e17:
        state.x = <double*>calloc((rows + 3) * d, sizeof(double))
    if state.x == NULL:
        return SUM_NO_MEMORY
    state.mean, state.fresh, state.table = state.x + d, state.x + 2 * d, state.x + 3 * d
    memcpy(state.x, x0, d * sizeof(double))
    for i in range(rows):
        entry = state.table + i * d
        if state.gradient(i, state.x, entry, state.context):
            return SUM_CALLBACK_FAILED
        for j in range(d):
            if state.method == SUM_FINITO:
                entry[j] = x0[j] - state.step * entry[j]
            state.mean[j] += entry[j] / state.n
    return SUM_OK


cdef void sum_destroy(Sum* state) noexcept nogil:
    free(state.x)
    state.x = NULL


cdef int full_gradient(Sum* state, double* out) noexcept nogil:
    cdef int64_t i, j
    memset(out, 0, state.d * sizeof(double))
    for i in range(state.n):
        if state.gradient(i, state.x, state.fresh, state.context):
            return SUM_CALLBACK_FAILED
        for j in range(state.d):
            out[j] += state.fresh[j] / state.n
    return SUM_OK


cdef int take_step(Sum* state, int64_t i) noexcept nogil:
    cdef int64_t j, d = state.d
    cdef double* x = state.x
    cdef double* mean = state.mean
    cdef double* fresh = state.fresh
    cdef double* entry = state.table + i * d
    cdef double step = state.step, inverse_n = 1.0 / state.n
    cdef double share = 1 if state.method == SUM_SAGA else inverse_n
    if state.method == SUM_FINITO:
        memcpy(x, mean, d * sizeof(double))
    if state.gradient(i, x, fresh, state.context):
        return SUM_CALLBACK_FAILED
    if state.method == SUM_FINITO:
        for j in range(d):
            fresh[j] = x[j] - step * fresh[j]
    else:
        for j in range(d):
            x[j] -= step * (share * (fresh[j] - entry[j]) + mean[j])
    for j in range(d):
        mean[j] += (fresh[j] - entry[j]) * inverse_n
        entry[j] = fresh[j]
    return SUM_OK


cdef int sum_run(Sum* state, const int64_t* order, int64_t n_steps) noexcept nogil:
    """A NULL order counts from 0. The full gradient takes one step, whatever the order."""
    cdef int64_t t, j
    if state.method == SUM_GD:
        if full_gradient(state, state.mean):
            return SUM_CALLBACK_FAILED
        for j in range(state.d):
            state.x[j] -= state.step * state.mean[j]
    else:
        for t in range(n_steps):
            if take_step(state, t if order == NULL else order[t]):
                return SUM_CALLBACK_FAILED
    for j in range(state.d):
        if not isfinite(state.x[j]) or not isfinite(state.mean[j]):
            return SUM_NOT_FINITE
    return SUM_OK


cdef int call_python(int64_t i, const double* x, double* out, void* context) noexcept nogil:
    with gil:
        return (<SumKernel>context).call(i, x, out)


cdef class SumKernel:
    """Runs a Python gradient, which must return a contiguous float64 vector of the right length."""

    cdef Sum state
    cdef object gradient, error

    def __init__(self, gradient, int64_t n, x0, str method, double step):
        self.gradient = gradient
        self.state.gradient, self.state.context = call_python, <void*>self
        self.state.n, self.state.d, self.state.method, self.state.step = n, len(x0), METHODS[method], step
        self.raise_for(sum_create(&self.state, doubles(x0)))

    def __dealloc__(self):
        sum_destroy(&self.state)

    cdef int call(self, int64_t i, const double* x, double* out) noexcept:
        try:
            returned = self.gradient(i, self.copy_of(x))
            memcpy(out, doubles(returned), self.state.d * sizeof(double))
        except BaseException as error:
            self.error = error
            return 1
        return 0

    cdef copy_of(self, const double* vector):
        result = np.empty(self.state.d)
        memcpy(doubles(result), vector, self.state.d * sizeof(double))
        return result

    cdef raise_for(self, int status):
        error, self.error = self.error, None
        if status == SUM_CALLBACK_FAILED:
            raise error
        if status == SUM_NO_MEMORY:
            raise MemoryError(f"no memory for a table of {self.state.n} x {self.state.d} numbers")

    def epoch(self, order):
        """Whether the iterates are still finite."""
        cdef int status = sum_run(&self.state, integers(order), self.state.n)
        self.raise_for(status)
        return status == SUM_OK

    def point(self):
        return self.copy_of(self.state.x)

    def estimated_gradient(self):
        """From the table, at no cost."""
        mean = self.copy_of(self.state.mean)
        return (self.point() - mean) / self.state.step if self.state.method == SUM_FINITO else mean

    def true_gradient(self):
        result = np.empty(self.state.d)
        self.raise_for(full_gradient(&self.state, doubles(result)))
        return result
