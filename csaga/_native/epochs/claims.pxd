from libc.stdint cimport int64_t

from csaga._native.core.views cimport run_polled, row_loop


cdef extern from "relaxed.h" nogil:
    double load_from(bint is_shared, const double* source)
    void store_to(bint is_shared, double* target, double value)
    void add_to(bint is_shared, double* target, double amount)
    const double* readable(bint is_shared, const double* source, int64_t count, double* room)
    int64_t fetch_and_add(int64_t* target, int64_t amount)


cdef struct SharedEpoch:
    row_loop visit
    row_loop drift  # is given the number of columns as its `stop`
    int variant
    const int64_t* order
    int64_t n_steps
    int64_t n_columns
    int64_t block  # steps between two looks for Ctrl-C
    int64_t n_parts
    int64_t part  # the last that has had its drift


cdef class Claims:
    cdef int64_t next_step, end, size, n_threads


cdef inline double* borrow(const double* common, int64_t K, double* room) noexcept nogil:
    """A thread's own copy of the K intercepts, for one claim. `room` takes 2 K numbers.

    Every step writes them, so shared ones would never stay in a cache. The thread cannot see the others' steps then,
    and takes each of its own to stand for one of each thread's, as in CoCoA+ (Ma and others 2015).
    """
    cdef int64_t c
    for c in range(K):
        room[c] = room[K + c] = load_from(True, common + c)
    return room


cdef inline void give_back(double* common, int64_t K, const double* borrowed, int64_t n_threads) noexcept nogil:
    cdef int64_t c
    for c in range(K):
        add_to(True, common + c, (borrowed[c] - borrowed[K + c]) / n_threads)


cdef inline int run_claimed(SharedEpoch* epoch, Claims claims, void* job, bint leads) except -1:
    """One thread's share of an epoch. The leader also makes the drifts that fall due, while the others go on."""
    cdef int64_t start, unpolled = 0
    with nogil:
        while True:
            start = fetch_and_add(&claims.next_step, claims.size)
            while leads and epoch.part + 1 < epoch.n_parts and (
                start >= epoch.n_steps * (epoch.part + 1) // epoch.n_parts
            ):
                epoch.drift(epoch.variant, job, NULL, 0, epoch.n_columns)
                epoch.part += 1
            if start >= claims.end:
                break
            unpolled = run_polled(
                epoch.visit, epoch.variant, job, epoch.order, start, min(start + claims.size, claims.end), epoch.block,
                unpolled,
            )
    return 0
