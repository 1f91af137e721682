"""The loops of sifting.py, which finds the large entries of a gradient with many classes."""
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from csaga._native.core.rows cimport Matrix, Row, among, column_at, larger, row_of, scatter_before, value_at
from csaga._native.core.views cimport ProblemView, address, doubles, integers, row_loop, run_polled

import numpy as np

from csaga._native.core.views import aligned_zeros


cdef extern from "dispatch.h" nogil:
    "GENERAL_LOOP(add_ceilings) GENERAL_LOOP(add_slopes)"
    int64_t add_ceilings(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_slopes(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef struct Job:
    Matrix X
    int64_t n_outputs
    const double* dual
    double* out
    const int32_t* slots
    double* values  # room for two rows, as `indices` has
    int32_t* indices
    int64_t room  # for one


cdef int64_t add_ceilings_body "add_ceilings_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    cdef int64_t i, k
    cdef double largest
    cdef Row row
    for i in range(start, stop):
        row, largest = row_of(&job.X, i), 0
        for k in range(i * job.n_outputs, (i + 1) * job.n_outputs):
            largest = larger(largest, fabs(job.dual[k]))
        for k in range(row.length):
            job.out[column_at(row, k)] += fabs(value_at(row, k)) * largest
    return stop


cdef inline Row chosen(const Job* job, int64_t i) noexcept nogil:
    return among(row_of(&job.X, i), job.slots, job.values + i % 2 * job.room, job.indices + i % 2 * job.room)


cdef int64_t add_slopes_body "add_slopes_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    cdef Row row, coming = chosen(&job, start)
    cdef int64_t i
    for i in range(start, stop):
        row = coming
        if i + 1 < stop:
            coming = chosen(&job, i + 1)
        if row.length:
            scatter_before(row, coming, job.out, job.n_outputs, job.dual + i * job.n_outputs)
    return stop


cdef run(row_loop loop, ProblemView view, Job* job, dual, out):
    job.X, job.n_outputs, job.dual, job.out = view.problem.X, dual.shape[1], doubles(dual), doubles(out)
    with nogil:
        run_polled(loop, view.problem.variant, job, NULL, 0, job.X.n_rows, view.block, 0)
    return out


def ceilings(ProblemView view, dual):
    """For each column, a size that no output of X' dual passes. It costs what one output does."""
    cdef Job job
    return run(add_ceilings, view, &job, dual, np.zeros(view.problem.X.n_columns))


def slopes(ProblemView view, dual, columns):
    """These rows of X' dual."""
    cdef Job job
    job.room = len(columns) + 1
    slots = np.full(view.problem.X.n_columns, -1, np.int32)
    values, indices = np.empty(2 * job.room), np.empty(2 * job.room, np.int32)
    slots[columns] = np.arange(len(columns))
    job.slots, job.values, job.indices = <int32_t*>address(slots), doubles(values), <int32_t*>address(indices)
    out = aligned_zeros(len(columns) * view.problem.n_outputs).reshape(len(columns), -1)
    return run(add_slopes, view, &job, dual, out)


def large_scores(slopes, scales, bint positive, double least):
    """A score is a slope's size, or with `positive` its opposite, times its row's scale.

    Returns the flattened places of those that are not below `least`, the scores there, and the largest other.
    """
    cdef int64_t j, at, count = 0, n_rows = slopes.shape[0], K = slopes.shape[1]
    places = np.empty(slopes.size, np.int64)
    cdef const double* given = doubles(slopes)
    cdef const double* scale = doubles(scales)
    cdef int64_t* kept = integers(places)
    cdef double score, largest_other = 0
    with nogil:
        for j in range(n_rows):
            for at in range(j * K, j * K + K):
                score = scale[j] * (-given[at] if positive else fabs(given[at]))
                if not score < least:
                    kept[count] = at
                    count += 1
                elif score > largest_other:
                    largest_other = score
    places = places[:count].copy()
    return places, np.abs(slopes.ravel()[places]) * scales[places // K], largest_other
