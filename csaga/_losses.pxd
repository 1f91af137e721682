# The losses, as functions of the target y and the margin z.
#
# All but the log loss have a clipped linear derivative, clip(curvature * (z - y), low, high), so one set of
# functions serves them. For classification the bounds are those of y = +1, and are mirrored for y = -1.
from libc.math cimport INFINITY, exp, fabs, log, log1p
from libc.stdint cimport int64_t

from csaga._rows cimport larger, smaller


cdef extern from "_logistic.h" nogil:
    void decays_below(double top, double* z, int64_t count)

cdef enum:
    LOGISTIC = 0
    CLIPPED_MARGIN = 1
    CLIPPED_RESIDUAL = 2
    CUSTOM = 3

ctypedef double (*custom_loss)(double y, double z, double* derivative, void* context) noexcept nogil

cdef struct Loss:
    int family
    double curvature  # the largest second derivative
    double low
    double high
    custom_loss custom
    void* context


cdef inline bint built_in(Loss* loss, int number, double parameter) noexcept nogil:
    """Fill in the loss of this number, if there is one. The numbers are public: they only ever grow."""
    if number == 0:  # log_loss
        loss[0] = Loss(LOGISTIC, 0.25, -1, 0, NULL, NULL)
    elif number == 1:  # squared_hinge
        loss[0] = Loss(CLIPPED_MARGIN, 2, -INFINITY, 0, NULL, NULL)
    elif number == 2:  # smooth_hinge
        loss[0] = Loss(CLIPPED_MARGIN, 1 / parameter, -1, 0, NULL, NULL)
    elif number == 3:  # modified_huber
        loss[0] = Loss(CLIPPED_MARGIN, 2, -4, 0, NULL, NULL)
    elif number == 4:  # squared_error
        loss[0] = Loss(CLIPPED_RESIDUAL, 1, -INFINITY, INFINITY, NULL, NULL)
    elif number == 5:  # huber
        loss[0] = Loss(CLIPPED_RESIDUAL, 1, -parameter, parameter, NULL, NULL)
    else:
        return False
    return True


cdef inline double clipped(const Loss* loss, double y, double r) noexcept nogil:
    if loss.family != CLIPPED_RESIDUAL:
        return y * smaller(loss.high, larger(loss.low, y * r))
    return smaller(loss.high, larger(loss.low, r))


cdef inline double derivative(const Loss* loss, double y, double z) noexcept nogil:
    cdef double r = 0
    if loss.family == LOGISTIC:
        return -y / (1 + exp(y * z))  # an overflow to infinity gives the right limit
    if loss.family == CUSTOM:
        loss.custom(y, z, &r, loss.context)
        return r
    return clipped(loss, y, loss.curvature * (z - y))


cdef inline double value_and_derivative(const Loss* loss, double y, double z, double* r) noexcept nogil:
    """For any loss but the logistic one, whose value and conjugate are in _logistic.h."""
    if loss.family == CUSTOM:
        return loss.custom(y, z, r, loss.context)
    r[0] = derivative(loss, y, z)
    return r[0] * (z - y - r[0] / (2 * loss.curvature))


cdef inline double x_log_x(double p) noexcept nogil:
    return p * log(p) if p > 0 else 0


cdef inline double conjugate(const Loss* loss, double y, double r) noexcept nogil:
    """sup_z (r z - loss(y, z)), for r in the range of the derivative."""
    return r * (y + r / (2 * loss.curvature))


cdef inline double conjugate_bound(const Loss* loss, double y, double r, double z) noexcept nogil:
    """At least the conjugate of any convex loss that is never negative, for r between 0 and its derivative at z."""
    cdef double slope = 0, value = value_and_derivative(loss, y, z, &slope)
    return (slope * z - value) * (r / slope if slope != 0 else 1)


cdef inline double implicit_derivative(
    const Loss* loss, double y, double z, double reach, double last_move
) noexcept nogil:
    """The r that solves r = loss'(y, z - reach * r). Newton's method stops at a move of the margin below last_move."""
    if loss.family != LOGISTIC:
        return clipped(loss, y, loss.curvature * (z - y) / (1 + reach * loss.curvature))
    # Solve t = y z + reach / (1 + e^t). The residual is convex left of 0 and concave right of it,
    # so Newton's method is monotone from the point of the bracket that is nearest 0.
    cdef double t = smaller(y * z + reach, larger(y * z, 0)), p, move
    cdef int _
    for _ in range(1000):
        p = 1 / (1 + exp(t))
        move = (y * z + reach * p - t) / (1 + reach * p * (1 - p))
        t += move
        if not fabs(move) > last_move:
            break
    return -y * p * (1 - (1 - p) * move)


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
