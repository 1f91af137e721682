"""The parts of a duality gap that read no row of X: the penalty, its conjugate, and the intercept's constraint."""
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from csaga._native.core.rows cimport larger, smaller
from csaga._native.core.views cimport BATCH, Sum, add, doubles, factor_of, set_penalty

import numpy as np


cdef extern from "dispatch.h" nogil:
    """
    #include <math.h>
    INLINE double uniform_penalty(const double *w, int64_t count, double l1, double l2) {
        double total = 0;
        SIMD_SUM(total) for (int64_t j = 0; j < count; j++) total += fabs(w[j]) * (l1 + 0.5 * l2 * fabs(w[j]));
        return total;
    }

    INLINE double sum_with_sign(const double *values, int64_t count, double sign) {
        double total = 0;
        SIMD_SUM(total) for (int64_t i = 0; i < count; i++) total += larger(sign * values[i], 0);
        return total;
    }
    """
    double uniform_penalty(const double* w, int64_t count, double l1, double l2)
    double sum_with_sign(const double* values, int64_t count, double sign)


cdef Signs signs_of(const double* dual, int64_t n, int64_t stride) noexcept nogil:
    cdef Sum excess = Sum(0, 0)
    cdef double positive = 0, negative = 0, part = 0
    cdef int64_t i, start
    for start in range((n + 7) // 8):
        part = 0
        for i in range(8 * start, min(n, 8 * start + 8)):
            part += dual[i]
        add(&excess, part)
    if stride == 1:
        return Signs(excess.total, sum_with_sign(dual, n, 1), sum_with_sign(dual, n, -1))
    for i in range((n + stride - 1) // stride):
        positive += larger(dual[i * stride], 0)
        negative += larger(-dual[i * stride], 0)
    return Signs(excess.total, positive, negative)


cdef void balance_signs(double* dual, int64_t n, int64_t stride, Signs signs) noexcept nogil:
    """Shrink the heavier sign of every stride-th entry until the sum is zero, as the intercept demands."""
    cdef double sign = 1 if signs.excess > 0 else -1, heavier = signs.positive if signs.excess > 0 else signs.negative
    cdef double cut = smaller(1, fabs(signs.excess) / heavier) if heavier > 0 else 0
    cdef int64_t i
    for i in range(n if stride == 1 else 0):  # apart, so that it is vectorised
        dual[i] -= cut * sign * larger(sign * dual[i], 0)
    for i in range(0 if stride == 1 else (n + stride - 1) // stride):
        dual[i * stride] -= cut * sign * larger(sign * dual[i * stride], 0)


cdef double penalty_of(const Problem* problem, const double* coef) noexcept nogil:
    cdef int64_t j, c, K = problem.n_outputs
    cdef double w, part = 0
    cdef Sum total = Sum(0, 0)
    if problem.factor == NULL:
        for j in range((problem.X.n_columns * K + BATCH - 1) // BATCH):
            c = min(BATCH, problem.X.n_columns * K - j * BATCH)
            add(&total, uniform_penalty(coef + j * BATCH, c, problem.l1, problem.l2))
        return total.total
    for j in range(problem.X.n_columns):
        for c in range(K):
            w = fabs(coef[j * K + c])
            part += factor_of(problem, j) * w * (problem.l1 + 0.5 * problem.l2 * w)
        if j % BATCH == 0:
            add(&total, part)
            part = 0
    return total.total + part


cdef (double, double) dual_penalty(const Problem* problem, const double* gradient) noexcept nogil:
    """The penalty's conjugate at -gradient, and the scale at which that is zero. Unpenalised columns are left out.

    Scaling the dual point is the only way without L2, and the better one with very little; otherwise the scale is 0.
    """
    cdef int64_t j, c, K = problem.n_outputs
    cdef double factor, slope, excess, largest = 0, squares = 0
    for j in range(problem.X.n_columns):
        factor = factor_of(problem, j)
        if factor == 0:
            continue
        for c in range(K):
            slope = -gradient[j * K + c] if problem.positive else fabs(gradient[j * K + c])
            if problem.factor != NULL:
                slope /= factor
            excess = larger(0, slope - problem.l1)
            squares += factor * excess * excess
            largest = larger(largest, slope)
    return (
        squares / (2 * problem.l2) if problem.l2 > 0 else INFINITY,
        problem.l1 / larger(largest, problem.l1) if problem.l2 < 1e-3 * problem.l1 else 0,
    )


cpdef double relative_gap(double objective, double bound, double zero) noexcept nogil:
    """Allows for the rounding of both values. An objective below `zero` is measured against that instead."""
    cdef double excess = larger(objective - bound, 0) + 8 * DBL_EPSILON * objective
    return smaller(1, excess / larger(larger(objective, zero), 1e-300))


cdef Problem penalised(penalty, point) except *:
    cdef Problem problem
    set_penalty(&problem, penalty)
    problem.X.n_columns, problem.n_outputs = point.shape[0] - 1, point.shape[1]
    return problem


def penalty_value(penalty, point):
    cdef Problem problem = penalised(penalty, point)
    return penalty_of(&problem, doubles(point))


def penalty_conjugate(penalty, gradient):
    cdef Problem problem = penalised(penalty, gradient)
    return dual_penalty(&problem, doubles(gradient))


def complementarity(penalty, coef, gradient):
    """What L1 leaves of a gap, to first order: if the dual point is shrunk until its worst column fits, and if no
    column is worse than those in use."""
    cdef Problem problem
    set_penalty(&problem, penalty)
    cdef int64_t j, c, d = coef.shape[0], K = coef.shape[1]
    cdef const double* weights = doubles(coef)
    cdef const double* slopes = doubles(gradient)
    cdef double w, g, high, inverse, total = 0, l1_term = 0, worst = 1
    for j in range(d):
        high = problem.l1 * factor_of(&problem, j)
        inverse = 1 / high if high > 0 else 0
        for c in range(K):
            w, g = weights[j * K + c], slopes[j * K + c]
            l1_term += high * fabs(w)
            total += fabs(w * g + high * fabs(w) + problem.l2 * factor_of(&problem, j) * w * w)
            worst = larger(worst, (-g if problem.positive else fabs(g)) * inverse)
    return larger((worst - 1) * l1_term, total), total


def sign_sums(dual, int64_t stride):
    """The Signs for a change to every stride-th entry."""
    cdef const double* entries = doubles(dual)
    cdef int64_t n = len(dual)
    cdef Signs signs
    with nogil:
        signs = signs_of(entries, n, stride)
    return np.array([signs.excess, signs.positive, signs.negative])


def balance(dual, int64_t stride, double excess, double positive, double negative):
    balance_signs(doubles(dual), len(dual), stride, Signs(excess, positive, negative))
