"""The primal and dual objectives, and the gradient."""
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from csaga._native.losses cimport batch_conjugates, batch_losses, clip_to_range
from csaga._native.rows cimport larger, row_of, row_product, row_scatter, smaller
from csaga._native.views cimport ProblemView, doubles, factor_of, poll, weight_of

import numpy as np


cdef extern from "dispatch.h" nogil:
    """
    LAYOUT_LOOP(one_margin) LAYOUT_LOOP(one_scatter) GENERAL_LOOP(several_margins) GENERAL_LOOP(several_scatters)
    GENERAL_LOOP(add_losses) GENERAL_LOOP(add_conjugates)
    """
    int64_t one_margin(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t one_scatter(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_margins(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_scatters(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_losses(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_conjugates(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef enum:
    BATCH = 64  # rows whose losses are vectorised together; they are still in cache for the gradient

cdef double ONES[BATCH]
ONES = [1 for _ in range(BATCH)]

cdef struct Sum:
    double total
    double lost

cdef struct Job:
    const Problem* problem
    const double* coef
    const double* intercept
    double* derivatives
    double* gradient
    double scale
    Sum total


cdef inline void add(Sum* running, double term) noexcept nogil:
    """Kahan's summation: a small gap is the difference of two sums of n terms."""
    term -= running.lost
    cdef double total = running.total + term
    running.lost = (total - running.total) - term
    running.total = total


cdef inline const double* batch_weights(const Problem* problem, int64_t start) noexcept nogil:
    return <const double*>ONES if problem.weight == NULL else problem.weight + start


cdef inline void scatter_rows(Job job, int layout, int64_t start, int64_t stop, int64_t K) noexcept nogil:
    cdef Problem problem = job.problem[0]
    cdef int64_t i
    problem.X.layout = layout
    for i in range(start, stop):
        if K > 1 or job.derivatives[i] != 0:
            row_scatter(row_of(&problem.X, i), job.gradient, K, job.derivatives + i * K)


cdef inline void margins_of(Job job, int layout, int64_t start, int64_t stop, int64_t K) noexcept nogil:
    cdef Problem problem = job.problem[0]
    cdef int64_t i, c
    cdef double* z
    problem.X.layout = layout
    for i in range(start, stop):
        z = job.derivatives + i * K
        row_product(row_of(&problem.X, i), job.coef, K, z)
        for c in range(K):
            z[c] = z[c] + job.intercept[c] if weight_of(&problem, i) > 0 else 0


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
    cdef const Problem* problem = (<Job*>job).problem
    cdef double* z = (<Job*>job).derivatives + start * problem.n_outputs
    add(&(<Job*>job).total, batch_losses(
        &problem.loss, problem.y + start, batch_weights(problem, start), z, stop - start, problem.n_outputs
    ))
    return stop


cdef double loss_sum(
    const Problem* problem, const double* coef, const double* intercept, double* derivatives, double* gradient,
    int64_t start, int64_t stop,
) noexcept nogil:
    """The weighted loss of some rows. Writes their weighted derivatives, and adds to the gradient unless it is NULL."""
    cdef Job job = Job(problem, coef, intercept, derivatives, gradient, 1, Sum(0, 0))
    cdef int64_t end
    while start < stop:
        end = min(stop, start + BATCH)
        if problem.n_outputs == 1:
            one_margin(problem.variant, &job, NULL, start, end)
        else:
            several_margins(problem.variant, &job, NULL, start, end)
        add_losses(problem.variant, &job, NULL, start, end)
        if gradient != NULL:
            add_transposed(problem, derivatives, gradient, start, end)
        start = end
    return job.total.total


cdef void add_transposed(
    const Problem* problem, const double* derivatives, double* out, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = Job(problem, NULL, NULL, <double*>derivatives, out, 1, Sum(0, 0))
    if problem.n_outputs == 1:
        one_scatter(problem.variant, &job, NULL, start, stop)
    else:
        several_scatters(problem.variant, &job, NULL, start, stop)


cdef void balance_signs(double* derivatives, int64_t n, int64_t stride) noexcept nogil:
    """Shrink the heavier sign until the sum is zero, as the intercept demands of a dual point.

    Only every stride-th entry changes, if those can take the excess with little strain.
    """
    cdef Sum excess = Sum(0, 0), heavier = Sum(0, 0)
    cdef int64_t i
    for i in range(n):
        add(&excess, derivatives[i])
    cdef double sign = 1 if excess.total > 0 else -1, cut
    for i in range((n + stride - 1) // stride):
        add(&heavier, larger(sign * derivatives[i * stride], 0))
    if stride > 1 and fabs(excess.total) > 0.01 * heavier.total:
        balance_signs(derivatives, n, 1)
        return
    cut = smaller(1, fabs(excess.total) / heavier.total) if heavier.total > 0 else 0
    for i in range((n + stride - 1) // stride):
        derivatives[i * stride] -= cut * sign * larger(sign * derivatives[i * stride], 0)


cdef double penalty(const Problem* problem, const double* coef) noexcept nogil:
    cdef int64_t j, c, K = problem.n_outputs
    cdef double w, part = 0
    cdef Sum total = Sum(0, 0)
    for j in range(problem.X.n_columns):
        for c in range(K):
            w = fabs(coef[j * K + c])
            part += factor_of(problem, j) * w * (problem.l1 + 0.5 * problem.l2 * w)
        if j % BATCH == 0:
            add(&total, part)
            part = 0
    return total.total + part


cdef int64_t add_conjugates_body "add_conjugates_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job* own = <Job*>job
    cdef const Problem* problem = own.problem
    cdef int64_t count, K = problem.n_outputs
    while start < stop:
        count = min(stop - start, BATCH)
        add(&own.total, batch_conjugates(
            &problem.loss, problem.y + start, batch_weights(problem, start), own.derivatives + start * K,
            problem.margins + start, own.scale, count, K,
        ))
        start += count
    return stop


cdef double conjugate_mean(const Problem* problem, const double* derivatives, double scale) noexcept nogil:
    cdef Job job = Job(problem, NULL, NULL, <double*>derivatives, NULL, scale, Sum(0, 0))
    add_conjugates(problem.variant, &job, NULL, 0, problem.X.n_rows)
    return job.total.total / problem.X.n_rows


cdef double dual_value(const Problem* problem, const double* derivatives, const double* gradient) noexcept nogil:
    """A lower bound on the optimum. The derivatives must be orthogonal to every unpenalised column."""
    cdef int64_t j, c, K = problem.n_outputs
    cdef double factor, pull, excess, largest = 0, squares = 0, value = 0
    for j in range(problem.X.n_columns):
        factor = factor_of(problem, j)
        if factor == 0:
            continue
        for c in range(K):
            pull = -gradient[j * K + c] if problem.positive else fabs(gradient[j * K + c])
            if problem.factor != NULL:
                pull /= factor
            excess = larger(0, pull - problem.l1)
            squares += factor * excess * excess
            largest = larger(largest, pull)
    if problem.l2 > 0:
        value = -conjugate_mean(problem, derivatives, 1) - squares / (2 * problem.l2)
    # Scaling the point into the L1 ball is the only way without L2, and the better one with very little.
    if problem.l2 < 1e-3 * problem.l1:
        value = larger(value, -conjugate_mean(problem, derivatives, problem.l1 / larger(largest, problem.l1)))
    return larger(value, 0)  # no loss is negative


cpdef double relative_gap(double objective, double bound, double zero) noexcept nogil:
    """Allows for the rounding of both values. An objective below `zero` is measured against that instead."""
    cdef double excess = larger(objective - bound, 0) + 8 * DBL_EPSILON * objective
    return smaller(1, excess / larger(larger(objective, zero), 1e-300))


def objective(ProblemView view, coef, intercept, bint with_gradient):
    """Returns the objective, each row's weighted derivative, and the mean loss's gradient or None."""
    cdef int64_t start, n = view.problem.X.n_rows
    derivatives = np.empty((n, view.problem.n_outputs))
    gradient = np.zeros_like(coef) if with_gradient else None
    cdef Job job = Job(
        &view.problem, doubles(coef), doubles(intercept), doubles(derivatives), doubles(gradient), 1, Sum(0, 0)
    )
    cdef double total = 0, penalty_value
    for start in range(0, n, view.block):
        with nogil:
            total += loss_sum(
                job.problem, job.coef, job.intercept, job.derivatives, job.gradient, start, min(n, start + view.block)
            )
        poll()
    with nogil:
        penalty_value = penalty(job.problem, job.coef)
    if with_gradient:
        gradient /= n
    return total / n + penalty_value, derivatives, gradient


def mean_gradient(ProblemView view, derivatives):
    cdef int64_t start, n = view.problem.X.n_rows
    result = np.zeros((view.problem.X.n_columns, view.problem.n_outputs))
    cdef const double* rows = doubles(derivatives)
    cdef double* out = doubles(result)
    for start in range(0, n, view.block):
        with nogil:
            add_transposed(&view.problem, rows, out, start, min(n, start + view.block))
        poll()
    result /= n
    return result


def within_range(ProblemView view, table):
    result = np.array(table)
    cdef double* entries = doubles(result)
    cdef const Problem* problem = &view.problem
    cdef int64_t i, K = problem.n_outputs
    with nogil:
        for i in range(problem.X.n_rows):
            clip_to_range(&problem.loss, problem.y[i], weight_of(problem, i), entries + i * K, K)
    return result


def balance(derivatives, int64_t stride):
    balance_signs(doubles(derivatives), len(derivatives), stride)


def lower_bound(ProblemView view, derivatives, gradient):
    return dual_value(&view.problem, doubles(derivatives), doubles(gradient))
