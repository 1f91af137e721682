"""How far the coefficients moved in an epoch. One pass, where NumPy would make four."""
from libc.stdint cimport int64_t


def travel_from(double[:, ::1] previous, const double[:, :] coef, const double[::1] inverse_step):
    """The sum of move^2 / step. Then `previous` holds `coef`. One inverse step stands for all columns'."""
    cdef int64_t j, c, stride = inverse_step.shape[0] > 1
    cdef double total = 0, squares, move
    with nogil:
        for j in range(coef.shape[0]):
            squares = 0
            for c in range(coef.shape[1]):
                move = coef[j, c] - previous[j, c]
                previous[j, c] = coef[j, c]
                squares += move * move
            total += squares * inverse_step[j * stride]
    return total
