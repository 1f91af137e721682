"""Passes that read the matrix alone: the checks, row norms and column moments."""
from libc.math cimport isfinite

from csaga._native.core.views cimport MatrixView, doubles, integers, poll
from csaga._native.core.rows cimport (
    DENSE, Row, column_at, count_disorder, prefetch_after, prefetch_later, row_of, row_start, squared_norm,
    streamed_row, value_at, variant_for
)

import numpy as np


cdef extern from "dispatch.h" nogil:
    "LAYOUT_LOOP(measure_rows) LAYOUT_LOOP(add_moments)"
    int64_t measure_rows(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_moments(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef struct Job:
    Matrix X
    const double* weight
    const double* centre
    double* out

# Sums of squared entries must stay finite.
cdef double LARGEST_SQUARED_NORM = 1e280

FAULTS = {
    DUPLICATE_INDEX: "duplicate", BAD_INDEX: "index", NOT_FINITE: "finite", TOO_LARGE: "large"
}


cdef int check_indptr(const Matrix* X, int64_t n_stored, int64_t* row) noexcept nogil:
    cdef int64_t i
    for i in range(X.n_rows):
        if not 0 <= row_start(X, i) <= row_start(X, i + 1) <= n_stored or row_start(X, 0) != 0:
            row[0] = i
            return BAD_INDPTR
    return SOUND


cdef int check_row(const Matrix* X, int64_t i, int64_t* last_seen) noexcept nogil:
    """`last_seen` has a slot per column, zero before the first row."""
    cdef Row row = row_of(X, i)
    cdef int64_t k, j
    cdef int fault = SOUND
    for k in range(row.length):
        j = column_at(row, k)
        if not 0 <= j < X.n_columns:
            return BAD_INDEX
        if last_seen[j] == i + 1:
            fault = DUPLICATE_INDEX
        last_seen[j] = i + 1
    if squared_norm(row) <= LARGEST_SQUARED_NORM:
        return fault
    for k in range(row.length):
        if not isfinite(value_at(row, k)):
            return NOT_FINITE
    return TOO_LARGE


cdef int64_t measure_body "measure_rows_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    """Writes the squared norms. Returns 0 if the rows are sorted and sound: the usual case, and quick to tell."""
    cdef Job job = (<Job*>given)[0]
    cdef int64_t i, doubts = 0, previous = -1
    cdef Row row
    job.X.layout = layout
    for i in range(start, stop):
        row = row_of(&job.X, i)
        job.out[i] = squared_norm(row)
        doubts += not job.out[i] <= LARGEST_SQUARED_NORM
        if row.length and not layout & DENSE:
            doubts += (column_at(row, 0) < 0) - (0 <= column_at(row, 0) <= previous)  # a new row may start lower
            previous = column_at(row, row.length - 1)
            doubts += previous >= job.X.n_columns
    if not layout & DENSE:
        row = row_of(&job.X, start)
        row.length = row_start(&job.X, stop) - row_start(&job.X, start)
        doubts += count_disorder(row)
    return doubts


cdef bint has_doubts(const Matrix* X, int64_t start, int64_t stop, double* norms) noexcept nogil:
    """Whether some rows need check_row. Writes their squared norms."""
    cdef Job job = Job(X[0], NULL, NULL, norms)
    return measure_rows(variant_for(X.layout), &job, NULL, start, stop) != 0


def indptr_fault(MatrixView matrix, int64_t n_stored):
    """The first row whose extent is impossible, or None. No other pass is safe before this one."""
    cdef int64_t at = 0
    return at if not matrix.X.layout & DENSE and check_indptr(&matrix.X, n_stored, &at) else None


def inspect(MatrixView matrix, norms, int64_t first, int64_t last):
    """Writes the squared norms of some rows. Returns their worst fault's rank, its name or None, and its row."""
    cdef const Matrix* X = &matrix.X
    cdef double* out = doubles(norms)
    cdef int64_t* last_seen = NULL
    cdef int64_t start, stop, i, at = 0, block = matrix.rows_between_signals(1), doubts
    cdef int fault, worst = SOUND
    for start in range(first, last, block):
        stop = min(last, start + block)
        with nogil:
            doubts = has_doubts(X, start, stop, out)
        if doubts and last_seen == NULL:
            seen = np.zeros(X.n_columns, dtype=np.int64)
            last_seen = integers(seen)
        with nogil:
            for i in range(start, stop if doubts else start):
                fault = check_row(X, i, last_seen)
                if fault > worst:
                    worst, at = fault, i
        poll()
    return worst, FAULTS.get(worst), at


cdef inline void add_entries(Row row, double weight, const double* centre, double* out) noexcept nogil:
    cdef int64_t k, j
    cdef double x
    for k in range(row.length):
        if k % 4 == 0:
            prefetch_later(row, max(min(k, row.length - 4), 0), out, 2)
        j = column_at(row, k)
        x = value_at(row, k) - (0 if centre == NULL else centre[j])
        out[2 * j] += weight * x
        out[2 * j + 1] += weight * x * x


cdef int64_t moments_body "add_moments_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    cdef int64_t i
    cdef Row row
    job.X.layout = layout
    for i in range(start, stop):
        row = streamed_row(&job.X, i)
        prefetch_after(row)
        add_entries(row, 1 if job.weight == NULL else job.weight[i], job.centre, job.out)
    return stop


def column_moments(MatrixView matrix, weight, centre):
    """The weighted sum and sum of squares of each column's stored entries, less its centre if there is one."""
    result = np.zeros((matrix.X.n_columns, 2))
    cdef Job job = Job(matrix.X, doubles(weight), doubles(centre), doubles(result))
    cdef int64_t start, block = matrix.rows_between_signals(1)
    for start in range(0, job.X.n_rows, block):
        with nogil:
            add_moments(matrix.variant, &job, NULL, start, min(job.X.n_rows, start + block))
        poll()
    return result.T
