"""How threads share an epoch without a lock, as in Hogwild (Niu and others 2011) and PASSCoDe (Hsieh and others 2015).

Each claims the next few steps of the order from one counter, so a thread that loses its core holds nobody up. All write
the same weights, through relaxed.h. A kernel's `epoch` takes a `team`, calls `team(work, n_steps, n_parts)`, and adds
up what that returns. The team calls `work(claims, leads)` on each of its threads, of which one leads.
"""


cdef class Claims:
    """The steps from `first` to `end` of an epoch, which are handed out `size` at a time to `n_threads`."""

    def __init__(self, int64_t first, int64_t end, int64_t size, int64_t n_threads):
        self.next_step, self.end, self.size, self.n_threads = first, end, size, n_threads
