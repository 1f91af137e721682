"""Margins and probabilities of the caller's own arrays, with no checks beforehand, so that one row costs little.

Each function returns False where it cannot go on, as at an index out of range or a margin that is not finite. The
caller then takes the slow way, which names the cause.
"""
from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, exp, fabs, log1p
from libc.stdint cimport int32_t, int64_t, uint64_t

from csaga._native.core.rows cimport PREFETCH, larger, smaller

cpdef enum Link:
    BINARY, SOFTMAX, ONE_VS_REST, EACH_LABEL

cdef enum:
    FETCH_AHEAD = 16  # entries
    MOST_ARRAYS = 10

cdef struct Vector:
    const char* start  # NULL for None
    int64_t length
    bint is_wide  # its numbers have 8 bytes, and otherwise 4

cdef struct Rows:
    Vector values
    Vector indices  # none if they are dense
    Vector starts
    int64_t n_columns


cdef class Loan:
    """The arrays that one call reads. `is_readable` is cleared by one that has another type or layout."""

    cdef Py_buffer buffers[MOST_ARRAYS]
    cdef int count
    cdef bint is_readable

    def __cinit__(self):
        self.is_readable = True

    def __dealloc__(self):
        for k in range(self.count):
            PyBuffer_Release(&self.buffers[k])

    cdef Py_buffer* borrow(self, array, bytes codes) except NULL:
        cdef Py_buffer* buffer = &self.buffers[self.count]
        PyObject_GetBuffer(array, buffer, PyBUF_RECORDS_RO)
        self.count += 1
        self.is_readable &= buffer.format[0] in codes and buffer.format[1] == 0  # native, aligned types have one letter
        return buffer

    cdef Vector vector(self, array, bytes codes) except *:
        if array is None:
            return Vector(NULL, 0, False)
        cdef Py_buffer* buffer = self.borrow(array, codes)
        cdef int64_t k, stride = buffer.itemsize
        for k in range(buffer.ndim - 1, -1, -1):
            self.is_readable &= buffer.shape[k] < 2 or buffer.strides[k] == stride
            stride *= buffer.shape[k]
        return Vector(<const char*>buffer.buf, buffer.len // buffer.itemsize, buffer.itemsize == 8)

    cdef Rows rows(self, arrays, int64_t n_columns) except *:
        values, indices, starts = arrays
        return Rows(self.vector(values, b"fd"), self.vector(indices, b"ilq"), self.vector(starts, b"ilq"), n_columns)


cdef inline int64_t integer(Vector vector, int64_t k) noexcept nogil:
    return (<const int64_t*>vector.start)[k] if vector.is_wide else (<const int32_t*>vector.start)[k]


cdef inline double real(Vector vector, int64_t k) noexcept nogil:
    return (<const double*>vector.start)[k] if vector.is_wide else (<const float*>vector.start)[k]


cdef inline (int64_t, int64_t) entries_of(const Rows* X, int64_t i) noexcept nogil:
    """Where a row's entries begin and end. The first is -1 if they are not all in the arrays."""
    cdef int64_t first = i * X.n_columns, end = first + X.n_columns
    if X.indices.start != NULL:
        if i + 1 >= X.starts.length:
            return -1, 0
        first, end = integer(X.starts, i), integer(X.starts, i + 1)
        if end > X.indices.length:
            return -1, 0
    return first if 0 <= first <= end <= X.values.length else -1, end


cdef inline bint finish(double* z, Vector intercept, int64_t K) noexcept nogil:
    cdef int64_t c
    cdef double nothing = 0
    for c in range(K):
        z[c] += real(intercept, c)
        nothing += z[c] * 0
    return nothing == 0


def dense_margins(arrays, coef, intercepts, out, int64_t start, int64_t stop):
    """Writes these rows of X @ coef.T + intercepts over the zeros of `out`.

    `arrays` are X's values, indices and starts.
    """
    cdef Loan loan = Loan.__new__(Loan)
    cdef Py_buffer* weights = loan.borrow(coef, b"d")
    if not 1 <= weights.ndim <= 2:
        return False
    cdef int64_t K = weights.shape[0] if weights.ndim == 2 else 1, last = weights.ndim - 1
    cdef int64_t to_output = weights.strides[0] // 8, to_column = weights.strides[last] // 8
    cdef Rows X = loan.rows(arrays, weights.shape[last])
    cdef Vector intercept = loan.vector(intercepts, b"fd"), margins = loan.vector(out, b"d")
    cdef bint is_sound = loan.is_readable and intercept.length == K and margins.length >= stop * K
    cdef int64_t i
    with nogil:
        for i in range(start, stop if is_sound else start):
            if not add_row(&X, i, <const double*>weights.buf, to_column, to_output, K, <double*>margins.start + i * K):
                is_sound = False
                break
            is_sound &= finish(<double*>margins.start + i * K, intercept, K)
    return is_sound


cdef inline bint add_row(
    const Rows* given, int64_t i, const double* weights, int64_t to_column, int64_t to_output, int64_t K, double* z
) noexcept nogil:
    cdef Rows X = given[0]  # a copy cannot alias the margins, so it stays in registers
    cdef int64_t first, end, k, c, j
    cdef double x, total = 0
    cdef const double* column
    first, end = entries_of(&X, i)
    if first >= 0 and K == 1 and to_column == 1 and X.indices.start != NULL and not X.indices.is_wide:
        return add_product(X, first, end, weights, z)  # the usual case, which the compiler can then keep short
    for k in range(first, end if first >= 0 else first):
        j, x = k - first if X.indices.start == NULL else integer(X.indices, k), real(X.values, k)
        if <uint64_t>j >= <uint64_t>X.n_columns:
            return False
        if k + FETCH_AHEAD < X.indices.length:
            PREFETCH(weights + smaller_index(integer(X.indices, k + FETCH_AHEAD), X.n_columns) * to_column)
        column = weights + j * to_column
        if K == 1:
            total += x * column[0]
        elif to_output == 1:
            for c in range(K):
                z[c] += x * column[c]
        else:
            for c in range(K):
                z[c] += x * column[c * to_output]
    z[0] += total
    return first >= 0


cdef inline bint add_product(Rows X, int64_t first, int64_t end, const double* weights, double* z) noexcept nogil:
    cdef int64_t k, j
    cdef double total = 0
    for k in range(first, end):
        j = integer(X.indices, k)
        if <uint64_t>j >= <uint64_t>X.n_columns:
            return False
        total += real(X.values, k) * weights[j]
    z[0] += total
    return True


cdef inline int64_t smaller_index(uint64_t index, uint64_t limit) noexcept nogil:
    return index if index < limit else limit


def sparse_margins(arrays, by_columns, intercepts, out, int64_t start, int64_t stop):
    """dense_margins for a sparse model.

    `by_columns` has its weights, and for each column in turn their outputs, where those begin, and None or the weights'
    places. With places, it has the model's own column of each weight too, by which they are checked.
    """
    cdef Loan loan = Loan.__new__(Loan)
    cdef Vector weights = loan.vector(by_columns[0], b"fd"), outputs = loan.vector(by_columns[1], b"ilq")
    cdef Vector starts = loan.vector(by_columns[2], b"ilq"), places = loan.vector(by_columns[3], b"ilq")
    cdef Vector columns = loan.vector(by_columns[4], b"ilq")
    cdef Rows X = loan.rows(arrays, starts.length - 1)
    cdef Vector intercept = loan.vector(intercepts, b"fd"), margins = loan.vector(out, b"d")
    cdef int64_t i, k, j, e, at, first, end, K = intercept.length
    cdef bint is_sound = loan.is_readable and margins.length >= stop * K and outputs.length <= weights.length
    cdef double x
    cdef double* z
    with nogil:
        for i in range(start, stop if is_sound else start):
            z = <double*>margins.start + i * K
            first, end = entries_of(&X, i)
            if first < 0:
                is_sound = False
                break
            for k in range(first, end):
                j, x = k - first if X.indices.start == NULL else integer(X.indices, k), real(X.values, k)
                if <uint64_t>j >= <uint64_t>X.n_columns or not fabs(x) < INFINITY:
                    is_sound = False
                    break
                for e in range(integer(starts, j), integer(starts, j + 1) if x != 0 else 0):
                    at = e if places.start == NULL else integer(places, e)
                    is_sound &= places.start == NULL or integer(columns, at) == j
                    z[integer(outputs, e)] += x * real(weights, at)
            is_sound &= finish(z, intercept, K)
    return is_sound


def logistic_probabilities(margins, out, int link, int64_t K):
    """Writes the probabilities of these margins, which may be in `out` itself unless there are two classes."""
    cdef Loan loan = Loan.__new__(Loan)
    cdef Vector given = loan.vector(margins, b"d"), found = loan.vector(out, b"d")
    cdef const double* z = <const double*>given.start
    cdef double* p = <double*>found.start
    cdef int64_t i
    cdef double small
    if not loan.is_readable or found.length != given.length * (2 if link == BINARY else 1):
        return False
    with nogil:
        if link == BINARY:
            for i in range(given.length):
                small = exp(-fabs(z[i]))
                p[2 * i + (z[i] > 0)], p[2 * i + (not z[i] > 0)] = 1 / (1 + small), small / (1 + small)
        elif link == EACH_LABEL:
            for i in range(given.length):
                small = exp(-fabs(z[i]))
                p[i] = (1 if z[i] > 0 else small) / (1 + small)
        else:
            for i in range(given.length // K):
                normalise(z + i * K, p + i * K, K, link == ONE_VS_REST)
    return True


cdef inline void normalise(const double* z, double* p, int64_t K, bint is_one_vs_rest) noexcept nogil:
    cdef int64_t c
    cdef double top = -INFINITY, total = 0
    for c in range(K):
        p[c] = smaller(0, z[c]) - log1p(exp(-fabs(z[c]))) if is_one_vs_rest else z[c]
        top = larger(top, p[c])
    for c in range(K):
        p[c] = exp(p[c] - top) if top > -INFINITY else 1  # no class claims the row
        total += p[c]
    for c in range(K):
        p[c] /= total
