"""Lets rows rest where the loss is nearly flat: their table entries barely change, so a visit is mostly wasted.

A row whose curvature is below a share of the mean is due every second epoch, and waits one more for each halving.
No row waits more than LONGEST_WAIT epochs, and the gap always counts every row.
"""
from libc.stdint cimport int64_t, uint16_t, uint64_t
from libc.string cimport memcpy

from csaga._core cimport Problem, ProblemView, weight_of
from csaga._losses cimport CLIPPED_RESIDUAL, LOGISTIC
from csaga._rows cimport larger, smaller

import numpy as np

cdef enum:
    LONGEST_WAIT = 8
    PHASES = 840  # every wait divides it

cdef double BUSY_SHARE = 0.8
cdef uint16_t DUE[PHASES]  # bit w says whether a row with wait w is due in this phase
DUE = [sum(1 << wait for wait in range(1, LONGEST_WAIT + 1) if phase % wait == 0) for phase in range(PHASES)]


cdef inline double curvature_of(const Problem* problem, const double* table, int64_t i) noexcept nogil:
    """Up to a factor, at the margin where row i's table entry was taken."""
    cdef double weight = weight_of(problem, i), r
    if problem.n_outputs > 1:
        r = table[i * problem.n_outputs + <int64_t>problem.y[i]]
        return larger(-r, 0)  # a wrong answer may still be torn between other classes
    r = table[i] if problem.loss.family == CLIPPED_RESIDUAL else table[i] * problem.y[i]
    r = larger(0, smaller(r - weight * problem.loss.low, weight * problem.loss.high - r))
    if problem.loss.family == LOGISTIC:
        return r
    return weight * (r > 1e-12 * weight)


def due_rows(ProblemView view, const double[:, ::1] table, const double[::1] sizes, int64_t epoch):
    """`sizes` has each row's squared norm, with the intercept's part."""
    cdef Problem problem = view.problem
    cdef int64_t i, wait, count = 0, n = problem.X.n_rows, phase = epoch % PHASES
    # The other losses are exactly flat there, which says nothing of how soon a row will matter again.
    cdef int64_t longest = LONGEST_WAIT if problem.loss.family == LOGISTIC else LONGEST_WAIT // 2
    result = np.empty(n, np.int64)
    cdef int64_t[::1] rows = result
    cdef double[::1] curvatures = result.view(np.float64)  # each is read before its slot is written
    cdef double total = 0, ratio
    cdef uint64_t bits = 0
    with nogil:
        for i in range(n):
            curvatures[i] = sizes[i] * curvature_of(&problem, &table[0, 0], i)
            total += curvatures[i]
        total = n / (BUSY_SHARE * total + 1e-300)
        for i in range(n):
            ratio = curvatures[i] * total
            memcpy(&bits, &ratio, 8)
            wait = min(max(1024 - <int64_t>(bits >> 52 & 2047), 1), longest)  # 1 - floor(log2(ratio))
            rows[count] = i
            count += DUE[phase] >> wait & 1
            phase = phase + 1 if phase + 1 < PHASES else 0
    return result[:count]
