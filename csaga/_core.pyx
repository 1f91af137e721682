"""Lends validated NumPy arrays to the kernels as plain structs."""
from libc.stdint cimport uintptr_t

from csaga._losses cimport built_in
from csaga._rows cimport DENSE, FLOAT32, INT64, row_start, variant_for

# Multiply-adds between two looks for Ctrl-C: some tens of milliseconds.
cdef double WORK_BETWEEN_SIGNALS = 1e7


cdef void* address(array) except? NULL:
    return NULL if array is None else <void*><uintptr_t>array.ctypes.data


def loss_constants(int number, double parameter):
    cdef Loss loss
    if not built_in(&loss, number, parameter):
        raise ValueError(f"no loss has the number {number}")
    return loss.family, loss.curvature, loss.low, loss.high


cdef class MatrixView:
    def __init__(self, values, indices, indptr, shape):
        self.arrays = (values, indices, indptr)
        self.X.values = address(values)
        self.X.indices = address(indices)
        self.X.indptr = address(indptr)
        self.X.n_rows, self.X.n_columns = shape
        self.X.layout = FLOAT32 if values.itemsize == 4 else 0
        if indices is None:
            self.X.layout |= DENSE
        elif indices.itemsize == 8:
            self.X.layout |= INT64
        self.variant = variant_for(self.X.layout)

    cdef int64_t rows_between_signals(self, int64_t n_outputs) noexcept:
        cdef double per_row = 20 + row_start(&self.X, self.X.n_rows) / <double>self.X.n_rows
        return 1 + <int64_t>(WORK_BETWEEN_SIGNALS / (per_row * n_outputs))


cdef class ProblemView:
    def __init__(self, MatrixView matrix, source):
        self.arrays = (matrix, source.y, source.weight, source.factor)
        self.squared_norms = source.data.design.squared_norms
        self.block = matrix.rows_between_signals(source.n_outputs)
        self.problem.X = matrix.X
        self.problem.variant = matrix.variant
        self.problem.y = <const double*>address(source.y)
        self.problem.weight = <const double*>address(source.weight)
        self.problem.factor = <const double*>address(source.factor)
        self.problem.n_outputs = source.n_outputs
        built_in(&self.problem.loss, source.loss.number, source.loss.parameter)
        self.problem.l1 = source.l1
        self.problem.l2 = source.l2
        self.problem.positive = source.positive
        self.problem.fit_intercept = source.fit_intercept
