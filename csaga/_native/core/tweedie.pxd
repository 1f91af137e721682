# Half the Tweedie deviance with the mean exp(z), for losses.pxd. With a = 2 - power in [0, 1) and b = 1 - a,
# its derivative is exp(a z) - y exp(-b z). The gamma loss has a = 0.
from libc.math cimport exp, expm1, fabs, log, log1p, pow
from libc.stdint cimport int64_t

from csaga._native.core.rows cimport larger, smaller


cdef extern from "vector_math.h" nogil:
    """
    INLINE double capped_exp(double x) { return x > 700 ? INFINITY : decay_of(x); }

    /* (exp(rate t) - 1 - rate t) / |rate|, given that exponential. It is 0 at a rate of 0. */
    INLINE double beyond_line(double rate, double t, double exponential) {
        double inverse = 1 / larger(fabs(rate), 1e-300), x = rate * t;
        return (fabs(x) < 0.1 ? exp_beyond_line(x) : exponential - 1 - x) * inverse;
    }

    INLINE double tweedie_losses(double a, const double *y, const double *weight, double *z, int64_t count) {
        double total = 0, b = 1 - a;
        SIMD_SUM(total) for (int64_t i = 0; i < count; i++) {
            double log_y = y[i] > 0 ? log_near_one(larger(y[i], 1e-300), y[i] - 1) : 0, t = z[i] - log_y;
            double size = decay_of(a * log_y), up = capped_exp(a * t), down = y[i] > 0 ? capped_exp(-b * t) : 0;
            double value = y[i] > 0 ? beyond_line(a, t, up) + beyond_line(-b, t, down) : up / larger(a, 1e-300);
            total += weight[i] > 0 ? weight[i] * size * value : 0;
            z[i] = weight[i] > 0 ? weight[i] * size * (up - down) : 0;
        }
        return total;
    }

    INLINE double gamma_conjugates(const double *y, const double *weight, const double *m, double scale, int64_t n) {
        double total = 0;
        SIMD_SUM(total) for (int64_t i = 0; i < n; i++) {
            double r = m[i] * (scale / larger(weight[i], 1e-300)), rest = log_near_one(larger(1 - r, 1e-300), -r);
            double value = fabs(r) < 0.09 ? -r * rest - exp_beyond_line(rest) : r + (r < 1 ? (1 - r) * rest : 0);
            total += weight[i] > 0 ? weight[i] * (r * log_of(y[i]) + value) : 0;
        }
        return total;
    }

    INLINE void tweedie_curvatures(
        double a, const double *y, const double *weight, const double *z, double *out, int64_t count
    ) {
        SIMD for (int64_t i = 0; i < count; i++) {
            double down = y[i] > 0 ? y[i] * capped_exp((a - 1) * z[i]) : 0;
            out[i] = weight[i] > 0 ? weight[i] * (a * capped_exp(a * z[i]) + (1 - a) * down) : 0;
        }
    }
    """
    double beyond_line(double rate, double t, double exponential)
    double tweedie_losses(double a, const double* y, const double* weight, double* z, int64_t count)
    double gamma_conjugates(const double* y, const double* weight, const double* m, double scale, int64_t n)
    void tweedie_curvatures(double a, const double* y, const double* weight, const double* z, double* out, int64_t n)


cdef inline (double, double) tweedie_slopes(double a, double y, double z) noexcept nogil:
    """The first and second derivative."""
    cdef double up = exp(smaller(a * z, 700)), down = y * exp(smaller((a - 1) * z, 300))
    return up - down, a * up + (1 - a) * down


cdef inline double balance_point(double a, double excess) noexcept nogil:
    """The t at which exp(a t) - exp((a - 1) t) is this excess, which is not negative.

    In logarithms the equation is concave, so Newton's method climbs to its root from 0.
    """
    cdef double t = 0, down, move
    cdef int _
    for _ in range(200):
        down = expm1((a - 1) * t)
        move = (log1p(excess + down) - a * t) / (a + (1 - a) * (1 + down) / (1 + excess + down))
        t += move
        if not move > 1e-9 * t:
            break
    return t


cdef inline double tweedie_conjugate(double a, double y, double r) noexcept nogil:
    """For an `a` above 0."""
    if y == 0:
        return r * (log(r) - 1) / a if r > 0 else 0
    cdef double size = pow(y, a), t = balance_point(a, r / size) if r >= 0 else -balance_point(1 - a, -r / size)
    return r * (t + log(y)) - size * (beyond_line(a, t, exp(a * t)) + beyond_line(a - 1, t, exp((a - 1) * t)))


cdef inline double tweedie_implicit(double a, double y, double z, double leverage) noexcept nogil:
    """The r that solves r = loss'(z - leverage * r), by Newton's method on the new margin, kept within a bracket."""
    cdef double r, curvature, low, high, u, move, last
    cdef int _
    r, curvature = tweedie_slopes(a, y, z)
    if not (leverage > 0 and r != 0):
        return r
    if r > 0:  # a move of more than 1 needs exp(a u) above 1 / leverage
        low, high = larger(z - leverage * r, smaller(z - 1, -log(leverage) / larger(a, 1e-300))), z
    else:
        low, high = z, smaller(z - leverage * r, log(y))
    u, last = z, 2 * (high - low)
    for _ in range(200):
        move = (z - u - leverage * r) / (1 + leverage * curvature)
        if fabs(move) < 1e-8:
            return r + curvature * move
        if not (low <= u + move <= high and 2 * fabs(move) <= last):
            move = (low + high) / 2 - u
        u, last = u + move, fabs(move)
        r, curvature = tweedie_slopes(a, y, u)
        low, high = (low, u) if u + leverage * r > z else (u, high)
    return r
