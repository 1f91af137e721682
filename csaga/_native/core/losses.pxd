# Every loss, as functions of the target y and the margin z. No other compiled code asks which family a loss has.
#
# SOFTMAX couples a row's K outputs, and its algebra is in softmax.pxd. Under any other family each output has a target
# and a loss of its own, and those are summed. K is a constant 1 in the usual loops, so they pay for none of that.
# LOGISTIC is the log loss.
# The CLIPPED families have the derivative clip(curvature * (z - y), low, high). For classification the bounds are
# those of y = +1, and are mirrored for y = -1.
# A residual first loses up to `dead` of its size. A loss with a kink has the curvature KINK, which no double can tell
# from infinity.
# POISSON and TWEEDIE are half the deviance, with the mean exp(z). The second's algebra is in tweedie.pxd.
# OWN is a user's loss, whose methods are in own.pyx. CUSTOM is one with no curvature, for fixed steps alone.
# A "weighted derivative" m is the row's weight times the derivative: the entry of SAGA's table, and a dual variable.
from libc.math cimport INFINITY, exp, fabs, log, pow
from libc.stdint cimport int64_t

from csaga._native.core.rows cimport larger, shrink, smaller
from csaga._native.core.softmax cimport (
    softmax_change, softmax_clip, softmax_conjugate, softmax_derivative, softmax_product, weighted_squares,
    wright_omega,
)
from csaga._native.core.tweedie cimport (
    gamma_conjugates, tweedie_conjugate, tweedie_curvatures, tweedie_implicit, tweedie_losses, tweedie_slopes
)


cdef extern from "vector_math.h" nogil:
    """
    /* For at most BATCH rows of weight 1, with one logarithm for eight: that of the product of 1 + tail. */
    INLINE double plain_logistic_losses(const double *y, double *z, int64_t count) {
        double tails[BATCH] = {0}, total = 0;
        SIMD_SUM(total) for (int64_t i = 0; i < count; i++) {
            double margin = y[i] * z[i], tail = tails[i] = decay_of(-fabs(margin));
            total += larger(0, -margin);
            z[i] = -y[i] * (margin > 0 ? tail : 1) / (1 + tail);
        }
        for (int half = BATCH / 2; half >= BATCH / 8; half /= 2)
            SIMD for (int i = 0; i < half; i++) tails[i] += tails[half + i] * (1 + tails[i]);
        SIMD_SUM(total) for (int i = 0; i < BATCH / 8; i++) total += log_near_one(1 + tails[i], tails[i]);
        return total;
    }

    INLINE double logistic_losses(const double *y, const double *weight, double *z, int64_t count) {
        double total = 0;
        if (weight == ONES) return plain_logistic_losses(y, z, count);
        SIMD_SUM(total) for (int64_t i = 0; i < count; i++) {
            double margin = y[i] * z[i], tail = decay_of(-fabs(margin));
            total += weight[i] * (log_near_one(1 + tail, tail) + larger(0, -margin));
            z[i] = -y[i] * weight[i] * (margin > 0 ? tail : 1) / (1 + tail);
        }
        return total;
    }

    /* The same saving, since p log p + q log q = log q + p log(p / q). */
    INLINE double plain_logistic_conjugates(const double *y, const double *m, double scale, int64_t count) {
        double products[BATCH], excesses[BATCH] = {0}, total = 0;
        for (int64_t i = count; i < BATCH; i++) products[i] = 1;
        SIMD_SUM(total) for (int64_t i = 0; i < count; i++) {
            double p = larger(1e-300, -y[i] * scale * m[i]), q = larger(1e-30, 1 - p), odds = p / q;
            products[i] = q, excesses[i] = -p;
            total += p * log_near_one(odds, odds - 1);
        }
        for (int half = BATCH / 2; half >= BATCH / 8; half /= 2) {
            SIMD for (int i = 0; i < half; i++) {
                excesses[i] += excesses[half + i] * products[i];
                products[i] *= products[half + i];
            }
        }
        SIMD_SUM(total) for (int i = 0; i < BATCH / 8; i++) total += log_near_one(products[i], excesses[i]);
        return total;
    }

    INLINE double logistic_conjugates(const double *y, const double *weight, const double *m, double scale, int64_t n) {
        double total = 0;
        if (weight == ONES) return plain_logistic_conjugates(y, m, scale, n);
        SIMD_SUM(total) for (int64_t i = 0; i < n; i++) {
            double p = larger(1e-300, -y[i] * scale * m[i] / larger(weight[i], 1e-300)), q = larger(1e-300, 1 - p);
            total += weight[i] * (p * log_near_one(p, p - 1) + q * log_near_one(q, -p));
        }
        return total;
    }

    /* single_change for a panel's lanes, which overwrites z. `errors` gets what the staleness sums. */
    INLINE void logistic_lanes(
        const float *y, const float *weight, const float *m, const float *leverage, float *z, float *errors
    ) {
        SIMD for (int c = 0; c < LANES; c++) {
            float p = 1 / (1 + float_exp(y[c] * z[c])), old = -y[c] * m[c] / larger_float(weight[c], 1e-30f);
            float nearest_half = smaller_float(larger_float(p, old), larger_float(0.5f, smaller_float(p, old)));
            errors[c] = weight[c] * (p - old) * (p - old);
            z[c] = (-y[c] * weight[c] * p - m[c]) / (1 + leverage[c] * weight[c] * nearest_half * (1 - nearest_half));
        }
    }

    /* `activity` for the lanes of a loss that is nowhere straight, and not quadratic. */
    INLINE void lane_activities(const float *weight, const float *m, float *out) {
        SIMD for (int c = 0; c < LANES; c++)
            out[c] = larger_float(smaller_float(fabsf(m[c]), weight[c] - fabsf(m[c])), 0);
    }

    INLINE void clipped_lanes(
        const float *y, const float *weight, const float *m, const float *leverage, float *z, float *errors,
        float slope, float low, float high, float dead, int takes_signs
    ) {
        SIMD for (int c = 0; c < LANES; c++) {
            float sign = takes_signs ? y[c] : 1, own = z[c] - y[c], implicit = own + leverage[c] * m[c];
            own = sign * slope * (own - smaller_float(dead, larger_float(-dead, own)));
            implicit -= smaller_float(dead, larger_float(-dead, implicit));
            implicit *= sign * slope / (1 + leverage[c] * weight[c] * slope);
            float error = weight[c] * sign * smaller_float(high, larger_float(low, own)) - m[c];
            errors[c] = error * error / larger_float(weight[c], 1e-30f);
            z[c] = weight[c] * sign * smaller_float(high, larger_float(low, implicit)) - m[c];
        }
    }

    #define KINK 1e100
    #define LARGEST_LOG_MEAN 700.0

    INLINE double poisson_losses(const double *y, const double *weight, double *z, int64_t count) {
        double total = 0;
        SIMD_SUM(total) for (int64_t i = 0; i < count; i++) {
            double mean = z[i] > LARGEST_LOG_MEAN ? INFINITY : decay_of(z[i]);
            double t = z[i] - log_of(y[i]), close = y[i] * exp_beyond_line(t);
            total += weight[i] * (fabs(t) < 0.1 ? close : mean - y[i] - y[i] * t);
            z[i] = weight[i] * (mean - y[i]);
        }
        return total;
    }

    INLINE double poisson_conjugates(const double *y, const double *weight, const double *m, double scale, int64_t n) {
        double total = 0;
        SIMD_SUM(total) for (int64_t i = 0; i < n; i++) {
            double r = scale * m[i] / larger(weight[i], 1e-300), mean = larger(y[i] + r, 0);
            double t = log_near_one(larger(mean, 1e-300) / larger(y[i], 1e-300), r / larger(y[i], 1e-300));
            double close = r * (log_of(y[i]) + t) - y[i] * exp_beyond_line(t);
            total += weight[i] * (fabs(r) < 0.09 * y[i] ? close : mean * log_of(mean) - y[i] * log_of(y[i]) - r);
        }
        return total;
    }
    """
    enum:
        BATCH

    void logistic_lanes(
        const float* y, const float* weight, const float* m, const float* leverage, float* z, float* errors
    )
    void clipped_lanes(
        const float* y, const float* weight, const float* m, const float* leverage, float* z, float* errors,
        float slope, float low, float high, float dead, bint takes_signs,
    )
    void lane_activities(const float* weight, const float* m, float* out)
    float larger_float(float a, float b)
    const double KINK
    const double LARGEST_LOG_MEAN
    double poisson_losses(const double* y, const double* weight, double* z, int64_t count)
    double poisson_conjugates(const double* y, const double* weight, const double* m, double scale, int64_t count)
    double logistic_losses(const double* y, const double* weight, double* z, int64_t count)
    double logistic_conjugates(const double* y, const double* weight, const double* m, double scale, int64_t count)

cdef enum:
    LOGISTIC = 0
    CLIPPED_MARGIN = 1
    CLIPPED_RESIDUAL = 2
    CUSTOM = 3
    POISSON = 4
    TWEEDIE = 5
    SOFTMAX = 6
    OWN = 7

cdef enum:
    MULTINOMIAL = -1  # its number, which is private: the log loss becomes it when there are three classes or more

ctypedef double (*custom_loss)(double y, double z, double* derivative, void* context) noexcept nogil

cdef struct Methods:  # of OWN, whose context they are. They are called by pointer, so the other families pay nothing.
    double (*evaluate)(const Methods*, double y, double z, double* derivative, double* curvature) noexcept nogil
    double (*implicit)(const Methods*, double y, double z, double leverage, double guess, double within) noexcept nogil
    double (*conjugate)(const Methods*, double y, double r) noexcept nogil
    double (*nearest)(const Methods*, double y, double r) noexcept nogil
    double safe_move  # of a margin, over which the curvature hardly changes

cdef struct Loss:
    int family
    double curvature  # the largest second derivative
    double low
    double high
    double dead
    double rate  # of TWEEDIE: 2 - power
    custom_loss custom
    void* context

cdef struct Signals:
    double staleness  # sum of (derivative - table entry)^2 / weight: it falls as the gap does
    double table_travel  # sum of leverage * change^2: how far the table moved, in the units of a move of w


cdef inline bint built_in(Loss* loss, int number, double parameter) noexcept nogil:
    """Fill in the loss of this number, if there is one. The numbers are public: they only ever grow."""
    if number == 0:  # log_loss
        loss[0] = Loss(LOGISTIC, 0.25, -1, 0, 0, 0, NULL, NULL)
    elif number == 1:  # squared_hinge
        loss[0] = Loss(CLIPPED_MARGIN, 2, -INFINITY, 0, 0, 0, NULL, NULL)
    elif number == 2:  # smooth_hinge
        loss[0] = Loss(CLIPPED_MARGIN, 1 / parameter, -1, 0, 0, 0, NULL, NULL)
    elif number == 3:  # modified_huber
        loss[0] = Loss(CLIPPED_MARGIN, 2, -4, 0, 0, 0, NULL, NULL)
    elif number == 4:  # squared_error
        loss[0] = Loss(CLIPPED_RESIDUAL, 1, -INFINITY, INFINITY, 0, 0, NULL, NULL)
    elif number == 5:  # huber
        loss[0] = Loss(CLIPPED_RESIDUAL, 1, -parameter, parameter, 0, 0, NULL, NULL)
    elif number == 6:  # hinge
        loss[0] = Loss(CLIPPED_MARGIN, KINK, -1, 0, 0, 0, NULL, NULL)
    elif number == 7 or (number == 8 and parameter == 1):  # poisson
        loss[0] = Loss(POISSON, INFINITY, -INFINITY, INFINITY, 0, 0, NULL, NULL)
    elif number == 8 or number == 9:  # tweedie, gamma
        loss[0] = Loss(TWEEDIE, INFINITY, -INFINITY, INFINITY, 0, 2 - parameter if number == 8 else 0, NULL, NULL)
        return 0 <= loss.rate < 1
    elif number == 10:  # quantile
        loss[0] = Loss(CLIPPED_RESIDUAL, KINK, -parameter, 1 - parameter, 0, 0, NULL, NULL)
        return 0 < parameter < 1
    elif number == 11:  # epsilon_insensitive
        loss[0] = Loss(CLIPPED_RESIDUAL, KINK, -1, 1, parameter, 0, NULL, NULL)
    elif number == 12:  # squared_epsilon_insensitive
        loss[0] = Loss(CLIPPED_RESIDUAL, 2, -INFINITY, INFINITY, parameter, 0, NULL, NULL)
    else:
        return False
    if not 0 <= loss.dead < INFINITY:
        return False
    return (number != 2 and number != 5) or 0 < parameter < INFINITY


cdef inline bint any_loss(Loss* loss, int number, double parameter) noexcept nogil:
    """Fill in the loss of this number, public or private, if there is one."""
    if number != MULTINOMIAL:
        return built_in(loss, number, parameter)
    loss[0] = Loss(SOFTMAX, 0.25, -1, 0, 0, 0, NULL, NULL)
    return True


cdef inline bint is_softmax(const Loss* loss, int64_t K) noexcept nogil:
    return K > 1 and loss.family == SOFTMAX


cdef inline int64_t n_targets(const Loss* loss, int64_t K) noexcept nogil:
    """The numbers in `y` for each row."""
    return 1 if is_softmax(loss, K) else K


cdef inline Loss from_function(custom_loss function, void* context) noexcept nogil:
    return Loss(CUSTOM, 0, 0, 0, 0, 0, function, context)


cdef inline Loss from_methods(void* methods) noexcept nogil:
    return Loss(OWN, INFINITY, -INFINITY, INFINITY, 0, 0, NULL, methods)


cdef inline const Methods* own(const Loss* loss) noexcept nogil:
    return <const Methods*>loss.context


cdef inline (double, double, double) own_values(const Loss* loss, double y, double z) noexcept nogil:
    """The value, and the first and second derivative."""
    cdef double r, curvature, value = own(loss).evaluate(own(loss), y, z, &r, &curvature)
    return value, r, curvature


cdef inline bint takes_signs(const Loss* loss) noexcept nogil:
    return loss.family == LOGISTIC or loss.family == CLIPPED_MARGIN


cdef inline bint is_target(const Loss* loss, double y) noexcept nogil:
    if takes_signs(loss):
        return fabs(y) == 1
    if loss.family == TWEEDIE and not (y > 0 or (y == 0 and loss.rate > 0)):
        return False
    return fabs(y) <= 1e140 and (y >= 0 or loss.family != POISSON)


cdef inline bint is_smooth(const Loss* loss) noexcept nogil:
    return loss.curvature != KINK


cdef inline double felt(const Loss* loss, double residual) noexcept nogil:
    return shrink(residual, -loss.dead, loss.dead)


cdef inline double clipped(const Loss* loss, double y, double r) noexcept nogil:
    if loss.family != CLIPPED_RESIDUAL:
        return y * smaller(loss.high, larger(loss.low, y * r))
    return smaller(loss.high, larger(loss.low, r))


cdef inline double derivative(const Loss* loss, double y, double z) noexcept nogil:
    cdef double r = 0
    if loss.family == LOGISTIC:
        return -y / (1 + exp(y * z))  # an overflow to infinity gives the right limit
    if loss.family == POISSON:
        return exp(z) - y
    if loss.family == TWEEDIE:
        return tweedie_slopes(loss.rate, y, z)[0]
    if loss.family == OWN:
        return own_values(loss, y, z)[1]
    if loss.family == CUSTOM:
        loss.custom(y, z, &r, loss.context)
        return r
    return clipped(loss, y, loss.curvature * felt(loss, z - y))


cdef inline void to_derivatives(const Loss* loss, const double* y, double* z, int64_t K) noexcept nogil:
    """Overwrite one row's margins with their derivatives."""
    cdef int64_t c
    if is_softmax(loss, K):
        softmax_derivative(z, K, <int64_t>y[0], False)
        return
    for c in range(K):
        z[c] = derivative(loss, y[c], z[c])


cdef inline int64_t weights_of_outputs(
    const double* weight, int64_t K, int64_t first, int64_t end, double* out
) noexcept nogil:
    """Write the row's weight for each of the next margins from `first` on, which are then a batch. Returns its size."""
    cdef int64_t k, size = min(end - first, BATCH)
    for k in range(size):
        out[k] = weight[(first + k) // K]
    return size


cdef inline double batch_losses(
    const Loss* loss, const double* y, const double* weight, double* z, int64_t count, int64_t K
) noexcept nogil:
    """Returns the weighted loss of `count` rows, and turns their margins into weighted derivatives."""
    cdef int64_t i, c, size
    cdef double total = 0
    cdef double weights[BATCH]
    if K == 1:
        return scalar_losses(loss, y, weight, z, count)
    if is_softmax(loss, K):
        for i in range(count):
            total += weight[i] * softmax_derivative(z + i * K, K, <int64_t>y[i], True)
            for c in range(K):
                z[i * K + c] *= weight[i]
        return total
    i = 0
    while i < count * K:
        size = weights_of_outputs(weight, K, i, count * K, weights)
        total += scalar_losses(loss, y + i, weights, z + i, size)
        i += size
    return total


cdef inline double scalar_losses(
    const Loss* loss, const double* y, const double* weight, double* z, int64_t count
) noexcept nogil:
    cdef int64_t i
    cdef double total = 0, r = 0, residual, value, _
    if loss.family == LOGISTIC:
        total = logistic_losses(y, weight, z, count)
    elif loss.family == POISSON:
        total = poisson_losses(y, weight, z, count)
    elif loss.family == TWEEDIE:
        total = tweedie_losses(loss.rate, y, weight, z, count)
    elif loss.family == OWN:
        for i in range(count):
            value, r, _ = own_values(loss, y[i], z[i]) if weight[i] > 0 else (0.0, 0.0, 0.0)
            total += weight[i] * value
            z[i] = r * weight[i]
    elif loss.family == CUSTOM:
        for i in range(count):
            total += weight[i] * loss.custom(y[i], z[i], &r, loss.context)
            z[i] = r * weight[i]
    else:
        for i in range(count):
            residual = felt(loss, z[i] - y[i])
            r = clipped(loss, y[i], loss.curvature * residual)
            total += weight[i] * (r * (residual - r / (2 * loss.curvature)))
            z[i] = r * weight[i]
    return total


cdef inline void batch_curvatures(
    const Loss* loss, const double* y, const double* weight, const double* z, const double* m, double damping,
    double* out, int64_t count, int64_t K,
) noexcept nogil:
    """Weighted second derivatives at margins z, whose weighted derivatives are m. A softmax gets weighted
    probabilities q, and its Hessian is diag(q) - q q' / sum(q).

    Where a loss is steep but straight, Newton's method would see no end to it. `damping` gives such a row that share
    of the curvature of the parabola that levels out where the loss does, as iteratively reweighted least squares would.
    """
    cdef int64_t i, c, size
    cdef double weights[BATCH]
    if K == 1:
        scalar_curvatures(loss, y, weight, z, m, damping, out, count)
    elif is_softmax(loss, K):
        for i in range(count):
            for c in range(K):
                out[i * K + c] = larger(m[i * K + c] + weight[i] * (c == <int64_t>y[i]), 0)
    else:
        i = 0
        while i < count * K:
            size = weights_of_outputs(weight, K, i, count * K, weights)
            scalar_curvatures(loss, y + i, weights, z + i, m + i, damping, out + i, size)
            i += size


cdef inline void apply_curvatures(const Loss* loss, const double* q, double* move, int64_t K) noexcept nogil:
    """Overwrite a move of one row's margins with its product with the row's Hessian, whose curvatures are q."""
    cdef int64_t c
    if is_softmax(loss, K):
        softmax_product(q, move, K)
        return
    for c in range(K):
        move[c] *= q[c]


cdef inline void scalar_curvatures(
    const Loss* loss, const double* y, const double* weight, const double* z, const double* m, double damping,
    double* out, int64_t count,
) noexcept nogil:
    cdef int64_t i
    cdef double p, r
    if loss.family == LOGISTIC:
        for i in range(count):
            p = -y[i] * m[i]
            out[i] = larger(p - p * p / larger(weight[i], 1e-300), damping * p / (4 + fabs(z[i])))
    elif loss.family == POISSON:
        for i in range(count):
            out[i] = larger(m[i] + weight[i] * y[i], -damping * m[i] / (1 + fabs(z[i])))
    elif loss.family == TWEEDIE:
        tweedie_curvatures(loss.rate, y, weight, z, out, count)
        for i in range(count):
            out[i] = larger(out[i], damping * fabs(m[i]) / (1 + fabs(z[i])))
    elif loss.family == OWN:
        for i in range(count):
            p, r, out[i] = own_values(loss, y[i], z[i])  # the loss cannot fall by more than its value, p
            out[i] = weight[i] * larger(out[i], damping * r * r / (4 * p) if p > 0 else 0) if weight[i] > 0 else 0
    else:
        for i in range(count):
            r = loss.curvature * felt(loss, z[i] - y[i])
            p = clipped(loss, y[i], r)
            out[i] = weight[i] * loss.curvature * (damping * p / r if p != r else 1.0)
            if r == 0 and loss.dead > 0:
                out[i] = 0


cdef inline double batch_conjugates(
    const Loss* loss, const double* y, const double* weight, const double* m, const double* z, double scale,
    int64_t count, int64_t K,
) noexcept nogil:
    """The weighted sum of sup_z (r z - loss(y, z)) at r = scale * m / weight, which must be in the loss's range.

    A custom loss has no known conjugate. If it is never negative, its tangent at z, where m was taken, bounds it.
    """
    cdef int64_t i, size
    cdef double total = 0
    cdef double weights[BATCH]
    if K == 1:
        return scalar_conjugates(loss, y, weight, m, z, scale, count)
    if is_softmax(loss, K):
        for i in range(count):
            if weight[i] > 0:
                total += weight[i] * softmax_conjugate(m + i * K, K, <int64_t>y[i], scale / weight[i])
        return total
    i = 0
    while i < count * K:
        size = weights_of_outputs(weight, K, i, count * K, weights)
        total += scalar_conjugates(loss, y + i, weights, m + i, z + i, scale, size)
        i += size
    return total


cdef inline double scalar_conjugates(
    const Loss* loss, const double* y, const double* weight, const double* m, const double* z, double scale,
    int64_t count,
) noexcept nogil:
    cdef int64_t i
    cdef double total = 0, r, value, slope = 0
    if loss.family == LOGISTIC:
        return logistic_conjugates(y, weight, m, scale, count)
    if loss.family == POISSON:
        return poisson_conjugates(y, weight, m, scale, count)
    if loss.family == TWEEDIE and loss.rate == 0:
        return gamma_conjugates(y, weight, m, scale, count)
    for i in range(count):
        if not weight[i] > 0:
            continue
        r = m[i] * (scale / weight[i])
        if loss.family == CUSTOM:
            value = loss.custom(y[i], z[i], &slope, loss.context)
            value = (slope * z[i] - value) * (r / slope if slope != 0 else 1)
        elif loss.family == OWN:
            value = own(loss).conjugate(own(loss), y[i], r)
        elif loss.family == TWEEDIE:
            value = tweedie_conjugate(loss.rate, y[i], r)
        else:
            value = r * (y[i] + r / (2 * loss.curvature)) + loss.dead * fabs(r)
        total += weight[i] * value
    return total


cdef inline void clip_to_range(const Loss* loss, const double* y, double weight, double* m, int64_t K) noexcept nogil:
    """Make one row's m a weighted derivative that the loss can have."""
    cdef int64_t c
    if is_softmax(loss, K):
        softmax_clip(m, K, <int64_t>y[0], weight)
        return
    for c in range(K):
        clip_scalar(loss, y[c], weight, m + c)


cdef inline void clip_scalar(const Loss* loss, double y, double weight, double* m) noexcept nogil:
    cdef double sign = y if takes_signs(loss) else 1
    if loss.family == POISSON:
        m[0] = larger(m[0], -weight * y) if weight > 0 else 0
    elif loss.family == TWEEDIE:
        m[0] = 0 if not weight > 0 else larger(m[0], 0) if y == 0 else m[0] if loss.rate else smaller(m[0], weight)
    elif loss.family == OWN:
        m[0] = weight * own(loss).nearest(own(loss), y, m[0] / weight) if weight > 0 else 0
    else:
        m[0] = sign * smaller(weight * loss.high, larger(weight * loss.low, sign * m[0])) if weight > 0 else 0


cdef inline double activity(
    const Loss* loss, const double* y, double weight, const double* m, int64_t K
) noexcept nogil:
    """A row's curvature, up to a factor, at the margins where m was taken."""
    cdef int64_t c
    cdef double largest = 0
    if is_softmax(loss, K):
        return larger(-m[<int64_t>y[0]], 0)  # a wrong answer may still be torn between other classes
    for c in range(K):
        largest = larger(scalar_activity(loss, y[c], weight, m + c), largest)
    return largest


cdef inline double scalar_activity(const Loss* loss, double y, double weight, const double* m) noexcept nogil:
    if loss.family == POISSON:
        return larger(m[0] + weight * y, 0)
    if loss.family == TWEEDIE:
        return larger(weight * pow(y, loss.rate) * (y > 0) + larger(loss.rate * m[0], (loss.rate - 1) * m[0]), 0)
    if loss.family == OWN:  # its curvature does not follow from m without a search
        return weight
    if not weight > 0 or (loss.dead > 0 and m[0] == 0):
        return 0
    cdef double r = m[0] * y if takes_signs(loss) else m[0]
    r = larger(0, smaller(r - weight * loss.low, weight * loss.high - r))
    if loss.family == LOGISTIC:
        return r
    return weight * (r > 1e-12 * weight)


cdef inline double straight_for(const Loss* loss, double y, double z) noexcept nogil:
    """How far the margin can move before the loss's derivative changes."""
    if loss.family != CLIPPED_MARGIN and loss.family != CLIPPED_RESIDUAL:
        return 0
    cdef double r = (z - y) * y if takes_signs(loss) else felt(loss, z - y)
    if r == 0:
        return larger(loss.dead - fabs(z - y), 0)
    return larger(0, larger(r - loss.high / loss.curvature, loss.low / loss.curvature - r))


cdef inline double implicit_derivative(
    const Loss* loss, double y, double z, double leverage, double last_move
) noexcept nogil:
    """The r that solves r = loss'(y, z - leverage * r). Newton's method stops at a margin move below last_move."""
    if loss.family == POISSON:  # leverage * mean is Wright's omega function of this
        return wright_omega(z + leverage * y + log(leverage), 4) / leverage - y if leverage > 0 else exp(z) - y
    if loss.family == TWEEDIE:
        return tweedie_implicit(loss.rate, y, z, leverage)
    if loss.family == OWN:
        return own(loss).implicit(own(loss), y, z, leverage, z, last_move * own(loss).safe_move)
    if loss.family != LOGISTIC:
        return clipped(loss, y, loss.curvature * felt(loss, z - y) / (1 + leverage * loss.curvature))
    # Solve t = y z + leverage / (1 + e^t). The residual is convex left of 0 and concave right of it,
    # so Newton's method is monotone from the point of the bracket that is nearest 0.
    cdef double t = smaller(y * z + leverage, larger(y * z, 0)), p, move
    cdef int _
    for _ in range(1000):
        p = 1 / (1 + exp(t))
        move = (y * z + leverage * p - t) / (1 + leverage * p * (1 - p))
        t += move
        if not fabs(move) > last_move:
            break
    return -y * p * (1 - (1 - p) * move)


cdef inline double single_change(
    const Loss* loss, Signals* signals, double y, double weight, double z, double leverage, double m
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
        stiffness = leverage * weight * nearest_half * (1 - nearest_half)
        if smaller(stiffness - 0.5, larger(p, old) - 2 * smaller(p, old)) > 0:  # that bound would be too cautious
            return weight * implicit_derivative(loss, y, z + leverage * m, leverage * weight, 0.1) - m
        return error / (1 + stiffness)
    if loss.family == POISSON:  # the same, with means for probabilities
        p, old = weight * exp(smaller(z, LARGEST_LOG_MEAN)), m + weight * y
        stiffness = leverage * larger(p, old)
        if smaller(stiffness - 0.5, larger(p, old) - 2 * smaller(p, old)) > 0:
            error = weight * implicit_derivative(loss, y, z + leverage * m, leverage * weight, 0) - m
        else:
            error = (p - old) / (1 + stiffness)
        signals.staleness += error * error / weight
        return error
    if loss.family == TWEEDIE:
        r, slope = tweedie_slopes(loss.rate, y, z)
        error = (weight * r - m) / (1 + leverage * weight * slope)
        if not leverage * fabs(error) < 0.2:  # the curvature changes on the way
            error = weight * tweedie_implicit(loss.rate, y, z + leverage * m, leverage * weight) - m
        signals.staleness += error * error / weight
        return error
    if loss.family == OWN:
        r = own(loss).implicit(own(loss), y, z + leverage * m, leverage * weight, z, own(loss).safe_move)
        error = weight * r - m
        signals.staleness += error * error / weight
        return error
    slope = loss.curvature
    r = weight * clipped(loss, y, slope * felt(loss, z + leverage * m - y) / (1 + leverage * weight * slope)) - m
    error = weight * clipped(loss, y, slope * felt(loss, z - y)) - m if is_smooth(loss) else r
    signals.staleness += error * error / weight
    return r


cdef inline void damped_change(
    const Loss* loss, Signals* signals, int64_t K, const double* y, double weight, double* z,
    const double* leverage, int64_t stride, const double* entry,
) noexcept nogil:
    """The automatic mode's loss step. Overwrites the margins with the change to the row's table entry m.

    It approximates Point-SAGA's (Defazio 2016): the root r of r = weight * loss'(z - leverage (r - m)), where
    `leverage` is how far the margin moves for a unit change of the entry. Output c's is leverage[c * stride].
    z has room for 2 K numbers.
    """
    cdef int64_t c
    if weight == 0:
        for c in range(K):
            z[c] = 0
    elif is_softmax(loss, K):
        signals.staleness += softmax_change(K, <int64_t>y[0], weight, z, leverage, stride, entry)
    else:
        for c in range(K):
            z[c] = single_change(loss, signals, y[c], weight, z[c], leverage[c * stride], entry[c])
    signals.table_travel += leverage[0] * z[0] * z[0] if K == 1 else weighted_squares(z, K, leverage, stride)


cdef inline void lane_changes(
    const Loss* loss, const float* y, const float* weight, const float* m, const float* leverage, float* z,
    float* errors,
) noexcept nogil:
    """damped_change for the independent outputs of a panel. The loss must be smooth, with a bounded curvature."""
    if loss.family == LOGISTIC:
        logistic_lanes(y, weight, m, leverage, z, errors)
    else:
        clipped_lanes(
            y, weight, m, leverage, z, errors, loss.curvature, loss.low, loss.high, loss.dead, takes_signs(loss)
        )
