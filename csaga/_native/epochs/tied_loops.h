/* Row loops of the automatic mode's general kernel; tied.pyx gives the recurrence. */
#ifndef CSAGA_TIED_LOOPS_H
#define CSAGA_TIED_LOOPS_H
#include <math.h>
#include "dispatch.h"

typedef struct {
    double *fields; /* per column: level[K], then gain. Dense rows with K = 1 keep each field contiguous. */
    const double *centre, *factor; /* both NULL, or both one per column */
    const double *lower, *upper; /* both NULL, or both one per column, as the last two then are */
    double *drift; /* NULL, or what each level gains over this part of the epoch, of which the share `time` has passed */
    double time, l1, low_sign;
    int64_t n_outputs;
} Columns;

#define LEVEL(j) fields[row.layout & DENSE ? (j) : 2 * (j)]
#define DRIFT_AT(k) c.drift[J_AT(k)]
#define GAIN(j) fields[row.layout & DENSE ? row.length + 1 + (j) : 2 * (j) + 1]

/* The flags are constants, so that the common case pays for no centre, factor, bound or drift. */
INLINE void read_single(
    int is_general, int is_bounded, int drifts, Row row, const Columns *columns, double push, double *margin,
    double *leverage
) {
    const Columns c = *columns; /* a copy cannot alias the fields, so it stays in registers */
    const double *fields = c.fields;
    double sum = 0, squares = 0;
    int64_t k = 0;
#if defined(__GNUC__)
    if (!is_general && !(row.layout & DENSE)) { /* compilers leave a loop with gathers scalar, or make it slower */
        typedef double Four __attribute__((vector_size(32)));
        typedef int64_t Mask __attribute__((vector_size(32)));
        const Pair *pairs = (const Pair *)fields;
        const double low = c.low_sign - c.l1;
        Four sums = {0}, all_squares = {0};
        for (; k + 4 <= row.length; k += 4) {
            Pair p = pairs[J_AT(k)], q = pairs[J_AT(k + 1)], r = pairs[J_AT(k + 2)], s = pairs[J_AT(k + 3)];
            Four even = {p[0], p[1], r[0], r[1]}, odd = {q[0], q[1], s[0], s[1]};
            Four level = {even[0], odd[0], even[2], odd[2]}, gain = {even[1], odd[1], even[3], odd[3]};
            if (drifts) level += c.time * (Four){DRIFT_AT(k), DRIFT_AT(k + 1), DRIFT_AT(k + 2), DRIFT_AT(k + 3)};
            Four x = {X_AT(k), X_AT(k + 1), X_AT(k + 2), X_AT(k + 3)}, scaled = x * gain;
            sums += scaled * (Four)(((Mask)(level - c.l1) & (level > c.l1)) | ((Mask)(level - low) & (level < low)));
            Mask is_near = (Four)((Mask)level & INT64_MAX) + push * (Four)((Mask)x & INT64_MAX) >= c.l1;
            all_squares += scaled * (Four)((Mask)x & is_near);
        }
        sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
        squares = (all_squares[0] + all_squares[2]) + (all_squares[1] + all_squares[3]);
    }
#endif
#define READ(k) { \
        int64_t j = J_AT(k); \
        double x = is_general ? X_AT(k) - c.centre[j] : X_AT(k), high = is_general ? c.l1 * c.factor[j] : c.l1; \
        double level = drifts ? LEVEL(j) + c.time * DRIFT_AT(k) : LEVEL(j); \
        double w = GAIN(j) * shrink(level, c.low_sign - high, high); \
        double held = is_bounded ? smaller(c.upper[j], larger(c.lower[j], w)) : w; \
        int is_near = (fabs(level) + push * fabs(x) >= high) & (fabs(w - held) <= GAIN(j) * push * fabs(x)); \
        sum += x * held; \
        squares += x * GAIN(j) * x * is_near; \
    }
    if (row.layout & DENSE) {
        SIMD_SUM(sum, squares) for (int64_t e = 0; e < row.length; e++) READ(e)
    } else {
        for (; k < row.length; k++) READ(k)
    }
#undef READ
    *margin = sum, *leverage = squares;
}

/* Several outputs are read a tile at a time, whose sums stay in registers. Its size and flags are constants. */
enum { WIDEST_TILE = 8 };
INLINE void read_tile(
    int size, int drifts, int thresholds, Row row, const Columns *c, int64_t first, double push, double *margins,
    double *leverages
) {
    double sums[WIDEST_TILE] = {0}, squares[WIDEST_TILE] = {0};
    int64_t K = c->n_outputs;
    for (int64_t k = 0; k < row.length; k++) {
        int64_t j = J_AT(k);
        const double *levels = c->fields + j * (K + 1);
        double x = c->centre ? X_AT(k) - c->centre[j] : X_AT(k), high = c->centre ? c->l1 * c->factor[j] : c->l1;
        double scaled = x * levels[K], square = scaled * x, nearly = high - push * fabs(x), low = c->low_sign - high;
        if (!first && !(row.layout & DENSE) && k + 6 < row.length)
            prefetch_bytes(c->fields + J_AT(k + 6) * (K + 1), 8 * K + 8);
        SIMD for (int o = 0; o < size; o++) {
            double level = drifts ? levels[first + o] + c->time * c->drift[j * K + first + o] : levels[first + o];
            sums[o] += scaled * (thresholds ? shrink(level, low, high) : level);
            squares[o] += !thresholds || fabs(level) >= nearly ? square : 0;
        }
    }
    for (int o = 0; o < size; o++) margins[first + o] = sums[o], leverages[first + o] = squares[o];
}

INLINE void read_bounded(Row row, const Columns *c, double push, double *margins, double *leverages) {
    int64_t K = c->n_outputs;
    for (int64_t o = 0; o < K; o++) margins[o] = leverages[o] = 0;
    for (int64_t k = 0; k < row.length; k++) {
        int64_t j = J_AT(k);
        const double *levels = c->fields + j * (K + 1), *drift = c->drift ? c->drift + j * K : levels;
        double x = X_AT(k) - c->centre[j], high = c->l1 * c->factor[j], gain = levels[K], likely = push * fabs(x);
        double time = c->drift ? c->time : 0, lower = c->lower[j], upper = c->upper[j];
        SIMD for (int64_t o = 0; o < K; o++) {
            double level = levels[o] + time * drift[o], w = gain * shrink(level, -high, high);
            double held = smaller(upper, larger(lower, w));
            margins[o] += x * held;
            leverages[o] += ((fabs(level) + likely >= high) & (fabs(w - held) <= gain * likely)) ? x * gain * x : 0;
        }
    }
}

/* For each output: x.w, and sum_j gain_j x_j^2 over the weights that a change of the levels by push * x could move. */
INLINE void tied_read(Row row, const Columns *columns, double push, double *margins, double *leverages) {
    const Columns c = *columns;
    int64_t K = c.n_outputs;
    if (K == 1) {
        if (c.lower && c.drift) read_single(1, 1, 1, row, columns, push, margins, leverages);
        else if (c.lower) read_single(1, 1, 0, row, columns, push, margins, leverages);
        else if (c.centre && c.drift) read_single(1, 0, 1, row, columns, push, margins, leverages);
        else if (c.centre) read_single(1, 0, 0, row, columns, push, margins, leverages);
        else if (c.drift) read_single(0, 0, 1, row, columns, push, margins, leverages);
        else read_single(0, 0, 0, row, columns, push, margins, leverages);
        return;
    }
    if (c.lower) {
        read_bounded(row, &c, push, margins, leverages);
        return;
    }
#define READ(size) for (; first + size <= K; first += size) { \
        if (c.drift) read_tile(size, 1, 1, row, &c, first, push, margins, leverages); \
        else if (c.l1 > 0 || c.low_sign < 0) read_tile(size, 0, 1, row, &c, first, push, margins, leverages); \
        else read_tile(size, 0, 0, row, &c, first, push, margins, leverages); \
    }
    int64_t first = 0;
    READ(WIDEST_TILE) READ(4) READ(2) READ(1)
#undef READ
}

INLINE void write_tile(int size, Row row, const Columns *c, int64_t first, const double *amounts) {
    double held[WIDEST_TILE];
    for (int o = 0; o < size; o++) held[o] = amounts[first + o];
    for (int64_t k = 0; k < row.length; k++) {
        double *levels = c->fields + J_AT(k) * (c->n_outputs + 1) + first;
        double x = c->centre ? X_AT(k) - c->centre[J_AT(k)] : X_AT(k);
        SIMD for (int o = 0; o < size; o++) levels[o] += x * held[o];
    }
}

/* level_j += x_j * amounts */
INLINE void tied_write(Row row, const Columns *columns, const double *amounts) {
    double *fields = columns->fields, amount = amounts[0];
    const double *centre = columns->centre;
    int64_t K = columns->n_outputs, k = 0;
    if (K > 1) {
        const Columns c = *columns;
#define WRITE(size) for (; k + size <= K; k += size) write_tile(size, row, &c, k, amounts);
        WRITE(WIDEST_TILE) WRITE(4) WRITE(2) WRITE(1)
#undef WRITE
    } else if (row.layout & DENSE && centre) {
        SIMD for (int64_t j = 0; j < row.length; j++) fields[j] += (X_AT(j) - centre[j]) * amount;
    } else if (row.layout & DENSE) {
        SIMD for (int64_t j = 0; j < row.length; j++) fields[j] += X_AT(j) * amount;
    } else {
#define ADD_AT(k) LEVEL(J_AT(k)) += X_AT(k) * amount
        for (; !centre && k + 4 <= row.length; k += 4) ADD_AT(k), ADD_AT(k + 1), ADD_AT(k + 2), ADD_AT(k + 3);
        for (; k < row.length; k++) LEVEL(J_AT(k)) += (centre ? X_AT(k) - centre[J_AT(k)] : X_AT(k)) * amount;
#undef ADD_AT
    }
}

#endif
