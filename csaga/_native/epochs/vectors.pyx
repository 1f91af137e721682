"""Sums over several long vectors at once, a cached block at a time. NumPy would read each of them many times."""
from libc.stdint cimport int64_t

from csaga._native.core.views cimport doubles

import numpy as np


cdef extern from "dispatch.h" nogil:
    """
    INLINE double block_product(const double *a, const double *b, int64_t count) {
        double first = 0, second = 0;
        int64_t half = count / 2;
        SIMD_SUM(first, second) for (int64_t j = 0; j < half; j++) {
            first += a[j] * b[j];
            second += a[half + j] * b[half + j];
        }
        return first + second + (count % 2 ? a[count - 1] * b[count - 1] : 0);
    }
    """
    double block_product(const double* a, const double* b, int64_t count)

cdef enum:
    MOST = 16
    BLOCK = 512


cdef int64_t unpack(vectors, const double** starts) except -1:
    if not 0 < len(vectors) <= MOST or len({vector.size for vector in vectors}) > 1:
        raise ValueError(f"between 1 and {MOST} vectors of one size are needed")
    for k, vector in enumerate(vectors):
        starts[k] = doubles(vector)
    return len(vectors)


def inner_products(vectors, int64_t size):
    """The Gram matrix of their first `size` entries."""
    cdef const double* starts[MOST]
    cdef int64_t a, b, block, first, count = unpack(vectors, starts)
    result = np.zeros((count, count))
    cdef double* out = doubles(result)
    with nogil:
        for block in range((size + BLOCK - 1) // BLOCK):
            first = block * BLOCK
            for a in range(count):
                for b in range(a + 1):
                    out[a * count + b] += block_product(starts[a] + first, starts[b] + first, min(BLOCK, size - first))
    return result + np.tril(result, -1).T


def combination(lengths, vectors):
    cdef const double* starts[MOST]
    cdef int64_t a, j, block, first, last, count = unpack(vectors, starts), size = vectors[0].size
    result, lengths = np.empty_like(vectors[0]), np.ascontiguousarray(lengths, np.float64)
    cdef double* out = doubles(result)
    cdef const double* factors = doubles(lengths)
    cdef double factor
    with nogil:
        for block in range((size + BLOCK - 1) // BLOCK):
            first, last, factor = block * BLOCK, min(size, (block + 1) * BLOCK), factors[0]
            for j in range(first, last):
                out[j] = factor * starts[0][j]
            for a in range(1, count):
                factor = factors[a]
                for j in range(first, last):
                    out[j] += factor * starts[a][j]
    return result
