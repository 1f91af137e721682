"""Parses whole lines of LIBSVM text without the GIL. It says where a fault is; libsvm_errors.py says why."""
from libc.stdint cimport INT64_MIN, int32_t, int64_t, uint8_t, uint64_t

from csaga._native.core.views cimport address

import numpy as np

NO_QUERY = INT64_MIN


cdef extern from "decimal.h" nogil:
    bint IS_DIGIT(char c)
    const char* read_decimal(const char* text, bint single, double* out)


cdef struct Output:
    void* values
    void* indices
    double* labels
    int64_t* entry_ends  # for each row
    int64_t* label_ends
    int64_t* queries  # NO_QUERY where a row has none that is a whole number
    int64_t* offsets  # where each row starts in the text
    int64_t n_entries
    int64_t n_labels
    int64_t n_rows
    int64_t n_lines
    bint increasing


cdef struct Format:
    bint single
    bint wide
    bint multilabel
    bint may_lack_label
    uint64_t max_index


cdef inline bint is_blank(char c) noexcept nogil:
    return c == c' ' or c == c'\t' or c == c'\f' or c == c'\v'


cdef inline bint ends_line(char c) noexcept nogil:
    return c == c'\n' or c == c'\r'


cdef inline bint ends_data(char c) noexcept nogil:
    return ends_line(c) or c == c'#'


cdef inline const char* skip_blanks(const char* p) noexcept nogil:
    while is_blank(p[0]):
        p += 1
    return p


cdef inline const char* token_end(const char* p) noexcept nogil:
    while not is_blank(p[0]) and not ends_data(p[0]):
        p += 1
    return p


cdef inline const char* read_labels(const char* p, Format form, Output* out) noexcept nogil:
    """Returns their end, or NULL."""
    cdef const char* start = p
    cdef double label = 0
    while True:
        p = read_decimal(p, False, &label)
        if p == NULL or p[0] == c':':
            if form.may_lack_label and (p != NULL or start[0] == c'q') and out.n_labels == out.label_ends[out.n_rows]:
                return start  # a row with no labels
            return NULL
        out.labels[out.n_labels] = label
        out.n_labels += 1
        if not form.multilabel or skip_blanks(p)[0] != c',':
            return p if token_end(p) == p else NULL
        p = skip_blanks(skip_blanks(p) + 1)


cdef inline const char* read_query(const char* p, int64_t* query) noexcept nogil:
    query[0] = INT64_MIN
    if not (p[0] == c'q' and p[1] == c'i' and p[2] == c'd' and p[3] == c':'):
        return p
    cdef const char* end = token_end(p)
    cdef const char* first = p + 4 + (p[4] == c'-' or p[4] == c'+')
    cdef const char* digit = first
    cdef uint64_t value = 0
    while IS_DIGIT(digit[0]) and digit - first < 19:
        value = 10 * value + (digit[0] - c'0')
        digit += 1
    if first < digit == end and value >> 63 == 0:
        query[0] = -<int64_t>value if p[4] == c'-' else <int64_t>value
    return skip_blanks(end) if end > p + 4 else p


cdef inline const char* read_pairs(const char* p, Format form, Output* out) noexcept nogil:
    """Returns the end of the line's data, or the start of a token that is no valid pair."""
    cdef int64_t count = out.n_entries, previous = -1
    cdef uint64_t index
    cdef const char* q
    cdef const char* colon
    cdef double value = 0
    cdef bint increasing = True
    while IS_DIGIT(p[0]):
        q, index = p, 0
        while IS_DIGIT(q[0]) and index < 1000000000000000000ULL:
            index = 10 * index + (q[0] - c'0')
            q += 1
        if q[0] != c':' or index > form.max_index:
            break
        colon = q
        q = read_decimal(colon + 1, form.single, &value)
        if q == NULL and is_blank(colon[1]):  # padded to line up in columns, which liblinear reads too
            q = read_decimal(skip_blanks(colon + 1), form.single, &value)
        if q == NULL or (q[0] != c' ' and token_end(q) != q):
            break
        if form.wide:
            (<int64_t*>out.indices)[count] = index
        else:
            (<int32_t*>out.indices)[count] = index
        if form.single:
            (<float*>out.values)[count] = value
        else:
            (<double*>out.values)[count] = value
        count += 1
        increasing &= <int64_t>index > previous
        previous = index
        p = q + (q[0] == c' ')
        if not IS_DIGIT(p[0]):
            p = skip_blanks(p)
    out.n_entries = count
    out.increasing &= increasing
    return p


cdef const char* read_lines(const char* text, const char* end, Format form, Output* out) noexcept nogil:
    """Returns NULL, or the first bad token. The text ends with a line end, at which every inner loop stops."""
    cdef const char* p = text
    cdef const char* start
    while p < end:
        if <uint8_t>p[0] == 0xef and <uint8_t>p[1] == 0xbb and <uint8_t>p[2] == 0xbf:
            p += 3  # a byte-order mark: joined files have one at each joint
        start = p = skip_blanks(p)
        if not ends_data(p[0]):
            p = read_labels(p, form, out)
            if p == NULL:
                return start
            p = read_pairs(read_query(skip_blanks(p), out.queries + out.n_rows), form, out)
            if not ends_data(p[0]):
                return p
            out.offsets[out.n_rows] = start - text
            out.n_rows += 1
            out.entry_ends[out.n_rows], out.label_ends[out.n_rows] = out.n_entries, out.n_labels
        while not ends_line(p[0]):
            p += 1
        p += 1 + (p[0] == c'\r' and p + 1 < end and p[1] == c'\n')
        out.n_lines += 1
    return NULL


cdef int64_t count_of(const char* text, int64_t size, char wanted) noexcept nogil:
    cdef int64_t block, k, total = 0
    cdef uint8_t in_block  # one byte a lane, so that the loop vectorises well
    for block in range(size // 240):
        in_block = 0
        for k in range(240):
            in_block += text[240 * block + k] == wanted
        total += in_block
    for k in range(size - size % 240, size):
        total += text[k] == wanted
    return total


def parse(bytes text, value_type, index_type, bint multilabel, bint may_lack_label, uint64_t max_index):
    """Returns the offset of the first bad token or None, then the fields of pile.Chunk up to there."""
    if not text.endswith((b"\n", b"\r")):
        raise ValueError("the text must end with a line end")
    cdef const char* start = text
    cdef const char* fault
    cdef int64_t size = len(text), most_entries, most_rows, most_labels
    with nogil:
        most_entries = count_of(start, size, c':')
        most_rows = count_of(start, size, c'\n') + count_of(start, size, c'\r')
        most_labels = most_rows + (count_of(start, size, c',') if multilabel else 0)
    values, indices = np.empty(most_entries + 1, value_type), np.empty(most_entries + 1, index_type)
    labels, (queries, offsets) = np.empty(most_labels), np.empty((2, most_rows), np.int64)
    entry_ends, label_ends = np.zeros((2, most_rows + 1), np.int64)
    cdef Format form = Format(values.itemsize == 4, indices.itemsize == 8, multilabel, may_lack_label, max_index)
    cdef Output out = Output(
        address(values), address(indices), <double*>address(labels), <int64_t*>address(entry_ends),
        <int64_t*>address(label_ends), <int64_t*>address(queries), <int64_t*>address(offsets), 0, 0, 0, 0, True,
    )
    with nogil:
        fault = read_lines(start, start + size, form, &out)
    n_entries = entry_ends[out.n_rows]
    return (
        None if fault == NULL else fault - start,
        values[:n_entries], indices[:n_entries], entry_ends[:out.n_rows + 1],
        labels[:out.n_labels], label_ends[:out.n_rows + 1], queries[:out.n_rows], offsets[:out.n_rows],
        out.n_lines, out.increasing,
    )
