"""Finito and DIAG. Row i's table entry is its last point less a gradient step from there:

    w = shrink(mean of the entries);   entry_i = (1 - h l2) w - h r x_i

Every entry is dense, so a step costs O(d) however short its row is.
"""
from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from csaga._native.core.views cimport (
    Problem, ProblemView, doubles, factor_of, integers, offset_of, poll, targets_of, weight_of
)
from csaga._native.core.losses cimport to_derivatives
from csaga._native.core.rows cimport Row, column_at, row_of, row_scatter, shrink, value_at

import numpy as np


cdef inline double weight_at(const Problem* problem, double step, double factor, double mean) noexcept nogil:
    cdef double threshold = step * problem.l1 * factor
    return shrink(mean, -INFINITY if problem.positive else -threshold, threshold)


cdef inline void replace(double* entry, double* mean, double fresh, double inverse_n) noexcept nogil:
    mean[0] += (fresh - entry[0]) * inverse_n
    entry[0] = fresh


cdef void take_step(
    const Problem* problem, double step, int64_t i, double* entry, double* mean, double* z
) noexcept nogil:
    """z is working space, and ends as the weighted derivative."""
    cdef Problem own = problem[0]  # a copy cannot alias the table, which lets the dense loops vectorise
    cdef int64_t j, k, c, K = own.n_outputs, size = own.X.n_columns * K
    cdef double inverse_n = 1.0 / own.X.n_rows, keep = 1 - step * own.l2, factor, x
    cdef Row row = row_of(&own.X, i)
    for c in range(K):
        z[c] = mean[size + c] + offset_of(&own, i)
    for k in range(row.length):
        j, x = column_at(row, k), value_at(row, k)
        for c in range(K):
            z[c] += x * weight_at(&own, step, factor_of(&own, j), mean[j * K + c])
    to_derivatives(&own.loss, targets_of(&own, i, K), z, K)
    if own.factor == NULL:
        for k in range(size):
            replace(entry + k, mean + k, keep * weight_at(&own, step, 1, mean[k]), inverse_n)
    else:
        for j in range(own.X.n_columns):
            factor = own.factor[j]
            keep = 1 - step * own.l2 * factor
            for k in range(j * K, j * K + K):
                replace(entry + k, mean + k, keep * weight_at(&own, step, factor, mean[k]), inverse_n)
    for c in range(K):
        z[c] *= -step * weight_of(&own, i)
        if own.fit_intercept:
            replace(entry + size + c, mean + size + c, mean[size + c] + z[c], inverse_n)
    row_scatter(row, entry, K, z)
    for c in range(K):
        z[c] *= inverse_n
    row_scatter(row, mean, K, z)
    for c in range(K):
        z[c] /= -step * inverse_n


cdef class FinitoKernel:
    """`points` holds the entries, `mean` their mean with the intercept last, `table` each row's last derivative."""

    cdef ProblemView view
    cdef double step
    cdef readonly object points, mean, table

    def __init__(self, ProblemView view, double step):
        cdef int64_t n = view.problem.X.n_rows, d = view.problem.X.n_columns, K = view.problem.n_outputs
        self.view, self.step = view, step
        self.points = np.zeros((n, d + view.problem.fit_intercept, K))
        self.mean = np.zeros((d + 1, K))
        self.table = np.zeros((n, K))

    def epoch(self, order):
        cdef const int64_t* rows = integers(order)
        cdef double* points = doubles(self.points)
        cdef double* mean = doubles(self.mean)
        cdef double* table = doubles(self.table)
        cdef int64_t width = self.points[0].size, K = self.view.problem.n_outputs
        cdef int64_t start, t, i, n = len(self.table), block = 1 + 10_000_000 // (20 + self.mean.size)
        for start in range(0, n, block):
            with nogil:
                for t in range(start, min(n, start + block)):
                    i = t if rows == NULL else rows[t]
                    take_step(&self.view.problem, self.step, i, points + i * width, mean, table + i * K)
            poll()
