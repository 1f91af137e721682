/* The loops over a row's classes in softmax.pxd. With a hundred classes they cost as much as the row's entries.
 *
 * A class's stiffness is weight * leverage[c * stride], and the stride is a constant 0 or 1. */
#ifndef CSAGA_SOFTMAX_LOOPS_H
#define CSAGA_SOFTMAX_LOOPS_H
#include "vector_math.h"

/* The sum of p log p over the classes but the label, where p = m * scale. */
INLINE double others_entropy(const double *m, int64_t K, int64_t label, double scale) {
    double sum = 0;
    SIMD_SUM(sum) for (int64_t c = 0; c < K; c++) {
        double p = c == label ? 0 : larger(m[c] * scale, 0);
        sum += p * log_of(p);
    }
    return sum;
}

INLINE double largest_of(const double *values, int64_t count) {
    double even = 0, odd = values[count - 1]; /* two chains, since clang vectorises no maximum */
    for (int64_t c = 0; c + 1 < count; c += 2) even = larger(values[c], even), odd = larger(values[c + 1], odd);
    return larger(even, odd);
}

INLINE double squared_distance(const double *a, const double *b, double b_scale, int64_t count) {
    double sum = 0;
    SIMD_SUM(sum) for (int64_t c = 0; c < count; c++) sum += (a[c] - b[c] * b_scale) * (a[c] - b[c] * b_scale);
    return sum;
}

/* Overwrites a move with its product with diag(q) - q q' / sum(q). */
INLINE void softmax_product(const double *q, double *move, int64_t K) {
    int64_t likeliest = 0;
    for (int64_t c = 1; c < K; c++) likeliest = q[c] > q[likeliest] ? c : likeliest;
    double origin = move[likeliest], total = 0, mean = 0; /* so that the others' small shares keep their digits */
    SIMD_SUM(total, mean) for (int64_t c = 0; c < K; c++) total += q[c], mean += q[c] * (move[c] - origin);
    mean /= larger(total, 1e-300);
    SIMD for (int64_t c = 0; c < K; c++) move[c] = q[c] * ((move[c] - origin) - mean);
}

/* Wright's omega function: the omega that solves omega + log omega = x. Four steps give every digit. */
INLINE double wright_omega(double x, int n_steps) {
    x = larger(x, -690);
    double small = decay_of(smaller(x, 1)), omega = x > 1 ? x - log_of(x) : small / (1 + small);
    UNROLL for (int k = 0; k < n_steps; k++) omega *= (1 + x - log_of(omega)) / (1 + omega);
    return omega;
}

/* p = wright_omega(v - shift) / stiffness. Returns p's sum, and its fall with shift. */
INLINE double implicit_probabilities(
    const double *v, double shift, double *p, int64_t K, double weight, const double *leverage, int64_t stride,
    double *slope
) {
    double total = 0, fall = 0;
    SIMD_SUM(total, fall) for (int64_t c = 0; c < K; c++) {
        double omega = wright_omega(v[c] - shift, 3);
        p[c] = omega / larger(weight * leverage[c * stride], 1e-9);
        total += p[c];
        fall += p[c] / (1 + omega);
    }
    *slope = fall;
    return total;
}

/* Writes each class's curvature between its old probability and its new one. `z` has the new derivative. */
INLINE void class_curvatures(
    const double *z, const double *entry, double *curvatures, int64_t K, int64_t label, double weight,
    const double *leverage, int64_t stride
) {
    double inverse_weight = 1 / weight, n_falling = 0;
#define EACH_CLASS double own = c == label, p = z[c] + own, top = larger(p, entry[c] * inverse_weight + own); \
    int is_falling = (leverage[c * stride] * weight * top > 0.3) & (2 * p < top);
    SIMD_SUM(n_falling) for (int64_t c = 0; c < K; c++) {
        EACH_CLASS
        curvatures[c] = top;
        n_falling += is_falling ? 1. : 0.;
    }
    if (n_falling == 0) return;
    SIMD for (int64_t c = 0; c < K; c++) { /* the secant, so that a stale entry can fall quickly */
        EACH_CLASS
        double secant = (top - p) / log_of(top / larger(p, 1e-30 * top));
        curvatures[c] = is_falling ? secant : top;
    }
#undef EACH_CLASS
}

/* A Newton step on the row's entry, whose Hessian is a diagonal less a rank-one term. It overwrites z and curvatures. */
INLINE void damp_classes(
    double *z, const double *entry, double *curvatures, int64_t K, double weight, const double *leverage, int64_t stride
) {
    double excess = 0, total = 0;
    SIMD_SUM(excess, total) for (int64_t c = 0; c < K; c++) {
        double damping = 1 / (1 + leverage[c * stride] * weight * curvatures[c]);
        z[c] = (weight * z[c] - entry[c]) * damping;
        curvatures[c] *= damping;
        excess += z[c];
        total += curvatures[c];
    }
    excess /= total;
    SIMD for (int64_t c = 0; c < K; c++) z[c] -= excess * curvatures[c];
}

INLINE double weighted_squares(const double *z, int64_t K, const double *leverage, int64_t stride) {
    double sum = 0;
    SIMD_SUM(sum) for (int64_t c = 0; c < K; c++) sum += leverage[c * stride] * z[c] * z[c];
    return sum;
}

#endif
