"""Passes over the rows: margins, losses, the gradient, curvatures and conjugates. Each returns sums, not means."""
from csaga._native.core.losses cimport Loss, batch_conjugates, batch_curvatures, batch_losses, clip_to_range
from csaga._native.core.rows cimport row_of, row_product, row_scatter, scatter_before, streamed_row
from csaga._native.core.views cimport (
    BATCH, ProblemView, Sum, add, batch_weights, doubles, poll, targets_of, weight_of
)

import numpy as np


cdef extern from "dispatch.h" nogil:
    """
    LAYOUT_LOOP(one_margin) LAYOUT_LOOP(one_scatter) GENERAL_LOOP(several_margins) GENERAL_LOOP(several_scatters)
    GENERAL_LOOP(add_losses) GENERAL_LOOP(add_conjugates) GENERAL_LOOP(write_curvatures)
    """
    int64_t one_margin(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t one_scatter(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_margins(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_scatters(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_losses(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t write_curvatures(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_conjugates(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef enum:
    CACHED_WEIGHTS = 1 << 18  # a larger gradient's rows are worth fetching ahead

cdef struct Job:
    const Problem* problem
    const double* point  # the coefficients, then the intercepts
    double* margins
    double* derivatives
    double* out
    double scale
    Sum total


cdef inline bint are_zeros(const double* values, int64_t count) noexcept nogil:
    cdef int64_t c
    for c in range(count):
        if values[c] != 0:
            return False
    return True


cdef inline void scatter_rows(Job job, int layout, int64_t start, int64_t stop, int64_t K) noexcept nogil:
    cdef Problem problem = job.problem[0]
    cdef int64_t i
    cdef bint fetches = K > 1 and problem.X.n_columns * K > CACHED_WEIGHTS
    problem.X.layout = layout
    for i in range(start, stop):
        if K > 1 and are_zeros(job.derivatives + i * K, K):
            continue
        if fetches:
            coming = row_of(&problem.X, min(i + 1, problem.X.n_rows - 1))
            scatter_before(row_of(&problem.X, i), coming, job.out, K, job.derivatives + i * K)
        elif K > 1 or job.derivatives[i] != 0:
            row_scatter(streamed_row(&problem.X, i), job.out, K, job.derivatives + i * K)


cdef inline void margins_of(Job job, int layout, int64_t start, int64_t stop, int64_t K) noexcept nogil:
    """job.scale says whether to add the offset."""
    cdef Problem problem = job.problem[0]
    cdef int64_t i, c
    cdef double* z
    cdef const double* intercept = job.point + problem.X.n_columns * K
    problem.X.layout = layout
    for i in range(start, stop):
        z = job.margins + i * K
        if weight_of(&problem, i) > 0:
            row_product(streamed_row(&problem.X, i), job.point, K, z)
            for c in range(K):
                z[c] += intercept[c] + (problem.offset[i] if job.scale else 0)
        else:
            for c in range(K):
                z[c] = 0


cdef int64_t one_margin_body "one_margin_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    margins_of((<Job*>job)[0], layout, start, stop, 1)
    return stop


cdef int64_t several_margins_body "several_margins_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    margins_of((<Job*>job)[0], layout, start, stop, max(2, (<Job*>job).problem.n_outputs))
    return stop


cdef int64_t one_scatter_body "one_scatter_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    scatter_rows((<Job*>job)[0], layout, start, stop, 1)
    return stop


cdef int64_t several_scatters_body "several_scatters_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    scatter_rows((<Job*>job)[0], layout, start, stop, max(2, (<Job*>job).problem.n_outputs))
    return stop


cdef int64_t add_losses_body "add_losses_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job* own = <Job*>job
    cdef const Problem* problem = own.problem
    cdef int64_t i, K = problem.n_outputs
    for i in range(start * K, stop * K):
        own.derivatives[i] = own.margins[i]
    add(&own.total, batch_losses(
        &problem.loss, targets_of(problem, start, K), batch_weights(problem, start), own.derivatives + start * K,
        stop - start, K,
    ))
    return stop


cdef int64_t add_conjugates_body "add_conjugates_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job* own = <Job*>job
    cdef const Problem* problem = own.problem
    cdef int64_t i, c, K = problem.n_outputs
    cdef double shifted
    while start < stop:
        add(&own.total, batch_conjugates(
            &problem.loss, targets_of(problem, start, K), batch_weights(problem, start), own.derivatives + start * K,
            own.margins + start * K, own.scale, min(stop - start, BATCH), K,
        ))
        shifted = 0
        for i in range(start, min(stop, start + BATCH) if problem.offset != NULL else start):
            for c in range(K):
                shifted += own.derivatives[i * K + c] * problem.offset[i]
        add(&own.total, -own.scale * shifted)
        start += BATCH
    return stop


cdef int64_t write_curvatures_body "write_curvatures_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job* own = <Job*>job
    cdef const Problem* problem = own.problem
    cdef int64_t K = problem.n_outputs
    while start < stop:
        batch_curvatures(
            &problem.loss, targets_of(problem, start, K), batch_weights(problem, start), own.margins + start * K,
            own.derivatives + start * K, own.scale, own.out + start * K, min(stop - start, BATCH), K,
        )
        start += BATCH
    return stop


cdef void write_margins(
    const Problem* problem, const double* point, bint with_offset, double* margins, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = Job(problem, point, margins, NULL, NULL, with_offset and problem.offset != NULL, Sum(0, 0))
    if problem.n_outputs == 1:
        one_margin(problem.variant, &job, NULL, start, stop)
    else:
        several_margins(problem.variant, &job, NULL, start, stop)


cdef void add_transposed(
    const Problem* problem, const double* derivatives, double* out, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = Job(problem, NULL, NULL, <double*>derivatives, out, 1, Sum(0, 0))
    if problem.n_outputs == 1:
        one_scatter(problem.variant, &job, NULL, start, stop)
    else:
        several_scatters(problem.variant, &job, NULL, start, stop)


cdef double loss_sum(
    const Problem* problem, const double* point, double* margins, double* derivatives, double* gradient,
    int64_t start, int64_t stop,
) noexcept nogil:
    """Writes the rows' weighted derivatives. A NULL point takes the margins as given; a NULL gradient is skipped."""
    cdef Job job = Job(problem, point, margins, derivatives, NULL, 1, Sum(0, 0))
    cdef int64_t end
    while start < stop:
        end = min(stop, start + BATCH)
        if point != NULL:
            write_margins(problem, point, True, margins, start, end)
        add_losses(problem.variant, &job, NULL, start, end)
        if gradient != NULL:
            add_transposed(problem, derivatives, gradient, start, end)
        start = end
    return job.total.total


cdef double conjugate_sum(
    const Problem* problem, const double* dual, const double* margins, double scale
) noexcept nogil:
    """Only a custom loss needs the margins."""
    cdef Job job = Job(problem, NULL, <double*>margins, <double*>dual, NULL, scale, Sum(0, 0))
    add_conjugates(problem.variant, &job, NULL, 0, problem.X.n_rows)
    return job.total.total


cdef void sum_by_output(const double* per_row, int64_t n, int64_t K, double* out) noexcept nogil:
    """It goes through the rows once for each BATCH outputs, since they may not fit in any cache."""
    cdef int64_t i, c, start, first = 0, width
    cdef double part
    cdef Sum totals[BATCH]
    while first < K:
        start, width = 0, min(BATCH, K - first)
        for c in range(width):
            totals[c] = Sum(0, 0)
        while start < n:
            for c in range(width):
                part = 0
                for i in range(start, min(n, start + BATCH)):
                    part += per_row[i * K + first + c]
                add(&totals[c], part)
            start += BATCH
        for c in range(width):
            out[first + c] = totals[c].total
        first += BATCH


def evaluate(ProblemView view, point, margins, bint with_gradient):
    """Give a point or its margins. Returns the loss, the gradient or None, the margins and the weighted derivatives."""
    cdef const Problem* problem = &view.problem
    cdef int64_t start, n = problem.X.n_rows, d = problem.X.n_columns, K = problem.n_outputs
    margins = np.empty((n, K)) if margins is None else margins
    derivatives = np.empty((n, K))
    gradient = np.zeros((d + 1, K)) if with_gradient else None
    cdef Job job = Job(problem, doubles(point), doubles(margins), doubles(derivatives), doubles(gradient), 1, Sum(0, 0))
    for start in range(0, n, view.block):
        with nogil:
            add(&job.total, loss_sum(
                problem, job.point, job.margins, job.derivatives, job.out, start, min(n, start + view.block)
            ))
        poll()
    if with_gradient:
        sum_by_output(job.derivatives, n, K, job.out + d * K)
    return job.total.total, gradient, margins, derivatives


def product(ProblemView view, move):
    """How a move of the point moves the margins."""
    cdef int64_t start, n = view.problem.X.n_rows
    result = np.empty((n, view.problem.n_outputs))
    cdef const double* point = doubles(move)
    cdef double* margins = doubles(result)
    for start in range(0, n, view.block):
        with nogil:
            write_margins(&view.problem, point, False, margins, start, min(n, start + view.block))
        poll()
    return result


def transposed_product(ProblemView view, per_row):
    """X' per_row, with the column of ones last."""
    cdef int64_t start, n = view.problem.X.n_rows, d = view.problem.X.n_columns, K = view.problem.n_outputs
    result = np.zeros((d + 1, K))
    cdef const double* rows = doubles(per_row)
    cdef double* out = doubles(result)
    for start in range(0, n, view.block):
        with nogil:
            add_transposed(&view.problem, rows, out, start, min(n, start + view.block))
        poll()
    sum_by_output(rows, n, K, out + d * K)
    return result


def curvatures(ProblemView view, margins, derivatives, double damping):
    result = np.empty_like(margins)
    cdef Job job = Job(&view.problem, NULL, doubles(margins), doubles(derivatives), doubles(result), damping, Sum(0, 0))
    with nogil:
        write_curvatures(view.problem.variant, &job, NULL, 0, view.problem.X.n_rows)
    return result


def conjugates(ProblemView view, dual, double scale):
    cdef const double* entries = doubles(dual)
    with nogil:
        scale = conjugate_sum(&view.problem, entries, NULL, scale)
    return scale


cdef inline void clip_rows(const Problem* problem, const double* dual, double* out) noexcept nogil:
    cdef Loss loss = problem.loss  # a copy cannot alias the arrays, so its tests leave the loop
    cdef int64_t i, c, K = problem.n_outputs
    cdef double entry
    for i in range(problem.X.n_rows if K == 1 else 0):
        entry = dual[i]
        clip_to_range(&loss, problem.y + i, weight_of(problem, i), &entry, 1)
        out[i] = entry
    for i in range(problem.X.n_rows if K > 1 else 0):
        for c in range(i * K, i * K + K):
            out[c] = dual[c]
        clip_to_range(&loss, targets_of(problem, i, K), weight_of(problem, i), out + i * K, K)


def within_range(ProblemView view, dual, class_scales=None):
    """A softmax's rows may then be scaled, each by its class's number."""
    dual = np.ascontiguousarray(dual)
    result = np.empty_like(dual)
    cdef const double* given = doubles(dual)
    cdef double* entries = doubles(result)
    cdef const double* scales = doubles(class_scales)
    cdef const Problem* problem = &view.problem
    cdef int64_t i, c, K = problem.n_outputs
    with nogil:
        clip_rows(problem, given, entries)
        for i in range(0 if scales == NULL else problem.X.n_rows):
            for c in range(K):
                entries[i * K + c] *= scales[<int64_t>problem.y[i]]
    return result


def class_flows(ProblemView view, dual):
    """For each class, the sum of its rows of `within_range`."""
    cdef const Problem* problem = &view.problem
    cdef int64_t i, c, K = problem.n_outputs
    result, scratch = np.zeros((K, K)), np.empty(K)
    cdef const double* entries = doubles(dual)
    cdef double* flows = doubles(result)
    cdef double* row = doubles(scratch)
    with nogil:
        for i in range(problem.X.n_rows):
            for c in range(K):
                row[c] = entries[i * K + c]
            clip_to_range(&problem.loss, problem.y + i, weight_of(problem, i), row, K)
            for c in range(K):
                flows[<int64_t>problem.y[i] * K + c] += row[c]
    return result
