"""The kernel of ridge.pyx for independent outputs that share each read of a row, in single precision.

They share the columns' gain too. Their proofs use only the exact passes, which are in double precision.
"""
from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from csaga._native.core.losses cimport lane_activities, lane_changes, larger_float
from csaga._native.core.rows cimport (
    PREFETCH, Matrix, Row, coming_row, prefetch_row, prefetch_row_start, row_of, scatter_before, smaller
)
from csaga._native.core.views cimport FETCH_AHEAD, Problem, ProblemView, address, doubles, integers, poll
from csaga._native.epochs.shrinking cimport Shrinking, note_visit, typical_margin_move

import numpy as np


cdef extern from "panel_loops.h" nogil:
    "LAYOUT_LOOP(panel_steps) LAYOUT_LOOP(exact_rows) GENERAL_LOOP(panel_drift)"
    enum:
        LANES
    void panel_product(Row row, Row coming, const float* weights, float* out)
    void panel_scatter(Row row, Row next, float* weights, const float* amounts)
    void exact_product(Row row, Row next, const float* weights, double* out)
    int64_t panel_steps(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t exact_rows(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t panel_drift(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

cdef enum:
    CACHED_WIDTH = 8192  # columns whose lanes need no fetching

N_LANES = LANES

cdef struct Panel:
    const Problem* problem
    const double* squared_norms
    float* weights  # [column, lane], with the intercept as the last column
    float* bases
    float* records  # [row, table entry or y or weight, lane]
    float* intercept_gains
    double* signals  # [staleness or the table's travel or its sum's change, lane]
    double gain
    double growth
    double kept
    Shrinking shrinking

cdef struct Exact:
    const Problem* problem
    const float* weights
    const double* duals  # [lane, row]
    double* margins  # [lane, row]
    double* gradients  # [column, lane]


cdef inline Row to_fetch(const Matrix* X, int64_t i) noexcept nogil:
    cdef Row row = row_of(X, i)
    row.length *= X.n_columns > CACHED_WIDTH
    return row


cdef int64_t panel_steps_body "panel_steps_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Panel state = (<Panel*>job)[0]
    cdef Problem problem = state.problem[0]
    cdef float z[LANES]
    cdef float margins[LANES]
    cdef float leverages[LANES]
    cdef float errors[LANES]
    cdef float staleness[LANES]
    cdef float travel[LANES]
    cdef float intercept[LANES]
    cdef double sums[LANES]  # of the changes: a rare label's are too small for single precision to add up
    cdef float intercept_gains[LANES]
    cdef float* record
    cdef float leverage, gain = state.gain / problem.X.n_rows
    cdef double slack
    cdef int64_t t, i, c
    cdef bint has_changed
    cdef Row row, coming
    problem.X.layout = layout
    for c in range(LANES):
        intercept[c] = state.weights[problem.X.n_columns * LANES + c]
        intercept_gains[c] = state.intercept_gains[c] / problem.X.n_rows
        staleness[c] = travel[c] = sums[c] = 0
    for t in range(start, stop):
        coming = coming_row(&problem.X, order[min(t + 2, stop - 1)])
        if t + FETCH_AHEAD < stop:
            i = order[t + FETCH_AHEAD]
            prefetch_row_start(&problem.X, i)
            PREFETCH(state.records + i * 3 * LANES)
            PREFETCH(state.records + (i + 1) * 3 * LANES - 1)
            PREFETCH(state.squared_norms + i)
            if coming.length == 0:
                prefetch_row(&problem.X, order[t + FETCH_AHEAD // 3])
        i = order[t]
        row, record, leverage = row_of(&problem.X, i), state.records + i * 3 * LANES, state.squared_norms[i] * gain
        panel_product(row, coming, state.weights, z)
        for c in range(LANES):
            z[c] += intercept[c] - intercept_gains[c] * <float>sums[c]
            margins[c], leverages[c] = z[c], leverage + intercept_gains[c]
        lane_changes(&problem.loss, record + LANES, record + 2 * LANES, record, leverages, z, errors)
        if state.shrinking.slacks != NULL:
            slack = INFINITY
            for c in range(LANES):
                slack = smaller(slack, note_visit(
                    &state.shrinking, &problem.loss, record[LANES + c], record[2 * LANES + c],
                    margins[c], leverages[c], z[c],
                ))
            state.shrinking.slacks[i] = slack
        has_changed = False
        for c in range(LANES):
            has_changed |= z[c] != 0
        for c in range(LANES):
            record[c] += z[c]
        for c in range(LANES):
            staleness[c] += errors[c]
            travel[c] += leverages[c] * z[c] * z[c]
            sums[c] += z[c]
            z[c] *= -gain
        if has_changed:
            panel_scatter(row, to_fetch(&problem.X, order[min(t + 1, stop - 1)]), state.weights, z)
    for c in range(LANES):
        state.weights[problem.X.n_columns * LANES + c] = intercept[c] - intercept_gains[c] * sums[c]
        state.signals[2 * LANES + c] += sums[c]
        state.signals[c] += staleness[c]
        state.signals[LANES + c] += travel[c]
    (<Panel*>job).shrinking = state.shrinking
    return stop


cdef int64_t panel_drift_body "panel_drift_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t n_columns
) noexcept nogil:
    """As in ridge.pyx, with the whole way as its share. It adds up the prox centre's move, times `kept`."""
    cdef Panel* state = <Panel*>job
    cdef float growth = state.growth, kept = state.kept
    cdef float w[LANES]
    cdef float base[LANES]
    cdef float travel[LANES]
    cdef int64_t j, c
    for c in range(LANES):
        travel[c] = 0
    for j in range(n_columns):
        for c in range(LANES):
            w[c], base[c] = state.weights[j * LANES + c], state.bases[j * LANES + c]
        for c in range(LANES):
            base[c] = kept * w[c] - (w[c] + growth * (base[c] - w[c]))
            travel[c] += base[c] * base[c]
        for c in range(LANES):
            state.weights[j * LANES + c] = w[c] + base[c]
        for c in range(LANES):
            state.bases[j * LANES + c] = kept * w[c]
    for c in range(LANES):
        state.signals[c] = travel[c]
    return n_columns


cdef int64_t exact_rows_body "exact_rows_body"(
    int layout, void* given, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Exact job = (<Exact*>given)[0]
    cdef Matrix X = job.problem.X
    cdef double z[LANES]
    cdef int64_t i, c, n = X.n_rows
    cdef bint has_any
    cdef Row row, later
    X.layout = layout
    for i in range(start, stop):
        row, later = row_of(&X, i), to_fetch(&X, min(i + 1, n - 1))
        if job.margins != NULL:
            exact_product(row, later, job.weights, z)
            for c in range(LANES):
                job.margins[c * n + i] = z[c] + job.weights[X.n_columns * LANES + c]
        has_any = False
        for c in range(LANES if job.duals != NULL else 0):
            z[c] = job.duals[c * n + i]
            has_any |= z[c] != 0
        if has_any:
            scatter_before(row, later, job.gradients, LANES, z)
    return stop


def drift(ProblemView view, weights, bases, double growth, double kept):
    """Moves the columns' prox centre to their weights. Returns each lane's squared jump."""
    signals = np.zeros(LANES)
    cdef Panel state
    state.weights, state.bases, state.signals = <float*>address(weights), <float*>address(bases), doubles(signals)
    state.growth, state.kept = growth, kept
    with nogil:
        panel_drift(view.problem.variant, &state, NULL, 0, view.problem.X.n_columns)
    return signals


def epoch(ProblemView view, weights, records, slacks, order, double gain, intercept_gains):
    """Returns each lane's staleness, table travel and change of its table's sum, and the margins' typical move."""
    signals = np.zeros((3, LANES))
    cdef Panel state = Panel(
        &view.problem, doubles(view.squared_norms), <float*>address(weights), NULL, <float*>address(records),
        <float*>address(intercept_gains), doubles(signals), gain, 1, 0, Shrinking(doubles(slacks), 0, 0),
    )
    cdef const int64_t* rows = integers(order)
    cdef int64_t start, n = len(order)
    for start in range(0, n, view.block):
        with nogil:
            panel_steps(view.problem.variant, &state, rows, start, min(n, start + view.block))
        poll()
    return signals[0], signals[1], signals[2], typical_margin_move(&state.shrinking)


def write_margins(ProblemView view, weights, margins):
    run_exact(view, Exact(&view.problem, <float*>address(weights), NULL, doubles(margins), NULL))


def add_gradients(ProblemView view, duals, gradients):
    """Adds X' duals. In one pass with the margins, the two tables would push each other out of the cache."""
    run_exact(view, Exact(&view.problem, NULL, doubles(duals), NULL, doubles(gradients)))


cdef run_exact(ProblemView view, Exact job):
    cdef int64_t start, n = view.problem.X.n_rows
    for start in range(0, n, view.block):
        with nogil:
            exact_rows(view.problem.variant, &job, NULL, start, min(n, start + view.block))
        poll()


def by_lanes(table, int64_t count, int64_t stride):
    """A float64 row for each lane, of a float32 array's first `count` vectors, which are `stride` vectors apart."""
    result = np.empty((LANES, count))
    cdef const float* given = <float*>address(table)
    cdef double* out = doubles(result)
    cdef int64_t first, j, c
    with nogil:
        for first in range(0, count, 256):
            for c in range(LANES):
                for j in range(first, min(count, first + 256)):
                    out[c * count + j] = given[j * stride * LANES + c]
    return result


def activities(ProblemView view, records):
    """For each row, the largest of its lanes' curvatures, each as a share of that lane's total."""
    cdef int64_t i, c, n = view.problem.X.n_rows
    result = np.empty(n)
    cdef double* out = doubles(result)
    cdef const float* first = <float*>address(records)
    cdef float totals[LANES]
    cdef float own[LANES]
    cdef float largest
    with nogil:
        for c in range(LANES):
            totals[c] = 1e-30
        for i in range(n):
            lane_activities(first + (3 * i + 2) * LANES, first + 3 * i * LANES, own)
            for c in range(LANES):
                totals[c] += own[c]
        for c in range(LANES):
            totals[c] = 1 / totals[c]
        for i in range(n):
            lane_activities(first + (3 * i + 2) * LANES, first + 3 * i * LANES, own)
            largest = 0
            for c in range(LANES):
                largest = larger_float(own[c] * totals[c], largest)
            out[i] = largest
    return result
