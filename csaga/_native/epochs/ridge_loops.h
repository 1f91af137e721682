/* Row loops for rows that come in any order. While one row is read the next ones are fetched, a little at a time:
 * a burst of prefetches would fill the queue that the row's own reads need. */
#ifndef CSAGA_RIDGE_LOOPS_H
#define CSAGA_RIDGE_LOOPS_H
#include "relaxed.h"
#include "row_loops.h"

#define TERM(k) X_AT(k) * load_from(is_shared, w + J_AT(k))
INLINE double ridge_product(int is_shared, Row row, Row coming, const double *w) {
    double a = 0, b = 0, c = 0, d = 0;
    int64_t k = 0;
    if (row.layout & DENSE && !is_shared) {
        row_product(row, w, 1, &a);
        return a;
    }
    for (; k + 4 <= row.length; k += 4) {
        a += TERM(k), b += TERM(k + 1), c += TERM(k + 2), d += TERM(k + 3);
        prefetch_entry(coming, k);
    }
    prefetch_rest(coming, k);
    for (; k < row.length; k++) a += TERM(k);
    return (a + b) + (c + d);
}
#undef TERM

INLINE void ridge_scatter(int is_shared, Row row, Row later, double *w, double amount) {
    int64_t k = 0;
    if (row.layout & DENSE && !is_shared) {
        row_scatter(row, w, 1, &amount);
        return;
    }
#define ADD_AT(k) add_to(is_shared, w + J_AT(k), X_AT(k) * amount)
    for (; k + 4 <= row.length; k += 4) {
        ADD_AT(k), ADD_AT(k + 1), ADD_AT(k + 2), ADD_AT(k + 3);
        fetch_columns(is_shared, later, k, k + 4, w, 1);
    }
    fetch_columns(is_shared, later, k < later.length ? k : later.length & ~3, later.length, w, 1);
    for (; k < row.length; k++) ADD_AT(k);
#undef ADD_AT
}

/* product_after and scatter_before, for weights that threads share. */
INLINE void shared_products(Row row, const double *w, int64_t K, double *out) {
    int64_t k = 0;
    for (int64_t o = 0; o < K; o++) out[o] = 0;
    for (; k + 2 <= row.length; k += 2) {
        const double *first = w + J_AT(k) * K, *second = w + J_AT(k + 1) * K, x = X_AT(k), y = X_AT(k + 1);
        if (k + 6 <= row.length) prefetch_bytes(w + J_AT(k + 4) * K, 8 * K), prefetch_bytes(w + J_AT(k + 5) * K, 8 * K);
        for (int64_t o = 0; o < K; o++) out[o] += x * relaxed_load(first + o) + y * relaxed_load(second + o);
    }
    for (int64_t o = 0; o < K && k < row.length; o++) out[o] += X_AT(k) * relaxed_load(w + J_AT(k) * K + o);
}

INLINE void shared_scatters(Row row, double *w, int64_t K, const double *amounts) {
    for (int64_t k = 0; k < row.length; k++) {
        double *column = w + J_AT(k) * K, x = X_AT(k);
        for (int64_t o = 0; o < K; o++) add_to(1, column + o, x * amounts[o]);
    }
}

#endif
