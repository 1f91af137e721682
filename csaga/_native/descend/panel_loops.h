/* pair_product and pair_scatter for a panel, whose columns hold LANES values of u and then LANES of g. */
#ifndef CSAGA_PANEL_LOOPS_H
#define CSAGA_PANEL_LOOPS_H
#include "dispatch.h"

#if defined(__GNUC__)
typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
enum { VECTORS = 2 };
#else
typedef float Lanes;
enum { VECTORS = 2 * LANES };
#endif

INLINE void panel_product(Row row, const float *fields, float *out) {
    Lanes even[VECTORS] = {0}, odd[VECTORS] = {0};
    int64_t k = 0;
#define ADD_AT(sums, k) \
    UNROLL for (int v = 0; v < VECTORS; v++) sums[v] += (float)X_AT(k) * ((const Lanes *)fields)[J_AT(k) * VECTORS + v];
    for (; k + 2 <= row.length; k += 2) {
        ADD_AT(even, k) ADD_AT(odd, k + 1)
    }
    if (k < row.length) ADD_AT(even, k)
#undef ADD_AT
    UNROLL for (int v = 0; v < VECTORS; v++) ((Lanes *)out)[v] = even[v] + odd[v];
}

/* This row's columns are in cache, so there is time to fetch the next row's. */
INLINE void panel_scatter(Row row, Row next, float *fields, const float *amounts) {
    Lanes held[VECTORS];
    UNROLL for (int v = 0; v < VECTORS; v++) held[v] = ((const Lanes *)amounts)[v];
    for (int64_t k = 0; k < row.length; k++) {
        Lanes *column = (Lanes *)fields + J_AT(k) * VECTORS;
        float x = (float)X_AT(k);
        UNROLL for (int v = 0; v < VECTORS; v++) column[v] += x * held[v];
        if (k < next.length) PREFETCH(fields + column_at(next, k) * 2 * LANES);
    }
}

#endif
