/* Row loops for rows that come in any order. While one row is read the next ones are fetched, a little at a time:
 * a burst of prefetches would fill the queue that the row's own reads need. */
#ifndef CSAGA_RIDGE_LOOPS_H
#define CSAGA_RIDGE_LOOPS_H
#include "row_loops.h"

INLINE double ridge_product(Row row, Row coming, const double *w) {
    double a = 0, b = 0, c = 0, d = 0;
    int64_t k = 0;
    if (row.layout & DENSE) {
        row_product(row, w, 1, &a);
        return a;
    }
    for (; k + 4 <= row.length; k += 4) {
        a += X_AT(k) * w[J_AT(k)], b += X_AT(k + 1) * w[J_AT(k + 1)];
        c += X_AT(k + 2) * w[J_AT(k + 2)], d += X_AT(k + 3) * w[J_AT(k + 3)];
        prefetch_entry(coming, k);
    }
    prefetch_rest(coming, k);
    for (; k < row.length; k++) a += X_AT(k) * w[J_AT(k)];
    return (a + b) + (c + d);
}

INLINE void ridge_scatter(Row row, double *w, double amount) {
    int64_t k = 0;
    if (row.layout & DENSE) {
        row_scatter(row, w, 1, &amount);
        return;
    }
#define ADD_AT(k) w[J_AT(k)] += X_AT(k) * amount
    for (; k + 4 <= row.length; k += 4) {
        ADD_AT(k), ADD_AT(k + 1), ADD_AT(k + 2), ADD_AT(k + 3);
        prefetch_later(row, k, w, 1);
    }
    for (; k < row.length; k++) ADD_AT(k);
#undef ADD_AT
}

#endif
