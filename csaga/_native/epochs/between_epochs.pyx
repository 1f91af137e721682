"""The small loops that run between epochs: a shuffle, the choice of rows, and the distance moved."""
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t, uint16_t, uint64_t
from libc.string cimport memcpy

from csaga._native.core.losses cimport activity, derivative, straight_for
from csaga._native.core.rows cimport smaller
from csaga._native.core.views cimport Problem, ProblemView, address, doubles, integers, targets_of, weight_of

import numpy as np

cdef enum:
    LONGEST_WAIT = 8
    PHASES = 840  # every wait divides it

cdef double BUSY_SHARE = 0.8  # of the mean curvature: a row above it is due in every epoch
cdef double SAFE_WAIT = 1.25
cdef uint16_t DUE[PHASES]  # bit w says whether a row with wait w is due in this phase
DUE = [sum([1 << wait for wait in range(1, LONGEST_WAIT + 1) if phase % wait == 0]) for phase in range(PHASES)]


def permutation_by_blocks(bits, among, starts, stops, int64_t n_mixed):
    """The numbers from each start to its stop, with those of every `n_mixed` ranges in turn shuffled together.

    They are places in `among`, unless that is None. This is Fisher and Yates's shuffle, which overwrites the
    64-bit draws with its result.
    """
    cdef uint64_t* slots = <uint64_t*>address(bits)
    cdef const int64_t* rows = integers(among)
    cdef const int64_t* firsts = integers(starts)
    cdef const int64_t* ends = integers(stops)
    cdef int64_t block, i, other, count = 0, n_blocks = len(starts)
    with nogil:
        for block in range(n_blocks):
            if block % n_mixed == 0:
                slots, count = slots + count, 0
            for i in range(firsts[block], ends[block]):
                # 52 bits, so that the product cannot round up to count + 1.
                other = <int64_t>(<int64_t>(slots[count] >> 12) * ((count + 1) * 2.220446049250313e-16))
                slots[count] = slots[other]
                slots[other] = i if rows == NULL else rows[i]
                count += 1
    return bits.view("int64")


def activities(ProblemView view, table, row_sizes):
    """Each row's curvature, up to a factor. `row_sizes` has its squared norm, with the intercept's part."""
    cdef Problem problem = view.problem
    cdef int64_t i, n = problem.X.n_rows, K = problem.n_outputs
    result = np.empty(n)
    cdef double* out = doubles(result)
    cdef const double* entries = doubles(table)
    cdef const double* sizes = doubles(row_sizes)
    with nogil:
        for i in range(n):
            if K == 1:
                out[i] = sizes[i] * activity(&problem.loss, problem.y + i, weight_of(&problem, i), entries + i, 1)
            else:
                targets = targets_of(&problem, i, K)
                out[i] = sizes[i] * activity(&problem.loss, targets, weight_of(&problem, i), entries + i * K, K)
    return result


def due_rows(row_activities, int64_t epoch, int64_t longest, double step, slacks=None, double margin_move=0):
    """The rows of an epoch, each as often as it matters. Its stiffness s is its activity times `step`.

    Where the loss is nearly flat a table entry barely changes, so the row waits. Below a share of the mean activity it
    is due every second epoch, and waits one more for each halving, up to `longest`. But its margin moves meanwhile: a
    visit after k epochs multiplies its own error by 1 - k s / (1 + s), so k stays well below 2 (1 + 1 / s).

    A visit takes a very stiff row only 1 / s of the way. It gets as many as the root of its share of the activity.

    With `slacks`, a row waits instead until its margin may have crossed its slack, which loses `margin_move`.
    """
    cdef int64_t i, wait, count = 0, n = len(row_activities), phase = epoch % PHASES
    cdef const double* curvatures = doubles(row_activities)
    result = np.empty(2 * n + 1, np.int64)  # the roots of n ratios whose mean is 1 sum to at most n
    cdef int64_t* rows = integers(result)
    cdef double ratio, stiffness, inverse_mean = n / (BUSY_SHARE * row_activities.sum() + 1e-300)
    cdef uint64_t bits = 0
    cdef double* slack = doubles(slacks)
    longest = min(longest, LONGEST_WAIT) if slack == NULL else 1
    with nogil:
        for i in range(n):
            ratio, stiffness = curvatures[i] * inverse_mean, curvatures[i] * step
            memcpy(&bits, &ratio, 8)
            wait = min(max(1024 - <int64_t>(bits >> 52 & 2047), 1), longest)  # 1 - floor(log2(ratio))
            if stiffness * (wait - SAFE_WAIT) > SAFE_WAIT:
                wait = <int64_t>(SAFE_WAIT + SAFE_WAIT / stiffness)
            rows[count] = i
            count += DUE[phase] >> wait & 1
            if slack != NULL:
                slack[i] -= margin_move
                count -= slack[i] > 0
            phase = phase + 1 if phase + 1 < PHASES else 0
            if ratio >= 4 / BUSY_SHARE and stiffness >= 2:
                for _ in range(1, <int64_t>smaller(sqrt(ratio * BUSY_SHARE), stiffness)):
                    rows[count] = i
                    count += count < 2 * n - (n - i)
    return result[:count]


def renew_slacks(ProblemView view, margins, table, slacks):
    """From margins that are known. A row whose table entry is out of date has none."""
    cdef const Problem* problem = &view.problem
    cdef const double* z = doubles(margins)
    cdef const double* entries = doubles(table)
    cdef double* out = doubles(slacks)
    cdef int64_t i
    with nogil:
        for i in range(problem.X.n_rows):
            out[i] = straight_for(&problem.loss, problem.y[i], z[i])
            if out[i] > 0 and not fabs(entries[i] - weight_of(problem, i) * derivative(
                &problem.loss, problem.y[i], z[i]
            )) <= 1e-6 * fabs(entries[i]):
                out[i] = 0
            if weight_of(problem, i) == 0:
                out[i] = INFINITY


def travel_from(previous, coef, inverse_step):
    """The sum of move^2 / step. Then `previous` holds `coef`. One inverse step stands for all columns'."""
    cdef int64_t j, c, d = coef.shape[0], K = coef.shape[1], has_own = len(inverse_step) > 1
    cdef int64_t stride = coef.strides[0] // sizeof(double)  # a kernel keeps other fields between the weights
    cdef double* old = doubles(previous)
    cdef const double* new = doubles(coef[:1])
    cdef const double* inverse = doubles(inverse_step)
    cdef double total = 0, squares, move
    with nogil:
        for j in range(d):
            squares = 0
            for c in range(K):
                move = new[j * stride + c] - old[j * K + c]
                old[j * K + c] = new[j * stride + c]
                squares += move * move
            total += squares * inverse[j * has_own]
    return total
