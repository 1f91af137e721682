/* Row loops of the automatic mode's general kernel; dual_averaging.pyx gives the recurrence. */
#ifndef CSAGA_DUAL_AVERAGING_LOOPS_H
#define CSAGA_DUAL_AVERAGING_LOOPS_H
#include <math.h>
#include "dispatch.h"
#include "relaxed.h"

typedef struct {
    double *fields; /* per column: level[K], then gain. Dense rows with K = 1 keep each field contiguous. */
    const double *centre, *factor; /* both NULL, or both one per column */
    const double *lower, *upper; /* both NULL, or both one per column, as the last two then are */
    double *drift; /* NULL, or what each level gains over this part of the epoch, of which the share `time` has passed */
    double time, l1, low_sign;
    int64_t n_outputs;
    const int64_t *tile_starts; /* NULL, or where each column's tiles begin; `fields` then has those */
    const int32_t *tile_outputs; /* each tile's first output */
    int is_shared; /* whether other threads write the levels meanwhile */
} Columns;

enum { TILE = 4 }; /* outputs: their levels, and then their gains, fill one cache line */
enum { CACHED_TILES = 1 << 16, FETCHED_TILES = 4 }; /* with more than 4 MB, a rare column's cost far more than a common one's */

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
#define PAIR_AT(k) (c.is_shared ? pair(relaxed_load(&LEVEL(J_AT(k))), GAIN(J_AT(k))) : pairs[J_AT(k)])
            Pair p = PAIR_AT(k), q = PAIR_AT(k + 1), r = PAIR_AT(k + 2), s = PAIR_AT(k + 3);
#undef PAIR_AT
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
        double x = is_general ? X_AT(k) - c.centre[j] : X_AT(k), threshold = is_general ? c.l1 * c.factor[j] : c.l1; \
        double level = drifts ? LEVEL(j) + c.time * DRIFT_AT(k) : load_from(c.is_shared, &LEVEL(j)); \
        double w = GAIN(j) * shrink(level, c.low_sign - threshold, threshold); \
        double held = is_bounded ? smaller(c.upper[j], larger(c.lower[j], w)) : w; \
        int is_near = (fabs(level) + push * fabs(x) >= threshold) & (fabs(w - held) <= GAIN(j) * push * fabs(x)); \
        sum += x * held; \
        squares += x * GAIN(j) * x * is_near; \
    }
    if (row.layout & DENSE && !c.is_shared) {
        SIMD_SUM(sum, squares) for (int64_t e = 0; e < row.length; e++) READ(e)
    } else {
        for (; k < row.length; k++) READ(k)
    }
#undef READ
    *margin = sum, *leverage = squares;
}

/* With a smooth penalty, outputs are read a strip at a time, whose sums stay in registers. Its size is a constant. */
enum { WIDEST_STRIP = 8 };
INLINE void read_strip(
    int size, int drifts, Row row, const Columns *c, int64_t first, double *margins, double *leverages
) {
    double sums[WIDEST_STRIP] = {0}, room[WIDEST_STRIP], squares = 0;
    int64_t K = c->n_outputs;
    for (int64_t k = 0; k < row.length; k++) {
        int64_t j = J_AT(k);
        const double *levels = c->fields + j * (K + 1);
        double x = c->centre ? X_AT(k) - c->centre[j] : X_AT(k), scaled = x * levels[K];
        if (!first && !(row.layout & DENSE) && k + 6 < row.length)
            prefetch_bytes(c->fields + J_AT(k + 6) * (K + 1), 8 * K + 8);
        squares += scaled * x;
        levels = readable(c->is_shared, levels + first, size, room);
        SIMD for (int o = 0; o < size; o++)
            sums[o] += scaled * (drifts ? levels[o] + c->time * c->drift[j * K + first + o] : levels[o]);
    }
    for (int o = 0; o < size; o++) margins[first + o] = sums[o], leverages[first + o] = squares;
}

/* A column with many tiles is a common one, and so in cache. Where they begin must have been fetched a row earlier. */
INLINE void fetch_tiles(const Columns *c, int64_t j) {
    int64_t first = c->tile_starts[j], last = c->tile_starts[j + 1] - 1;
    PREFETCH(c->tile_outputs + first);
    UNROLL for (int t = 0; t < FETCHED_TILES; t++) PREFETCH(c->fields + 2 * TILE * (first + t < last ? first + t : last));
}

/* `margins` and `leverages` have room for a whole last tile. It fetches the next row's tiles, if it is given one. */
INLINE void read_tiles(
    int is_bounded, int drifts, Row row, Row next, const Columns *c, double push, double *margins, double *leverages
) {
    for (int64_t o = 0; o < c->n_outputs + TILE; o++) margins[o] = leverages[o] = 0;
    for (int64_t k = 0; k < row.length; k++) {
        int64_t j = J_AT(k);
        double x = c->centre ? X_AT(k) - c->centre[j] : X_AT(k), threshold = c->centre ? c->l1 * c->factor[j] : c->l1;
        double low = c->low_sign - threshold, likely = push * fabs(x), nearly = threshold - likely, square = x * x;
        double lower = is_bounded ? c->lower[j] : 0, upper = is_bounded ? c->upper[j] : 0;
        if (k < next.length) {
            fetch_tiles(c, column_at(next, k));
        } else if (!next.length && !(row.layout & DENSE) && k + 3 < row.length) {
            const double *later = c->fields + 2 * TILE * c->tile_starts[J_AT(k + 3)];
            for (int t = 0; t < FETCHED_TILES; t++) PREFETCH(later + 2 * TILE * t);
        }
        for (int64_t t = c->tile_starts[j]; t < c->tile_starts[j + 1]; t++) {
            double room[TILE];
            const double *tile = c->fields + 2 * TILE * t, *gains = tile + TILE;
            const double *levels = readable(c->is_shared, tile, TILE, room);
            double *sums = margins + c->tile_outputs[t], *squares = leverages + c->tile_outputs[t];
            SIMD for (int o = 0; o < TILE; o++) {
                double level = drifts ? levels[o] + c->time * c->drift[TILE * t + o] : levels[o];
                double gain = gains[o], w = gain * shrink(level, low, threshold);
                double held = is_bounded ? smaller(upper, larger(lower, w)) : w;
                int is_near = (fabs(level) >= nearly) & (!is_bounded || fabs(w - held) <= gain * likely);
                sums[o] += x * held;
                squares[o] += square * (is_near ? gain : 0);
            }
        }
    }
    for (int64_t k = row.length; k < next.length; k++) fetch_tiles(c, column_at(next, k));
}

INLINE void add_multiples(int is_shared, double *levels, double x, const double *amounts, int size) {
    if (is_shared) {
        for (int o = 0; o < size; o++) add_to(1, levels + o, x * amounts[o]);
    } else {
        SIMD for (int o = 0; o < size; o++) levels[o] += x * amounts[o];
    }
}

INLINE void write_tiles(Row row, Row later, const Columns *c, const double *amounts) {
    for (int64_t k = 0; k < later.length; k++) PREFETCH(c->tile_starts + column_at(later, k));
    for (int64_t k = 0; k < row.length; k++) {
        int64_t j = J_AT(k);
        double x = c->centre ? X_AT(k) - c->centre[j] : X_AT(k);
        for (int64_t t = c->tile_starts[j]; t < c->tile_starts[j + 1]; t++) {
            double *levels = c->fields + 2 * TILE * t;
            const double *own = amounts + c->tile_outputs[t];
            add_multiples(c->is_shared, levels, x, own, TILE);
        }
    }
}

/* For each output: x.w, and sum_j gain_j x_j^2 over the weights that a change of the levels by push * x could move. */
INLINE void read_levels(Row row, Row next, const Columns *columns, double push, double *margins, double *leverages) {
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
    if (c.tile_starts) {
        if (c.lower && c.drift) read_tiles(1, 1, row, next, &c, push, margins, leverages);
        else if (c.lower) read_tiles(1, 0, row, next, &c, push, margins, leverages);
        else if (c.drift) read_tiles(0, 1, row, next, &c, push, margins, leverages);
        else read_tiles(0, 0, row, next, &c, push, margins, leverages);
        return;
    }
#define READ(size) for (; first + size <= K; first += size) { \
        if (c.drift) read_strip(size, 1, row, &c, first, margins, leverages); \
        else read_strip(size, 0, row, &c, first, margins, leverages); \
    }
    int64_t first = 0;
    READ(WIDEST_STRIP) READ(4) READ(2) READ(1)
#undef READ
}

INLINE void write_strip(int size, Row row, const Columns *c, int64_t first, const double *amounts) {
    double held[WIDEST_STRIP];
    for (int o = 0; o < size; o++) held[o] = amounts[first + o];
    for (int64_t k = 0; k < row.length; k++) {
        double *levels = c->fields + J_AT(k) * (c->n_outputs + 1) + first;
        double x = c->centre ? X_AT(k) - c->centre[J_AT(k)] : X_AT(k);
        add_multiples(c->is_shared, levels, x, held, size);
    }
}

/* level_j += x_j * amounts. With one output or with tiles, it fetches for a later row meanwhile. */
INLINE void write_levels(Row row, Row later, const Columns *columns, const double *amounts) {
    double *fields = columns->fields, amount = amounts[0];
    const double *centre = columns->centre;
    int64_t K = columns->n_outputs, k = 0;
    int is_shared = columns->is_shared, is_contiguous = row.layout & DENSE && !is_shared;
    if (K > 1 && columns->tile_starts) {
        const Columns c = *columns;
        write_tiles(row, later, &c, amounts);
    } else if (K > 1) {
        const Columns c = *columns;
#define WRITE(size) for (; k + size <= K; k += size) write_strip(size, row, &c, k, amounts);
        WRITE(WIDEST_STRIP) WRITE(4) WRITE(2) WRITE(1)
#undef WRITE
    } else if (is_contiguous && centre) {
        SIMD for (int64_t j = 0; j < row.length; j++) fields[j] += (X_AT(j) - centre[j]) * amount;
    } else if (is_contiguous) {
        SIMD for (int64_t j = 0; j < row.length; j++) fields[j] += X_AT(j) * amount;
    } else {
#define ADD_AT(k) add_to(is_shared, &LEVEL(J_AT(k)), X_AT(k) * amount)
        for (; !centre && k + 4 <= row.length; k += 4) {
            ADD_AT(k), ADD_AT(k + 1), ADD_AT(k + 2), ADD_AT(k + 3);
            fetch_columns(is_shared, later, k, k + 4, fields, 2);
        }
        fetch_columns(is_shared, later, k < later.length ? k : later.length & ~3, later.length, fields, 2);
        for (; k < row.length; k++)
            add_to(is_shared, &LEVEL(J_AT(k)), (centre ? X_AT(k) - centre[J_AT(k)] : X_AT(k)) * amount);
#undef ADD_AT
    }
}

#endif
