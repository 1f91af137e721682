"""What Newton's method needs of the loss's Hessian, summed row by row: products, the diagonal, the whole matrix,
and the loss along a few directions. `curvatures` are those of losses.pxd."""
from libc.stdint cimport int64_t

from csaga._native.core.losses cimport apply_curvatures, batch_curvatures, batch_losses
from csaga._native.core.rows cimport (
    Row, column_at, prefetch_after, row_of, row_product, row_scatter, streamed_row, value_at
)
from csaga._native.core.views cimport (
    BATCH, Problem, ProblemView, Sum, add, batch_weights, doubles, integers, poll, row_loop, targets_of
)

import numpy as np


cdef extern from "newton_loops.h" nogil:
    """
    LAYOUT_LOOP(one_product) GENERAL_LOOP(several_products) GENERAL_LOOP(add_moments) GENERAL_LOOP(add_pairs)
    GENERAL_LOOP(add_along)
    """
    double dot(const double* a, const double* b, int64_t count)
    void add_multiple(double* target, double multiple, const double* source, int64_t count)
    int64_t one_product(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_products(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_moments(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_pairs(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_along(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef enum:
    MOST_DIRECTIONS = 16

cdef struct Job:
    const Problem* problem
    const double* per_row  # curvatures, or margins
    const double* vector
    double* out
    double* scratch
    const int64_t* positions
    const int64_t* slots  # where each row of a Gram matrix goes, or -1; NULL asks for half of each
    int64_t size
    const double* directions[MOST_DIRECTIONS]
    Sum total


cdef inline double sum_of(const double* values, int64_t count) noexcept nogil:
    cdef int64_t c
    cdef double total = 0
    for c in range(count):
        total += values[c]
    return total


cdef inline void products(Job job, int layout, int64_t start, int64_t stop, int64_t K) noexcept nogil:
    cdef Problem problem = job.problem[0]
    cdef double single[1]
    cdef double* z = &single[0] if K == 1 else job.scratch
    cdef const double* q
    cdef int64_t i, c, last = problem.X.n_columns * K
    cdef Row row
    problem.X.layout = layout
    for i in range(start, stop):
        q = job.per_row + i * K
        if (q[0] if K == 1 else sum_of(q, K)) == 0:
            continue
        row = streamed_row(&problem.X, i)
        row_product(row, job.vector, K, z)
        for c in range(K):
            z[c] += job.vector[last + c]
        apply_curvatures(&problem.loss, q, z, K)
        for c in range(K):
            job.out[last + c] += z[c]
        row_scatter(row, job.out, K, z)


cdef int64_t one_product_body "one_product_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    products((<Job*>job)[0], layout, start, stop, 1)
    return stop


cdef int64_t several_products_body "several_products_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    products((<Job*>job)[0], layout, start, stop, max(2, (<Job*>job).problem.n_outputs))
    return stop


cdef int64_t add_moments_body "add_moments_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job* job = <Job*>given
    cdef Problem problem = job.problem[0]
    cdef int64_t i, k, c, K = problem.n_outputs
    cdef const double* own
    cdef double* column
    cdef double x, q
    cdef Row row
    for i in range(start, stop):
        own = job.per_row + i * K
        if sum_of(own, K) == 0:
            continue
        row = row_of(&problem.X, i)
        prefetch_after(row)
        column = job.out + 2 * K * problem.X.n_columns
        for c in range(K):
            column[c] += own[c]
            column[K + c] += own[c]
        q = own[0]
        for k in range(row.length if K == 1 else 0):
            column, x = job.out + 2 * column_at(row, k), value_at(row, k)
            column[0] += q * x
            column[1] += q * x * x
        for k in range(row.length if K > 1 else 0):
            column, x = job.out + 2 * K * column_at(row, k), value_at(row, k)
            add_multiple(column, x, own, K)
            add_multiple(column + K, x * x, own, K)
    return stop


cdef int64_t add_pairs_body "add_pairs_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    cdef Problem problem = job.problem[0]
    cdef double* values = job.scratch
    cdef int64_t* places = <int64_t*>job.scratch + job.size + 1
    cdef double* first
    cdef double* second
    cdef double x, other
    cdef int64_t i, k, a, count
    cdef Row row
    for i in range(start, stop):
        if job.per_row[i] == 0:
            continue
        row, count = row_of(&problem.X, i), 0
        prefetch_after(row)
        for k in range(row.length):
            values[count], places[count] = value_at(row, k), job.positions[column_at(row, k)]
            count += places[count] >= 0
        values[count], places[count] = 1, job.positions[problem.X.n_columns]
        count += places[count] >= 0
        if job.slots != NULL:
            for a in range(count):
                if job.slots[places[a]] >= 0:
                    first, x = job.out + job.slots[places[a]] * job.size, job.per_row[i] * values[a]
                    for k in range(count):
                        first[places[k]] += x * values[k]
            continue
        # Two rows of the result at a time, which share the loads.
        for a in range(0, count - 1, 2):
            first, second = job.out + places[a] * job.size, job.out + places[a + 1] * job.size
            x, other = job.per_row[i] * values[a], job.per_row[i] * values[a + 1]
            first[places[a]] += x * values[a]
            for k in range(a + 1, count):
                first[places[k]] += x * values[k]
                second[places[k]] += other * values[k]
        if count % 2:
            job.out[places[count - 1] * (job.size + 1)] += job.per_row[i] * values[count - 1] * values[count - 1]
    return stop


cdef int64_t add_along_body "add_along_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job* job = <Job*>given
    cdef const Problem* problem = job.problem
    cdef int64_t i, a, b, count, size, K = problem.n_outputs, m = job.size
    cdef double* z = job.scratch
    cdef double* r = z + BATCH * K
    cdef double* q = r + BATCH * K
    cdef const double* weight
    cdef const double* move
    while start < stop:
        count = min(stop - start, BATCH)
        size, weight = count * K, batch_weights(problem, start)
        for i in range(size):
            z[i] = job.per_row[start * K + i]
        for a in range(m):
            add_multiple(z, job.vector[a], job.directions[a] + start * K, size)
        for i in range(size):
            r[i] = z[i]
        add(&job.total, batch_losses(&problem.loss, targets_of(problem, start, K), weight, r, count, K))
        batch_curvatures(&problem.loss, targets_of(problem, start, K), weight, z, r, 0, q, count, K)
        for a in range(m):
            move = job.directions[a] + start * K
            job.out[m * m + a] += dot(r, move, size)
            for i in range(size):
                z[i] = q[i] * move[i] if K == 1 else move[i]
            for i in range(count if K > 1 else 0):
                apply_curvatures(&problem.loss, q + i * K, z + i * K, K)
            for b in range(a + 1):
                job.out[a * m + b] += dot(z, job.directions[b] + start * K, size)
        start += count
    return stop


cdef run(row_loop loop, ProblemView view, Job* job, per_row, out, int64_t scratch_size, int64_t work):
    """`work` is about the operations for each entry of X."""
    cdef int64_t start, n = view.problem.X.n_rows, block = 1 + view.block // work
    scratch = np.empty(scratch_size)
    job.problem, job.per_row, job.out, job.scratch = &view.problem, doubles(per_row), doubles(out), doubles(scratch)
    for start in range(0, n, block):
        with nogil:
            loop(view.problem.variant, job, NULL, start, min(n, start + block))
        poll()
    return out


def hessian_product(ProblemView view, curvatures, move):
    cdef Job job
    cdef int64_t K = view.problem.n_outputs
    job.vector = doubles(move)
    return run(one_product if K == 1 else several_products, view, &job, curvatures, np.zeros_like(move), K, 1)


def moments(ProblemView view, diagonals):
    """Indexed [column, power - 1, output]: sums of x and x^2, times the diagonal of each row's curvature."""
    cdef Job job
    cdef int64_t K = view.problem.n_outputs
    return run(add_moments, view, &job, diagonals, np.zeros((view.problem.X.n_columns + 1, 2, K)), 1, 1)


def gram(ProblemView view, row_factors, positions, int64_t size, wanted):
    """sum_i row_factors_i x_i x_i', on the columns whose position is not -1. The last column is the ones.

    `wanted` names some of its rows, or is None for all.
    """
    cdef Job job
    job.positions, job.size, job.slots = integers(positions), size, NULL
    if wanted is not None:
        slots = np.full(size, -1, np.int64)
        slots[wanted], job.slots = np.arange(len(wanted)), integers(slots)
        return run(add_pairs, view, &job, row_factors, np.zeros((len(wanted), size)), 2 * size + 2, 1 + size // 32)
    half = run(add_pairs, view, &job, row_factors, np.zeros((size, size)), 2 * size + 2, 1 + size // 32)
    whole = half + half.T  # each pair was added on one side only
    whole.flat[::size + 1] /= 2
    return whole


def along(ProblemView view, margins, directions, lengths):
    """The loss at margins + sum of length * direction, with its gradient and its Hessian's lower half in `lengths`."""
    cdef Job job
    cdef int64_t a, m = len(directions)
    if m > MOST_DIRECTIONS:
        raise ValueError(f"at most {MOST_DIRECTIONS} directions can be searched")
    job.vector, job.size, job.total = doubles(lengths), m, Sum(0, 0)
    for a in range(m):
        job.directions[a] = doubles(directions[a])
    out = run(add_along, view, &job, margins, np.zeros((m + 1, m)), 3 * BATCH * view.problem.n_outputs, 1)
    return job.total.total, out[m], out[:m]
