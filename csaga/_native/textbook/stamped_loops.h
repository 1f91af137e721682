/* The L1 kernel's common case: one output, one penalty for all columns, step * l2 < 1.
 * A row's (w, g, stamp) records are copied side by side, so that the arithmetic on them vectorises. */
#ifndef CSAGA_STAMPED_LOOPS_H
#define CSAGA_STAMPED_LOOPS_H
#include <math.h>
#include "dispatch.h"

typedef struct {
    double *w, *g, *total, *crossing; /* each as long as the longest row */
    double step, decay, threshold, low_sign; /* low_sign is -infinity to keep w non-negative, else 0 */
} Staged;

/* Catches w up as if none crossed zero, and returns x.w. Leaves crossing[k] > 0 where one may have. */
INLINE double stage_row(
    Row row, Staged s, const double *fields, const double *lag_sums, double clock, double *any_crossing
) {
    SIMD_PRAGMA(GCC unroll 2) for (int64_t k = 0; k < row.length; k++) {
        const double *column = fields + 3 * J_AT(k);
        s.w[k] = column[0], s.g[k] = column[1], s.total[k] = lag_sums[(int64_t)(clock - column[2])];
    }
    double margin = 0, crossings = 0;
    SIMD_SUM(margin, crossings) for (int64_t k = 0; k < row.length; k++) {
        double w = s.w[k], pull = s.step * s.g[k], total = s.total[k], high = total * s.threshold;
        double result = shrink(w - total * (s.decay * w + pull), s.low_sign - high, high), sign = copysign(1, w);
        s.crossing[k] = smaller(smaller(fabs(w), sign * pull + s.low_sign - s.threshold), 1e-300 - sign * result);
        crossings += larger(0, s.crossing[k]);
        s.w[k] = result;
        margin += X_AT(k) * result;
    }
    *any_crossing = crossings;
    return margin;
}

/* Fetches the records of a row's entries from `start` to `stop`. Each may lie across two cache lines. */
INLINE void fetch_records(Row row, int64_t start, int64_t stop, const double *fields) {
    for (int64_t k = start; k < stop && k < row.length; k++) PREFETCH(fields + 3 * J_AT(k)), PREFETCH(fields + 3 * J_AT(k) + 2);
}

/* Takes the row's own step, and writes the records back. They are in cache, so it has time to fetch the next row's. */
INLINE void unstage_row(Row row, Row next, Staged s, double *fields, double own_change, double mean_change, double clock) {
    SIMD for (int64_t k = 0; k < row.length; k++) {
        double moved = s.w[k] - s.decay * s.w[k] - s.step * (s.g[k] + X_AT(k) * own_change);
        s.w[k] = shrink(moved, s.low_sign - s.threshold, s.threshold);
        s.g[k] += X_AT(k) * mean_change;
    }
    SIMD_PRAGMA(GCC unroll 2) for (int64_t k = 0; k < row.length; k++) {
        double *column = fields + 3 * J_AT(k);
        column[0] = s.w[k], column[1] = s.g[k], column[2] = clock;
        fetch_records(next, k, k + 1, fields);
    }
    fetch_records(next, row.length, next.length, fields);
}

#endif
