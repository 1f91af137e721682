"""The primal and dual objectives, and the gradient."""
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from csaga._core cimport ProblemView, address, factor_of, weight_of
from csaga._losses cimport (
    CLIPPED_RESIDUAL, CUSTOM, LOGISTIC, conjugate, conjugate_bound, softmax_derivative, value_and_derivative, x_log_x
)
from csaga._rows cimport larger, row_of, row_product, row_scatter, smaller

import numpy as np


cdef extern from "_logistic.h" nogil:
    "BLOCK_LOOP(add_losses) BLOCK_LOOP(add_rows) BLOCK_LOOP(add_conjugates)"
    double logistic_losses(const double* y, const double* weight, double* z, int64_t count)
    double logistic_conjugates(const double* y, const double* weight, const double* r, double scale, int64_t count)
    int64_t add_losses(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_rows(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t add_conjugates(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef enum:
    BATCH = 64  # rows whose losses are vectorised together; they are still in cache for the gradient

cdef double ONES[BATCH]
ONES = np.ones(BATCH)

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


cdef inline double batch_losses(const Problem* problem, double* margins, int64_t start, int64_t stop) noexcept nogil:
    """Returns the weighted loss, and turns the margins into weighted derivatives."""
    cdef int64_t i, c, K = problem.n_outputs
    cdef double total = 0, weight
    cdef double* z
    if K == 1 and problem.loss.family == LOGISTIC:
        return logistic_losses(problem.y + start, batch_weights(problem, start), margins + start, stop - start)
    for i in range(start, stop):
        z = margins + i * K
        weight = weight_of(problem, i)
        if K == 1:
            total += weight * value_and_derivative(&problem.loss, problem.y[i], z[0], z)
        else:
            total += weight * softmax_derivative(z, K, <int64_t>problem.y[i], True)
        for c in range(K):
            z[c] *= weight
    return total


cdef inline void scatter_rows(const Problem* problem, Job* job, int64_t start, int64_t stop, int64_t K) noexcept nogil:
    cdef int64_t i
    for i in range(start, stop):
        if K > 1 or job.derivatives[i] != 0:
            row_scatter(row_of(&problem.X, i), job.gradient, K, job.derivatives + i * K)


cdef inline void margins_of(const Problem* problem, Job* job, int64_t start, int64_t stop, int64_t K) noexcept nogil:
    cdef int64_t i, c
    cdef double* z
    for i in range(start, stop):
        z = job.derivatives + i * K
        row_product(row_of(&problem.X, i), job.coef, K, z)
        for c in range(K):
            z[c] = z[c] + job.intercept[c] if weight_of(problem, i) > 0 else 0


cdef int64_t rows_body "add_rows_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    cdef Problem problem = job.problem[0]
    problem.X.layout = layout
    if problem.n_outputs == 1:
        scatter_rows(&problem, &job, start, stop, 1)
    else:
        scatter_rows(&problem, &job, start, stop, problem.n_outputs)
    return stop


cdef int64_t losses_body "add_losses_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = (<Job*>given)[0]
    cdef Problem problem = job.problem[0]
    cdef int64_t end
    problem.X.layout = layout
    while start < stop:
        end = min(stop, start + BATCH)
        if problem.n_outputs == 1:
            margins_of(&problem, &job, start, end, 1)
        else:
            margins_of(&problem, &job, start, end, problem.n_outputs)
        add(&(<Job*>given).total, batch_losses(&problem, job.derivatives, start, end))
        if job.gradient != NULL:
            add_rows(problem.variant, given, NULL, start, end)
        start = end
    return stop


cdef double loss_sum(
    const Problem* problem, const double* coef, const double* intercept, double* derivatives, double* gradient,
    int64_t start, int64_t stop,
) noexcept nogil:
    """The weighted loss of some rows. Writes their weighted derivatives, and adds to the gradient unless it is NULL."""
    cdef Job job = Job(problem, coef, intercept, derivatives, gradient, 1, Sum(0, 0))
    add_losses(problem.variant, &job, NULL, start, stop)
    return job.total.total


cdef void add_transposed(
    const Problem* problem, const double* derivatives, double* out, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job job = Job(problem, NULL, NULL, <double*>derivatives, out, 1, Sum(0, 0))
    add_rows(problem.variant, &job, NULL, start, stop)


cdef void clip_to_range(const Problem* problem, double* derivatives) noexcept nogil:
    """Make each row a weighted derivative that its loss can have."""
    cdef int64_t i, c, label, K = problem.n_outputs
    cdef double weight, others, scale
    cdef double* r
    for i in range(problem.X.n_rows):
        r = derivatives + i * K
        weight = weight_of(problem, i)
        if K == 1:
            scale = 1 if problem.loss.family == CLIPPED_RESIDUAL else problem.y[i]
            r[0] = scale * smaller(weight * problem.loss.high, larger(weight * problem.loss.low, scale * r[0]))
            r[0] = r[0] if weight > 0 else 0
            continue
        label = <int64_t>problem.y[i]
        r[label] = others = 0
        for c in range(K):
            r[c] = larger(r[c], 0)
            others += r[c]
        r[label] = -others
        scale = weight / others if others > weight else 1
        for c in range(K):
            r[c] *= scale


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


cdef inline double conjugate_of(const Problem* problem, int64_t i, const double* entry, double scale) noexcept nogil:
    cdef int64_t c
    cdef double value = 0
    if problem.loss.family == CUSTOM:
        return conjugate_bound(&problem.loss, problem.y[i], entry[0] * scale, problem.margins[i])
    if problem.n_outputs == 1:
        return conjugate(&problem.loss, problem.y[i], entry[0] * scale)
    for c in range(problem.n_outputs):
        value += x_log_x(entry[c] * scale + (c == <int64_t>problem.y[i]))
    return value


cdef int64_t conjugates_body "add_conjugates_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Job* job = <Job*>given
    cdef const Problem* problem = job.problem
    cdef int64_t i, count, K = problem.n_outputs
    cdef double weight
    while start < stop and K == 1 and problem.loss.family == LOGISTIC:
        count = min(stop - start, BATCH)
        add(&job.total, logistic_conjugates(
            problem.y + start, batch_weights(problem, start), job.derivatives + start, job.scale, count
        ))
        start += count
    for i in range(start, stop):
        weight = weight_of(problem, i)
        if weight > 0:
            add(&job.total, weight * conjugate_of(problem, i, job.derivatives + i * K, job.scale / weight))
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


def objective(ProblemView view, const double[:, ::1] coef, const double[::1] intercept, bint with_gradient):
    """Returns the objective, each row's weighted derivative, and the mean loss's gradient or None."""
    cdef int64_t start, n = view.problem.X.n_rows
    cdef double[:, ::1] derivatives = np.empty((n, view.problem.n_outputs))
    gradient = np.zeros_like(coef) if with_gradient else None
    cdef double* sums = <double*>address(gradient)
    cdef double total = 0, penalty_value
    for start in range(0, n, view.block):
        with nogil:
            total += loss_sum(
                &view.problem, &coef[0, 0], &intercept[0], &derivatives[0, 0], sums, start, min(n, start + view.block)
            )
        PyErr_CheckSignals()
    with nogil:
        penalty_value = penalty(&view.problem, &coef[0, 0])
    if with_gradient:
        gradient /= n
    return total / n + penalty_value, np.asarray(derivatives), gradient


def mean_gradient(ProblemView view, const double[:, ::1] derivatives):
    cdef int64_t start, n = view.problem.X.n_rows
    result = np.zeros((view.problem.X.n_columns, view.problem.n_outputs))
    cdef double[:, ::1] out = result
    for start in range(0, n, view.block):
        with nogil:
            add_transposed(&view.problem, &derivatives[0, 0], &out[0, 0], start, min(n, start + view.block))
        PyErr_CheckSignals()
    result /= n
    return result


def within_range(ProblemView view, const double[:, ::1] table):
    cdef double[:, ::1] derivatives = np.array(table)
    with nogil:
        clip_to_range(&view.problem, &derivatives[0, 0])
    return np.asarray(derivatives)


def balance(double[:, ::1] derivatives, int64_t stride):
    with nogil:
        balance_signs(&derivatives[0, 0], derivatives.shape[0], stride)


def lower_bound(ProblemView view, const double[:, ::1] derivatives, const double[:, ::1] gradient):
    cdef double value
    with nogil:
        value = dual_value(&view.problem, &derivatives[0, 0], &gradient[0, 0])
    return value
