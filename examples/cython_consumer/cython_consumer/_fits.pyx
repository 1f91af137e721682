# cython: language_level=3, show_performance_hints=False
from libc.math cimport exp, log, sqrt
from libc.stdint cimport int64_t, uintptr_t

cimport csaga.cython_api as capi

import numpy as np


cdef int check(int status) except -1 nogil:
    if status != capi.OK:
        with gil:
            raise ValueError(capi.status_text(status).decode())
    return 0


cdef const void* address(array):
    return <const void*><uintptr_t>array.ctypes.data


cdef capi.Csr* borrow(X, int64_t n_targets) except NULL:
    if X.format != "csr" or X.dtype not in (np.float32, np.float64) or X.shape[0] != n_targets:
        raise ValueError("X must be a float CSR matrix with a row for each target")
    cdef capi.Csr* matrix = NULL
    check(capi.csr_create(
        &matrix, X.shape[0], X.shape[1], X.data.size,
        address(X.data), capi.FLOAT32 if X.dtype == np.float32 else capi.FLOAT64,
        address(X.indices), address(X.indptr), capi.INT32 if X.indices.dtype == np.int32 else capi.INT64,
    ))
    return matrix


def tuned_fit(X, const double[::1] y, double alpha, double l1_ratio, double tol):
    """Logistic regression to a proved gap. Returns the coefficients, intercept, objective and gap."""
    cdef double[::1] coef = np.empty(X.shape[1])
    cdef double intercept = 0, objective = 0, gap = 0
    cdef capi.Csr* matrix = borrow(X, len(y))
    try:
        with nogil:
            check(capi.fit(
                matrix, &y[0], NULL, NULL, capi.LOG_LOSS, 0, alpha, l1_ratio, True, tol, 1000, False,
                &coef[0], &intercept, &objective, &gap, NULL,
            ))
    finally:
        capi.csr_free(matrix)
    return np.asarray(coef), intercept, objective, gap


cdef api double negative_binomial(
    double y, double z, double* derivative, double* curvature, void* user_data
) noexcept nogil:
    """Half the deviance. `api` lets scipy.LowLevelCallable.from_cython find it."""
    cdef double k = (<double*>user_data)[0], share = 1 / (1 + k * exp(-z))
    derivative[0], curvature[0] = (y + k) * share - y, (y + k) * share * (1 - share)
    return (y + k) * log((exp(z) + k) / (y + k)) + (y * (log(y) - z) if y > 0 else 0)


def count_fit(X, const double[::1] y, exposure, double shape, double alpha, double tol):
    """Negative binomial regression with exposure, to a proved gap. Returns the coefficients and the intercept."""
    cdef double[::1] coef = np.empty(X.shape[1]), offset = np.log(exposure)
    cdef double intercept = 0
    cdef char[300] message
    if len(offset) != len(y):
        raise ValueError("exposure must have an entry for each row")
    cdef capi.Csr* matrix = borrow(X, len(y))
    cdef int status = capi.fit_own_loss(
        matrix, &y[0], NULL, &offset[0], negative_binomial, &shape,
        alpha, 0, NULL, NULL, NULL, NULL, False, True,  # a ridge on the columns as they are, and an intercept
        tol, 1000, 1, False,                            # max_iter, n_threads, warm_start
        &coef[0], &intercept, NULL, NULL, NULL, message, sizeof(message),
    )
    capi.csr_free(matrix)
    if status == capi.BAD_LOSS:
        raise ValueError(message.decode())
    check(status)
    return np.asarray(coef), intercept


cdef double pseudo_huber(double y, double z, double* derivative, void* context) noexcept nogil:
    cdef double width = (<double*>context)[0], root = sqrt(1 + ((z - y) / width) ** 2)
    derivative[0] = (z - y) / root
    return width * width * (root - 1)


cdef class LinearFit:
    """Logistic regression on a CSR matrix or, given a width, pseudo-Huber regression."""

    cdef capi.Solver* solver
    cdef double width
    cdef object X, y  # the solver borrows their buffers

    def __cinit__(self, X, const double[::1] y, double alpha, double l1_ratio, double step_size, width=None):
        self.X, self.y = X, y
        cdef capi.Csr* matrix = borrow(X, len(y))
        try:
            if width is None:
                check(capi.solver_create(
                    &self.solver, matrix, &y[0], NULL, capi.LOG_LOSS, 0, alpha, l1_ratio, True, capi.SAGA, step_size
                ))
            else:
                self.width = width
                check(capi.solver_create_custom(
                    &self.solver, matrix, &y[0], NULL, pseudo_huber, &self.width, alpha, l1_ratio, True, capi.SAGA,
                    step_size,
                ))
        finally:
            capi.csr_free(matrix)

    def __dealloc__(self):
        capi.solver_free(self.solver)

    def run(self, int epochs, const int64_t[::1] order=None):
        if order is not None and len(order) != len(self.y):
            raise ValueError("order must have an entry for each row")
        cdef const int64_t* rows = NULL
        if order is not None:
            rows = &order[0]
        with nogil:
            for _ in range(epochs):
                check(capi.solver_epoch(self.solver, rows))

    def result(self):
        """The coefficients, intercept, objective and gap."""
        cdef double[::1] coef = np.empty(self.X.shape[1])
        cdef double intercept = 0, objective = 0, gap = 0
        with nogil:
            check(capi.solver_coefficients(self.solver, &coef[0], &intercept))
            check(capi.solver_objective(self.solver, &objective))
            check(capi.solver_gap(self.solver, &gap))
        return np.asarray(coef), intercept, objective, gap


cdef struct Points:
    const double* rows
    int64_t d


cdef int distance_gradient(int64_t i, const double* x, double* gradient, void* context) noexcept nogil:
    cdef Points* points = <Points*>context
    cdef int64_t j
    for j in range(points.d):
        gradient[j] = x[j] - points.rows[i * points.d + j]
    return 0


def centroid(const double[:, ::1] points, double step_size, int epochs):
    """Minimise the mean of |x - point|^2 / 2 by C-SAGA, from zero."""
    cdef double[::1] x = np.zeros(points.shape[1])
    cdef Points context = Points(&points[0, 0], points.shape[1])
    cdef capi.FiniteSum* state = NULL
    check(capi.finite_sum_create(&state, distance_gradient, &context, len(points), len(x), &x[0], capi.SAGA, step_size))
    try:
        with nogil:
            for _ in range(epochs):
                check(capi.finite_sum_epoch(state, NULL))
            check(capi.finite_sum_point(state, &x[0]))
    finally:
        capi.finite_sum_free(state)
    return np.asarray(x)
