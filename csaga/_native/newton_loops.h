/* The inner loops of Newton steps that C must spell out, so that their sums may be reordered and vectorised. */
#ifndef CSAGA_NEWTON_LOOPS_H
#define CSAGA_NEWTON_LOOPS_H
#include "dispatch.h"

INLINE double dot(const double *a, const double *b, int64_t count) {
    double total = 0;
    SIMD_SUM(total) for (int64_t i = 0; i < count; i++) total += a[i] * b[i];
    return total;
}

INLINE void add_multiple(double *target, double multiple, const double *source, int64_t count) {
    SIMD for (int64_t i = 0; i < count; i++) target[i] += multiple * source[i];
}

/* A Givens rotation of two rows. */
INLINE void rotate(double *upper, double *lower, double cosine, double sine, int64_t count) {
    SIMD for (int64_t i = 0; i < count; i++) {
        double a = upper[i], b = lower[i];
        upper[i] = cosine * a + sine * b, lower[i] = cosine * b - sine * a;
    }
}

/* sum_k values[k] * dense[rows[k]] */
INLINE double gather(const double *values, const int32_t *rows, int64_t count, const double *dense) {
    double a = 0, b = 0, c = 0, d = 0;
    int64_t k = 0;
    for (; k + 4 <= count; k += 4) {
        a += values[k] * dense[rows[k]], b += values[k + 1] * dense[rows[k + 1]];
        c += values[k + 2] * dense[rows[k + 2]], d += values[k + 3] * dense[rows[k + 3]];
        PREFETCH(values + k + 128), PREFETCH(rows + k + 256);
    }
    for (; k < count; k++) a += values[k] * dense[rows[k]];
    return (a + b) + (c + d);
}

/* dense[rows[k]] += length * values[k] */
INLINE void scatter(const double *values, const int32_t *rows, int64_t count, double length, double *dense) {
    int64_t k = 0;
#define ADD_AT(k) dense[rows[k]] += length * values[k]
    for (; k + 4 <= count; k += 4) {
        ADD_AT(k), ADD_AT(k + 1), ADD_AT(k + 2), ADD_AT(k + 3);
        PREFETCH(values + k + 128), PREFETCH(rows + k + 256);
    }
    for (; k < count; k++) ADD_AT(k);
#undef ADD_AT
}

#endif
