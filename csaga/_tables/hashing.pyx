"""Hash tables that number their keys as they come: words, and pairs of numbers. A key that they lack gets -1."""
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy

from csaga._native.core.rows cimport PREFETCH

import numpy as np

cpdef enum Role:  # of a character in text
    SEPARATOR, LETTER, MARK, WHOLE_WORD

cdef enum:
    FIRST_SLOTS = 64
    FETCH_AHEAD = 16

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15, FNV_PRIME = 0x100000001B3


cdef inline uint64_t mixed(uint64_t key) noexcept nogil:
    key = (key ^ key >> 29) * GOLDEN
    return (key ^ key >> 32) * GOLDEN >> 32


cdef inline int64_t joined(int32_t first, int32_t second) noexcept nogil:
    return <int64_t>(<uint64_t>first << 32 | <uint64_t>second)


cdef object grown(array, int64_t size):
    larger = np.empty(2 * size, array.dtype)
    larger[:len(array)] = array
    return larger


cdef class Pairs:
    """`keys` has each pair's first number in its high half."""

    cdef int64_t[:, ::1] slots  # a key, and its number plus one
    cdef int64_t[::1] known
    cdef int64_t size

    def __init__(self, keys=()):
        self.size, self.known = len(keys), np.append(np.asarray(keys, np.int64), 0)
        self.rehash()

    def __len__(self):
        return self.size

    @property
    def keys(self):
        return np.asarray(self.known)[:self.size]

    cdef inline int64_t place_of(self, int64_t key) noexcept:
        cdef int64_t mask = self.slots.shape[0] - 1, at = mixed(key) & mask
        while self.slots[at, 1] and self.slots[at, 0] != key:
            at = (at + 1) & mask
        return at

    cdef rehash(self):
        cdef int64_t number, at
        self.slots = np.zeros((max(FIRST_SLOTS, 1 << int(3 * self.size).bit_length()), 2), np.int64)
        for number in range(self.size):
            at = self.place_of(self.known[number])
            self.slots[at, 0], self.slots[at, 1] = self.known[number], number + 1

    def find(self, const int32_t[::1] first, const int32_t[::1] second, bint adds):
        """The number of each pair. One with a -1 in it has none."""
        cdef int64_t k, key, at, count = min(first.shape[0], second.shape[0])
        cdef int32_t[::1] found = np.full(count, -1, np.int32)
        for k in range(count):
            if k + FETCH_AHEAD < count:
                key = joined(first[k + FETCH_AHEAD], second[k + FETCH_AHEAD])
                PREFETCH(&self.slots[mixed(key) & (self.slots.shape[0] - 1), 0])
            if first[k] < 0 or second[k] < 0:
                continue
            key = joined(first[k], second[k])
            at = self.place_of(key)
            found[k] = self.slots[at, 1] - 1
            if adds and found[k] < 0:
                found[k] = self.add(key, at)
        return np.asarray(found)

    cdef int64_t add(self, int64_t key, int64_t at) except -1:
        if self.size == self.known.shape[0]:
            self.known = grown(np.asarray(self.known), self.size)
        self.known[self.size], self.size = key, self.size + 1
        self.slots[at, 0], self.slots[at, 1] = key, self.size
        if 3 * self.size > 2 * self.slots.shape[0]:
            self.rehash()
        return self.size - 1


cdef class Words:
    """The words are in `letters`, one after another, and `keys` has where each ends."""

    cdef uint64_t[::1] slots  # a hash, and in the low half the word's number plus one
    cdef uint8_t[::1] text
    cdef int64_t[::1] starts
    cdef int64_t size

    def __init__(self, keys=(), letters=()):
        starts = np.append(0, np.asarray(keys, np.int64))
        if (np.diff(starts) < 0).any() or starts[len(keys)] != len(letters):
            raise ValueError("the words' ends do not fit their letters")
        self.size, self.starts, self.text = len(keys), starts, np.append(np.asarray(letters, np.uint8), np.uint8(0))
        self.rehash()

    def __len__(self):
        return self.size

    @property
    def keys(self):
        return np.asarray(self.starts)[1:self.size + 1]

    @property
    def letters(self):
        return np.asarray(self.text)[:self.starts[self.size]]

    cdef inline int64_t place_of(self, const uint8_t* word, int64_t length, uint64_t* digest) noexcept:
        cdef int64_t k, number, mask = self.slots.shape[0] - 1
        cdef uint64_t state = length
        for k in range(length):
            state = (state ^ word[k]) * FNV_PRIME
        digest[0] = mixed(state)
        cdef int64_t at = digest[0] & mask
        while self.slots[at]:
            number = <int32_t>self.slots[at] - 1
            if self.slots[at] >> 32 == digest[0] and self.starts[number + 1] - self.starts[number] == length:
                if memcmp(&self.text[self.starts[number]], word, length) == 0:
                    break
            at = (at + 1) & mask
        return at

    cdef rehash(self):
        cdef int64_t number, at
        cdef uint64_t digest = 0
        self.slots = np.zeros(max(FIRST_SLOTS, 1 << int(3 * self.size).bit_length()), np.uint64)
        for number in range(self.size):
            at = self.place_of(&self.text[self.starts[number]], self.starts[number + 1] - self.starts[number], &digest)
            self.slots[at] = digest << 32 | <uint64_t>(number + 1)

    cdef inline int64_t number_of(self, const uint8_t* word, int64_t length, bint adds) except -2:
        cdef uint64_t digest = 0
        cdef int64_t at = self.place_of(word, length, &digest), end = self.starts[self.size]
        if self.slots[at] or not adds:
            return <int32_t>self.slots[at] - 1
        if self.size + 1 == self.starts.shape[0]:
            self.starts = grown(np.asarray(self.starts), self.size + 1)
        if end + length >= self.text.shape[0]:
            self.text = grown(np.asarray(self.text), end + length)
        memcpy(&self.text[end], word, length)
        self.size += 1
        self.starts[self.size], self.slots[at] = end + length, digest << 32 | <uint64_t>self.size
        if 2 * self.size > self.slots.shape[0]:
            self.rehash()
        return self.size - 1

    def find(self, const int64_t[::1] starts, const uint8_t[::1] letters, bint adds):
        """The number of each string of an Arrow array."""
        cdef int64_t k
        cdef int32_t[::1] found = np.empty(starts.shape[0] - 1, np.int32)
        for k in range(found.shape[0]):
            found[k] = self.number_of(&letters[starts[k]], starts[k + 1] - starts[k], adds)
        return np.asarray(found)

    def split(self, const int64_t[::1] starts, const uint8_t[::1] letters, const uint8_t[::1] roles, bint adds):
        """The numbers of the words in each string of valid UTF-8, with a -1 after each string's; and where those end.

        `roles` has each code point's. A mark goes on whatever word is under way.
        """
        cdef int64_t row, at, word, size = 0, count = 0, n_rows = starts.shape[0] - 1
        cdef int32_t[::1] found = np.empty(starts[n_rows] - starts[0] + n_rows, np.int32)
        cdef int64_t[::1] ends = np.zeros(n_rows + 1, np.int64)
        cdef int role, current
        for row in range(n_rows):
            at, word, current = starts[row], 0, SEPARATOR
            while at < starts[row + 1]:
                role = roles[code_point(&letters[at], &size)]
                if role != MARK and (role != current or role == WHOLE_WORD):
                    if current != SEPARATOR:
                        found[count] = self.number_of(&letters[word], at - word, adds)
                        count += 1
                    word, current = at, role
                at += size
            if current != SEPARATOR:
                found[count] = self.number_of(&letters[word], at - word, adds)
                count += 1
            found[count], ends[row + 1] = -1, count + 1
            count += 1
        return np.array(found[:count]), np.asarray(ends)


cdef inline int64_t code_point(const uint8_t* text, int64_t* size) noexcept nogil:
    cdef int64_t k, point = text[0]
    size[0] = 1
    if point >= 0x80:
        size[0] = 2 if point < 0xE0 else 3 if point < 0xF0 else 4
        point &= 0x7F >> size[0]
        for k in range(1, size[0]):
            point = point << 6 | text[k] & 0x3F
    return point


def count_keys(const int32_t[::1] numbers, int64_t[::1] counts):
    """Counts each number that is not -1."""
    cdef int64_t k
    for k in range(numbers.shape[0]):
        if numbers[k] >= 0:
            counts[numbers[k]] += 1


def count_rows(const int32_t[::1] numbers, const int64_t[::1] ends, int64_t[::1] counts):
    """Counts each number once for each row that has it. Meanwhile a count is negative if this row has had it."""
    cdef int64_t row, k
    for row in range(ends.shape[0] - 1):
        for k in range(ends[row], ends[row + 1]):
            if numbers[k] >= 0 and counts[numbers[k]] >= 0:
                counts[numbers[k]] = -counts[numbers[k]] - 1
        for k in range(ends[row], ends[row + 1]):
            if numbers[k] >= 0:
                counts[numbers[k]] = max(counts[numbers[k]], -counts[numbers[k]])
