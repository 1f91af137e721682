"""The loss's Hessian, applied one coefficient at a time to a copy of X that is stored by columns.

Each coefficient gets its column's entries in the rows that have any curvature, so it costs only those, whatever the
number of outputs. That also allows coordinate descent: the inner solver of newGLMNET (Yuan, Ho and Lin 2012).

With q the curvatures, indexed [output, row], an entry is stored as sqrt(q) x, and the margins' move as sqrt(q) X move.
Entries are in single precision, as shares of their column's largest: a Hessian only steers, and proofs read X itself.
"""
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int32_t, int64_t, uint16_t
from libc.stdlib cimport free, malloc

from csaga._native.core.rows cimport larger, shrink, smaller
from csaga._native.core.views cimport address, doubles, integers, poll

import numpy as np


cdef extern from "newton_loops.h" nogil:
    ctypedef struct Entries:
        const float* values
        const void* rows
        int64_t count
        bint is_narrow

    int64_t row_at(Entries column, int64_t k)
    double gather(Entries column, const double* dense)
    void scatter(Entries column, double length, double* dense)

cdef struct Part:
    float* values
    char* rows
    bint is_narrow
    int64_t* starts  # of each coefficient's entries
    double* scales
    const int64_t* outputs
    double* moves
    const double* shares  # RowHessian.shares; NULL if the outputs are not coupled
    double* means  # the sum of share * move, for each row
    int64_t n_rows


cdef inline Entries entries_of(const Part* part, int64_t e) noexcept nogil:
    cdef int64_t first = part.starts[e]
    cdef const char* rows = part.rows + first * (2 if part.is_narrow else 4)
    return Entries(part.values + first, rows, part.starts[e + 1] - first, part.is_narrow)


cdef inline double slope_of(const Part* part, int64_t e) noexcept nogil:
    cdef Entries column = entries_of(part, e)
    cdef int64_t k, i, at = part.outputs[e] * part.n_rows
    cdef double total = 0
    if part.shares == NULL:
        return part.scales[e] * gather(column, part.moves + at)
    for k in range(column.count):
        i = row_at(column, k)
        total += column.values[k] * (part.moves[at + i] - part.shares[at + i] * part.means[i])
    return part.scales[e] * total


cdef inline void move(const Part* part, int64_t e, double length) noexcept nogil:
    cdef Entries column = entries_of(part, e)
    cdef int64_t k, i, at = part.outputs[e] * part.n_rows
    cdef double change
    length *= part.scales[e]
    if part.shares == NULL:
        scatter(column, length, part.moves + at)
        return
    for k in range(column.count):
        i, change = row_at(column, k), length * column.values[k]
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

    def __init__(self, by_columns, roots, shares, places, outputs, empty=np.empty):
        values, rows, starts = by_columns
        cdef int64_t size = len(places), capacity = 1 + np.diff(starts)[places].sum()
        cdef bint is_narrow = roots.shape[1] <= 2**16
        kept, kept_rows = empty(capacity, np.float32), empty(capacity, np.uint16 if is_narrow else np.int32)
        firsts, scales = np.zeros(size + 1, np.int64), np.empty(size)
        self.arrays = kept, kept_rows, firsts, scales, outputs
        self.state = np.zeros((len(roots) + (shares is not None), roots.shape[1]))
        self.size, self.shares, self.moments = size, shares, np.empty((2, size))
        self.part = Part(
            <float*>address(kept), <char*>address(kept_rows), is_narrow, integers(firsts), doubles(scales),
            integers(outputs), doubles(self.state), doubles(shares), doubles(self.state[len(self.state) - 1]),
            roots.shape[1],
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
        cdef double root, entry, own, sums, squares, largest, inverse
        with nogil:
            for e in range(size):
                at = part.outputs[e] * part.n_rows
                sums = squares = largest = 0
                for k in range(starts[places[e]], starts[places[e] + 1]):
                    root = roots[at + rows[k]]
                    own = entry = root * values[k]
                    if part.shares != NULL:
                        own *= larger(1 - part.shares[at + rows[k]] * part.shares[at + rows[k]], 0)
                    sums += own * root
                    squares += own * entry
                    largest = larger(largest, fabs(entry))
                moments[e], moments[size + e], part.scales[e] = sums, squares, largest
                inverse = 1 / larger(largest, 1e-300)
                for k in range(starts[places[e]], starts[places[e] + 1]):
                    root = roots[at + rows[k]]
                    part.values[count] = root * values[k] * inverse
                    if part.is_narrow:
                        (<uint16_t*>part.rows)[count] = rows[k]
                    else:
                        (<int32_t*>part.rows)[count] = rows[k]
                    count += root != 0
                part.starts[e + 1] = count

    def set_move(self, lengths):
        cdef const double* given = doubles(lengths)
        cdef Part part = self.part
        cdef int64_t e
        self.state.fill(0)
        with nogil:
            for e in range(self.size):
                if given[e] != 0:
                    scatter(entries_of(&part, e), given[e] * part.scales[e], part.moves + part.outputs[e] * part.n_rows)
        if self.shares is not None:
            np.einsum("ci,ci->i", self.shares, self.state[:len(self.shares)], out=self.state[len(self.shares)])
        poll()

    def felt(self):
        """The change of the rows' derivatives, over sqrt(q)."""
        if self.shares is None:
            return self.state
        result = self.shares * self.state[len(self.shares)]
        return np.subtract(self.state[:len(result)], result, out=result)

    def slopes(self, wanted):
        """The Hessian times the move, at the coefficients in `wanted`."""
        result, felt = np.empty(len(wanted)), self.felt()
        cdef double* out = doubles(result)
        cdef const double* moves = doubles(felt)
        cdef const int64_t* which = integers(wanted)
        cdef Part part = self.part
        cdef int64_t k, e, count = len(wanted)
        with nogil:
            for k in range(count):
                e = which[k]
                out[k] = part.scales[e] * gather(entries_of(&part, e), moves + part.outputs[e] * part.n_rows)
        return result


cdef class Parts:
    """The shards' copies of the same coefficients."""

    cdef Part* parts
    cdef int64_t count, size
    cdef list shards

    def __init__(self, list shards):
        self.shards, self.count, self.size = shards, len(shards), (<Columns>shards[0]).size
        self.parts = <Part*>malloc(self.count * sizeof(Part))
        if self.parts == NULL:
            raise MemoryError
        for s in range(self.count):
            self.parts[s] = (<Columns>shards[s]).part

    def __dealloc__(self):
        free(self.parts)

    cdef inline double slope(self, int64_t e) noexcept nogil:
        cdef double total = 0
        cdef int64_t s
        for s in range(self.count):
            total += slope_of(self.parts + s, e)
        return total

    cdef inline void move(self, int64_t e, double length) noexcept nogil:
        cdef int64_t s
        for s in range(self.count):
            move(self.parts + s, e, length)


def sweep(list shards, order, point, model, double inverse_n):
    """Minimise the model over each coefficient of `order` in turn. The shards must hold the move from its start.

    `model` has the rows of Model.packed. Returns how many changed their face, and the sum of curvature * change^2.
    """
    cdef Parts parts = Parts(shards)
    cdef int64_t k, e, size = parts.size, count = len(order), flips = 0
    cdef const int64_t* which = integers(order)
    cdef double* x = doubles(point)
    cdef const double* start = doubles(model)
    cdef const double* gradient = start + size
    cdef const double* ridge = start + 2 * size
    cdef const double* diagonal = start + 3 * size
    cdef const double* threshold = start + 4 * size
    cdef const double* lower = start + 5 * size
    cdef const double* upper = start + 6 * size
    cdef double slope, new, progress = 0
    with nogil:
        for k in range(count):
            e = which[k]
            slope = gradient[e] + parts.slope(e) * inverse_n + ridge[e] * (x[e] - start[e])
            new = shrink(x[e] * diagonal[e] - slope, -threshold[e], threshold[e]) / diagonal[e]
            new = smaller(upper[e], larger(lower[e], new))
            if new != x[e] and -INFINITY < new < INFINITY:
                parts.move(e, new - x[e])
                flips += new * x[e] <= 0 or new in (lower[e], upper[e]) or x[e] in (lower[e], upper[e])
                progress += diagonal[e] * (new - x[e]) * (new - x[e])
                x[e] = new
    poll()
    return flips, progress


def relax(Columns columns not None, order, limits, gradient, double imbalance, double inverse_n, double overshoot):
    """Move the margins along each column of `order` in turn, until minus its gradient is within its bounds.

    `limits` are repair.Limits, and `gradient` gets each column's as the sweep met it. A move goes `overshoot` times as
    far as it must, if the bounds are far enough apart.

    `imbalance` is the intercept's gradient. A column counts as it will be once the intercept has had its turn, which
    is to say centred: otherwise a common column and the intercept would undo each other's moves.
    """
    cdef Part* part = &columns.part
    cdef int64_t k, e, count = len(order)
    cdef const int64_t* which = integers(order)
    cdef const double* first = doubles(limits.gradient)
    cdef const double* low = doubles(limits.low)
    cdef const double* high = doubles(limits.high)
    cdef const double* diagonal = doubles(limits.diagonal)
    cdef const double* sums = doubles(limits.sums)
    cdef const double* centres = doubles(limits.centres)
    cdef double* met = doubles(gradient)
    cdef double excess, length
    with nogil:
        for k in range(count):
            e = which[k]
            met[e] = first[e] + slope_of(part, e) * inverse_n - imbalance * centres[e]
            excess = shrink(-met[e], low[e], high[e])
            if excess != 0 and diagonal[e] > 0:
                length = excess + copysign(smaller((overshoot - 1) * fabs(excess), (high[e] - low[e]) / 2), excess)
                move(part, e, length / diagonal[e])
                imbalance += length / diagonal[e] * sums[e]
    poll()
