/* Compiles a row loop once per layout and instruction set, and picks one at run time.
 *
 * ROW_LOOP(name, parameters, arguments...) needs an inline `name_body(layout, arguments...)`. It defines
 * `name(variant, arguments...)`, which costs one indirect call per row and none per non-zero. */
#ifndef CSAGA_DISPATCH_H
#define CSAGA_DISPATCH_H
#include <stdlib.h>
#include <string.h>
#include "_matrix.h"

enum { N_LAYOUTS = 6 };
#define UNWRAP(...) __VA_ARGS__

#define ONE_LAYOUT(target, name, tag, layout, parameters, ...) \
    target static inline void name##_##tag##layout parameters { name##_body(layout, __VA_ARGS__); }
#define ALL_LAYOUTS(target, name, tag, parameters, ...) \
    ONE_LAYOUT(target, name, tag, 0, parameters, __VA_ARGS__) \
    ONE_LAYOUT(target, name, tag, 1, parameters, __VA_ARGS__) \
    ONE_LAYOUT(target, name, tag, 2, parameters, __VA_ARGS__) \
    ONE_LAYOUT(target, name, tag, 3, parameters, __VA_ARGS__) \
    ONE_LAYOUT(target, name, tag, 4, parameters, __VA_ARGS__) \
    ONE_LAYOUT(target, name, tag, 5, parameters, __VA_ARGS__)
#define NAMES(name, tag) \
    name##_##tag##0, name##_##tag##1, name##_##tag##2, name##_##tag##3, name##_##tag##4, name##_##tag##5

#if defined(__GNUC__) && defined(__x86_64__)
#define WIDE_LOOPS(name, ...) ALL_LAYOUTS(__attribute__((target("avx2,fma"))), name, wide, __VA_ARGS__)
#define WIDE_NAMES(name) NAMES(name, wide)
#define CPU_IS_WIDE() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define WIDE_LOOPS(name, ...)
#define WIDE_NAMES(name)
#define CPU_IS_WIDE() 0
#endif

#define ROW_LOOP(name, parameters, ...) \
    ALL_LAYOUTS(, name, base, parameters, __VA_ARGS__) \
    WIDE_LOOPS(name, parameters, __VA_ARGS__) \
    static inline void name(int variant, UNWRAP parameters) { \
        static void (*const loops[]) parameters = {NAMES(name, base), WIDE_NAMES(name)}; \
        loops[variant](__VA_ARGS__); \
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
#define SIMD SIMD_PRAGMA(omp simd)
#define SIMD_SUM(...) SIMD_PRAGMA(omp simd reduction(+ : __VA_ARGS__))

#define X_AT(k) value_at(row, k, layout)
#define J_AT(k) column_at(row, k, layout)

#endif
