"""The lagged kernel of _kernels.pyx for independent outputs that share each read of a row, in single precision.

They share the step too, so `scale` and `cumulative` stay scalars. Proofs are made elsewhere, in double precision.
"""
from libc.stdint cimport int64_t

from csaga._native.core.lagged cimport SMALLEST_SCALE
from csaga._native.core.losses cimport activity, lane_changes
from csaga._native.core.rows cimport PREFETCH, Row, prefetch_row, prefetch_row_start, row_of
from csaga._native.core.views cimport FETCH_AHEAD, Problem, ProblemView, address, doubles, integers, poll

import numpy as np


cdef extern from "panel_loops.h" nogil:
    "LAYOUT_LOOP(panel_steps) GENERAL_LOOP(panel_settle)"
    enum:
        LANES
    void panel_product(Row row, const float* fields, float* out)
    void panel_scatter(Row row, Row next, float* fields, const float* amounts)
    int64_t panel_steps(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t panel_settle(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)

N_LANES = LANES

cdef struct Panel:
    const Problem* problem
    const double* squared_norms
    float* fields  # [column, u or g, lane], with the intercept as the last column, which is never lagged
    float* records  # [row, table entry or y or weight, lane]
    float* previous  # [column, lane]: the weights after the last epoch
    double* signals  # [staleness or the table's travel or the point's, lane]
    double step
    double intercept_step
    double share
    double scale
    double cumulative


cdef int64_t panel_steps_body "panel_steps_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    cdef Panel state = (<Panel*>job)[0]
    cdef Problem problem = state.problem[0]
    cdef float z[2 * LANES]
    cdef float errors[LANES]
    cdef float staleness[LANES]
    cdef float travel[LANES]
    cdef float intercept[2 * LANES]
    cdef float* record
    cdef float reach, scale, cumulative, u_per_change, intercept_step = state.intercept_step, share = state.share
    cdef float inverse_n = 1.0 / problem.X.n_rows
    cdef double advance
    cdef int64_t t = start, i, c
    cdef bint has_changed
    cdef Row row
    problem.X.layout = layout
    for c in range(2 * LANES):
        intercept[c] = state.fields[problem.X.n_columns * 2 * LANES + c]
    for c in range(LANES):
        staleness[c] = travel[c] = 0
    while t < stop and state.scale >= SMALLEST_SCALE:
        if t + FETCH_AHEAD < stop:
            i = order[t + FETCH_AHEAD]
            prefetch_row_start(&problem.X, i)
            PREFETCH(state.records + i * 3 * LANES)
            PREFETCH(state.records + (i + 1) * 3 * LANES - 1)
            PREFETCH(state.squared_norms + i)
            prefetch_row(&problem.X, order[t + FETCH_AHEAD // 3])
        i = order[t]
        t += 1
        row, record = row_of(&problem.X, i), state.records + i * 3 * LANES
        state.scale *= 1 - state.step * problem.l2
        advance = state.step / state.scale
        state.cumulative += advance
        scale, cumulative = state.scale, state.cumulative
        reach = state.share * (state.squared_norms[i] * state.step + state.intercept_step)
        u_per_change = state.cumulative / problem.X.n_rows - advance * state.share

        panel_product(row, state.fields, z)
        for c in range(LANES):
            z[c] = scale * (z[c] - cumulative * z[LANES + c]) + intercept[c] - intercept_step * intercept[LANES + c]
        lane_changes(&problem.loss, record + LANES, record + 2 * LANES, record, reach, z, errors)
        has_changed = False
        for c in range(LANES):
            has_changed |= z[c] != 0
        for c in range(LANES):
            record[c] += z[c]
        for c in range(LANES):
            staleness[c] += errors[c]
            travel[c] += reach * z[c] * z[c]
            intercept[c] -= intercept_step * (intercept[LANES + c] + z[c] * share)
            z[LANES + c] = z[c] * inverse_n
            intercept[LANES + c] += z[LANES + c]
            z[c] *= u_per_change
        if has_changed:
            panel_scatter(row, row_of(&problem.X, order[min(t, stop - 1)]), state.fields, z)
    for c in range(2 * LANES):
        state.fields[problem.X.n_columns * 2 * LANES + c] = intercept[c]
    for c in range(LANES):
        state.signals[c] += staleness[c]
        state.signals[LANES + c] += travel[c]
    (<Panel*>job)[0] = state
    return t


cdef int64_t panel_settle_body "panel_settle_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t n_columns
) noexcept nogil:
    """Apply every pending update, and add up how far the weights have come."""
    cdef Panel* state = <Panel*>job
    cdef float scale = state.scale, cumulative = state.cumulative
    cdef float w[LANES]
    cdef float travel[LANES]
    cdef float* column
    cdef float* old
    cdef int64_t j, c
    for c in range(LANES):
        travel[c] = 0
    for j in range(n_columns):
        column, old = state.fields + j * 2 * LANES, state.previous + j * LANES
        for c in range(LANES):
            w[c] = scale * (column[c] - cumulative * column[LANES + c])
            travel[c] += (w[c] - old[c]) * (w[c] - old[c])
        for c in range(LANES):
            column[c] = w[c]
        for c in range(LANES):
            old[c] = w[c]
    for c in range(LANES):
        state.signals[2 * LANES + c] += travel[c] / state.step
    state.scale, state.cumulative = 1, 0
    return n_columns


def epoch(
    ProblemView view, fields, records, previous, order, double step, double intercept_step, double share
):
    """Returns each lane's staleness, table travel and travel of the coefficients. The arrays are float32."""
    signals = np.zeros((3, LANES))
    cdef Panel state = Panel(
        &view.problem, doubles(view.squared_norms), <float*>address(fields), <float*>address(records),
        <float*>address(previous), doubles(signals), step, intercept_step, share, 1, 0,
    )
    cdef const int64_t* rows = integers(order)
    cdef int64_t start = 0, stop, n = len(order), d = view.problem.X.n_columns
    while start < n:
        stop = min(n, start + view.block)
        with nogil:
            start = panel_steps(view.problem.variant, &state, rows, start, stop)
            if start < stop or start == n:
                panel_settle(view.problem.variant, &state, NULL, 0, d)
        poll()
    return signals


def activities(ProblemView view, records):
    """For each row, the largest of its lanes' curvatures, each as a share of that lane's total."""
    cdef int64_t i, c, n = view.problem.X.n_rows
    each = np.empty((n, LANES))
    cdef double* out = doubles(each)
    cdef const float* record = <float*>address(records)
    cdef double totals[LANES]
    cdef double entry, largest
    with nogil:
        for c in range(LANES):
            totals[c] = 1e-300
        for i in range(n):
            for c in range(LANES):
                entry = record[c]
                out[i * LANES + c] = activity(&view.problem.loss, record[LANES + c], record[2 * LANES + c], &entry, 1)
                totals[c] += out[i * LANES + c]
            record += 3 * LANES
        for c in range(LANES):
            totals[c] = 1 / totals[c]
        for i in range(n):
            largest = 0
            for c in range(LANES):
                largest = max(largest, out[i * LANES + c] * totals[c])
            out[i] = largest
    return each.ravel()[:n]
