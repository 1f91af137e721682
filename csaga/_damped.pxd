# The automatic mode's loss step. It approximates Point-SAGA's: the root r of r = s_i loss'(z - reach (r - m_i)),
# where `reach` is how far the margin z moves for a unit change of the table entry m_i.
from libc.math cimport exp, log
from libc.stdint cimport int64_t

from csaga._losses cimport LOGISTIC, Loss, clipped, implicit_derivative, softmax_derivative
from csaga._rows cimport larger, smaller


cdef struct Signals:
    double staleness  # sum of (derivative - table entry)^2 / weight: it falls as the gap does
    double table_travel  # sum of reach * change^2: how far the table moved, in the units of a move of w


cdef inline double single_change(
    const Loss* loss, Signals* signals, double y, double weight, double z, double reach, double m
) noexcept nogil:
    cdef double p, old, nearest_half, error, stiffness, slope, r
    if loss.family == LOGISTIC:
        p = 1 / (1 + exp(y * z))
        old = -y * m
        error = -y * weight * p - m
        # One Newton step with the largest curvature between the old and new probabilities: it cannot overshoot.
        if weight != 1:
            old /= weight
        nearest_half = smaller(larger(p, old), larger(0.5, smaller(p, old)))
        signals.staleness += weight * (p - old) * (p - old)
        stiffness = reach * weight * nearest_half * (1 - nearest_half)
        if smaller(stiffness - 0.5, larger(p, old) - 2 * smaller(p, old)) > 0:  # that bound would be too cautious
            return weight * implicit_derivative(loss, y, z + reach * m, reach * weight, 0.1) - m
        return error / (1 + stiffness)
    slope = loss.curvature
    r = clipped(loss, y, slope * (z - y))
    signals.staleness += (weight * r - m) * (weight * r - m) / weight
    return weight * clipped(loss, y, slope * (z + reach * m - y) / (1 + reach * weight * slope)) - m


cdef inline double wright_omega(double x) noexcept nogil:
    """The q that solves q + log q = x."""
    if x < -30:
        return exp(x)
    cdef double q = x - log(x) if x > 1 else 1 / (1 + exp(-x))
    cdef int _
    for _ in range(4):
        q *= (1 + x - log(q)) / (1 + q)
    return q


cdef inline void implicit_softmax(double* v, double* p, int64_t K, double stiffness) noexcept nogil:
    """Solve p = softmax(v - stiffness * p). Newton's method on the normaliser is monotone from this start."""
    cdef double shift = v[0], total = 0, slope
    cdef int64_t c
    cdef int _
    for c in range(K):
        shift = larger(shift, v[c])
    shift -= stiffness + log(stiffness)
    for _ in range(50):
        total = slope = 0
        for c in range(K):
            p[c] = wright_omega(v[c] - shift)
            total += p[c]
            slope += p[c] / (1 + p[c])
        if not total - stiffness > 1e-3 + 1e-14 * stiffness:
            break
        shift += (total - stiffness) / slope
    for c in range(K):
        p[c] /= total


cdef inline void multinomial_change(
    Signals* signals, int64_t K, int64_t label, double weight, double* z, double reach, const double* entry
) noexcept nogil:
    """The same Newton step for a softmax, whose Hessian is a diagonal less a rank-one term."""
    cdef int64_t c
    cdef double* shares = z + K + 1
    cdef double inverse_weight = 1 / weight, excess = 0, total = 0, errors = 0, p, old, top, damping
    cdef bint is_stiff = reach * weight > 20
    for c in range(K if is_stiff else 0):
        shares[c] = z[c] + reach * (entry[c] + weight * (c == label))
    softmax_derivative(z, K, label, False)
    for c in range(K):
        errors += (z[c] - entry[c] * inverse_weight) * (z[c] - entry[c] * inverse_weight)
    signals.staleness += weight * errors
    if is_stiff and errors > 0.1:  # one cautious step would move a margin by about 1, however wrong it is
        implicit_softmax(shares, z, K, reach * weight)
        for c in range(K):
            z[c] = weight * (z[c] - (c == label)) - entry[c]
        return
    for c in range(K):
        p = z[c] + (c == label)
        old = entry[c] * inverse_weight
        top = larger(p, old + (c == label))
        if reach * weight * top > 0.3 and 2 * p < top:
            top = (top - p) / log(top / larger(p, 1e-30 * top))  # the secant, so that a stale entry can fall quickly
        damping = 1 / (1 + reach * weight * top)
        z[c] = (weight * z[c] - entry[c]) * damping
        shares[c] = top * damping
        excess += z[c]
        total += shares[c]
    excess /= total
    for c in range(K):
        z[c] -= excess * shares[c]


cdef inline void damped_change(
    const Loss* loss, Signals* signals, int64_t K, double y, double weight, double* z, double reach, const double* entry
) noexcept nogil:
    """Overwrite the margins with the change to the row's table entry. z has room for 2 K + 1 numbers."""
    cdef int64_t c
    if weight == 0:
        for c in range(K):
            z[c] = 0
    elif K == 1:
        z[0] = single_change(loss, signals, y, weight, z[0], reach, entry[0])
    else:
        multinomial_change(signals, K, <int64_t>y, weight, z, reach, entry)
    for c in range(K):
        signals.table_travel += reach * z[c] * z[c]
