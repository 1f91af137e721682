"""C-SAGA with lagged updates (Park and Ryu, "Linear Convergence of Cyclic SAGA").

Row i's gradient is a scalar times x_i, so the paper's table holds one number m_i for each row, and
g = mean_i m_i x_i. With step h, a visit to row i takes r = loss'(y_i, x_i.w) and sets

    w <- (1 - h l2) w - h ((r - m_i) x_i + g);    g <- g + (r - m_i) x_i / n;    m_i <- r

The terms in l2 and g move every weight, but g_j changes only when a row holds column j. So keep

    w = scale * (u - cumulative * g)

where each step multiplies `scale` by 1 - h l2, and adds h / scale to `cumulative`. Those two scalars then imply every
update that a column missed, and a step costs only its row's non-zeros: u_j and g_j, which lie side by side.

The order comes from Python: a fixed cycle is C-SAGA, and a random one is SAGA. SAG and Point-SAGA differ only in the
table's new entry and its share of the step (_native/core/lagged.pxd). L1 needs a time stamp on each column instead
(_native/textbook/stamped.pyx).
"""
from cpython.buffer cimport PyBUF_WRITE
from cpython.memoryview cimport PyMemoryView_FromMemory

cimport csaga._native.textbook.stamped as stamped
from csaga._native.core.lagged cimport DAMPED, POINT_SAGA, SAG, SAGA, SMALLEST_SCALE, create, destroy, replace_entry
from csaga._native.core.losses cimport Signals
from csaga._native.core.rows cimport (
    PREFETCH, Row, coming_row, pair_product, pair_scatter, product_after, row_before, row_of, scatter_before
)
from csaga._native.core.views cimport FETCH_AHEAD, Problem, ProblemView, doubles, integers, poll, visit

import numpy as np


cdef extern from "dispatch.h" nogil:
    "LAYOUT_LOOP(one_output) GENERAL_LOOP(several_outputs)"
    int64_t one_output(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)
    int64_t several_outputs(int variant, void* job, const int64_t* order, int64_t start, int64_t stop)


cdef inline int64_t row_at(const int64_t* order, int64_t step, int64_t stop) noexcept nogil:
    step = min(step, stop - 1)
    return step if order == NULL else order[step]


cdef inline int64_t take_steps(
    Lagged* state, const Problem* problem, const int64_t* order, int64_t start, int64_t stop, int64_t K
) noexcept nogil:
    """The recurrence, for K outputs. Returns early, with the next step's number, when the scale has grown too small."""
    cdef double single[3]
    cdef double* z = &single[0] if K == 1 else state.scratch
    cdef double step = state.column_step, keep = 1 - step * problem.l2, inverse_n = 1.0 / problem.X.n_rows
    cdef double share = state.share, scale, cumulative, advance, u_per_change
    cdef int64_t t, i, c, later, fetched = 0
    cdef Row row, coming
    for t in range(start, stop):
        if state.scale < SMALLEST_SCALE:
            return t
        later = row_at(order, t + 1, stop)
        row = row_before(&problem.X, row_at(order, t, stop), later)
        coming = coming_row(&problem.X, row_at(order, t + 2, stop))
        i = visit(problem, state.table, order, t, stop, K == 1 and coming.length > 0)
        if state.method == DAMPED and order != NULL and t + FETCH_AHEAD < stop:
            PREFETCH(state.squared_norms + order[t + FETCH_AHEAD])

        # The terms in l2 and g, for every column at once.
        scale, cumulative = state.scale, state.cumulative
        state.scale *= keep
        advance = step / state.scale
        state.cumulative += advance
        if state.method >= POINT_SAGA:  # its margin is taken after them
            scale, cumulative = state.scale, state.cumulative

        # The margin x.w, from x.u and x.g.
        if K > 1:
            product_after(row, fetched, state.fields, 2 * K, z)
            fetched = row.length
        elif order == NULL:
            pair_product(row, coming, state.fields, True, z)
        else:
            pair_product(row, coming, state.fields, False, z)
        for c in range(K):
            z[c] = scale * (z[c] - cumulative * z[K + c])

        replace_entry(state, problem, i, z, K)  # z is now r - m_i

        # The row's own term. The first part of u's share cancels the change in g, which must not act on past steps.
        u_per_change = state.cumulative * inverse_n - advance * share
        if K == 1:
            if z[0] != 0:
                pair_scatter(row, state.fields, z[0] * u_per_change, z[0] * inverse_n)
        else:
            for c in range(K):
                z[K + c] = z[c] * inverse_n
                z[c] *= u_per_change
            scatter_before(row, row_of(&problem.X, later), state.fields, 2 * K, z)
    return stop


cdef void settle(Lagged* state) noexcept nogil:
    """Apply every pending update, so that u is w."""
    cdef int64_t j, c, K = state.problem.n_outputs, to_gradient = K * state.field_stride
    cdef double scale = state.scale, cumulative = state.cumulative
    cdef double* column
    if state.stamped:
        stamped.settle(state)
    for j in range(state.problem.X.n_columns if cumulative else 0):
        column = state.fields + j * state.column_stride
        if K == 1:
            column[0] = scale * (column[0] - cumulative * column[to_gradient])
        else:
            for c in range(K):
                column[c] = scale * (column[c] - cumulative * column[to_gradient + c])
    state.scale, state.cumulative = 1, 0


cdef void run(Lagged* state, const int64_t* order, int64_t start, int64_t stop) noexcept nogil:
    """Take steps start to stop - 1 of `order`. A NULL order is the stored one."""
    while start < stop:
        if state.stamped:
            start = stamped.run(state, order, start, stop)
        elif state.problem.n_outputs == 1:
            start = one_output(state.problem.variant, state, order, start, stop)
        else:
            start = several_outputs(state.problem.variant, state, order, start, stop)
        if start < stop:
            settle(state)


cdef inline int64_t on_copies(
    Lagged* shared, int layout, const int64_t* order, int64_t start, int64_t stop, int64_t K
) noexcept nogil:
    """Copies cannot alias the arrays, so they stay in registers."""
    cdef Lagged state = shared[0]
    cdef Problem problem = state.problem[0]
    problem.X.layout = layout
    stop = take_steps(&state, &problem, order, start, stop, K)
    shared[0] = state
    return stop


cdef int64_t one_output_body "one_output_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    return on_copies(<Lagged*>job, layout, order, start, stop, 1)


cdef int64_t several_outputs_body "several_outputs_body"(
    int layout, void* job, const int64_t* order, int64_t start, int64_t stop
) noexcept nogil:
    return on_copies(<Lagged*>job, layout, order, start, stop, max(2, (<Lagged*>job).problem.n_outputs))


cdef array_at(double* start, int64_t size):
    return np.frombuffer(PyMemoryView_FromMemory(<char*>start, size * sizeof(double), PyBUF_WRITE))


cdef class LaggedKernel:
    """Owns a state. The arrays are views of it, valid only while this object lives."""

    cdef Lagged state
    cdef ProblemView view
    cdef readonly object coef, mean_gradient, intercept, intercept_gradient, table

    def __init__(self, ProblemView view, str method, double step):
        cdef int64_t n = view.problem.X.n_rows, d = view.problem.X.n_columns, K = view.problem.n_outputs
        self.view = view
        if create(&self.state, &view.problem, {"saga": SAGA, "sag": SAG, "point-saga": POINT_SAGA}[method], step):
            raise MemoryError(f"no memory for the solver's state of {n} rows, {d} columns and {K} outputs")
        self.state.squared_norms = doubles(view.squared_norms)
        flat = array_at(self.state.fields, d * (2 * K + self.state.stamped))
        fields = flat.reshape(-1, d).T if self.state.planar else flat.reshape(d, -1)
        self.coef, self.mean_gradient = fields[:, :K], fields[:, K:2 * K]
        self.intercept, self.intercept_gradient = array_at(self.state.intercept, 2 * K).reshape(2, K)
        self.table = array_at(self.state.table, n * K).reshape(n, K)

    def __dealloc__(self):
        destroy(&self.state)

    def set_steps(self, double column_step, double intercept_step, double share, bint is_implicit):
        """For the automatic mode, whose kernel is made with a step of 0 and so has no stamps."""
        self.state.column_step, self.state.intercept_step = column_step, intercept_step
        self.state.share, self.state.method = share, DAMPED if is_implicit else SAGA

    def epoch(self, order):
        """Returns the Signals of _native/core/losses.pxd, the first as a mean."""
        cdef const int64_t* rows = integers(order)
        cdef int64_t start = 0, n = self.view.problem.X.n_rows if order is None else len(order), block = self.view.block
        self.state.signals = Signals(0, 0)
        with nogil:
            while True:
                run(&self.state, rows, start, min(n, start + block))
                start += block
                if start >= n:
                    break
                with gil:
                    poll()
            settle(&self.state)
        return self.state.signals.staleness / self.view.problem.X.n_rows, self.state.signals.table_travel
