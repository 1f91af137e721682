"""The loss's Hessian, applied one coefficient at a time to a copy of X that is stored by columns.

Each coefficient gets its column's entries in the rows that have any curvature, so it costs only those, whatever the
number of outputs. That also allows coordinate descent: the inner solver of newGLMNET (Yuan, Ho and Lin 2012).

With q the curvatures, indexed [output, row], an entry is stored as sqrt(q) x, and the margins' move as sqrt(q) X move.
"""
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, malloc

from csaga._native.rows cimport larger, shrink
from csaga._native.views cimport address, doubles, integers, poll

import numpy as np


cdef extern from "newton_loops.h" nogil:
    double gather(const double* values, const int32_t* rows, int64_t count, const double* dense)
    void scatter(const double* values, const int32_t* rows, int64_t count, double length, double* dense)

cdef struct Part:
    double* values
    int32_t* rows
    int64_t* starts  # of each coefficient's entries
    const int64_t* outputs
    double* moves
    const double* shares  # a softmax's sqrt(q / sum(q)); NULL with one output
    double* means  # a softmax's sum of share * move, for each row
    int64_t n_rows


cdef inline double slope_of(const Part* part, int64_t e) noexcept nogil:
    cdef int64_t k, i, first = part.starts[e], last = part.starts[e + 1], at = part.outputs[e] * part.n_rows
    cdef double total = 0
    if part.shares == NULL:
        return gather(part.values + first, part.rows + first, last - first, part.moves)
    for k in range(first, last):
        i = part.rows[k]
        total += part.values[k] * (part.moves[at + i] - part.shares[at + i] * part.means[i])
    return total


cdef inline void move(const Part* part, int64_t e, double length) noexcept nogil:
    cdef int64_t k, i, first = part.starts[e], last = part.starts[e + 1], at = part.outputs[e] * part.n_rows
    cdef double change
    if part.shares == NULL:
        scatter(part.values + first, part.rows + first, last - first, length, part.moves)
        return
    for k in range(first, last):
        i, change = part.rows[k], length * part.values[k]
        part.moves[at + i] += change
        part.means[i] += change * part.shares[at + i]


cdef class Columns:
    """Some rows, and a move of their margins. Coefficient e is that of column `places[e]` and output `outputs[e]`.

    `moments` holds each one's sums of x and x^2, times the diagonal of the rows' curvatures.
    """

    cdef Part part
    cdef object arrays, state, shares
    cdef int64_t size
    cdef readonly object moments

    def __init__(self, by_columns, roots, shares, places, outputs):
        values, rows, starts = by_columns
        cdef int64_t size = len(places), capacity = 1 + np.diff(starts)[places].sum()
        self.arrays = np.empty(capacity), np.empty(capacity, np.int32), np.zeros(size + 1, np.int64), outputs
        self.state = np.zeros((len(roots) + (shares is not None), roots.shape[1]))
        self.size, self.shares, self.moments = size, shares, np.empty((2, size))
        self.part = Part(
            doubles(self.arrays[0]), <int32_t*>address(self.arrays[1]), integers(self.arrays[2]), integers(outputs),
            doubles(self.state), doubles(shares), doubles(self.state[len(self.state) - 1]), roots.shape[1],
        )
        self.fill(
            doubles(values), <int32_t*>address(rows), <int32_t*>address(starts), integers(places), doubles(roots),
            doubles(self.moments),
        )
        poll()

    cdef void fill(
        self, const double* values, const int32_t* rows, const int32_t* starts, const int64_t* places,
        const double* roots, double* moments,
    ) noexcept:
        cdef Part part = self.part
        cdef int64_t e, k, at, count = 0, size = self.size
        cdef double root, own, sums, squares
        with nogil:
            for e in range(size):
                at = part.outputs[e] * part.n_rows
                for k in range(starts[places[e]], starts[places[e] + 1]):
                    root = roots[at + rows[k]]
                    part.values[count], part.rows[count] = root * values[k], rows[k]
                    count += root != 0
                part.starts[e + 1] = count
                sums = squares = 0
                for k in range(part.starts[e], count):
                    own = part.values[k]
                    if part.shares != NULL:
                        own *= larger(1 - part.shares[at + part.rows[k]] * part.shares[at + part.rows[k]], 0)
                    sums += own * roots[at + part.rows[k]]
                    squares += own * part.values[k]
                moments[e], moments[size + e] = sums, squares

    def set_move(self, lengths):
        cdef const double* given = doubles(lengths)
        cdef Part part = self.part
        cdef int64_t e, first
        self.state.fill(0)
        with nogil:
            for e in range(self.size):
                first = part.starts[e]
                if given[e] != 0:
                    scatter(
                        part.values + first, part.rows + first, part.starts[e + 1] - first, given[e],
                        part.moves + part.outputs[e] * part.n_rows,
                    )
        if self.shares is not None:
            np.einsum("ci,ci->i", self.shares, self.state[:len(self.shares)], out=self.state[len(self.shares)])
        poll()

    def slopes(self, wanted):
        """The Hessian times the move, at the coefficients in `wanted`."""
        result, felt = np.empty(len(wanted)), self.state
        if self.shares is not None:
            felt = self.shares * self.state[len(self.shares)]
            np.subtract(self.state[:len(felt)], felt, out=felt)
        cdef double* out = doubles(result)
        cdef const double* moves = doubles(felt)
        cdef const int64_t* which = integers(wanted)
        cdef Part part = self.part
        cdef int64_t k, e, first, count = len(wanted)
        with nogil:
            for k in range(count):
                e = which[k]
                first = part.starts[e]
                out[k] = gather(
                    part.values + first, part.rows + first, part.starts[e + 1] - first,
                    moves + part.outputs[e] * part.n_rows,
                )
        return result


def sweep(list shards, order, point, model, double inverse_n):
    """Minimise the model over each coefficient of `order` in turn. The shards must hold the move from its start.

    `model` has the rows of Model.table. Returns how many signs changed, and the sum of curvature * change^2.
    """
    cdef Columns first = shards[0]
    cdef int64_t k, e, s, size = first.size, n_shards = len(shards), count = len(order), flips = 0
    cdef const int64_t* which = integers(order)
    cdef double* x = doubles(point)
    cdef const double* start = doubles(model)
    cdef const double* gradient = start + size
    cdef const double* ridge = start + 2 * size
    cdef const double* low = start + 3 * size
    cdef const double* high = start + 4 * size
    cdef const double* diagonal = start + 5 * size
    cdef double slope, new, progress = 0
    cdef Part* parts = <Part*>malloc(n_shards * sizeof(Part))
    if parts == NULL:
        raise MemoryError
    for s in range(n_shards):
        parts[s] = (<Columns>shards[s]).part
    with nogil:
        for k in range(count):
            e, slope = which[k], 0
            for s in range(n_shards):
                slope += slope_of(parts + s, e)
            slope = gradient[e] + slope * inverse_n + ridge[e] * (x[e] - start[e])
            new = shrink(x[e] * diagonal[e] - slope, low[e], high[e]) / diagonal[e]
            if new != x[e] and -INFINITY < new < INFINITY:
                for s in range(n_shards):
                    move(parts + s, e, new - x[e])
                flips += new * x[e] <= 0
                progress += diagonal[e] * (new - x[e]) * (new - x[e])
                x[e] = new
    free(parts)
    poll()
    return flips, progress
