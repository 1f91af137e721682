"""Fisher and Yates's shuffle, on random bits that Python drew."""
from libc.stdint cimport int64_t, uint64_t


def permutation_from(bits):
    """Overwrites the 64-bit draws with the permutation that they choose."""
    cdef uint64_t[::1] slots = bits
    cdef int64_t i, other
    with nogil:
        for i in range(slots.shape[0]):
            # 52 bits, so that the product cannot round up to i + 1.
            other = <int64_t>(<int64_t>(slots[i] >> 12) * ((i + 1) * 2.220446049250313e-16))
            slots[i] = slots[other]
            slots[other] = i
    return bits.view("int64")
