/* Row loops of the automatic mode's kernel; scaled.pyx gives the recurrence. */
#ifndef CSAGA_SCALED_LOOPS_H
#define CSAGA_SCALED_LOOPS_H
#include <math.h>
#include "dispatch.h"

typedef struct {
    double *fields; /* per column: w[K], g[K], step, drift. Dense rows with K = 1 keep each field contiguous. */
    const double *centre, *factor; /* both NULL, or both one per column */
    double l1, l2, low_sign, inverse_n;
    int64_t n_outputs;
    int thresholds;
} Columns;

enum { SMOOTH, THRESHOLDED, GENERAL }; /* compile-time cases, so that the common ones pay for nothing else */

#define FIELD(j, f) fields[row.layout & DENSE ? (f) * row.length + (j) : 4 * (j) + (f)]

INLINE double moved(const Columns *c, int kind, double factor, double w, double g, double push, double drift) {
    double v = w - push - drift * (g + c->l2 * factor * w), threshold = drift * c->l1 * factor;
    return kind == SMOOTH ? v : shrink(v, c->low_sign - threshold, threshold);
}

INLINE void read_single(int kind, Row row, const Columns *columns, double *out) {
    const double *fields = columns->fields, *centre = columns->centre;
    double margin = 0, reach = 0;
#define READ(k, margin, reach) { \
        int64_t j = J_AT(k); \
        double x = kind == GENERAL ? X_AT(k) - centre[j] : X_AT(k); \
        margin += x * FIELD(j, 0); \
        reach += x * x * FIELD(j, 2); \
    }
    if (row.layout & DENSE) {
        SIMD_SUM(margin, reach) for (int64_t k = 0; k < row.length; k++) READ(k, margin, reach)
    } else {
        double odd_margin = 0, odd_reach = 0;
        int64_t k = 0;
        for (; k + 2 <= row.length; k += 2) {
            READ(k, margin, reach)
            READ(k + 1, odd_margin, odd_reach)
        }
        if (k < row.length) READ(k, margin, reach)
        margin += odd_margin, reach += odd_reach;
    }
#undef READ
    out[0] = margin, out[1] = reach;
}

/* out = (x.w for each output, then sum_j step_j x_j^2) */
INLINE void scaled_read(Row row, const Columns *columns, double *out) {
    int64_t K = columns->n_outputs;
    if (K == 1) {
        if (columns->centre) read_single(GENERAL, row, columns, out);
        else read_single(SMOOTH, row, columns, out);
        return;
    }
    double reach = 0;
    for (int64_t c = 0; c < K; c++) out[c] = 0;
    for (int64_t k = 0; k < row.length; k++) {
        int64_t j = J_AT(k);
        const double *w = columns->fields + j * (2 * K + 2);
        double x = columns->centre ? X_AT(k) - columns->centre[j] : X_AT(k);
        if (!(row.layout & DENSE) && k + 6 < row.length)
            prefetch_bytes(columns->fields + J_AT(k + 6) * (2 * K + 2), 16 * K + 8);
        SIMD for (int64_t c = 0; c < K; c++) out[c] += x * w[c];
        reach += x * x * w[2 * K];
    }
    out[K] = reach;
}

INLINE void write_row(int kind, Row row, const Columns *columns, const double *changes) {
    const Columns c = *columns; /* a copy cannot alias the fields, so it stays in registers */
    double *fields = c.fields, change = changes[0], mean_change = change * c.inverse_n;
    int64_t K = c.n_outputs;
#define WRITE(k) { \
        int64_t j = J_AT(k); \
        double x = kind == GENERAL ? X_AT(k) - c.centre[j] : X_AT(k), g = FIELD(j, 1); \
        FIELD(j, 0) = moved(&c, kind, kind == GENERAL ? c.factor[j] : 1, FIELD(j, 0), g, \
                            FIELD(j, 2) * x * change, FIELD(j, 3)); \
        FIELD(j, 1) = g + mean_change * x; \
    }
    if (K == 1 && row.layout & DENSE) {
        SIMD for (int64_t k = 0; k < row.length; k++) WRITE(k)
    } else if (K == 1) {
        for (int64_t k = 0; k < row.length; k++) WRITE(k)
    } else {
        for (int64_t k = 0; k < row.length; k++) {
            int64_t j = J_AT(k);
            double *w = fields + j * (2 * K + 2), *g = w + K;
            double x = kind == GENERAL ? X_AT(k) - c.centre[j] : X_AT(k), factor = kind == GENERAL ? c.factor[j] : 1;
            double push = w[2 * K] * x, drift = w[2 * K + 1], mean_x = x * c.inverse_n;
            SIMD for (int64_t o = 0; o < K; o++) {
                w[o] = moved(&c, kind, factor, w[o], g[o], push * changes[o], drift);
                g[o] += mean_x * changes[o];
            }
        }
    }
#undef WRITE
}

INLINE void scaled_write(Row row, const Columns *columns, const double *changes) {
    if (columns->centre) write_row(GENERAL, row, columns, changes);
    else if (columns->thresholds) write_row(THRESHOLDED, row, columns, changes);
    else write_row(SMOOTH, row, columns, changes);
}

#endif
