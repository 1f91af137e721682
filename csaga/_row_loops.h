/* Linear loops over one row: products with the coefficients, and the lagged L2 kernel's two halves. */
#ifndef CSAGA_ROW_LOOPS_H
#define CSAGA_ROW_LOOPS_H
#include "_dispatch.h"

/* out[0:width] = sum_j x_j * table[j * stride : j * stride + width] */
INLINE void row_product_body(int layout, Row row, const double *table, int64_t stride, int64_t width, double *out) {
    int64_t k = 0;
    if (width > 1) {
        for (int64_t c = 0; c < width; c++) out[c] = 0;
        /* Four columns a sweep: fewer stores, and four cache misses in flight. */
        for (; k + 4 <= row.length; k += 4) {
            const double *t0 = table + J_AT(k) * stride, *t1 = table + J_AT(k + 1) * stride;
            const double *t2 = table + J_AT(k + 2) * stride, *t3 = table + J_AT(k + 3) * stride;
            double x0 = X_AT(k), x1 = X_AT(k + 1), x2 = X_AT(k + 2), x3 = X_AT(k + 3);
            SIMD for (int64_t c = 0; c < width; c++) out[c] += (x0 * t0[c] + x1 * t1[c]) + (x2 * t2[c] + x3 * t3[c]);
        }
        for (; k < row.length; k++) {
            const double *t = table + J_AT(k) * stride;
            double x = X_AT(k);
            SIMD for (int64_t c = 0; c < width; c++) out[c] += x * t[c];
        }
    } else if (layout & DENSE && stride == 1) {
        double sum = 0;
        SIMD_SUM(sum) for (int64_t j = 0; j < row.length; j++) sum += X_AT(j) * table[j];
        *out = sum;
    } else {
        double even = 0, odd = 0;
        for (; k + 2 <= row.length; k += 2) {
            even += X_AT(k) * table[J_AT(k) * stride];
            odd += X_AT(k + 1) * table[J_AT(k + 1) * stride];
        }
        if (k < row.length) even += X_AT(k) * table[J_AT(k) * stride];
        *out = even + odd;
    }
}
ROW_LOOP(row_product, (Row row, const double *table, int64_t stride, int64_t width, double *out),
         row, table, stride, width, out)

/* table[j * width : (j + 1) * width] += x_j * amounts */
INLINE void row_scatter_body(int layout, Row row, double *table, int64_t width, const double *amounts) {
    double amount = amounts[0];
    if (width > 1) {
        for (int64_t k = 0; k < row.length; k++) {
            double *t = table + J_AT(k) * width, x = X_AT(k);
            SIMD for (int64_t c = 0; c < width; c++) t[c] += x * amounts[c];
        }
    } else {
        for (int64_t k = 0; k < row.length; k++) table[J_AT(k)] += X_AT(k) * amount;
    }
}
ROW_LOOP(row_scatter, (Row row, double *table, int64_t width, const double *amounts), row, table, width, amounts)

/* The two loops above at width 2, for (u_j, g_j). Dense rows keep all u, then all g, so that both are contiguous. */
INLINE void pair_product_body(int layout, Row row, const double *table, double *out) {
    if (layout & DENSE) {
        double u = 0, g = 0;
        SIMD_SUM(u, g) for (int64_t j = 0; j < row.length; j++) {
            u += X_AT(j) * table[j];
            g += X_AT(j) * table[row.length + j];
        }
        out[0] = u, out[1] = g;
        return;
    }
    const Pair *pairs = (const Pair *)table;
    Pair a = pair(0, 0), b = a, c = a, d = a;
    int64_t k = 0;
    for (; k + 4 <= row.length; k += 4) {
        a = add_scaled(a, X_AT(k), pairs[J_AT(k)]);
        b = add_scaled(b, X_AT(k + 1), pairs[J_AT(k + 1)]);
        c = add_scaled(c, X_AT(k + 2), pairs[J_AT(k + 2)]);
        d = add_scaled(d, X_AT(k + 3), pairs[J_AT(k + 3)]);
    }
    for (; k < row.length; k++) a = add_scaled(a, X_AT(k), pairs[J_AT(k)]);
    a = add_scaled(add_scaled(a, 1, b), 1, add_scaled(c, 1, d));
    out[0] = lane(a, 0), out[1] = lane(a, 1);
}
ROW_LOOP(pair_product, (Row row, const double *table, double *out), row, table, out)

INLINE void pair_scatter_body(int layout, Row row, double *table, double du, double dg) {
    if (layout & DENSE) {
        SIMD for (int64_t j = 0; j < row.length; j++) {
            table[j] += X_AT(j) * du;
            table[row.length + j] += X_AT(j) * dg;
        }
        return;
    }
    Pair *pairs = (Pair *)table, amounts = pair(du, dg);
    int64_t k = 0;
#define ADD_AT(k) pairs[J_AT(k)] = add_scaled(pairs[J_AT(k)], X_AT(k), amounts)
    for (; k + 4 <= row.length; k += 4) ADD_AT(k), ADD_AT(k + 1), ADD_AT(k + 2), ADD_AT(k + 3);
    for (; k < row.length; k++) ADD_AT(k);
#undef ADD_AT
}
ROW_LOOP(pair_scatter, (Row row, double *table, double du, double dg), row, table, du, dg)

#endif
