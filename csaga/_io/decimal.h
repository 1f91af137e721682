/* Decimal text to the nearest double or float, whatever the locale. The text must end in a non-digit. */
#ifndef CSAGA_DECIMAL_H
#define CSAGA_DECIMAL_H
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define IS_DIGIT(c) ((unsigned char)((c) - '0') < 10)
enum { KEPT_DIGITS = 800 }; /* a point halfway between two doubles has at most 768 */

/* The C library rounds correctly, and only its decimal point depends on the locale. So give it a form with none. */
static double through_libc(const char *p, const char *end, int64_t exponent, int single) {
    char text[KEPT_DIGITS + 32] = "0";
    int length = 1, dropped_any = 0;
    for (; p < end; p++) {
        if (*p == '.' || (length == 1 && *p == '0')) continue;
        if (length < KEPT_DIGITS) text[length++] = *p;
        else exponent++, dropped_any |= *p != '0';
    }
    snprintf(text + length, 32, "%de%lld", dropped_any, (long long)exponent - 1);
    return single ? strtof(text, NULL) : strtod(text, NULL);
}

/* digits / 10^places when one exact operation gives it; otherwise -1. */
static inline double quick_quotient(uint64_t digits, int64_t places) {
    static const double tens[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                  1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    if (FLT_EVAL_METHOD != 0 || places > 22 || places < -22) return -1;
    if (digits <= (uint64_t)1 << 53) /* Clinger's case: both operands are exact */
        return places >= 0 ? (double)(int64_t)digits / tens[places] : (double)(int64_t)digits * tens[-places];
#if defined(__SIZEOF_INT128__)
    if (places >= 0) { /* divide by 5^places to 63 bits or more, with the remainder as a last, sticky bit */
        uint64_t fives = (uint64_t)(tens[places] / (double)((uint64_t)1 << places));
        int up = __builtin_clzll(digits), down = __builtin_clzll(fives);
        unsigned __int128 top = (unsigned __int128)(digits << up) << 63;
        uint64_t quotient = (uint64_t)(top / (fives << down));
        quotient |= (uint64_t)top != quotient * (fives << down);
        return ldexp((double)quotient, down - up - 63 - (int)places);
    }
#endif
    return -1;
}

/* Whether rounding this double to a float could differ from rounding the text to one. */
static inline int is_float_tie(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return (bits & 0x1fffffff) == 0x10000000;
}

/* Returns the end of the number, or NULL if there is none or it overflows. `single` rounds to a float's precision. */
static inline const char *read_decimal(const char *p, int single, double *out) {
    int negative = *p == '-';
    const char *first = p += negative || *p == '+', *last;
    uint64_t digits = 0;
    int64_t places = 0, count;
    for (; IS_DIGIT(*p); p++) digits = 10 * digits + (uint64_t)(*p - '0');
    count = p - first;
    if (*p == '.') {
        for (last = ++p; IS_DIGIT(*p); p++) digits = 10 * digits + (uint64_t)(*p - '0');
        count += places = p - last;
    }
    if (count == 0) return NULL;
    last = p;
    if ((*p | 32) == 'e') {
        int is_small = *++p == '-';
        int64_t exponent = 0;
        p += is_small || *p == '+';
        if (!IS_DIGIT(*p)) return NULL;
        for (; IS_DIGIT(*p); p++) exponent = exponent < 1000000000000000 ? 10 * exponent + (*p - '0') : exponent;
        places += is_small ? exponent : -exponent;
    }
    if (count > 19)
        for (const char *zero = first; zero < last && (*zero == '0' || *zero == '.'); zero++) count -= *zero == '0';
    double value = count > 19 ? -1 : quick_quotient(digits, places);
    if (value < 0 || (single && (is_float_tie(value) || value > FLT_MAX))) {
        value = through_libc(first, last, -places, single);
        if (value > DBL_MAX) return NULL;
    }
    *out = negative ? -value : value;
    return p;
}

#endif
