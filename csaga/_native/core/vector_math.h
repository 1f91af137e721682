/* exp and log for loops over many rows. The C library's do not vectorise portably, and on short rows they would be
 * most of a pass. These are within a few units of the last place. */
#ifndef CSAGA_VECTOR_MATH_H
#define CSAGA_VECTOR_MATH_H
#include <math.h>
#include "dispatch.h"

typedef union { double value; uint64_t bits; } Bits;
#define LOG_2_HIGH 6.93147180369123816490e-01 /* has trailing zeros, so its small multiples are exact */
#define LOG_2_LOW 1.90821492927058770002e-10
#define INTEGER_SHIFT 6755399441055744.0 /* 1.5 * 2^52: adding it leaves the nearest integer in the low bits */

/* exp(x) for x < 709. It is 0 below -708. */
INLINE double decay_of(double x) {
    Bits shifted = {x * 1.4426950408889634 + INTEGER_SHIFT}, power;
    double k = shifted.value - INTEGER_SHIFT, r = (x - k * LOG_2_HIGH) - k * LOG_2_LOW, r2 = r * r;
    double tenth = 1. / 3628800 + r2 * (1. / 479001600);
    double even = 1. / 2 + r2 * (1. / 24 + r2 * (1. / 720 + r2 * (1. / 40320 + r2 * tenth)));
    double odd = 1. / 120 + r2 * (1. / 5040 + r2 * (1. / 362880 + r2 * (1. / 39916800 + r2 * (1. / 6227020800))));
    power.bits = (shifted.bits + 1023) << 52;
    return x < -708 ? 0 : power.value * (1 + (r + r2 * (even + r * (1. / 6 + r2 * odd))));
}

/* exp(x) - 1 - x for |x| < 0.1, where that difference would lose its digits. */
INLINE double exp_beyond_line(double x) {
    double tail = 1. / 720 + x * (1. / 5040 + x * (1. / 40320 + x * (1. / 362880 + x * (1. / 3628800))));
    return x * x * (1. / 2 + x * (1. / 6 + x * (1. / 24 + x * (1. / 120 + x * tail))));
}

/* exp(x) in single precision, for x within about 80 of zero; beyond that it levels off. */
INLINE float float_exp(float x) {
    union { float value; uint32_t bits; } shifted, power;
    x = x < -80 ? -80 : x > 80 ? 80 : x;
    shifted.value = x * 1.442695f + 12582912.f;
    float k = shifted.value - 12582912.f, r = (x - k * 0.693359375f) + k * 2.12194440e-4f, r2 = r * r;
    power.bits = (shifted.bits + 127) << 23;
    return power.value * ((1 + r) + r2 * ((0.5f + r * (1.f / 6)) + r2 * (1.f / 24 + r * (1.f / 120) + r2 * (1.f / 720))));
}

INLINE float larger_float(float a, float b) { return a > b ? a : b; }
INLINE float smaller_float(float a, float b) { return a < b ? a : b; }

INLINE void decays_below(double top, double *z, int64_t count) {
    SIMD for (int64_t c = 0; c < count; c++) z[c] = decay_of(z[c] - top);
}

/* log(2^k (1 + s) / (1 - s)) for |s| < 0.172, by the series of atanh. */
INLINE double log_of_ratio(double k, double s) {
    double s2 = s * s, s4 = s2 * s2;
    double first = 2. / 3 + s4 * (2. / 7 + s4 * (2. / 11 + s4 * (2. / 15 + s4 * (2. / 19))));
    double second = 2. / 5 + s4 * (2. / 9 + s4 * (2. / 13 + s4 * (2. / 17 + s4 * (2. / 21))));
    return k * LOG_2_HIGH + (2 * s + (s * s2 * (first + s2 * second) + k * LOG_2_LOW));
}

/* log(sum), where sum >= 1e-300 is 1 + excess after rounding, and excess has the digits that this lost. */
INLINE double log_near_one(double sum, double excess) {
    Bits given = {sum}, exponent, mantissa, shift = {INTEGER_SHIFT};
    uint64_t biased = (given.bits + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52; /* rounds up from sqrt(2) */
    exponent.bits = shift.bits + biased;
    mantissa.bits = given.bits - ((biased - 1023) << 52);
    double k = exponent.value - (INTEGER_SHIFT + 1023), f = k == 0 ? excess : mantissa.value - 1;
    return log_of_ratio(k, f / (2 + f));
}

INLINE double log_of(double x) { return log_near_one(larger(x, 1e-300), x - 1); }

#endif
