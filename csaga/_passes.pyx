"""Whole passes over the data: checks, column statistics, and the primal and dual objectives."""
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isfinite

from csaga._core cimport MatrixView, ProblemView, factor_of, weight_of
from csaga._losses cimport (
    CUSTOM, clipped, conjugate, conjugate_bound, derivative, softmax_derivative, value_and_derivative, x_log_x
)
from csaga._rows cimport (
    DENSE, Row, column_at, larger, row_of, row_product, row_scatter, row_start, smaller, value_at
)

import numpy as np

# Sums of squared entries must stay finite.
cdef double LARGEST_SQUARED_NORM = 1e280

FAULTS = {
    DUPLICATE_INDEX: "duplicate", BAD_INDPTR: "indptr", BAD_INDEX: "index", NOT_FINITE: "finite", TOO_LARGE: "large"
}


cdef struct Sum:
    double total
    double lost


cdef inline void add(Sum* running, double term) noexcept nogil:
    """Kahan's summation: a small gap is the difference of two sums of n terms."""
    term -= running.lost
    cdef double total = running.total + term
    running.lost = (total - running.total) - term
    running.total = total


cdef int check_indptr(const Matrix* X, int64_t n_stored, int64_t* row) noexcept nogil:
    cdef int64_t i
    for i in range(X.n_rows):
        if not 0 <= row_start(X, i) <= row_start(X, i + 1) <= n_stored or row_start(X, 0) != 0:
            row[0] = i
            return BAD_INDPTR
    return SOUND


cdef inline int scan_row(Row row, int layout, int64_t n_columns, double* squared_norm) noexcept nogil:
    """Whether the indices are increasing and in range."""
    cdef int64_t k, j, previous = -1
    cdef int increasing = 1
    cdef double x, total = 0
    for k in range(row.length):
        j = column_at(row, k, layout)
        x = value_at(row, k, layout)
        increasing &= j > previous
        previous = j
        total += x * x
    squared_norm[0] = total
    return increasing and previous < n_columns


cdef int check_row(const Matrix* X, int64_t i, int64_t* last_seen, double* squared_norm) noexcept nogil:
    """`last_seen` has a slot per column, zero before the first row."""
    cdef Row row = row_of(X, i)
    cdef int64_t k, j
    cdef int fault = SOUND
    cdef bint increasing = (
        scan_row(row, 0, X.n_columns, squared_norm) if X.layout == 0
        else scan_row(row, X.layout, X.n_columns, squared_norm)
    )
    if not increasing:
        for k in range(row.length):
            j = column_at(row, k, X.layout)
            if not 0 <= j < X.n_columns:
                return BAD_INDEX
            if last_seen[j] == i + 1:
                fault = DUPLICATE_INDEX
            last_seen[j] = i + 1
    if squared_norm[0] <= LARGEST_SQUARED_NORM:
        return fault
    for k in range(row.length):
        if not isfinite(value_at(row, k, X.layout)):
            return NOT_FINITE
    return TOO_LARGE


cdef double loss_sum(
    const Problem* problem, const double* coef, const double* intercept, double* derivatives,
    int64_t start, int64_t stop,
) noexcept nogil:
    """The weighted loss of some rows. Also writes their weighted derivatives."""
    cdef int64_t i, c, K = problem.n_outputs
    cdef double* z
    cdef double weight, value
    cdef Sum total = Sum(0, 0)
    for i in range(start, stop):
        row_product(problem.variant, row_of(&problem.X, i), coef, K, K, derivatives + i * K)
    for i in range(start, stop):
        z = derivatives + i * K
        weight = weight_of(problem, i)
        for c in range(K):
            z[c] = z[c] + intercept[c] if weight > 0 else 0
        if K == 1:
            value = value_and_derivative(&problem.loss, problem.y[i], z[0], z)
        else:
            value = softmax_derivative(z, K, <int64_t>problem.y[i], True)
        add(&total, weight * value)
        for c in range(K):
            z[c] *= weight
    return total.total


cdef void add_transposed(
    const Problem* problem, const double* derivatives, double* out, int64_t start, int64_t stop
) noexcept nogil:
    cdef int64_t i, K = problem.n_outputs
    for i in range(start, stop):
        if K > 1 or derivatives[i] != 0:
            row_scatter(problem.variant, row_of(&problem.X, i), out, K, derivatives + i * K)


cdef void clip_to_range(const Problem* problem, double* derivatives) noexcept nogil:
    """Make each row a weighted derivative that its loss can have."""
    cdef int64_t i, c, label, K = problem.n_outputs
    cdef double weight, others, scale
    cdef double* r
    for i in range(problem.X.n_rows):
        r = derivatives + i * K
        weight = weight_of(problem, i)
        if K == 1:
            r[0] = weight * clipped(&problem.loss, problem.y[i], r[0] / weight) if weight > 0 else 0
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


cdef void balance_signs(double* derivatives, int64_t n) noexcept nogil:
    """Shrink the heavier sign until the sum is zero, as the intercept demands of a dual point."""
    cdef Sum above = Sum(0, 0), below = Sum(0, 0)
    cdef int64_t i
    for i in range(n):
        add(&above, larger(derivatives[i], 0))
        add(&below, larger(-derivatives[i], 0))
    cdef double up = below.total / above.total if above.total > below.total else 1
    cdef double down = above.total / below.total if below.total > above.total else 1
    for i in range(n):
        derivatives[i] = up * larger(derivatives[i], 0) + down * smaller(derivatives[i], 0)


cdef double penalty(const Problem* problem, const double* coef) noexcept nogil:
    cdef int64_t j, c, K = problem.n_outputs
    cdef double w
    cdef Sum total = Sum(0, 0)
    for j in range(problem.X.n_columns):
        for c in range(K):
            w = fabs(coef[j * K + c])
            if w != 0:
                add(&total, factor_of(problem, j) * w * (problem.l1 + 0.5 * problem.l2 * w))
    return total.total


cdef double conjugate_mean(const Problem* problem, const double* derivatives, double scale) noexcept nogil:
    cdef int64_t i, c, K = problem.n_outputs
    cdef double weight, value, r
    cdef Sum total = Sum(0, 0)
    for i in range(problem.X.n_rows):
        weight = weight_of(problem, i)
        if weight == 0:
            continue
        if problem.loss.family == CUSTOM:
            value = conjugate_bound(&problem.loss, problem.y[i], derivatives[i] * (scale / weight), problem.margins[i])
        elif K == 1:
            value = conjugate(&problem.loss, problem.y[i], derivatives[i] * (scale / weight))
        else:
            value = 0
            for c in range(K):
                r = derivatives[i * K + c] * (scale / weight)
                value += x_log_x(r + 1 if c == <int64_t>problem.y[i] else r)
        add(&total, weight * value)
    return total.total / problem.X.n_rows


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
    cdef double excess = larger(objective - bound, 0) + 4 * DBL_EPSILON * objective
    return smaller(1, excess / larger(larger(objective, zero), 1e-300))


def inspect(MatrixView matrix, int64_t n_stored):
    """Returns the worst fault's name or None, its row, and the rows' squared norms."""
    cdef const Matrix* X = &matrix.X
    cdef double[::1] norms = np.empty(X.n_rows)
    cdef int64_t[::1] last_seen = np.zeros(X.n_columns, dtype=np.int64)
    cdef int64_t start, i, at = 0, block
    cdef int fault, worst = SOUND
    if not X.layout & DENSE and check_indptr(X, n_stored, &at):
        return FAULTS[BAD_INDPTR], at, None
    block = matrix.rows_between_signals(1)
    for start in range(0, X.n_rows, block):
        with nogil:
            for i in range(start, min(X.n_rows, start + block)):
                fault = check_row(X, i, &last_seen[0], &norms[i])
                if fault > worst:
                    worst, at = fault, i
        PyErr_CheckSignals()
    return FAULTS.get(worst), at, np.asarray(norms)


cdef inline void add_moments(Row row, int layout, double weight, double* moments) noexcept nogil:
    cdef int64_t k
    cdef double x
    cdef double* column
    for k in range(row.length):
        column = moments + 4 * column_at(row, k, layout)
        x = value_at(row, k, layout) - column[3]
        column[0] += 1
        column[1] += weight * x
        column[2] += weight * x * x


def column_moments(MatrixView matrix, const double[::1] weight, centre):
    """For each column's stored entries, less its centre: their count, weighted sum and weighted sum of squares."""
    cdef const Matrix* X = &matrix.X
    result = np.zeros((X.n_columns, 4))
    result[:, 3] = centre
    cdef double[:, ::1] moments = result
    cdef int64_t start, i, block = matrix.rows_between_signals(1)
    cdef double row_weight
    for start in range(0, X.n_rows, block):
        with nogil:
            for i in range(start, min(X.n_rows, start + block)):
                row_weight = 1 if weight is None else weight[i]
                if X.layout == 0:
                    add_moments(row_of(X, i), 0, row_weight, &moments[0, 0])
                else:
                    add_moments(row_of(X, i), X.layout, row_weight, &moments[0, 0])
        PyErr_CheckSignals()
    return result.T[:3].copy()


def objective(ProblemView view, const double[:, ::1] coef, const double[::1] intercept):
    """Returns the objective and each row's weighted derivative."""
    cdef int64_t start, n = view.problem.X.n_rows
    cdef double[:, ::1] derivatives = np.empty((n, view.problem.n_outputs))
    cdef double total = 0, penalty_value
    for start in range(0, n, view.block):
        with nogil:
            total += loss_sum(
                &view.problem, &coef[0, 0], &intercept[0], &derivatives[0, 0], start, min(n, start + view.block)
            )
        PyErr_CheckSignals()
    with nogil:
        penalty_value = penalty(&view.problem, &coef[0, 0])
    return total / n + penalty_value, np.asarray(derivatives)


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


def loss_gradient(ProblemView view, const double[:, ::1] coef, const double[::1] intercept):
    """The mean loss's gradient in the coefficients and in the intercept, reading each row once."""
    cdef const Problem* problem = &view.problem
    cdef int64_t start, i, c, n = problem.X.n_rows, K = problem.n_outputs
    result = np.zeros((problem.X.n_columns + 2, K))
    cdef double[:, ::1] out = result
    cdef double* z = &out[problem.X.n_columns + 1, 0]
    for start in range(0, n, view.block):
        with nogil:
            for i in range(start, min(n, start + view.block)):
                row_product(problem.variant, row_of(&problem.X, i), &coef[0, 0], K, K, z)
                for c in range(K):
                    z[c] += intercept[c]
                if K == 1:
                    z[0] = derivative(&problem.loss, problem.y[i], z[0])
                else:
                    softmax_derivative(z, K, <int64_t>problem.y[i], False)
                for c in range(K):
                    z[c] *= weight_of(problem, i) / n
                    out[problem.X.n_columns, c] += z[c]
                row_scatter(problem.variant, row_of(&problem.X, i), &out[0, 0], K, z)
        PyErr_CheckSignals()
    return result[:problem.X.n_columns], result[problem.X.n_columns]


def within_range(ProblemView view, const double[:, ::1] table):
    cdef double[:, ::1] derivatives = np.array(table)
    with nogil:
        clip_to_range(&view.problem, &derivatives[0, 0])
    return np.asarray(derivatives)


def balance(double[:, ::1] derivatives):
    with nogil:
        balance_signs(&derivatives[0, 0], derivatives.shape[0])


def lower_bound(ProblemView view, const double[:, ::1] derivatives, const double[:, ::1] gradient):
    cdef double value
    with nogil:
        value = dual_value(&view.problem, &derivatives[0, 0], &gradient[0, 0])
    return value
