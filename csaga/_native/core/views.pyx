"""Lends validated NumPy arrays to the kernels as plain structs."""
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals

from csaga._native.core.losses cimport MULTINOMIAL, any_loss, built_in, from_methods
from csaga._native.core.rows cimport DENSE, SINGLE_VALUES, WIDE_INDICES, NARROW_INDICES, row_start, variant_for

import numpy as np

from csaga._base.threads import check_cancelled

# Multiply-adds between two looks for Ctrl-C: some tens of milliseconds.
cdef double WORK_BETWEEN_SIGNALS = 1e7
MULTINOMIAL_NUMBER = MULTINOMIAL


cdef void* typed_address(array, bytes codes) except? NULL:
    """Typed memoryviews would do this too, but they double each module's build time."""
    cdef Py_buffer buffer
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef void* start = buffer.buf
    cdef bint is_wrong = codes is not None and (
        buffer.itemsize != 8 or (<bytes>buffer.format)[len(buffer.format) - 1:] not in codes
    )
    PyBuffer_Release(&buffer)
    if is_wrong:
        raise TypeError(f"a kernel cannot read an array of {array.dtype} here")
    return start


cdef void* address(array) except? NULL:
    """Of a C-contiguous array, which the caller keeps alive; NULL for None."""
    return typed_address(array, None)


cdef double* doubles(array) except? NULL:
    return <double*>typed_address(array, b"d")


cdef int64_t* integers(array) except? NULL:
    return <int64_t*>typed_address(array, b"lq")


cdef int poll() except -1:
    """Raises if the fit should end: long loops call it between blocks of rows."""
    PyErr_CheckSignals()
    check_cancelled()
    return 0


cdef int set_penalty(Problem* problem, penalty) except -1:
    problem.l1, problem.l2, problem.factor = penalty.l1, penalty.l2, doubles(penalty.factor)
    problem.positive, problem.fit_intercept = penalty.positive, penalty.fit_intercept
    return 0


def aligned_zeros(size, dtype=np.float64):
    """A vector that starts on a cache line."""
    room = np.zeros(size + 16, dtype)
    return room[-<size_t>address(room) % 64 // room.itemsize:][:size]


def loss_constants(int number, double parameter):
    cdef Loss loss
    if not built_in(&loss, number, parameter):
        raise ValueError(f"no loss has the number {number}")
    return loss.curvature, loss.low, loss.high, loss.dead


cdef class MatrixView:
    def __init__(self, values, indices, indptr, shape, bint is_binary=False):
        """`is_binary` says that the matrix is sparse and all its stored values are 1. They are then never read."""
        if is_binary:
            values = np.ones(np.diff(indptr).max(initial=1), values.dtype)
        self.X.repeats_values = is_binary
        self.arrays = (values, indices, indptr)
        self.X.values = address(values)
        self.X.indices = address(indices)
        self.X.indptr = address(indptr)
        self.X.n_rows, self.X.n_columns = shape
        self.X.layout = SINGLE_VALUES if values.itemsize == 4 else 0
        if indices is None:
            self.X.layout |= DENSE
        elif indices.itemsize == 8:
            self.X.layout |= WIDE_INDICES
        elif indices.itemsize == 2:
            self.X.layout |= NARROW_INDICES
        self.variant = variant_for(self.X.layout)

    @property
    def n_entries(self):
        return row_start(&self.X, self.X.n_rows)

    cdef int64_t rows_between_signals(self, int64_t n_outputs) noexcept:
        cdef double per_row = 20 + row_start(&self.X, self.X.n_rows) / <double>self.X.n_rows
        return 1 + <int64_t>(WORK_BETWEEN_SIGNALS / (per_row * n_outputs))


cdef class ProblemView:
    def __init__(self, shard, penalty=None):
        cdef MatrixView matrix = shard.design.view
        self.arrays = (matrix, shard.y, shard.weight, shard.offset, penalty)
        self.block = matrix.rows_between_signals(shard.n_outputs)
        self.problem.X = matrix.X
        self.problem.variant = matrix.variant
        self.problem.y = doubles(shard.y)
        self.problem.weight = doubles(shard.weight)
        self.problem.offset = doubles(shard.offset)
        self.problem.n_outputs = shard.n_outputs
        any_loss(&self.problem.loss, shard.loss.number, shard.loss.parameter)
        if (compiled := shard.loss.compiled) is not None:
            self.problem.loss, self.arrays = from_methods(<void*><size_t>compiled.address), (self.arrays, compiled)
        self.problem.loss.curvature = shard.loss.curvature  # a kink may have been smoothed
        if penalty is not None:
            set_penalty(&self.problem, penalty)
            self.squared_norms = shard.design.squared_norms

    @property
    def n_entries(self):
        return row_start(&self.problem.X, self.problem.X.n_rows)
