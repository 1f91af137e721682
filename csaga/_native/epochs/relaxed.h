/* Numbers that several threads read and write at once, without a lock. A write may be lost, but none is torn.
 *
 * `is_shared` is a constant in each copy of a loop, so one thread pays for none of this. */
#ifndef CSAGA_RELAXED_H
#define CSAGA_RELAXED_H
#include "matrix.h"

#if defined(__GNUC__)
INLINE double relaxed_load(const double *from) {
    double value;
    __atomic_load(from, &value, __ATOMIC_RELAXED);
    return value;
}
INLINE void relaxed_store(double *to, double value) { __atomic_store(to, &value, __ATOMIC_RELAXED); }
INLINE int64_t fetch_and_add(int64_t *to, int64_t amount) { return __atomic_fetch_add(to, amount, __ATOMIC_RELAXED); }
#else
#include <intrin.h>
/* Microsoft's compiler defines an aligned volatile access to be atomic. */
INLINE double relaxed_load(const double *from) { return *(const volatile double *)from; }
INLINE void relaxed_store(double *to, double value) { *(volatile double *)to = value; }
INLINE int64_t fetch_and_add(int64_t *to, int64_t amount) { return _InterlockedExchangeAdd64(to, amount); }
#endif

/* Takes a cache line from the other cores ahead of a write. A plain prefetch would have to ask them twice. */
#if defined(__GNUC__) && defined(__x86_64__)
INLINE void prefetch_to_write(const double *to) { __asm__("prefetchw (%0)" : : "r"(to)); }
#elif defined(__GNUC__)
INLINE void prefetch_to_write(const double *to) { __builtin_prefetch(to, 1); }
#else
INLINE void prefetch_to_write(const double *to) { (void)to; }
#endif

/* For entries `first` to `end` of a later row, whose columns each have `width` numbers in the table. */
INLINE void fetch_columns(int is_shared, Row later, int64_t first, int64_t end, const double *table, int64_t width) {
    if (end > later.length) return;
    for (int64_t k = first; k < end; k++) {
        if (is_shared) prefetch_to_write(table + width * column_at(later, k));
        else PREFETCH(table + width * column_at(later, k));
    }
}

INLINE double load_from(int is_shared, const double *from) { return is_shared ? relaxed_load(from) : *from; }

INLINE void store_to(int is_shared, double *to, double value) {
    if (is_shared) relaxed_store(to, value);
    else *to = value;
}

/* A load and then a store. An atomic sum would lose nothing, but takes several times as long. */
INLINE void add_to(int is_shared, double *to, double amount) {
    store_to(is_shared, to, load_from(is_shared, to) + amount);
}

/* Numbers that vector instructions may read: the same ones, or if they are shared a copy in `room`. */
INLINE const double *readable(int is_shared, const double *from, int64_t count, double *room) {
    if (!is_shared) return from;
    for (int64_t k = 0; k < count; k++) room[k] = relaxed_load(from + k);
    return room;
}

#endif
