# Many steps of w <- shrink((1 - decay) w - pull, low, high) at once: what a column misses between two touches.
from libc.math cimport ceil, copysign, expm1, fabs, log1p, pow
from libc.stdint cimport int64_t

from csaga._native.core.rows cimport larger, shrink, smaller


cdef struct Drift:
    double decay  # step * l2
    double pull  # step * g_j
    double low
    double high  # step * l1


cdef inline double geometric_sum(double decay, double count) noexcept nogil:
    """1 + (1 - decay) + ... with `count` terms. The matching power of (1 - decay) is 1 - decay * sum."""
    if decay == 0:
        return count
    if decay < 1:
        return -expm1(count * log1p(-decay)) / decay
    return (1 - pow(1 - decay, count)) / decay


cdef inline double one_step(Drift drift, double w) noexcept nogil:
    return shrink(w - drift.decay * w - drift.pull, drift.low, drift.high)


cdef inline double without_crossing(Drift drift, double w, double total) noexcept nogil:
    return shrink(w - total * (drift.decay * w + drift.pull), total * drift.low, total * drift.high)


cdef inline double across_zero(Drift drift, double w, double count) noexcept nogil:
    """Run to the last step that keeps w's sign, take the step that loses it, then run on."""
    cdef double total = fabs(w) / (drift.decay * fabs(w) + fabs(drift.pull) + drift.high), before = total
    if drift.decay > 0:
        before = log1p(-drift.decay * total) / log1p(-drift.decay)
    before = smaller(count - 1, larger(0, ceil(before) - 1))
    w = one_step(drift, without_crossing(drift, w, geometric_sum(drift.decay, before)))
    if before + 1 == count:
        return w
    return without_crossing(drift, w, geometric_sum(drift.decay, count - before - 1))


cdef inline int sign_pattern(Drift drift, double w) noexcept nogil:
    cdef double first = one_step(drift, w), second = one_step(drift, first)
    return 3 * ((first > 0) - (first < 0)) + (second > 0) - (second < 0)


cdef inline double oscillating(Drift drift, double w, int64_t count) noexcept nogil:
    """decay >= 1 reflects w at each step. Pairs of steps are monotone, and affine while their signs repeat.

    The signs change a few times at most, and bisection finds where.
    """
    cdef double pair_decay = drift.decay * (2 - drift.decay), first, second
    cdef int64_t pairs = count // 2, good, bad, middle
    cdef int pattern
    while pairs > 0:
        first = one_step(drift, w)
        second = one_step(drift, first)
        if second == w or second != second:
            w = second
            break
        good = 0
        if first != 0 and second != 0:
            pattern = sign_pattern(drift, w)
            bad = pairs
            while bad - good > 1:
                middle = (good + bad) // 2
                if sign_pattern(drift, w + (second - w) * geometric_sum(pair_decay, middle)) == pattern:
                    good = middle
                else:
                    bad = middle
        if good == 0:
            w = second
        else:
            w += (second - w) * geometric_sum(pair_decay, good + 1)
        pairs -= good + 1
    return one_step(drift, w) if count % 2 else w


cdef inline double caught_up(Drift drift, double w, int64_t count, double total) noexcept nogil:
    """w after `count` steps, given total = geometric_sum(decay, count)."""
    if count == 0 and drift.low < -1e308:
        return w  # 0 * infinity below
    if drift.decay >= 1:
        return oscillating(drift, w, count)
    cdef double result = without_crossing(drift, w, total), sign = copysign(1, w)
    # One test that is rarely true: each part alone would be mispredicted often.
    if smaller(smaller(fabs(w), sign * drift.pull + drift.low), 1e-300 - sign * result) > 0:
        return across_zero(drift, w, count)
    return result
