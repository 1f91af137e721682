"""Coordinate descent on a quadratic whose outputs share one matrix, with a norm on each row of weights."""
from libc.math cimport sqrt
from libc.stdint cimport int64_t

from csaga._native.core.rows cimport larger
from csaga._native.core.views cimport doubles

import numpy as np


cdef extern from "newton_loops.h" nogil:
    "GENERAL_LOOP(descend_rows)"
    double dot(const double* a, const double* b, int64_t count)
    void add_multiple(double* target, double multiple, const double* source, int64_t count)
    int variant_for(int layout)
    int64_t descend_rows(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef struct Job:
    const double* matrix
    const double* gradient  # before any move
    const double* penalty  # each row's threshold and ridge
    double* weights
    double* moves
    double* scratch
    int64_t n_outputs
    double violation


cdef int64_t descend_rows_body "descend_rows_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t size
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    cdef int64_t i, j, c, K = job.n_outputs
    cdef double diagonal, norm, kept, move, moved
    cdef double* w
    cdef double* has_moved = job.scratch + K
    for j in range(size):
        w, diagonal = job.weights + j * K, job.matrix[j * size + j]
        for c in range(K):
            job.scratch[c] = diagonal * w[c] - job.gradient[j * K + c]
        for i in range(j):
            if has_moved[i]:
                add_multiple(job.scratch, -job.matrix[j * size + i], job.moves + i * K, K)
        norm, diagonal, moved = sqrt(dot(job.scratch, job.scratch, K)), diagonal + job.penalty[2 * j + 1], 0
        kept = (1 - job.penalty[2 * j] / norm) / diagonal if norm > job.penalty[2 * j] and diagonal > 0 else 0
        for c in range(K):
            job.moves[j * K + c] = move = kept * job.scratch[c] - w[c]
            w[c], moved = kept * job.scratch[c], moved + move * move
        has_moved[j] = moved
        job.violation = larger(job.violation, diagonal * sqrt(moved) / job.penalty[2 * j])
    (<Job*>given).violation = job.violation
    return size


def sweep(matrix, gradient, penalty, weights):
    """Moves each row of `weights` once. Returns the moves, and the largest violation as a share of its threshold."""
    moves, scratch = np.empty(weights.shape), np.empty(sum(weights.shape))
    cdef int64_t size = len(weights)
    cdef Job job = Job(
        doubles(matrix), doubles(gradient), doubles(penalty), doubles(weights), doubles(moves), doubles(scratch),
        weights.shape[1], 0,
    )
    with nogil:
        descend_rows(variant_for(0), &job, NULL, 0, size)
    return moves, job.violation
