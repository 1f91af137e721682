/* Large states are read at random, where huge pages save most address translations. NumPy asks for them too. */
#ifndef CSAGA_MEMORY_H
#define CSAGA_MEMORY_H
#include <stddef.h>
#include <stdint.h>
#if defined(__linux__)
#include <sys/mman.h>
#endif

static inline void prefer_huge_pages(void *start, size_t size) {
#if defined(MADV_HUGEPAGE)
    if (size >= 1 << 22) madvise((void *)(((uintptr_t)start + 4095) & ~(uintptr_t)4095), size - 4096, MADV_HUGEPAGE);
#endif
}

#endif
