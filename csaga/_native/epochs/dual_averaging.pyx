"""The automatic mode's general kernel: SAGA with a step for each column, any penalty, and an implicit loss step.

As in regularised dual averaging (Xiao 2010), the weights are a function of a mean gradient, here the table's, g. With
T_j the sum of a column's steps over an epoch, they are the proximal step
w = prox(c - T g)  from a *prox centre* c,  kept as

    w_j = gain_j * shrink(level_j, l1),    level_j = c_j / T_j - g_j,    gain_j = 1 / (1 / T_j + l2)

and then clipped to any bounds. A visit to row i replaces its table entry m_i by the damped derivative r of losses.pxd,
which is SAGA's own term:

    level_j -= (r - m_i) x_ij / n

SAGA's term in g is lagged, for all columns at once: after each share s of the epoch, a *drift* sets c += s (w - c).
So a visit writes one number for each entry, rows may come as seldom or as often as they matter, and a weight whose
gradient is within l1 stays exactly zero. Whatever the steps, the only fixed point is the optimum.

A table that was just refilled has a large g in the stiffest directions, and the first rows would bear all of that move.
A `gradual` kernel spreads it over the rows instead, at the price of one more read for each entry.

With several outputs and a non-smooth penalty, each weight has a gain of its own, and a column's outputs are kept in
*tiles* of four. The kernel holds only the tiles that it is given, so its work follows the weights that are in use.
"""
from libc.math cimport INFINITY, copysign
from libc.stdint cimport int32_t, int64_t

from csaga._native.core.losses cimport Signals, damped_change
from csaga._native.core.rows cimport (
    DENSE, PREFETCH, Row, is_wide, larger, prefetch_bytes, row_of, rows_ahead, shrink, smaller
)
from csaga._native.core.softmax cimport largest_of
from csaga._native.core.views cimport (
    FETCH_AHEAD, Problem, ProblemView, address, doubles, integers, offset_of, row_loop, row_to_fetch, run_polled,
    targets_of, visit, weight_of,
)
from csaga._native.epochs.claims cimport (
    Claims, SharedEpoch, add_to, borrow, give_back, load_from, readable, run_claimed, store_to
)

import numpy as np

from csaga._native.core.views import aligned_zeros


cdef extern from "dual_averaging_loops.h" nogil:
    """
    LAYOUT_LOOP(one_output) GENERAL_LOOP(several_outputs) GENERAL_LOOP(each_column)
    LAYOUT_LOOP(one_shared) GENERAL_LOOP(several_shared) GENERAL_LOOP(shared_drift)
    """
    ctypedef struct Columns:
        double* fields
        const double* centre
        const double* factor
        const double* lower
        const double* upper
        double* drift
        double time
        double l1
        double low_sign
        int64_t n_outputs
        const int64_t* tile_starts
        const int32_t* tile_outputs
        bint is_shared

    enum:
        TILE
        CACHED_TILES

    void read_levels(Row row, Row next, const Columns* columns, double push, double* margins, double* leverages)
    void write_levels(Row row, Row later, const Columns* columns, const double* amounts)
    int64_t one_output(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_outputs(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t each_column(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t one_shared(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_shared(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t shared_drift(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

TILE_SIZE, MOST_CACHED_TILES = TILE, CACHED_TILES

cdef enum:
    TO_LEVELS, DRIFT, TO_WEIGHTS

cdef struct State:
    const Problem* problem
    Columns columns
    bint is_planar
    double* intercept  # its levels, which follow the columns' fields, as its drifts do theirs
    double* intercept_drift
    double* intercept_gains
    const double* gains  # with tiles: shaped like the point
    double* point
    double* gradient  # during an epoch, the prox centre over T
    double* table
    double* leverages
    double* scratch
    int task  # of a sweep over the columns
    double likely_change
    double share
    int64_t first  # step of this part of the epoch
    double time_per_step
    int64_t n_threads
    Signals signals


cdef inline void run(
    State* job, int layout, const int64_t* order, int64_t start, int64_t stop, int64_t K, bint is_shared
) noexcept nogil:
    cdef State state = job[0]  # copies cannot alias the arrays, so they stay in registers
    cdef Problem problem = state.problem[0]
    cdef double single[4]
    cdef double* z = &single[0] if K == 1 else state.scratch
    cdef double* leverage = z + 2 if K == 1 else z + 2 * (K + TILE)
    cdef int64_t t, i, c
    cdef double* intercept = state.intercept
    cdef double n_threads = state.n_threads if is_shared else 1
    cdef const double* gains = state.intercept_gains
    cdef double weight, inverse_n = 1.0 / problem.X.n_rows
    cdef double* room = z + 3 if K == 1 else z + 4 * (K + TILE)
    cdef const double* entry
    cdef Row row, later, coming
    problem.X.layout, problem.n_outputs, state.columns.n_outputs = layout, K, K
    cdef int64_t ahead = rows_ahead(&problem.X) if K == 1 else 2
    cdef bint fetches_columns = order != NULL and not layout & DENSE and (is_shared or is_wide(&problem.X))
    if K > 1 and state.columns.tile_starts != NULL:
        fetches_columns = not layout & DENSE and state.columns.tile_starts[problem.X.n_columns] > CACHED_TILES
    state.columns.is_shared = is_shared
    if is_shared:
        intercept = borrow(state.intercept, K, state.scratch + 5 * (K + TILE))
        state.columns.drift = state.intercept_drift = NULL  # a gradual kernel is never shared
    for t in range(start, stop):
        i = visit(&problem, state.table, order, t, stop, False)
        if order != NULL and t + FETCH_AHEAD < stop:
            PREFETCH(state.leverages + order[t + FETCH_AHEAD])
            if K > 1:
                prefetch_bytes(state.table + order[t + 1] * K, K * sizeof(double))
        row, weight = row_of(&problem.X, i), weight_of(&problem, i)
        entry = readable(is_shared, state.table + i * K, K, room)  # a row may come twice in an epoch
        state.columns.time = (t - state.first + 0.5) * state.time_per_step
        coming = row_to_fetch(&problem.X, order, t + 1, stop, fetches_columns and K > 1)
        read_levels(row, coming, &state.columns, state.likely_change * weight * inverse_n, z, leverage)
        for c in range(K):
            z[c] += gains[c] * intercept[c] + offset_of(&problem, i)
            leverage[c] = (leverage[c] + n_threads * gains[c]) * inverse_n
        for c in range(0 if state.intercept_drift == NULL else K):
            z[c] += gains[c] * state.columns.time * state.intercept_drift[c]
        if order != NULL:
            store_to(is_shared, state.leverages + i, leverage[0] if K == 1 else largest_of(leverage, K))
        damped_change(&problem.loss, &state.signals, K, targets_of(&problem, i, K), weight, z, leverage, 1, entry)
        for c in range(K):
            store_to(is_shared, state.table + i * K + c, entry[c] + z[c])
            z[c] *= -inverse_n
            intercept[c] += n_threads * z[c]
        if K > 1 or z[0] != 0:
            later = row_to_fetch(&problem.X, order, t + ahead, stop, fetches_columns)
            write_levels(row, later, &state.columns, z)
    if is_shared:
        give_back(state.intercept, K, intercept, state.n_threads)
    job.signals = state.signals


cdef int64_t one_output_body "one_output_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<State*>job, layout, order, start, stop, 1, False)
    return stop


cdef int64_t several_outputs_body "several_outputs_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<State*>job, layout, order, start, stop, max(2, (<State*>job).problem.n_outputs), False)
    return stop


cdef int64_t one_shared_body "one_shared_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<State*>job, layout, order, start, stop, 1, True)
    return stop


cdef int64_t several_shared_body "several_shared_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    run(<State*>job, layout, order, start, stop, max(2, (<State*>job).problem.n_outputs), True)
    return stop


cdef inline void move_weight(
    const State* state, int64_t task, int64_t j, int64_t place, double* level, double gain, double* drift
) noexcept nogil:
    """Of column j, or of the intercept if that is -1. `place` is the weight's in the point."""
    cdef double factor = 0 if j < 0 else 1 if state.columns.factor == NULL else state.columns.factor[j]
    cdef double threshold = state.columns.l1 * factor, low = 0 if j < 0 else state.columns.low_sign - threshold
    cdef double kept = 1 - gain * state.problem.l2 * factor, change, shrunk, held
    cdef bint is_bounded = state.columns.lower != NULL and j >= 0 and gain > 0
    cdef double* w = state.point + place
    cdef double* g = state.gradient + place
    if task == TO_LEVELS:
        level[0] = smaller(threshold, larger(low, -g[0]))
        if w[0] != 0 and gain > 0:
            level[0] = w[0] / gain + copysign(threshold, w[0])
        if is_bounded:  # a bound takes up all that pushes against it
            change = w[0] * kept / gain - g[0] - level[0]
            if w[0] == (state.columns.lower[j] if change < 0 else state.columns.upper[j]):
                level[0] += change
        g[0] += level[0]
    elif drift != NULL:
        level[0] += drift[0]
        g[0] += drift[0]
    shrunk = shrink(load_from(state.columns.is_shared, level), low, threshold)
    held = gain * shrunk
    if is_bounded:
        held = smaller(state.columns.upper[j], larger(state.columns.lower[j], held))
        shrunk = held / gain
    if task == TO_WEIGHTS:
        w[0] = held if gain > 0 else w[0]
        g[0] -= level[0]
        return
    change = state.share * (kept * shrunk - g[0]) if gain > 0 else 0
    if drift != NULL:
        drift[0] = change
    else:
        add_to(state.columns.is_shared, level, change)
        g[0] += change


cdef inline double* slot(double* drift, int64_t number) noexcept nogil:
    return NULL if drift == NULL else drift + number


cdef inline void sweep(State state, int64_t task, int64_t d, int64_t K) noexcept nogil:
    cdef int64_t j, c, stride = 1 if state.is_planar else K + 1, to_gain = d + 1 if state.is_planar else K
    cdef double* level
    for j in range(d):
        level = state.columns.fields + j * stride
        for c in range(K):
            move_weight(&state, task, j, j * K + c, level + c, level[to_gain], slot(state.columns.drift, j * K + c))
    for c in range(K if task == TO_LEVELS else 0):
        state.intercept_gains[c] = state.intercept[to_gain]


cdef inline void sweep_tiles(State state, int64_t task, int64_t d, int64_t K) noexcept nogil:
    cdef int64_t j, t, c, place
    cdef double* level
    for j in range(d):
        for t in range(state.columns.tile_starts[j], state.columns.tile_starts[j + 1]):
            for c in range(min(TILE, K - state.columns.tile_outputs[t])):
                level, place = state.columns.fields + 2 * TILE * t + c, j * K + state.columns.tile_outputs[t] + c
                if task == TO_LEVELS:
                    level[TILE] = state.gains[place]
                move_weight(&state, task, j, place, level, level[TILE], slot(state.columns.drift, TILE * t + c))
    for c in range(K if task == TO_LEVELS else 0):
        state.intercept_gains[c] = state.gains[d * K + c]


cdef inline void sweep_all(State state, int64_t task, int64_t d, bint is_shared) noexcept nogil:
    """Does a task for all the columns, and the intercept. Going to the levels includes the first drift."""
    cdef int64_t c, K = state.problem.n_outputs
    state.columns.is_shared = is_shared
    if state.columns.tile_starts != NULL:
        sweep_tiles(state, task, d, K)
    elif K > 1:
        sweep(state, task, d, K)
    elif task == DRIFT:
        sweep(state, DRIFT, d, 1)
    else:
        sweep(state, task, d, 1)
    for c in range(K):
        move_weight(
            &state, task, -1, d * K + c, state.intercept + c, state.intercept_gains[c], slot(state.intercept_drift, c)
        )


cdef int64_t each_column_body "each_column_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    sweep_all((<State*>job)[0], (<State*>job).task, stop, False)
    return stop


cdef int64_t shared_drift_body "shared_drift_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    sweep_all((<State*>job)[0], DRIFT, stop, True)
    return stop


cdef class DualAveragingKernel:
    """Between epochs, Python reads and sets the point, the table and the gains through the array attributes.

    `gain` has the intercept's last. `leverages` says how far each row's margins moved for a unit change of its entry.
    `tiles` is None, or marks the tiles to hold: it has a row for each column. The others' weights must be zero.
    """

    cdef State state
    cdef SharedEpoch shared
    cdef object shared_order  # after Ctrl-C, other threads may read it for a moment longer than its caller lives
    cdef ProblemView view
    cdef object arrays
    cdef readonly object coef, mean_gradient, intercept, intercept_gradient, gain, table, leverages, fields

    def __init__(self, ProblemView view, centre, factor, bounds, bint is_gradual, tiles=None):
        cdef const Problem* problem = &view.problem
        cdef int64_t d = problem.X.n_columns, K = problem.n_outputs, n_weights = d * K
        cdef bint is_planar = K == 1 and problem.X.layout & DENSE
        tile_starts = tile_outputs = None
        if tiles is None:
            fields = np.zeros([2, d + 1] if is_planar else [d + 1, K + 1])
            self.gain = fields[1] if is_planar else fields[:, K]
            self.state.intercept = doubles(fields) + (d if is_planar else d * (K + 1))
        else:
            tile_starts = np.append(0, np.cumsum(tiles.sum(axis=1), dtype=np.int64))
            tile_outputs = (TILE * np.nonzero(tiles)[1]).astype(np.int32)
            n_weights = TILE * len(tile_outputs)
            fields, self.gain = aligned_zeros(2 * n_weights + K), np.zeros((d + 1, K))
            self.state.intercept, self.state.gains = doubles(fields) + 2 * n_weights, doubles(self.gain)
        point, gradient = np.zeros((2, d + 1, K))
        self.coef, self.mean_gradient = point[:d], gradient[:d]
        self.intercept, self.intercept_gradient = point[d], gradient[d]
        self.table, self.leverages = np.zeros((problem.X.n_rows, K)), np.zeros(problem.X.n_rows)
        drift, scratch = np.zeros(n_weights + K) if is_gradual else None, aligned_zeros(4 * (K + TILE))
        self.view, self.fields = view, fields
        self.arrays = (scratch, centre, factor, bounds, drift, tile_starts, tile_outputs)
        lower, upper = (None, None) if bounds is None else bounds
        self.state.problem, self.state.is_planar, self.state.scratch = problem, is_planar, doubles(scratch)
        self.state.point, self.state.gradient = doubles(point), doubles(gradient)
        self.state.table, self.state.leverages = doubles(self.table), doubles(self.leverages)
        self.state.intercept_gains = self.state.scratch + 3 * (K + TILE)
        self.state.intercept_drift = slot(doubles(drift), n_weights)
        self.state.columns = Columns(
            doubles(fields), doubles(centre), doubles(factor), doubles(lower), doubles(upper), doubles(drift), 0,
            problem.l1, -INFINITY if problem.positive else 0, K, integers(tile_starts), <int32_t*>address(tile_outputs),
            False,
        )

    def epoch(self, order, int64_t n_parts, double likely_change, team=None):
        """Returns the Signals of losses.pxd, the first as a mean. The prox centre moves before each part of the epoch.

        A weight at zero counts in a row's leverage only if changing the row's entry by `likely_change` would move it.
        For `team`, see claims.pyx.
        """
        cdef const Problem* problem = &self.view.problem
        cdef const int64_t* rows = integers(order)
        cdef int64_t n = problem.X.n_rows if order is None else len(order), d = problem.X.n_columns
        cdef int64_t part, start, end, block = self.view.block, unpolled = 0
        cdef row_loop loop = one_output if problem.n_outputs == 1 else several_outputs
        self.state.signals, self.state.likely_change, self.state.share = Signals(0, 0), likely_change, 1.0 / n_parts
        with nogil:
            self.sweep(TO_LEVELS)
        if team is None:
            with nogil:
                for part in range(n_parts):
                    if part:
                        self.sweep(DRIFT)
                    start, end = n * part // n_parts, n * (part + 1) // n_parts
                    self.state.first, self.state.time_per_step = start, 1.0 / max(end - start, 1)
                    unpolled = run_polled(loop, problem.variant, &self.state, rows, start, end, block, unpolled)
        else:
            loop = one_shared if problem.n_outputs == 1 else several_shared
            self.shared_order = order
            self.shared = SharedEpoch(loop, shared_drift, problem.variant, rows, n, d, block, n_parts, 0)
            self.state.signals.staleness, self.state.signals.table_travel = np.sum(team(self.work, n, n_parts), axis=0)
        with nogil:
            self.sweep(TO_WEIGHTS)
        return self.state.signals.staleness / problem.X.n_rows, self.state.signals.table_travel

    cdef void sweep(self, int task) noexcept nogil:
        self.state.task = task
        each_column(self.state.problem.variant, &self.state, NULL, 0, self.state.problem.X.n_columns)

    def work(self, Claims claims, bint leads):
        """One thread's share of the epoch that is running. Returns its part of the sums."""
        cdef State own = self.state
        scratch = aligned_zeros(7 * (own.problem.n_outputs + TILE))
        own.scratch, own.n_threads = doubles(scratch), claims.n_threads
        run_claimed(&self.shared, claims, &own, leads)
        return own.signals.staleness, own.signals.table_travel
