# The multinomial loss's algebra, for losses.pxd. A derivative is the probabilities, less 1 at the row's label.
from libc.math cimport INFINITY, exp, log, log1p
from libc.stdint cimport int64_t

from csaga._native.core.rows cimport larger


cdef extern from "softmax_loops.h" nogil:
    void decays_below(double top, double* z, int64_t count)
    double log_of(double x)
    double wright_omega(double x, int n_steps)
    void softmax_product(const double* q, double* move, int64_t K)
    double others_entropy(const double* m, int64_t K, int64_t label, double scale)
    double largest_of(const double* values, int64_t count)
    double squared_distance(const double* a, const double* b, double b_scale, int64_t count)
    double weighted_squares(const double* z, int64_t K, const double* leverage, int64_t stride)
    double implicit_probabilities(
        const double* v, double shift, double* p, int64_t K, double weight, const double* leverage, int64_t stride,
        double* slope,
    )
    void class_curvatures(
        const double* z, const double* entry, double* curvatures, int64_t K, int64_t label, double weight,
        const double* leverage, int64_t stride,
    )
    void damp_classes(
        double* z, const double* entry, double* curvatures, int64_t K, double weight, const double* leverage,
        int64_t stride,
    )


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
    cdef double shortfall = m[label] * scale  # the label's probability may be within rounding of 1
    return others_entropy(m, K, label, scale) + ((1 + shortfall) * log1p(shortfall) if shortfall > -1 else 0)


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


cdef inline void implicit_softmax(
    double* v, double* p, int64_t K, double weight, const double* leverage, int64_t stride
) noexcept nogil:
    """Solve p = softmax(v - weight * leverage * p). Newton's method on the normaliser is monotone from this start."""
    cdef double shift = -INFINITY, total = 0, slope = 0, stiffness
    cdef int64_t c
    cdef int _
    for c in range(K):
        stiffness = larger(weight * leverage[c * stride], 1e-9)
        shift = larger(shift, v[c] - stiffness)
        v[c] += log_of(stiffness)
    for _ in range(50):
        total = implicit_probabilities(v, shift, p, K, weight, leverage, stride, &slope)
        if not total - 1 > 1e-3 * slope + 1e-14:
            break
        shift += (total - 1) / slope
    for c in range(K):
        p[c] /= total


cdef inline double softmax_change(
    int64_t K, int64_t label, double weight, double* z, const double* leverage, int64_t stride, const double* entry
) noexcept nogil:
    """damped_change for a softmax. Returns the staleness."""
    cdef int64_t c
    cdef double* scratch = z + K
    cdef bint is_stiff = weight * largest_of(leverage, K if stride else 1) > 20
    for c in range(K if is_stiff else 0):
        scratch[c] = z[c] + leverage[c * stride] * (entry[c] + weight * (c == label))
    softmax_derivative(z, K, label, False)
    cdef double errors = squared_distance(z, entry, 1 / weight, K)
    if is_stiff and errors > 0.1:  # one cautious step would move a margin by about 1, however wrong it is
        implicit_softmax(scratch, z, K, weight, leverage, stride)
        for c in range(K):
            z[c] = weight * (z[c] - (c == label)) - entry[c]
    else:
        class_curvatures(z, entry, scratch, K, label, weight, leverage, stride)
        damp_classes(z, entry, scratch, K, weight, leverage, stride)
    return weight * errors
