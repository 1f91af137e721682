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

/* A column's entries. These loops wait for memory, so they are as narrow as will do. */
typedef struct {
    const float *values;
    const void *rows;
    int64_t count;
    int is_narrow;
} Entries;

INLINE int64_t row_at(Entries column, int64_t k) {
    return column.is_narrow ? ((const uint16_t *)column.rows)[k] : ((const int32_t *)column.rows)[k];
}

INLINE void prefetch_entries(Entries column, int64_t k) {
    PREFETCH(column.values + k + 256), PREFETCH((const char *)column.rows + (k + 512) * (column.is_narrow ? 2 : 4));
}

#define TERM(k) column.values[k] * dense[row_at(column, k)]
INLINE double gather_as(int is_narrow, Entries column, const double *dense) {
    double a = 0, b = 0, c = 0, d = 0;
    int64_t k = 0;
    for (column.is_narrow = is_narrow; k + 4 <= column.count; k += 4) {
        a += TERM(k), b += TERM(k + 1), c += TERM(k + 2), d += TERM(k + 3);
        prefetch_entries(column, k);
    }
    for (; k < column.count; k++) a += TERM(k);
    return (a + b) + (c + d);
}
#undef TERM

#define ADD_AT(k) dense[row_at(column, k)] += length * column.values[k]
INLINE void scatter_as(int is_narrow, Entries column, double length, double *dense) {
    int64_t k = 0;
    for (column.is_narrow = is_narrow; k + 4 <= column.count; k += 4) {
        ADD_AT(k), ADD_AT(k + 1), ADD_AT(k + 2), ADD_AT(k + 3);
        prefetch_entries(column, k);
    }
    for (; k < column.count; k++) ADD_AT(k);
}
#undef ADD_AT

/* sum_k values[k] * dense[rows[k]] */
INLINE double gather(Entries column, const double *dense) {
    return column.is_narrow ? gather_as(1, column, dense) : gather_as(0, column, dense);
}

/* dense[rows[k]] += length * values[k] */
INLINE void scatter(Entries column, double length, double *dense) {
    if (column.is_narrow) scatter_as(1, column, length, dense);
    else scatter_as(0, column, length, dense);
}

#endif
