/* Linear loops over one row: products with the coefficients, and the lagged L2 kernel's two halves. */
#ifndef CSAGA_ROW_LOOPS_H
#define CSAGA_ROW_LOOPS_H
#include "dispatch.h"

/* With several outputs, a sweep of the row handles a tile of them: few enough to stay in registers. */
#define DEFINE_TILE(size, Lanes, count) \
    INLINE void product_##size(Row row, int64_t fetched, const double *table, int64_t stride, double *out) { \
        Lanes sums[count] = {0}; \
        for (int64_t k = 0; k < row.length; k++) { \
            const Lanes *column = (const Lanes *)(table + J_AT(k) * stride); \
            double x = X_AT(k); \
            UNROLL for (int c = 0; c < count; c++) sums[c] += x * column[c]; \
            if (size == 8) prefetch_stream(row, k); \
            if (size >= 16 && k + 8 >= fetched && k + 8 < row.length) \
                UNROLL for (int c = 0; c < size; c += 8) PREFETCH(table + J_AT(k + 8) * stride + c); \
        } \
        UNROLL for (int c = 0; c < count; c++) ((Lanes *)out)[c] = sums[c]; \
    } \
    INLINE void scatter_##size(Row row, Row next, double *table, int64_t stride, const double *amounts) { \
        Lanes held[count]; \
        UNROLL for (int c = 0; c < count; c++) held[c] = ((const Lanes *)amounts)[c]; \
        for (int64_t k = 0; k < row.length; k++) { \
            Lanes *column = (Lanes *)(table + J_AT(k) * stride); \
            double x = X_AT(k); \
            UNROLL for (int c = 0; c < count; c++) column[c] += x * held[c]; \
            if (size == 8) prefetch_stream(row, k); \
            if (k < next.length && !(row.layout & DENSE)) \
                UNROLL for (int c = 0; c < size; c += 8) PREFETCH(table + column_at(next, k) * stride + c); \
        } \
    }
#if defined(__GNUC__)
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
DEFINE_TILE(40, Quad, 10) DEFINE_TILE(16, Quad, 4) DEFINE_TILE(8, Quad, 2) DEFINE_TILE(4, Quad, 1)
DEFINE_TILE(2, Pair, 1)
#else
DEFINE_TILE(40, double, 40) DEFINE_TILE(16, double, 16) DEFINE_TILE(8, double, 8) DEFINE_TILE(4, double, 4)
DEFINE_TILE(2, double, 2)
#endif
DEFINE_TILE(1, double, 1)

#define EACH_TILE(loop, vector, ...) { \
        int64_t first = 0; \
        for (; first + 40 <= width; first += 40) loop##_40(__VA_ARGS__, table + first, width, vector + first); \
        for (; first + 16 <= width; first += 16) loop##_16(__VA_ARGS__, table + first, width, vector + first); \
        if (first + 8 <= width) loop##_8(__VA_ARGS__, table + first, width, vector + first), first += 8; \
        if (first + 4 <= width) loop##_4(__VA_ARGS__, table + first, width, vector + first), first += 4; \
        if (first + 2 <= width) loop##_2(__VA_ARGS__, table + first, width, vector + first), first += 2; \
        if (first < width) loop##_1(__VA_ARGS__, table + first, width, vector + first); \
    }

/* row_product for several outputs, when the first `fetched` columns are already on their way. */
INLINE void product_after(Row row, int64_t fetched, const double *table, int64_t width, double *out) {
    EACH_TILE(product, out, row, fetched)
}

/* out[0:width] = sum_j x_j * table[j * width : (j + 1) * width] */
INLINE void row_product(Row row, const double *table, int64_t width, double *out) {
    if (width > 1) {
        product_after(row, 0, table, width, out);
    } else if (row.layout & DENSE) {
        double sum = 0;
        SIMD_SUM(sum) for (int64_t j = 0; j < row.length; j++) sum += X_AT(j) * table[j];
        *out = sum;
    } else {
        double a = 0, b = 0, c = 0, d = 0;
        int64_t k = 0;
        for (; k + 4 <= row.length; k += 4) {
            a += X_AT(k) * table[J_AT(k)], b += X_AT(k + 1) * table[J_AT(k + 1)];
            c += X_AT(k + 2) * table[J_AT(k + 2)], d += X_AT(k + 3) * table[J_AT(k + 3)];
            prefetch_stream(row, k), prefetch_later(row, k, table, 1);
        }
        for (; k < row.length; k++) a += X_AT(k) * table[J_AT(k)];
        *out = (a + b) + (c + d);
    }
}

/* row_scatter for several outputs. Its columns are in cache, so it has time to fetch the next row's. */
INLINE void scatter_before(Row row, Row next, double *table, int64_t width, const double *amounts) {
    EACH_TILE(scatter, amounts, row, next)
}

/* table[j * width : (j + 1) * width] += x_j * amounts */
INLINE void row_scatter(Row row, double *table, int64_t width, const double *amounts) {
    double amount = amounts[0];
    if (width > 1) {
        Row none = {0};
        scatter_before(row, none, table, width, amounts);
    } else if (row.layout & DENSE) {
        SIMD for (int64_t j = 0; j < row.length; j++) table[j] += X_AT(j) * amount;
    } else {
        int64_t k = 0;
#define ADD_AT(k) table[J_AT(k)] += X_AT(k) * amount
        for (; k + 4 <= row.length; k += 4) {
            ADD_AT(k), ADD_AT(k + 1), ADD_AT(k + 2), ADD_AT(k + 3);
            prefetch_stream(row, k), prefetch_later(row, k, table, 1);
        }
        for (; k < row.length; k++) ADD_AT(k);
#undef ADD_AT
    }
}

/* The entries whose column has a slot, which is then their index. The result borrows the two arrays. */
INLINE Row among(Row row, const int32_t *slots, double *values, int32_t *indices) {
    Row kept = {values, indices, 0, 0, 0, 0};
    for (int64_t k = 0; k < row.length; k++) { /* a branch here would be mispredicted */
        values[kept.length] = X_AT(k), indices[kept.length] = slots[J_AT(k)];
        kept.length += indices[kept.length] >= 0;
    }
    return kept;
}

INLINE double squared_norm(Row row) {
    double a = 0, b = 0, c = 0, d = 0;
    int64_t k = 0;
    for (; k + 4 <= row.length; k += 4) {
        a += X_AT(k) * X_AT(k), b += X_AT(k + 1) * X_AT(k + 1);
        c += X_AT(k + 2) * X_AT(k + 2), d += X_AT(k + 3) * X_AT(k + 3);
        prefetch_stream(row, k);
    }
    for (; k < row.length; k++) a += X_AT(k) * X_AT(k);
    return (a + b) + (c + d);
}

/* How many indices are not above the one before. */
INLINE int64_t count_disorder(Row row) {
    int64_t count = 0;
    SIMD_SUM(count) for (int64_t k = 1; k < row.length; k++) count += J_AT(k) <= J_AT(k - 1);
    return count;
}

/* The loops above at width 2, for (u_j, g_j). Dense rows keep all u, then all g, so that both are contiguous. */
INLINE void pair_product(Row row, Row coming, const double *table, int is_streaming, double *out) {
    if (row.layout & DENSE) {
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
        if (is_streaming) prefetch_stream(row, k);
        else prefetch_entry(coming, k);
    }
    if (!is_streaming) prefetch_rest(coming, k);
    for (; k < row.length; k++) a = add_scaled(a, X_AT(k), pairs[J_AT(k)]);
    a = add_scaled(add_scaled(a, 1, b), 1, add_scaled(c, 1, d));
    out[0] = lane(a, 0), out[1] = lane(a, 1);
}

INLINE void pair_scatter(Row row, double *table, double du, double dg) {
    if (row.layout & DENSE) {
        SIMD for (int64_t j = 0; j < row.length; j++) {
            table[j] += X_AT(j) * du;
            table[row.length + j] += X_AT(j) * dg;
        }
        return;
    }
    Pair *pairs = (Pair *)table, amounts = pair(du, dg);
    int64_t k = 0;
#define ADD_AT(k) pairs[J_AT(k)] = add_scaled(pairs[J_AT(k)], X_AT(k), amounts)
    for (; k + 4 <= row.length; k += 4) {
        ADD_AT(k), ADD_AT(k + 1), ADD_AT(k + 2), ADD_AT(k + 3);
        prefetch_later(row, k, table, 2);
    }
    for (; k < row.length; k++) ADD_AT(k);
#undef ADD_AT
}

#endif
