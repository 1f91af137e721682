# The multinomial loss's algebra, for losses.pxd. A derivative is the probabilities, less 1 at the row's label.
from libc.math cimport INFINITY, exp, log, log1p
from libc.stdint cimport int64_t

from csaga._native.core.rows cimport larger


cdef extern from "vector_math.h" nogil:
    void decays_below(double top, double* z, int64_t count)


cdef inline double softmax_derivative(double* z, int64_t n_classes, int64_t label, bint with_value) noexcept nogil:
    """Overwrite the margins with the multinomial loss's derivative."""
    cdef double top = -INFINITY, others = 0, own, shortfall, inverse
    cdef int64_t c
    for c in range(n_classes):
        top = larger(z[c], top)
    shortfall = top - z[label]
    decays_below(top, z, n_classes)
    own = z[label]
    z[label] = 0
    for c in range(n_classes):
        others += z[c]
    z[label] = -others  # not own - total, which would lose a small value's digits
    inverse = 1 / (own + others)
    for c in range(n_classes):
        z[c] *= inverse
    if not with_value:
        return 0
    return log1p(others) if shortfall == 0 else shortfall + log(own + others)


cdef inline double softmax_conjugate(const double* m, int64_t K, int64_t label, double scale) noexcept nogil:
    cdef int64_t c
    cdef double p, value = 0
    for c in range(K):
        p = m[c] * scale + (c == label)
        if p > 0:  # the label's probability may be within rounding of 1
            value += p * (log1p(m[c] * scale) if c == label else log(p))
    return value


cdef inline void softmax_clip(double* m, int64_t K, int64_t label, double weight) noexcept nogil:
    cdef int64_t c
    cdef double others = 0, scale
    m[label] = 0
    for c in range(K):
        m[c] = larger(m[c], 0)
        others += m[c]
    m[label] = -others
    scale = weight / others if others > weight else 1
    for c in range(K):
        m[c] *= scale


cdef inline double wright_omega(double x) noexcept nogil:
    """The q that solves q + log q = x."""
    if x < -36:
        return exp(x)
    cdef double q = x - log(x) if x > 1 else 1 / (1 + exp(-x))
    cdef int _
    for _ in range(4):
        q *= (1 + x - log(q)) / (1 + q)
    return q


cdef inline void implicit_softmax(
    double* v, double* p, int64_t K, double weight, const double* leverage, int64_t stride
) noexcept nogil:
    """Solve p = softmax(v - weight * leverage * p). Newton's method on the normaliser is monotone from this start."""
    cdef double shift = -INFINITY, total = 0, slope, stiffness, omega
    cdef int64_t c
    cdef int _
    for c in range(K):
        stiffness = larger(weight * leverage[c * stride], 1e-9)
        shift = larger(shift, v[c] - stiffness)
        v[c] += log(stiffness)
    for _ in range(50):
        total = slope = 0
        for c in range(K):
            omega = wright_omega(v[c] - shift)
            p[c] = omega / larger(weight * leverage[c * stride], 1e-9)
            total += p[c]
            slope += p[c] / (1 + omega)
        if not total - 1 > 1e-3 * slope + 1e-14:
            break
        shift += (total - 1) / slope
    for c in range(K):
        p[c] /= total


cdef inline double softmax_change(
    int64_t K, int64_t label, double weight, double* z, const double* leverage, int64_t stride, const double* entry
) noexcept nogil:
    """damped_change for a softmax, whose Hessian is a diagonal less a rank-one term. Returns the staleness."""
    cdef int64_t c
    cdef double* shares = z + K
    cdef double inverse_weight = 1 / weight, excess = 0, total = 0, errors = 0, p, old, top, damping, stiffness = 0
    for c in range(K if stride else 1):
        stiffness = larger(stiffness, leverage[c] * weight)
    cdef bint is_stiff = stiffness > 20
    for c in range(K if is_stiff else 0):
        shares[c] = z[c] + leverage[c * stride] * (entry[c] + weight * (c == label))
    softmax_derivative(z, K, label, False)
    for c in range(K):
        errors += (z[c] - entry[c] * inverse_weight) * (z[c] - entry[c] * inverse_weight)
    if is_stiff and errors > 0.1:  # one cautious step would move a margin by about 1, however wrong it is
        implicit_softmax(shares, z, K, weight, leverage, stride)
        for c in range(K):
            z[c] = weight * (z[c] - (c == label)) - entry[c]
        return weight * errors
    for c in range(K):
        p = z[c] + (c == label)
        old = entry[c] * inverse_weight
        top, stiffness = larger(p, old + (c == label)), leverage[c * stride] * weight
        if stiffness * top > 0.3 and 2 * p < top:
            top = (top - p) / log(top / larger(p, 1e-30 * top))  # the secant, so that a stale entry can fall quickly
        damping = 1 / (1 + stiffness * top)
        z[c] = (weight * z[c] - entry[c]) * damping
        shares[c] = top * damping
        excess += z[c]
        total += shares[c]
    excess /= total
    for c in range(K):
        z[c] -= excess * shares[c]
    return weight * errors
