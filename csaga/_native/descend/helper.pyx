"""The second thread of an epoch, and the cuts of the rows that it needs: see core/tandem.h."""
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.string cimport memcpy

from csaga._native.core.rows cimport (
    Matrix, Row, column_at, pair_product, pair_scatter, row_of, row_start, variant_for
)
from csaga._native.core.tandem cimport ABSENT, FIRST_PATIENCE, LINE, dismiss_helper, half_at, serve_requests
from csaga._native.core.views cimport MatrixView, address
from csaga._native.descend.ridge_loops cimport ridge_product, ridge_scatter

import numpy as np


cdef extern from "dispatch.h" nogil:
    "LAYOUT_LOOP(lower_halves) LAYOUT_LOOP(count_lower)"
    int64_t lower_halves(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t count_lower(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef struct Served:
    Tandem tandem
    int variant

cdef struct Cutting:
    Matrix X
    int64_t boundary
    int32_t* cuts


cdef int64_t lower_halves_body "lower_halves_body"(
    int layout, void* job, const int64_t* order, int64_t step, int64_t stop
) noexcept nogil:
    cdef Tandem* tandem = <Tandem*>job
    cdef double first = tandem.amounts[0], second = tandem.amounts[1]
    cdef double sums[2]
    cdef Row row, coming
    if first != 0 or second != 0:
        row = half_at(tandem, layout, step - 1, False, &coming)
        if tandem.width == 1:
            ridge_scatter(row, tandem.fields, first)
        else:
            pair_scatter(row, tandem.fields, first, second)
    if step < stop:
        row = half_at(tandem, layout, step, False, &coming)
        if tandem.width == 1:
            sums[0], sums[1] = ridge_product(row, coming, tandem.fields), 0
        else:
            pair_product(row, coming, tandem.fields, False, sums)
        tandem.sums[0], tandem.sums[1] = sums[0], sums[1]
    return stop


cdef void do_request(Tandem* tandem) noexcept nogil:
    lower_halves((<Served*>tandem).variant, tandem, NULL, tandem.step, tandem.stop)


cdef class Helper:
    """For one epoch. It must be dismissed, or `serve` never returns."""

    def __init__(self, MatrixView matrix, cuts):
        storage = np.zeros(sizeof(Served) + LINE, np.uint8)
        cdef Served* served = <Served*>((<uintptr_t>address(storage) + LINE - 1) // LINE * LINE)
        self.arrays, self.tandem, served.variant = (storage, matrix, cuts), &served.tandem, matrix.variant
        self.tandem.X, self.tandem.cuts, self.tandem.do_request = matrix.X, <int32_t*>address(cuts), do_request
        self.tandem.last_reply, self.tandem.patience = ABSENT, FIRST_PATIENCE

    def serve(self):
        """Returns how many requests it has answered."""
        with nogil:
            serve_requests(self.tandem)
        return max(self.tandem.last_reply, 0)

    def dismiss(self):
        dismiss_helper(self.tandem)


cdef int64_t count_lower_body "count_lower_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Cutting job = (<Cutting*>given)[0]
    cdef int64_t i, k, count, misplaced = 0
    cdef Row row
    job.X.layout = layout
    for i in range(start, stop):
        row, count = row_of(&job.X, i), 0
        for k in range(row.length):
            count += column_at(row, k) < job.boundary
        for k in range(count):
            misplaced += column_at(row, k) >= job.boundary
        job.cuts[i] = count
    return misplaced


def write_cuts(MatrixView matrix, int64_t boundary, cuts, int64_t start, int64_t stop):
    """Counts some rows' entries in the columns below the boundary. Returns whether those come first in each row."""
    cdef Cutting job = Cutting(matrix.X, boundary, <int32_t*>address(cuts))
    cdef int64_t misplaced
    with nogil:
        misplaced = count_lower(variant_for(job.X.layout), &job, NULL, start, stop)
    return misplaced == 0


cdef inline void copy_item(char* target, int64_t to, const void* source, int64_t k, int size) noexcept nogil:
    """A copy of a constant size is a single move."""
    if size == 8:
        memcpy(target + 8 * to, <const char*>source + 8 * k, 8)
    elif size == 4:
        memcpy(target + 4 * to, <const char*>source + 4 * k, 4)
    else:
        memcpy(target + 2 * to, <const char*>source + 2 * k, 2)


def partition_into(MatrixView matrix, int64_t boundary, cuts, values, indices, int64_t start, int64_t stop):
    """Copies some rows so that they do. The arrays have X's types."""
    cdef Matrix X = matrix.X
    cdef char* new_values = <char*>address(values)
    cdef char* new_indices = <char*>address(indices)
    cdef const int32_t* counts = <int32_t*>address(cuts)
    cdef int value_size = values.itemsize, index_size = indices.itemsize
    cdef int64_t i, k, first, lower, upper, is_lower, to
    cdef Row row
    with nogil:
        for i in range(start, stop):
            row, first = row_of(&X, i), row_start(&X, i)
            lower, upper = first, first + counts[i]
            for k in range(row.length):
                is_lower = column_at(row, k) < boundary
                to = upper + is_lower * (lower - upper)  # a branch would be mispredicted half of the time
                copy_item(new_values, to, X.values, first + k, value_size)
                copy_item(new_indices, to, X.indices, first + k, index_size)
                lower, upper = lower + is_lower, upper + 1 - is_lower
