/* A borrowed matrix, and access to its rows in each storage layout. */
#ifndef CSAGA_MATRIX_H
#define CSAGA_MATRIX_H
#include <stdint.h>

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline, unused))
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define INLINE static inline
#define PREFETCH(address) ((void)(address))
#endif

/* A layout is a sum of these flags; 0 is CSR with float64 values and int32 indices. */
enum { SINGLE_VALUES = 1, WIDE_INDICES = 2, DENSE = 4, NARROW_INDICES = 8 }; /* NARROW_INDICES narrows the indices only, not indptr */

enum { BATCH = 64 }; /* rows whose losses are vectorised together; they are still in cache for the gradient */
enum { LANES = 8 }; /* outputs in a panel: their single-precision u and g fill one cache line */
#define EIGHT(x) x, x, x, x, x, x, x, x
static const double ONES[BATCH] = {EIGHT(1), EIGHT(1), EIGHT(1), EIGHT(1), EIGHT(1), EIGHT(1), EIGHT(1), EIGHT(1)};

typedef struct {
    const void *values, *indices, *indptr;
    int64_t n_rows, n_columns;
    int layout;
    int repeats_values; /* every row reads the same values, which are ones: those stay in cache, as X's would not */
} Matrix;

typedef struct {
    const void *values, *indices;
    int64_t length;
    int layout;
    const void *later; /* indices that will be needed soon: a loop over this row fetches their columns' state */
    int64_t n_later;
} Row;

INLINE int64_t index_at(const void *indices, int64_t k, int layout) {
    return layout & WIDE_INDICES ? ((const int64_t *)indices)[k] : ((const int32_t *)indices)[k];
}

INLINE int64_t column_at(Row row, int64_t k) {
    if (row.layout & NARROW_INDICES) return ((const uint16_t *)row.indices)[k];
    return row.layout & DENSE ? k : index_at(row.indices, k, row.layout);
}

INLINE int64_t index_size(int layout) { return layout & NARROW_INDICES ? 2 : layout & WIDE_INDICES ? 8 : 4; }

INLINE double value_at(Row row, int64_t k) {
    return row.layout & SINGLE_VALUES ? ((const float *)row.values)[k] : ((const double *)row.values)[k];
}

INLINE int64_t row_start(const Matrix *X, int64_t i) {
    return X->layout & DENSE ? i * X->n_columns : index_at(X->indptr, i, X->layout);
}

INLINE Row row_of(const Matrix *X, int64_t i) {
    int64_t start = row_start(X, i);
    Row row;
    row.layout = X->layout;
    row.length = row_start(X, i + 1) - start;
    row.values = (const char *)X->values + (X->repeats_values ? 0 : start) * (X->layout & SINGLE_VALUES ? 4 : 8);
    row.indices = X->layout & DENSE ? 0 : (const char *)X->indices + start * index_size(X->layout);
    row.later = 0, row.n_later = 0;
    return row;
}

/* Wide rows wait for their columns' state, which no cache holds and no hardware can foresee. */
enum { CACHED_COLUMNS = 1 << 16, LOOK_AHEAD = 64 };
INLINE int is_wide(const Matrix *X) { return !(X->layout & (DENSE | NARROW_INDICES)) && X->n_columns > CACHED_COLUMNS; }

/* How many steps before its visit a row's columns are fetched: they take as long to come as some 128 entries do. */
INLINE int64_t rows_ahead(const Matrix *X) {
    int64_t rows = 1 + 2 * LOOK_AHEAD * X->n_rows / (row_start(X, X->n_rows) + 1);
    return rows < 4 ? rows : 4;
}

/* row_of, for a loop over the rows in stored order. */
INLINE Row streamed_row(const Matrix *X, int64_t i) {
    Row row = row_of(X, i);
    if (is_wide(X) && row_start(X, i + 1) + LOOK_AHEAD <= row_start(X, X->n_rows))
        row.later = (const char *)row.indices + LOOK_AHEAD * index_size(X->layout), row.n_later = row.length;
    return row;
}

/* row_of, for a loop that visits row `next` after it. */
INLINE Row row_before(const Matrix *X, int64_t i, int64_t next) {
    Row row = row_of(X, i), after = row_of(X, next);
    if (is_wide(X)) row.later = after.indices, row.n_later = after.length;
    return row;
}

/* For entries k to k + 3. */
INLINE void prefetch_later(Row row, int64_t k, const double *table, int64_t width) {
    if (k + 4 <= row.n_later)
        for (int c = 0; c < 4; c++) PREFETCH(table + width * index_at(row.later, k + c, row.layout));
}

INLINE void prefetch_bytes(const void *start, int64_t size) {
    /* Short rows take no loop, whose length would be mispredicted. Past 1 kB the hardware has picked the stream up. */
    const char *first = (const char *)start;
    int64_t last = (size < 1024 ? size : 1024) - 1;
    PREFETCH(first), PREFETCH(first + last), PREFETCH(first + (last < 64 ? last : 64));
    PREFETCH(first + (last < 128 ? last : 128));
    for (int64_t at = 192; at < last; at += 256) {
        PREFETCH(first + at), PREFETCH(first + (last < at + 64 ? last : at + 64));
        PREFETCH(first + (last < at + 128 ? last : at + 128)), PREFETCH(first + (last < at + 192 ? last : at + 192));
    }
}

/* Fetches what follows entry k in storage. The hardware would too, but it stops at each page's end. */
INLINE void prefetch_stream(Row row, int64_t k) {
    PREFETCH((const char *)row.values + (k + 512) * (row.layout & SINGLE_VALUES ? 4 : 8));
    if (!(row.layout & DENSE)) PREFETCH((const char *)row.indices + (k + 512) * index_size(row.layout));
}

/* The same for a whole row, for loops that are not unrolled. */
INLINE void prefetch_after(Row row) {
    for (int64_t k = 0; k < row.length; k += 8) prefetch_stream(row, k);
}

INLINE void prefetch_row(const Matrix *X, int64_t i) {
    Row row = row_of(X, i);
    if (!X->repeats_values) prefetch_bytes(row.values, row.length * (X->layout & SINGLE_VALUES ? 4 : 8));
    if (!(X->layout & DENSE)) prefetch_bytes(row.indices, row.length * index_size(X->layout));
}

/* A long sparse row, for a loop over another to fetch bit by bit. Any other comes back empty. */
INLINE Row coming_row(const Matrix *X, int64_t i) {
    Row row = row_of(X, i);
    if (X->layout & DENSE || row.length < 32) row.length = 0;
    return row;
}

INLINE void prefetch_entry(Row row, int64_t k) {
    if (k >= row.length) return;
    PREFETCH((const char *)row.values + k * (row.layout & SINGLE_VALUES ? 4 : 8));
    PREFETCH((const char *)row.indices + k * index_size(row.layout));
}

INLINE void prefetch_rest(Row row, int64_t k) {
    for (int64_t end = k + 128; k < row.length && k < end; k += 8) prefetch_entry(row, k);
}

INLINE void prefetch_row_start(const Matrix *X, int64_t i) {
    if (!(X->layout & DENSE)) PREFETCH((const char *)X->indptr + i * (X->layout & WIDE_INDICES ? 8 : 4));
}

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* Soft-threshold: zero on [low, high]. low = -infinity also keeps the result non-negative. NaN stays NaN. */
INLINE double shrink(double v, double low, double high) { return v - smaller(high, larger(low, v)); }

#endif
