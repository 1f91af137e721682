"""Copies of a matrix: some rows, some columns, scaled, or by columns. Python allocates the results."""
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t

from csaga._native.core.rows cimport (
    PREFETCH, SINGLE_VALUES, Matrix, Row, column_at, prefetch_after, prefetch_row, prefetch_row_start, row_of,
    row_start, squared_norm, value_at
)
from csaga._native.core.views cimport FETCH_AHEAD, MatrixView, address, doubles, integers, poll, row_loop

import numpy as np


cdef extern from "dispatch.h" nogil:
    """
    LAYOUT_LOOP(count_entries) LAYOUT_LOOP(renumber) LAYOUT_LOOP(copy_rows) GENERAL_LOOP(spread_rows)
    LAYOUT_LOOP(scale_rows) LAYOUT_LOOP(mark_entries)
    """
    int64_t mark_entries(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t scale_rows(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t count_entries(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t renumber(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t copy_rows(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t spread_rows(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef enum:
    STRETCH = 4096

cdef struct Job:
    Matrix X
    const double* weight  # rows of weight 0 lose their entries; NULL keeps all
    int32_t* per_column  # counts, or new column numbers, or the next free slots
    void* values
    void* indices
    int32_t* indptr
    bint is_narrow
    bint is_single
    const uint8_t* is_kept  # a bit for each column, which stays in cache where their numbers would not; NULL for all
    int32_t* scratch  # for a row
    const double* factors  # of the columns
    double* squared_norms


cdef int64_t count_entries_body "count_entries_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    job.X.layout = layout
    cdef Row rows = row_of(&job.X, start)
    cdef int64_t k
    for k in range(row_start(&job.X, stop) - row_start(&job.X, start)):
        job.per_column[column_at(rows, k)] += 1
    return stop


cdef int64_t mark_entries_body "mark_entries_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    job.X.layout = layout
    cdef Row rows = row_of(&job.X, start)
    cdef int64_t k
    for k in range(row_start(&job.X, stop) - row_start(&job.X, start)):
        (<uint8_t*>job.values)[column_at(rows, k)] = 1
    return stop


cdef int64_t renumber_body "renumber_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    job.X.layout = layout
    cdef Row rows = row_of(&job.X, 0)
    cdef int64_t k
    for k in range(row_start(&job.X, start), row_start(&job.X, stop)):
        if job.is_narrow:
            (<uint16_t*>job.indices)[k] = job.per_column[column_at(rows, k)]
        else:
            (<int32_t*>job.indices)[k] = job.per_column[column_at(rows, k)]
    return stop


cdef inline int64_t copy_row(Job* job, Row row, int64_t at, bint is_narrow, bint keeps_all) noexcept nogil:
    cdef int64_t e, k, column, count = row.length if keeps_all else 0
    for k in range(0 if keeps_all else row.length):  # a branch here would be mispredicted
        column, job.scratch[count] = column_at(row, k), k
        count += job.is_kept[column >> 3] >> (column & 7) & 1
    for e in range(count):
        k = e if keeps_all else job.scratch[e]
        column = column_at(row, k) if keeps_all else job.per_column[column_at(row, k)]
        if is_narrow:
            (<uint16_t*>job.indices)[at + e] = column
        else:
            (<int32_t*>job.indices)[at + e] = column
        if job.values == NULL:
            continue
        if row.layout & SINGLE_VALUES or job.is_single:
            (<float*>job.values)[at + e] = value_at(row, k)
        else:
            (<double*>job.values)[at + e] = value_at(row, k)
    return at + count


cdef int64_t copy_rows_body "copy_rows_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    cdef int64_t t, i, at = job.indptr[start]
    job.X.layout = layout
    for t in range(start, stop):
        i = t if order == NULL else order[t]
        if order != NULL and t + FETCH_AHEAD < stop:
            prefetch_row_start(&job.X, order[t + FETCH_AHEAD])
            prefetch_row(&job.X, order[t + FETCH_AHEAD // 3])
        elif order == NULL:
            prefetch_after(row_of(&job.X, i))
        if job.weight != NULL and job.weight[i] == 0:
            pass
        elif job.is_kept == NULL:
            at = copy_row(&job, row_of(&job.X, i), at, job.is_narrow, True)
        elif job.is_narrow:
            at = copy_row(&job, row_of(&job.X, i), at, True, False)
        else:
            at = copy_row(&job, row_of(&job.X, i), at, False, False)
        job.indptr[t + 1] = at
    return stop


cdef int64_t spread_rows_body "spread_rows_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    cdef int64_t i, k, at
    cdef Row row
    job.X.layout = layout
    for i in range(start, stop):
        row = row_of(&job.X, i)
        prefetch_after(row)
        for k in range(row.length):
            at = job.per_column[column_at(row, k)]
            job.per_column[column_at(row, k)] = at + 1
            (<int32_t*>job.indices)[at], (<double*>job.values)[at] = i, value_at(row, k)
            PREFETCH(<double*>job.values + at + 8)
            PREFETCH(<int32_t*>job.indices + at + 16)
    return stop


cdef int64_t scale_rows_body "scale_rows_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    job.X.layout = layout
    cdef Matrix scaled = job.X
    cdef int64_t i, k
    cdef double* out
    cdef Row row
    scaled.values, scaled.layout, scaled.repeats_values = job.values, layout & ~SINGLE_VALUES, False
    for i in range(start, stop):
        row, out = row_of(&job.X, i), <double*>job.values + row_start(&job.X, i)
        if job.weight != NULL and job.weight[i] == 0:
            for k in range(row.length):
                out[k] = 0
        else:
            for k in range(row.length):
                out[k] = value_at(row, k) * job.factors[column_at(row, k)]
        job.squared_norms[i] = squared_norm(row_of(&scaled, i))
    return stop


cdef int run(row_loop loop, MatrixView matrix, Job* job, const int64_t* order, int64_t n) except -1:
    cdef int64_t start, block = matrix.rows_between_signals(1)
    job.X = matrix.X
    for start in range(0, n, block):
        with nogil:
            loop(matrix.variant, job, order, start, min(n, start + block))
        poll()
    return 0


def column_counts(MatrixView matrix):
    cdef Job job
    counts = np.zeros(matrix.X.n_columns, np.int32)
    job.per_column = <int32_t*>address(counts)
    run(count_entries, matrix, &job, NULL, matrix.X.n_rows)
    return counts


def fits_single(values):
    """Whether single precision holds these doubles exactly. Most that it cannot hold show that at once."""
    cdef const double* given = doubles(values)
    cdef int64_t k = 0, size = values.size
    with nogil:
        while k < size and <float>given[k] == given[k]:
            k += 1
    return k == size


def are_ones(values):
    """Whether every one of these floats is 1. It reads a stretch at a time, and stops after one that has another."""
    cdef const uint32_t* words = <uint32_t*>address(values)
    one = np.ones(2, values.dtype)
    cdef const uint32_t* wanted = <uint32_t*>address(one)
    cdef uint32_t even = wanted[0], odd = wanted[1], differences = 0
    cdef int64_t k, start = 0, n_words = values.nbytes // 4
    with nogil:
        while start < n_words // 2 and not differences:
            for k in range(start, min(start + STRETCH, n_words // 2)):
                differences |= (words[2 * k] ^ even) | (words[2 * k + 1] ^ odd)
            start += STRETCH
    return not differences and (n_words % 2 == 0 or words[n_words - 1] == even)


def mark_columns(MatrixView matrix, marks):
    """Sets the byte of each column that has an entry."""
    cdef Job job
    job.values = address(marks)
    run(mark_entries, matrix, &job, NULL, matrix.X.n_rows)


def copy_into(MatrixView matrix, rows, weight, is_kept, new_numbers, values, indices, indptr):
    """`is_kept` has packed bits, lowest first, or is None to keep the columns. `indptr` and `new_numbers` are int32.

    `values` may be None, to copy the indices alone.
    """
    scratch = np.empty(matrix.X.n_columns + 1, np.int32)
    cdef Job job = Job(
        matrix.X, doubles(weight), <int32_t*>address(new_numbers), address(values), address(indices),
        <int32_t*>address(indptr), indices.itemsize == 2, values is not None and values.itemsize == 4,
        <uint8_t*>address(is_kept), <int32_t*>address(scratch), NULL, NULL,
    )
    run(copy_rows, matrix, &job, integers(rows), len(indptr) - 1)


def renumber_into(MatrixView matrix, new_numbers, indices):
    """For a copy that keeps every entry, and so can share the values."""
    cdef bint is_narrow = indices.itemsize == 2
    cdef Job job
    job.per_column, job.indices, job.is_narrow = <int32_t*>address(new_numbers), address(indices), is_narrow
    run(renumber, matrix, &job, NULL, matrix.X.n_rows)


def transpose_into(MatrixView matrix, starts, values, rows):
    """`starts` has each column's first slot, as int32, and is used up. `values` are float64 and `rows` int32."""
    cdef Job job
    job.per_column, job.values, job.indices = <int32_t*>address(starts), doubles(values), address(rows)
    run(spread_rows, matrix, &job, NULL, matrix.X.n_rows)


def scale_into(MatrixView matrix, factors, weight, values, squared_norms):
    """Multiplies each column by its factor. Rows of weight 0 had no say in that and could overflow: they get 0."""
    cdef Job job
    job.factors, job.weight = doubles(factors), doubles(weight)
    job.values, job.squared_norms = doubles(values), doubles(squared_norms)
    run(scale_rows, matrix, &job, NULL, matrix.X.n_rows)
