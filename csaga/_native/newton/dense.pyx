"""Minimising a quadratic with an L1 term, when its matrix is at hand: coordinate descent, and an active-set walk."""
from libc.math cimport hypot
from libc.stdint cimport int64_t
from libc.string cimport memmove

from csaga._native.core.rows cimport larger, shrink, smaller
from csaga._native.core.views cimport doubles, integers, poll

import numpy as np


cdef extern from "newton_loops.h" nogil:
    "GENERAL_LOOP(descend) GENERAL_LOOP(drop) GENERAL_LOOP(substitute)"
    double dot(const double* a, const double* b, int64_t count)
    void add_multiple(double* target, double multiple, const double* source, int64_t count)
    void rotate(double* upper, double* lower, double cosine, double sine, int64_t count)
    int variant_for(int layout)
    int64_t descend(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t drop(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t substitute(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef struct Sweep:
    const double* matrix
    const double* model
    double* x
    double* slope
    double progress

cdef struct Triangle:
    double* factor  # R, upper, by rows of `stride` numbers
    int64_t stride
    double* half_solved  # y, with R'y = the right side
    double* solution


cdef int64_t descend_body "descend_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t size
) noexcept nogil:
    """One sweep. Returns how many coefficients changed their face."""
    cdef Sweep* job = <Sweep*>given
    cdef const double* ridge = job.model + 2 * size
    cdef const double* diagonal = job.model + 3 * size
    cdef const double* threshold = job.model + 4 * size
    cdef const double* lower = job.model + 5 * size
    cdef const double* upper = job.model + 6 * size
    cdef int64_t e, flips = 0
    cdef double new, change
    job.progress = 0
    for e in range(size):
        new = shrink(job.x[e] * diagonal[e] - job.slope[e], -threshold[e], threshold[e]) / diagonal[e]
        new = smaller(upper[e], larger(lower[e], new))
        change = new - job.x[e]
        if change != 0 and change - change == 0:
            add_multiple(job.slope, change, job.matrix + e * size, size)
            job.slope[e] += ridge[e] * change
            flips += new * job.x[e] <= 0 or new in (lower[e], upper[e]) or job.x[e] in (lower[e], upper[e])
            job.progress += diagonal[e] * change * change
            job.x[e] = new
    return flips


cdef int64_t drop_body "drop_body"(
    int layout, void* given, const int64_t* order, int64_t column, int64_t size
) noexcept nogil:
    """Delete a column of R, and restore the triangle by Givens rotations (Golub and Van Loan, section 6.5.2)."""
    cdef Triangle* job = <Triangle*>given
    cdef int64_t i, first
    cdef double* upper
    cdef double radius, cosine, sine
    for i in range(size):
        first = max(column, i - 1)
        upper = job.factor + i * job.stride + first
        memmove(upper, upper + 1, (size - 1 - first) * sizeof(double))
    for i in range(column, size - 1):
        upper = job.factor + i * job.stride + i
        radius = hypot(upper[0], upper[job.stride])
        cosine, sine = upper[0] / radius, upper[job.stride] / radius
        rotate(upper, upper + job.stride, cosine, sine, size - 1 - i)
        rotate(job.half_solved + i, job.half_solved + i + 1, cosine, sine, 1)
    return size - 1


cdef int64_t substitute_body "substitute_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t size
) noexcept nogil:
    cdef Triangle* job = <Triangle*>given
    cdef const double* row
    cdef int64_t i
    for i in range(size - 1, -1, -1):
        row = job.factor + i * job.stride + i
        job.solution[i] = (job.half_solved[i] - dot(row + 1, job.solution + i + 1, size - 1 - i)) / row[0]
    return size


def sweep(matrix, point, slope, model):
    """Minimise over each coefficient in turn, and keep `slope` up to date. Returns as by_columns.sweep does."""
    cdef Sweep job = Sweep(doubles(matrix), doubles(model), doubles(point), doubles(slope), 0)
    cdef int64_t flips, size = len(point)
    with nogil:
        flips = descend(variant_for(0), &job, NULL, 0, size)
    return flips, job.progress


def delete(factor, positions):
    """Remove these columns, in increasing order, from a Cholesky factor. What is left is its top left corner."""
    unused = np.zeros(len(factor))
    cdef Triangle job = Triangle(doubles(factor), len(factor), doubles(unused), NULL)
    cdef int64_t size = len(factor), position
    for position in positions[::-1].tolist():
        size = drop(variant_for(0), &job, NULL, position, size)
    return size


def walk(factor, half_solved, members, point, floors, ceilings):
    """Head for the minimum over the coefficients in `members`, and drop each that reaches its floor or its ceiling.

    The first four arrays change in place. Returns how many members are left.
    """
    solution = np.empty(len(members))
    cdef Triangle job = Triangle(doubles(factor), len(factor), doubles(half_solved), doubles(solution))
    cdef int64_t* which = integers(members)
    cdef double* x = doubles(point)
    cdef const double* floor = doubles(floors)
    cdef const double* ceiling = doubles(ceilings)
    cdef int64_t k, e, blocking = 0, size = len(members)
    cdef int variant = variant_for(0)
    cdef double length, end
    while size > 0 and blocking >= 0:
        with nogil:
            substitute(variant, &job, NULL, 0, size)
            length, blocking = 1, -1
            for k in range(size):
                e = which[k]
                end = x[e] + length * job.solution[k]
                if end < floor[e] or end > ceiling[e]:
                    end = floor[e] if end < floor[e] else ceiling[e]
                    length, blocking = max((end - x[e]) / job.solution[k], 0), k
            for k in range(size):
                e = which[k]
                x[e] = smaller(ceiling[e], larger(floor[e], x[e] + length * job.solution[k]))
                if k == blocking:
                    x[e] = ceiling[e] if job.solution[k] > 0 else floor[e]
                job.half_solved[k] *= 1 - length
            if blocking >= 0:
                memmove(which + blocking, which + blocking + 1, (size - 1 - blocking) * sizeof(int64_t))
                size = drop(variant, &job, NULL, blocking, size)
        poll()
    return size
