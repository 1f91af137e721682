/* Compiles a loop over rows for each layout and instruction set that repays it, and picks a copy at run time.
 *
 * Each macro needs a function `name_body(layout, job, order, start, stop)`, which Cython defines, and makes
 * `name(variant, job, order, start, stop)`. A copy inlines all that the body calls, so the one indirect call is per
 * block of rows.
 *
 * LAYOUT_LOOP is for loops that do a few operations for each entry: it makes a copy for each layout. On x86-64 those
 * use AVX2, and a CPU without it shares one copy that tests the layout as it runs.
 * GENERAL_LOOP is for loops whose other work hides that test: it makes one copy for each instruction set. */
#ifndef CSAGA_DISPATCH_H
#define CSAGA_DISPATCH_H
#include <stdlib.h>
#include <string.h>
#include "matrix.h"

enum { LAYOUT_BITS = 15, BASELINE = 16 }; /* a variant is a layout, plus BASELINE if AVX2 must not be used */
#define PARAMETERS void *job, const int64_t *order, int64_t start, int64_t stop

#if defined(__GNUC__)
#define FLATTEN __attribute__((flatten, noinline))
#else
#define FLATTEN
#endif

/* clang flattens only the calls that a copy itself makes. So whatever Cython declares inline must always be. */
#if defined(__clang__)
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline, unused))
#endif

#define COPY(attributes, name, tag, constant) \
    FLATTEN attributes static int64_t name##_##tag(int layout, PARAMETERS) { \
        return name##_body(constant, job, order, start, stop); \
    }

#if defined(__GNUC__) && defined(__x86_64__)
#define WIDEST __attribute__((target("avx2,fma")))
#define CPU_IS_WIDE() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define BASELINE_COPY(name) COPY(, name, baseline, layout)
#define TRY_BASELINE(name) if (variant & BASELINE) return name##_baseline(variant & LAYOUT_BITS, job, order, start, stop);
#else
#define WIDEST
#define CPU_IS_WIDE() 1
#define BASELINE_COPY(name)
#define TRY_BASELINE(name)
#endif

#define LAYOUT_LOOP(name) \
    static int64_t name##_body(int layout, PARAMETERS); \
    BASELINE_COPY(name) \
    COPY(WIDEST, name, 0, 0) COPY(WIDEST, name, 1, 1) COPY(WIDEST, name, 2, 2) COPY(WIDEST, name, 3, 3) \
    COPY(WIDEST, name, 4, 4) COPY(WIDEST, name, 5, 5) COPY(WIDEST, name, 8, 8) COPY(WIDEST, name, 9, 9) \
    static int64_t name(int variant, PARAMETERS) { \
        static int64_t (*const copies[])(int, PARAMETERS) = { \
            name##_0, name##_1, name##_2, name##_3, name##_4, name##_5, 0, 0, name##_8, name##_9, \
        }; \
        TRY_BASELINE(name) \
        return copies[variant & LAYOUT_BITS](0, job, order, start, stop); \
    }

#define GENERAL_LOOP(name) \
    static int64_t name##_body(int layout, PARAMETERS); \
    BASELINE_COPY(name) \
    COPY(WIDEST, name, widest, layout) \
    static int64_t name(int variant, PARAMETERS) { \
        TRY_BASELINE(name) \
        return name##_widest(variant & LAYOUT_BITS, job, order, start, stop); \
    }

static inline int variant_for(int layout) {
    const char *choice = getenv("CSAGA_SIMD");
    return layout + ((choice && strcmp(choice, "baseline") == 0) || !CPU_IS_WIDE() ? BASELINE : 0);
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
