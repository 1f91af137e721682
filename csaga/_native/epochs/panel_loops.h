/* The loops of ridge_loops.h for a panel, whose columns hold LANES weights in single precision. */
#ifndef CSAGA_PANEL_LOOPS_H
#define CSAGA_PANEL_LOOPS_H
#include "row_loops.h"

#if defined(__GNUC__)
typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
enum { VECTORS = 1 };
#else
typedef float Lanes;
enum { VECTORS = LANES };
#endif
#define EACH_VECTOR UNROLL for (int v = 0; v < VECTORS; v++)

INLINE void panel_product(Row row, Row coming, const float *weights, float *out) {
    Lanes a[VECTORS] = {0}, b[VECTORS] = {0}, c[VECTORS] = {0}, d[VECTORS] = {0};
    int64_t k = 0;
#define ADD_AT(sums, k) EACH_VECTOR sums[v] += (float)X_AT(k) * ((const Lanes *)weights)[J_AT(k) * VECTORS + v];
    for (; k + 4 <= row.length; k += 4) {
        ADD_AT(a, k) ADD_AT(b, k + 1) ADD_AT(c, k + 2) ADD_AT(d, k + 3)
        prefetch_entry(coming, k);
    }
    prefetch_rest(coming, k);
    for (; k < row.length; k++) ADD_AT(a, k)
#undef ADD_AT
    EACH_VECTOR((Lanes *)out)[v] = (a[v] + b[v]) + (c[v] + d[v]);
}

/* This row's columns are in cache, so there is time to fetch the next row's. */
INLINE void panel_scatter(Row row, Row next, float *weights, const float *amounts) {
    Lanes held[VECTORS];
    EACH_VECTOR held[v] = ((const Lanes *)amounts)[v];
    for (int64_t k = 0; k < row.length; k++) {
        EACH_VECTOR((Lanes *)weights)[J_AT(k) * VECTORS + v] += (float)X_AT(k) * held[v];
        if (k < next.length) PREFETCH(weights + column_at(next, k) * LANES);
    }
}

/* For proofs: the same weights, with the arithmetic in double precision. */
INLINE void exact_product(Row row, Row next, const float *weights, double *out) {
    double even[LANES] = {0}, odd[LANES] = {0};
    int64_t k = 0;
#define ADD_AT(sums, k) { \
        const float *column = weights + J_AT(k) * LANES; \
        double x = X_AT(k); \
        SIMD for (int c = 0; c < LANES; c++) sums[c] += x * column[c]; \
        if (k < next.length) PREFETCH(weights + column_at(next, k) * LANES); \
    }
    for (; k + 2 <= row.length; k += 2) {
        ADD_AT(even, k) ADD_AT(odd, k + 1)
        prefetch_stream(row, k);
    }
    if (k < row.length) ADD_AT(even, k)
#undef ADD_AT
    for (int c = 0; c < LANES; c++) out[c] = even[c] + odd[c];
}

#endif
