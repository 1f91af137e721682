"""Coordinate descent on a Newton model of a batch's loss, plus the prior. A column's outputs move together."""
from libc.stdint cimport int64_t

from csaga._native.core.losses cimport Loss, apply_curvatures
from csaga._native.core.rows cimport (
    Matrix, Row, column_at, larger, row_of, row_product, shrink, smaller, value_at
)
from csaga._native.core.views cimport MatrixView, ProblemView, doubles, integers, run_polled

import numpy as np


cdef extern from "dispatch.h" nogil:
    """
    LAYOUT_LOOP(one_output) GENERAL_LOOP(several_outputs)
    """
    int64_t one_output(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_outputs(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef struct Job:
    Matrix columns  # a row for each
    Loss loss
    int64_t n_outputs
    const double* row_curvatures
    double* derivatives  # the model's, for each row
    double* v
    const double* diagonal  # of the loss's Hessian, or a bound on it
    const double* curvature  # the prior's
    const double* pull
    const double* threshold  # for each column, or NULL
    const double* bounds
    const double* means  # the tether's
    const double* stiffness
    double* force
    double* scratch
    double progress


cdef inline double descend(
    Job job, int layout, const int64_t* order, int64_t start, int64_t stop, int64_t K
) noexcept nogil:
    cdef double single[2]
    cdef double* move = &single[0] if K == 1 else job.scratch
    cdef double* felt = move + K
    cdef double new, scale, x, progress = 0
    cdef int64_t t, j, i, k, c, at
    cdef bint has_moved
    cdef Row column
    job.columns.layout = layout
    for t in range(start, stop):
        j, has_moved = order[t], False
        column = row_of(&job.columns, j)
        row_product(column, job.derivatives, K, move)
        for c in range(K):
            at = j * K + c
            scale = job.diagonal[at] + job.means[j] * job.means[j] * job.stiffness[c]
            new = scale * job.v[at] - move[c] - job.means[j] * job.force[c] + job.pull[at]
            scale += job.curvature[at]
            new = (new if job.threshold == NULL else shrink(new, -job.threshold[j], job.threshold[j])) / scale
            if job.bounds != NULL:
                new = smaller(larger(new, job.bounds[2 * j]), job.bounds[2 * j + 1])
            move[c], job.v[at] = new - job.v[at], new
            progress += scale * move[c] * move[c]
            job.force[c] += job.stiffness[c] * job.means[j] * move[c]
            has_moved |= move[c] != 0
        for k in range(column.length if has_moved else 0):
            i, x = column_at(column, k), value_at(column, k)
            for c in range(K):
                felt[c] = x * move[c]
            apply_curvatures(&job.loss, job.row_curvatures + i * K, felt, K)
            for c in range(K):
                job.derivatives[i * K + c] += felt[c]
    return progress / 2


cdef int64_t one_output_body "one_output_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    (<Job*>job).progress += descend((<Job*>job)[0], layout, order, start, stop, 1)
    return stop


cdef int64_t several_outputs_body "several_outputs_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    (<Job*>job).progress += descend((<Job*>job)[0], layout, order, start, stop, max(2, (<Job*>job).n_outputs))
    return stop


def sweep(MatrixView columns, ProblemView rows, order, row_curvatures, derivatives, v, diagonal, prior, tether, force):
    """Visits these columns, and changes `v`, `derivatives` and `force`. Returns about how far the model fell."""
    cdef int64_t K = rows.problem.n_outputs, count = len(order), block = columns.rows_between_signals(K)
    cdef const int64_t* visits = integers(order)
    scratch = np.empty(2 * K)
    cdef Job job = Job(
        columns.X, rows.problem.loss, K, doubles(row_curvatures), doubles(derivatives), doubles(v), doubles(diagonal),
        doubles(prior.curvature), doubles(prior.pull), doubles(prior.threshold), doubles(prior.bounds),
        doubles(tether.means), doubles(tether.stiffness), doubles(force), doubles(scratch), 0,
    )
    with nogil:
        run_polled(one_output if K == 1 else several_outputs, columns.variant, &job, visits, 0, count, block, 0)
    return job.progress
