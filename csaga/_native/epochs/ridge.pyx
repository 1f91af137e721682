"""Epochs for a plain L2 penalty and one step: the case of dual_averaging.pyx that touches one number a weight.

    w = base - gain * g,    gain = 1 / (1 / T + l2),    base = (1 - gain * l2) * prox_centre

With an infinite T there is no prox centre, and this is stochastic dual coordinate ascent, or SDCA (Shalev-Shwartz and
Zhang 2013). The intercept has no penalty, so it always has a prox centre, and a gain of its own.
"""
from libc.stdint cimport int64_t

from csaga._native.core.losses cimport Signals, damped_change
from csaga._native.core.rows cimport (
    PREFETCH, Row, coming_row, is_wide, product_after, row_of, rows_ahead, scatter_before
)
from csaga._native.core.views cimport (
    FETCH_AHEAD, Problem, ProblemView, doubles, integers, offset_of, row_loop, run_polled, targets_of, visit, weight_of
)
from csaga._native.epochs.claims cimport (
    Claims, SharedEpoch, borrow, give_back, load_from, readable, run_claimed, store_to
)
from csaga._native.epochs.shrinking cimport Shrinking, note_visit, typical_margin_move

import numpy as np

from csaga._native.core.views import aligned_zeros


cdef extern from "ridge_loops.h" nogil:
    "LAYOUT_LOOP(one_output) GENERAL_LOOP(several_outputs) LAYOUT_LOOP(one_shared) GENERAL_LOOP(several_shared)"
    double ridge_product(bint is_shared, Row row, Row coming, const double* w)
    void ridge_scatter(bint is_shared, Row row, Row later, double* w, double amount)
    void shared_products(Row row, const double* w, int64_t K, double* out)
    void shared_scatters(Row row, double* w, int64_t K, const double* amounts)
    int64_t one_shared(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_shared(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t one_output(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_outputs(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef struct Ridge:
    const Problem* problem
    const double* squared_norms
    double* point
    double* base
    double* table
    double* scratch
    double gain
    double intercept_gain
    double kept  # 1 - gain * l2
    double share  # of the epoch, between two drifts
    int64_t n_threads
    Shrinking shrinking
    Signals signals


cdef inline void run(
    Ridge* job, int layout, const int64_t* order, int64_t start, int64_t stop, int64_t K, bint is_shared
) noexcept nogil:
    cdef Ridge state = job[0]  # copies cannot alias the arrays, so they stay in registers
    cdef Problem problem = state.problem[0]
    cdef double single[3]
    cdef double* z = &single[0] if K == 1 else state.scratch
    cdef double* common = state.point + problem.X.n_columns * K
    cdef double* intercept = borrow(common, K, state.scratch + 3 * K) if is_shared else common
    cdef double gain = state.gain / problem.X.n_rows, intercept_gain = state.intercept_gain / problem.X.n_rows
    cdef double leverage, margin, weight, slack
    cdef int64_t t, i, c, fetched = 0
    cdef const double* entry
    cdef Row row, later, coming
    problem.X.layout, problem.n_outputs = layout, K
    cdef int64_t ahead = rows_ahead(&problem.X) if K == 1 else 1
    cdef bint fetches_columns = is_shared or is_wide(&problem.X)
    intercept_gain *= state.n_threads if is_shared else 1
    for t in range(start, stop):
        row, later = row_of(&problem.X, order[t]), row_of(&problem.X, order[min(t + ahead, stop - 1)])
        coming = coming_row(&problem.X, order[min(t + 2 * ahead, stop - 1)])
        i = visit(&problem, state.table, order, t, stop, K == 1 and coming.length > 0)
        weight = weight_of(&problem, i)
        if t + FETCH_AHEAD < stop:
            PREFETCH(state.squared_norms + order[t + FETCH_AHEAD])
        if K == 1:
            z[0] = ridge_product(is_shared, row, coming, state.point) + offset_of(&problem, i)
        elif is_shared:
            shared_products(row, state.point, K, z)
        else:
            product_after(row, fetched, state.point, K, z)
            fetched = row.length
        for c in range(K):
            z[c] += intercept[c]
        margin, leverage = z[0], state.squared_norms[i] * gain + intercept_gain
        entry = readable(is_shared, state.table + i * K, K, z + 2 * K)  # a row may come twice in an epoch
        damped_change(&problem.loss, &state.signals, K, targets_of(&problem, i, K), weight, z, &leverage, 0, entry)
        if K == 1 and state.shrinking.slacks != NULL:
            slack = note_visit(&state.shrinking, &problem.loss, problem.y[i], weight, margin, leverage, z[0])
            store_to(is_shared, state.shrinking.slacks + i, slack)
        for c in range(K):
            store_to(is_shared, state.table + i * K + c, entry[c] + z[c])
            intercept[c] -= intercept_gain * z[c]
            z[c] *= -gain
        if K > 1 and is_shared:
            shared_scatters(row, state.point, K, z)
        elif K > 1:
            scatter_before(row, later, state.point, K, z)
        elif z[0] != 0:
            later.length *= fetches_columns
            ridge_scatter(is_shared, row, later, state.point, z[0])
    if is_shared:
        give_back(common, K, intercept, state.n_threads)
    job.signals, job.shrinking = state.signals, state.shrinking


cdef int64_t one_output_body "one_output_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Ridge*>job, layout, order, start, stop, 1, False)
    return stop


cdef int64_t several_outputs_body "several_outputs_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Ridge*>job, layout, order, start, stop, max(2, (<Ridge*>job).problem.n_outputs), False)
    return stop


cdef int64_t one_shared_body "one_shared_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Ridge*>job, layout, order, start, stop, 1, True)
    return stop


cdef int64_t several_shared_body "several_shared_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<Ridge*>job, layout, order, start, stop, max(2, (<Ridge*>job).problem.n_outputs), True)
    return stop


cdef inline void drift(
    double* w, double* base, int64_t size, double growth, double kept, double share, bint is_shared
) noexcept nogil:
    """Multiplies the gain by `growth`, which leaves w and g alone. Then moves the prox centre this share towards w."""
    cdef int64_t j
    cdef double weight, held, change
    for j in range(size):
        weight = load_from(is_shared, w + j)
        held = weight + growth * (base[j] - weight)
        change = share * (kept * weight - held)
        store_to(is_shared, w + j, weight + change)
        base[j] = held + change


cdef inline void drift_again(Ridge* state, bint is_shared) noexcept nogil:
    """The drift before any part of an epoch but the first."""
    cdef int64_t K = state.problem.n_outputs, size = state.problem.X.n_columns * K
    if state.kept != 0:
        drift(state.point, state.base, size, 1, state.kept, state.share, is_shared)
    if state.problem.fit_intercept:
        drift(state.point + size, state.base + size, K, 1, 1, state.share, is_shared)


cdef int64_t shared_drift(int variant, void* job, const int64_t* order, int64_t start, int64_t stop) noexcept nogil:
    drift_again(<Ridge*>job, True)
    return stop


cdef class RidgeKernel:
    """`slacks` is None, or gets each visited row's distance from where its loss is curved."""

    cdef Ridge state
    cdef SharedEpoch shared
    cdef object shared_order  # after Ctrl-C, other threads may read it for a moment longer than its caller lives
    cdef ProblemView view
    cdef object base, scratch
    cdef bint has_prox_centre
    cdef readonly object point, coef, intercept, table, slacks

    def __init__(self, ProblemView view, slacks):
        cdef const Problem* problem = &view.problem
        cdef int64_t d = problem.X.n_columns, K = problem.n_outputs
        self.view, self.slacks, self.scratch = view, slacks, np.zeros(3 * K)
        self.point, self.base, self.table = np.zeros((d + 1, K)), np.zeros((d + 1, K)), np.zeros((problem.X.n_rows, K))
        self.coef, self.intercept = self.point[:d], self.point[d]
        self.state = Ridge(
            problem, doubles(view.squared_norms), doubles(self.point), doubles(self.base), doubles(self.table),
            doubles(self.scratch), 1, 1, 0, 1, 1, Shrinking(doubles(slacks), 0, 0), Signals(0, 0),
        )

    def load(self, point, table, gradient, double gain, double intercept_gain):
        """`gradient` is the table's. Both may be None, for zeros."""
        cdef int64_t d = self.view.problem.X.n_columns
        self.state.gain, self.state.intercept_gain = gain, intercept_gain
        self.has_prox_centre = table is not None or point[:d].any()
        self.point[:], self.table[:], self.base[d] = point, 0 if table is None else table, point[d]
        if table is not None:
            np.multiply(gradient, gain, out=self.base)
            self.base[d] = intercept_gain * gradient[d]
            self.base += point
        elif self.has_prox_centre:
            self.base[:] = point

    def gradient(self):
        """The table's, with the intercept's last."""
        cdef int64_t d = self.view.problem.X.n_columns
        if self.has_prox_centre:
            result = self.base - self.point
            result /= self.state.gain
        else:
            result = self.point * (-1 / self.state.gain)
        result[d] = self.table.mean(axis=0)
        return result

    def epoch(self, order, double gain, double kept, double intercept_gain, int64_t n_parts, team=None):
        """Returns the Signals of losses.pxd, the first as a mean, and how far the margins have moved between visits.

        `kept` is 1 - gain * l2. The prox centre moves before each part of the epoch. For `team`, see claims.pyx.
        """
        cdef const Problem* problem = &self.view.problem
        cdef const int64_t* rows = integers(order)
        cdef int64_t n = len(order), K = problem.n_outputs, part, start, end, block = self.view.block, unpolled = 0
        cdef row_loop loop = one_output if K == 1 else several_outputs
        cdef Ridge* state = &self.state
        with nogil:
            self.begin(gain, kept, intercept_gain, 1.0 / n_parts)
        if team is None:
            with nogil:
                for part in range(n_parts):
                    if part:
                        drift_again(state, False)
                    start, end = n * part // n_parts, n * (part + 1) // n_parts
                    unpolled = run_polled(loop, problem.variant, state, rows, start, end, block, unpolled)
        else:
            loop = one_shared if K == 1 else several_shared
            self.shared_order = order
            self.shared = SharedEpoch(loop, shared_drift, problem.variant, rows, n, 0, block, n_parts, 0)
            sums = np.sum(team(self.work, n, n_parts), axis=0)
            state.signals.staleness, state.signals.table_travel = sums[:2]
            state.shrinking.squared_moves, state.shrinking.count = sums[2:]
        cdef Signals signals = state.signals
        return signals.staleness / problem.X.n_rows, signals.table_travel, typical_margin_move(&state.shrinking)

    cdef void begin(self, double gain, double kept, double intercept_gain, double share) noexcept nogil:
        """Takes an epoch's gains, and makes its first drift."""
        cdef Ridge* state = &self.state
        cdef int64_t K = state.problem.n_outputs, size = state.problem.X.n_columns * K
        if self.has_prox_centre or kept != 0 or gain != state.gain:
            drift(state.point, state.base, size, gain / state.gain, kept, share if kept else 1, False)
        if state.problem.fit_intercept:
            drift(state.point + size, state.base + size, K, intercept_gain / state.intercept_gain, 1, share, False)
        state.gain, state.intercept_gain, state.kept, state.share = gain, intercept_gain, kept, share
        state.signals, state.shrinking = Signals(0, 0), Shrinking(state.shrinking.slacks, 0, 0)
        self.has_prox_centre = kept != 0

    def work(self, Claims claims, bint leads):
        """One thread's share of the epoch that is running. Returns its part of the sums."""
        cdef Ridge own = self.state
        scratch = aligned_zeros(5 * own.problem.n_outputs)
        own.scratch, own.n_threads = doubles(scratch), claims.n_threads
        run_claimed(&self.shared, claims, &own, leads)
        return own.signals.staleness, own.signals.table_travel, own.shrinking.squared_moves, own.shrinking.count
