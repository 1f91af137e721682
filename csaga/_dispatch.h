/* Compiles a loop over rows once for each layout and instruction set, and picks one at run time.
 *
 * BLOCK_LOOP(name) needs a function `name_body(layout, job, order, start, stop)`, which Cython defines. It makes
 * `name(variant, job, order, start, stop)`. Each copy inlines all that the body calls, with the layout a constant,
 * so the one indirect call is per block of rows. */
#ifndef CSAGA_DISPATCH_H
#define CSAGA_DISPATCH_H
#include <stdlib.h>
#include <string.h>
#include "_matrix.h"

enum { N_LAYOUTS = 6 };
#define PARAMETERS void *job, const int64_t *order, int64_t start, int64_t stop

#define ONE_LAYOUT(attributes, name, tag, layout) \
    attributes static int64_t name##_##tag##layout(PARAMETERS) { return name##_body(layout, job, order, start, stop); }
#define ALL_LAYOUTS(attributes, name, tag) \
    ONE_LAYOUT(attributes, name, tag, 0) ONE_LAYOUT(attributes, name, tag, 1) ONE_LAYOUT(attributes, name, tag, 2) \
    ONE_LAYOUT(attributes, name, tag, 3) ONE_LAYOUT(attributes, name, tag, 4) ONE_LAYOUT(attributes, name, tag, 5)
#define NAMES(name, tag) \
    name##_##tag##0, name##_##tag##1, name##_##tag##2, name##_##tag##3, name##_##tag##4, name##_##tag##5

#if defined(__GNUC__)
#define FLATTEN __attribute__((flatten))
#else
#define FLATTEN
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#define WIDE_LOOPS(name) ALL_LAYOUTS(FLATTEN __attribute__((target("avx2,fma"))), name, wide)
#define WIDE_NAMES(name) NAMES(name, wide)
#define CPU_IS_WIDE() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define WIDE_LOOPS(name)
#define WIDE_NAMES(name)
#define CPU_IS_WIDE() 0
#endif

#define BLOCK_LOOP(name) \
    static int64_t name##_body(int layout, PARAMETERS); \
    ALL_LAYOUTS(FLATTEN, name, base) \
    WIDE_LOOPS(name) \
    static int64_t name(int variant, PARAMETERS) { \
        static int64_t (*const loops[])(PARAMETERS) = {NAMES(name, base), WIDE_NAMES(name)}; \
        return loops[variant](job, order, start, stop); \
    }

static inline int variant_for(int layout) {
    const char *choice = getenv("CSAGA_SIMD");
    int baseline = choice && strcmp(choice, "baseline") == 0;
    return layout + (!baseline && CPU_IS_WIDE() ? N_LAYOUTS : 0);
}

/* Two doubles in one register: SSE2 on x86-64, NEON on ARM. */
#if defined(__GNUC__)
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
INLINE Pair pair(double a, double b) { return (Pair){a, b}; }
INLINE Pair add_scaled(Pair sum, double x, Pair p) { return sum + x * p; }
INLINE double lane(Pair p, int k) { return p[k]; }
#define SIMD_PRAGMA(text) _Pragma(#text)
#else
typedef struct { double v[2]; } Pair;
INLINE Pair pair(double a, double b) { Pair p = {{a, b}}; return p; }
INLINE Pair add_scaled(Pair sum, double x, Pair p) { return pair(sum.v[0] + x * p.v[0], sum.v[1] + x * p.v[1]); }
INLINE double lane(Pair p, int k) { return p.v[k]; }
#define SIMD_PRAGMA(text)
#endif
#define UNROLL SIMD_PRAGMA(GCC unroll 32)
#define SIMD SIMD_PRAGMA(omp simd)
#define SIMD_SUM(...) SIMD_PRAGMA(omp simd reduction(+ : __VA_ARGS__))

#define X_AT(k) value_at(row, k)
#define J_AT(k) column_at(row, k)

#endif
