"""csaga's solvers for other Cython modules: ``cimport csaga.cython_api``. See docs/cython.md."""
from cpython.buffer cimport PyBUF_READ
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.math cimport fabs, isfinite
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

# One to a line: cythonize does not see a dependency in `from csaga cimport ...`.
cimport csaga._kernels as _kernels
cimport csaga._native.proof.duality as _duality
cimport csaga._native.core.lagged as _lagged
cimport csaga._native.core.losses as _losses
cimport csaga._native.proof.passes as _passes
cimport csaga._native.core.rows as _rows
cimport csaga._native.data.scan as _scan
cimport csaga._native.textbook.sum_kernel as _sum_kernel
from csaga._native.core.views cimport Problem, doubles

import numpy as np


cdef struct CsrState:
    _rows.Matrix X
    int variant

cdef struct SolverState:
    Problem problem
    _lagged.Lagged kernel
    int64_t unsettled  # steps since every column was up to date
    bint diverged
    double* coef  # then the intercept. It and the rest are working space for reading the objective and gap.
    double* gradient
    double* derivatives
    double* margins

cdef struct SumState:
    _sum_kernel.Sum kernel
    bint diverged


cdef struct AnyLoss:
    int number  # for a user's own, one that takes any target
    double parameter
    own_loss_function function
    void* user_data
    char* message  # of a fault in that function
    int64_t message_size


cdef int api_version() noexcept nogil:
    return API_VERSION


cdef const char* TEXTS[22]
TEXTS[:] = [
    "success",
    "a required pointer is NULL",
    "a size is out of range",
    "value_type must be FLOAT32 or FLOAT64, and index_type INT32 or INT64",
    "indptr must start at 0, never decrease, and stay within n_stored",
    "a column index is out of range",
    "a row repeats a column index",
    "a value is NaN, infinite or too large to square",
    "a target is not finite, is not -1 or +1 under a classification loss, or is outside the loss's range",
    "sample weights must be finite, not negative and not all zero",
    "the loss is unknown, its parameter is out of range, or your own has failed its trials",
    "alpha must be finite and not negative, l1_ratio between 0 and 1, and any factors, bounds and groups consistent",
    "the method must be SAGA or SAG; neither can take a loss with a kink, nor SAG an L1 penalty",
    "step_size must be finite and positive, and step_size * alpha * (1 - l1_ratio) at most 2",
    "an entry of the order is out of range",
    "out of memory",
    "the iterates diverged: use a smaller step_size",
    "there is no duality gap without a penalty",
    "the gradient callback reported a failure",
    "the fit ended with its gap above tol",
    "tol must be finite and not negative, and max_iter not negative",
    "the fit was interrupted",
]


cdef const char* status_text(int status) noexcept nogil:
    if 0 <= status <= INTERRUPTED:
        return TEXTS[status]
    return "unknown status"


cdef int check_matrix(const _rows.Matrix* X, int64_t n_stored) noexcept nogil:
    cdef int64_t i = 0
    cdef int fault = _scan.SOUND
    if _scan.check_indptr(X, n_stored, &i):
        return BAD_INDPTR
    cdef int64_t* last_seen = <int64_t*>calloc(X.n_columns, sizeof(int64_t))
    cdef double* norms = <double*>calloc(X.n_rows, sizeof(double))
    cdef bint has_memory = last_seen != NULL and norms != NULL
    cdef bint has_doubts = has_memory and _scan.has_doubts(X, 0, X.n_rows, norms)
    free(norms)
    if not has_doubts:
        free(last_seen)
        return OK if has_memory else NO_MEMORY
    for i in range(X.n_rows):
        fault = _scan.check_row(X, i, last_seen)
        if fault:
            break
    free(last_seen)
    if fault == _scan.BAD_INDEX:
        return BAD_INDEX
    if fault == _scan.DUPLICATE_INDEX:
        return DUPLICATE_INDEX
    return BAD_VALUE if fault else OK


cdef int csr_create(
    Csr** out, int64_t n_rows, int64_t n_columns, int64_t n_stored,
    const void* values, int value_type, const void* indices, const void* indptr, int index_type,
) noexcept nogil:
    if out == NULL:
        return NULL_POINTER
    out[0] = NULL
    if n_rows < 1 or n_columns < 1 or n_stored < 0:
        return BAD_SIZE
    if indptr == NULL or (n_stored > 0 and (values == NULL or indices == NULL)):
        return NULL_POINTER
    if value_type not in (FLOAT32, FLOAT64) or index_type not in (INT32, INT64):
        return BAD_TYPE
    cdef int layout = (value_type == FLOAT32) * _rows.SINGLE_VALUES + (index_type == INT64) * _rows.WIDE_INDICES
    cdef _rows.Matrix X = _rows.Matrix(values, indices, indptr, n_rows, n_columns, layout, False)
    cdef int status = check_matrix(&X, n_stored)
    if status:
        return status
    cdef CsrState* state = <CsrState*>calloc(1, sizeof(CsrState))
    if state == NULL:
        return NO_MEMORY
    state.X, state.variant = X, _rows.variant_for(layout)
    out[0] = <Csr*>state
    return OK


cdef int csr_free(Csr* matrix) noexcept nogil:
    free(matrix)
    return OK


cdef int check_targets(const Problem* problem) noexcept nogil:
    cdef int64_t i
    for i in range(problem.X.n_rows):
        if not _losses.is_target(&problem.loss, problem.y[i]):
            return BAD_TARGET
    return OK


cdef int scale_weights(const double* given, double* scaled, int64_t n) noexcept nogil:
    cdef double total = 0
    cdef int64_t i
    for i in range(n):
        if not 0 <= given[i] <= 1e140:
            return BAD_WEIGHT
        total += given[i]
    for i in range(n):
        scaled[i] = given[i] / total * n
    return OK if total > 0 else BAD_WEIGHT


cdef int create(
    Solver** out, const Csr* matrix, const double* y, const double* sample_weight, const _losses.Loss* loss,
    double alpha, double l1_ratio, int fit_intercept, int method, double step_size,
) noexcept nogil:
    """A NULL loss is one that was found invalid."""
    if out == NULL:
        return NULL_POINTER
    out[0] = NULL
    if matrix == NULL or y == NULL:
        return NULL_POINTER
    if loss == NULL:
        return BAD_LOSS
    if not (0 <= alpha <= 1e140 and 0 <= l1_ratio <= 1):
        return BAD_PENALTY
    if (method != SAGA and (method != SAG or alpha * l1_ratio > 0)) or not _losses.is_smooth(loss):
        return BAD_METHOD
    if not (step_size > 0 and step_size * alpha * (1 - l1_ratio) <= 2):
        return BAD_STEP
    cdef const CsrState* csr = <const CsrState*>matrix
    cdef int64_t n = csr.X.n_rows, d = csr.X.n_columns
    cdef SolverState* state = <SolverState*>calloc(1, sizeof(SolverState) + (2 * d + 1 + 3 * n) * sizeof(double))
    if state == NULL:
        return NO_MEMORY
    state.coef = <double*>(state + 1)
    state.gradient, state.derivatives = state.coef + d + 1, state.coef + 2 * d + 1
    state.margins = state.derivatives + n
    cdef Problem* problem = &state.problem
    problem.X, problem.variant, problem.y, problem.n_outputs, problem.loss = csr.X, csr.variant, y, 1, loss[0]
    problem.l1, problem.l2, problem.fit_intercept = alpha * l1_ratio, alpha * (1 - l1_ratio), fit_intercept != 0
    cdef int status = check_targets(problem)
    if status == OK and sample_weight != NULL:
        problem.weight = state.margins + n
        status = scale_weights(sample_weight, state.margins + n, n)
    if status == OK:
        if _lagged.create(&state.kernel, problem, _lagged.SAG if method == SAG else _lagged.SAGA, step_size):
            status = NO_MEMORY
    if status:
        free(state)
    else:
        out[0] = <Solver*>state
    return status


cdef int solver_create(
    Solver** out, const Csr* matrix, const double* y, const double* sample_weight, int loss, double loss_parameter,
    double alpha, double l1_ratio, int fit_intercept, int method, double step_size,
) noexcept nogil:
    cdef _losses.Loss found
    cdef bint is_valid = _losses.built_in(&found, loss, loss_parameter)
    return create(
        out, matrix, y, sample_weight, &found if is_valid else NULL, alpha, l1_ratio, fit_intercept, method, step_size
    )


cdef int solver_create_custom(
    Solver** out, const Csr* matrix, const double* y, const double* sample_weight, loss_function loss, void* context,
    double alpha, double l1_ratio, int fit_intercept, int method, double step_size,
) noexcept nogil:
    cdef _losses.Loss own = _losses.from_function(loss, context)
    return create(
        out, matrix, y, sample_weight, &own if loss != NULL else NULL, alpha, l1_ratio, fit_intercept, method, step_size
    )


cdef borrowed(const void* start, int64_t count, str dtype):
    if start == NULL or count == 0:
        return np.empty(0, dtype) if count == 0 else None
    return np.frombuffer(PyMemoryView_FromMemory(<char*>start, count * int(dtype[1]), PyBUF_READ), dtype)


cdef int fit(
    const Csr* matrix, const double* y, const double* sample_weight, const double* offset, int loss,
    double loss_parameter, double alpha, double l1_ratio, int fit_intercept, double tol, int64_t max_iter,
    int warm_start, double* coef, double* intercept, double* objective, double* gap, int64_t* n_iter,
) noexcept nogil:
    return fit_penalised(
        matrix, y, sample_weight, offset, loss, loss_parameter, alpha, l1_ratio, NULL, NULL, NULL, NULL, False,
        fit_intercept, tol, max_iter, warm_start, coef, intercept, objective, gap, n_iter,
    )


cdef int fit_penalised(
    const Csr* matrix, const double* y, const double* sample_weight, const double* offset, int loss,
    double loss_parameter, double alpha, double l1_ratio, const double* penalty_factor, const double* lower,
    const double* upper, const int64_t* feature_groups, int standardize, int fit_intercept, double tol,
    int64_t max_iter, int warm_start, double* coef, double* intercept, double* objective, double* gap, int64_t* n_iter,
) noexcept nogil:
    cdef AnyLoss any_loss = AnyLoss(loss, loss_parameter, NULL, NULL, NULL, 0)
    return fit_any(
        matrix, y, sample_weight, offset, any_loss, alpha, l1_ratio, penalty_factor, lower, upper, feature_groups,
        standardize, fit_intercept, tol, max_iter, 1, warm_start, coef, intercept, objective, gap, n_iter,
    )


cdef int fit_own_loss(
    const Csr* matrix, const double* y, const double* sample_weight, const double* offset, own_loss_function loss,
    void* user_data, double alpha, double l1_ratio, const double* penalty_factor, const double* lower,
    const double* upper, const int64_t* feature_groups, int standardize, int fit_intercept, double tol,
    int64_t max_iter, int n_threads, int warm_start, double* coef, double* intercept, double* objective, double* gap,
    int64_t* n_iter, char* message, int64_t message_size,
) noexcept nogil:
    cdef AnyLoss any_loss = AnyLoss(SQUARED_ERROR, 0, loss, user_data, message, message_size if message != NULL else 0)
    if any_loss.message_size > 0:
        message[0] = 0
    if loss == NULL:
        return NULL_POINTER
    if n_threads < 1 and n_threads != -1:
        return BAD_SIZE
    return fit_any(
        matrix, y, sample_weight, offset, any_loss, alpha, l1_ratio, penalty_factor, lower, upper, feature_groups,
        standardize, fit_intercept, tol, max_iter, n_threads, warm_start, coef, intercept, objective, gap, n_iter,
    )


cdef int fit_any(
    const Csr* matrix, const double* y, const double* sample_weight, const double* offset, AnyLoss loss, double alpha,
    double l1_ratio, const double* penalty_factor, const double* lower, const double* upper,
    const int64_t* feature_groups, int standardize, int fit_intercept, double tol, int64_t max_iter, int n_threads,
    int warm_start, double* coef, double* intercept, double* objective, double* gap, int64_t* n_iter,
) noexcept nogil:
    if matrix == NULL or y == NULL or coef == NULL or (fit_intercept and intercept == NULL):
        return NULL_POINTER
    cdef Problem problem
    problem.X, problem.y = (<const CsrState*>matrix).X, y
    cdef int64_t i, n = problem.X.n_rows, d = problem.X.n_columns, n_stored = _rows.row_start(&problem.X, n)
    cdef double total = sample_weight == NULL
    if not _losses.built_in(&problem.loss, loss.number, loss.parameter):
        return BAD_LOSS
    if not (0 <= alpha <= 1e140 and 0 <= l1_ratio <= 1):
        return BAD_PENALTY
    if not (tol >= 0 and isfinite(tol) and max_iter >= 0):
        return BAD_STOP
    if check_targets(&problem):
        return BAD_TARGET
    for i in range(n if sample_weight != NULL else 0):
        if not 0 <= sample_weight[i] <= 1e140:
            return BAD_WEIGHT
        total += sample_weight[i]
    if total == 0:
        return BAD_WEIGHT
    with gil:
        faults = ()
        try:
            from csaga._solver.from_buffers import BadLoss, built_in_loss, fit_buffers, options_for, own_loss

            faults, of_loss = BadLoss, built_in_loss(loss.number, loss.parameter)
            if loss.function != NULL:
                of_loss = own_loss(<size_t>loss.function, <size_t>loss.user_data)
            options = options_for(
                d, **of_loss, alpha=alpha, l1_ratio=l1_ratio, fit_intercept=fit_intercept != 0, tol=tol,
                max_iter=max_iter, standardize=standardize != 0, penalty_factor=borrowed(penalty_factor, d, "f8"),
                bounds=(borrowed(lower, d, "f8"), borrowed(upper, d, "f8")) if lower or upper else None,
                feature_groups=borrowed(feature_groups, d, "i8"), n_threads=n_threads,
            )
            if options is None:
                return BAD_PENALTY
            index_type = "i8" if problem.X.layout & _rows.WIDE_INDICES else "i4"
            arrays = (
                borrowed(problem.X.values, n_stored, "f4" if problem.X.layout & _rows.SINGLE_VALUES else "f8"),
                borrowed(problem.X.indices, n_stored, index_type),
                borrowed(problem.X.indptr, n + 1, index_type),
            )
            result = fit_buffers(
                (n, d), arrays, (borrowed(y, n, "f8"), borrowed(sample_weight, n, "f8"), borrowed(offset, n, "f8")),
                options, (borrowed(coef, d, "f8"), intercept[0] if fit_intercept else 0.0) if warm_start else None,
            )
        except KeyboardInterrupt:
            return INTERRUPTED
        except MemoryError:
            return NO_MEMORY
        except faults as fault:
            if loss.message_size > 0:
                text = str(fault).encode()[: loss.message_size - 1] + b"\0"
                memcpy(loss.message, <const char*>text, len(text))
            return BAD_LOSS
        except Exception:  # all that is still unchecked is the offset and the start
            return BAD_VALUE
        found = np.ascontiguousarray(result.coef)
        memcpy(coef, doubles(found), d * sizeof(double))
        if intercept != NULL:
            intercept[0] = result.intercept
        if objective != NULL:
            objective[0] = result.objective
        if gap != NULL:
            gap[0] = result.gap
        if n_iter != NULL:
            n_iter[0] = result.n_iter
        return OK if result.converged or tol == 0 else NOT_CONVERGED


cdef int check_order(const int64_t* order, int64_t count, int64_t n) noexcept nogil:
    cdef int64_t t
    cdef bint is_outside = False
    for t in range(count if order != NULL else 0):
        is_outside |= (order[t] < 0) | (order[t] >= n)
    return BAD_ORDER if is_outside else OK


cdef int settle(SolverState* state) noexcept nogil:
    """Bring every column up to date, and copy the weights to state.coef."""
    cdef int64_t j
    _kernels.settle(&state.kernel)
    state.unsettled = 0
    for j in range(state.problem.X.n_columns):
        state.coef[j] = state.kernel.fields[j * state.kernel.column_stride] + 0.0
        state.diverged |= not fabs(state.coef[j]) <= 1e140
    state.coef[state.problem.X.n_columns] = state.kernel.intercept[0]
    state.diverged |= not fabs(state.kernel.intercept[0]) <= 1e140
    return DIVERGED if state.diverged else OK


cdef int advance(SolverState* state, const int64_t* order, int64_t n_steps) noexcept nogil:
    cdef int64_t start = 0, count, n = state.problem.X.n_rows
    if check_order(order, n_steps, n):
        return BAD_ORDER
    while start < n_steps and not state.diverged:
        count = min(n_steps - start, n - state.unsettled)
        _kernels.run(&state.kernel, order, start, start + count)
        start += count
        state.unsettled += count
        if state.unsettled == n:
            settle(state)
    return DIVERGED if state.diverged else OK


cdef int solver_steps(Solver* solver, const int64_t* rows, int64_t n_steps) noexcept nogil:
    if solver == NULL or (rows == NULL and n_steps > 0):
        return NULL_POINTER
    return BAD_SIZE if n_steps < 0 else advance(<SolverState*>solver, rows, n_steps)


cdef int solver_epoch(Solver* solver, const int64_t* order) noexcept nogil:
    if solver == NULL:
        return NULL_POINTER
    return advance(<SolverState*>solver, order, (<SolverState*>solver).problem.X.n_rows)


cdef int solver_coefficients(Solver* solver, double* coef, double* intercept) noexcept nogil:
    cdef SolverState* state = <SolverState*>solver
    if solver == NULL or coef == NULL:
        return NULL_POINTER
    if settle(state):
        return DIVERGED
    memcpy(coef, state.coef, state.problem.X.n_columns * sizeof(double))
    if intercept != NULL:
        intercept[0] = state.kernel.intercept[0]
    return OK


cdef int solver_objective(Solver* solver, double* objective) noexcept nogil:
    cdef SolverState* state = <SolverState*>solver
    if solver == NULL or objective == NULL:
        return NULL_POINTER
    if settle(state):
        return DIVERGED
    cdef int64_t n = state.problem.X.n_rows
    objective[0] = _passes.loss_sum(&state.problem, state.coef, state.margins, state.derivatives, NULL, 0, n)
    objective[0] = objective[0] / n + _duality.penalty_of(&state.problem, state.coef)
    return OK if isfinite(objective[0]) else DIVERGED


cdef int solver_gap(Solver* solver, double* gap) noexcept nogil:
    cdef SolverState* state = <SolverState*>solver
    cdef double objective = 0
    cdef int status = NULL_POINTER if gap == NULL else solver_objective(solver, &objective)
    if status:
        return status
    cdef const Problem* problem = &state.problem
    cdef int64_t j, n = problem.X.n_rows
    cdef double conjugate, scale, bound = 0
    if problem.l1 + problem.l2 == 0:
        return NO_GAP
    if problem.fit_intercept:
        _duality.balance_signs(state.derivatives, n, 1, _duality.signs_of(state.derivatives, n, 1))
    memset(state.gradient, 0, problem.X.n_columns * sizeof(double))
    _passes.add_transposed(problem, state.derivatives, state.gradient, 0, n)
    for j in range(problem.X.n_columns):
        state.gradient[j] /= n
    conjugate, scale = _duality.dual_penalty(problem, state.gradient)
    if problem.l2 > 0:
        bound = max(bound, -_passes.conjugate_sum(problem, state.derivatives, state.margins, 1) / n - conjugate)
    if scale > 0:
        bound = max(bound, -_passes.conjugate_sum(problem, state.derivatives, state.margins, scale) / n)
    gap[0] = _duality.relative_gap(objective, bound, 0)
    return OK


cdef int solver_free(Solver* solver) noexcept nogil:
    if solver != NULL:
        _lagged.destroy(&(<SolverState*>solver).kernel)
    free(solver)
    return OK


cdef int status_of_sum(int status) noexcept nogil:
    if status == _sum_kernel.SUM_NO_MEMORY:
        return NO_MEMORY
    if status == _sum_kernel.SUM_CALLBACK_FAILED:
        return CALLBACK_FAILED
    return DIVERGED if status else OK


cdef int finite_sum_create(
    FiniteSum** out, gradient_function gradient, void* context, int64_t n, int64_t d, const double* x0,
    int method, double step_size,
) noexcept nogil:
    cdef int64_t j
    if out == NULL:
        return NULL_POINTER
    out[0] = NULL
    if gradient == NULL or x0 == NULL:
        return NULL_POINTER
    if n < 1 or d < 1:
        return BAD_SIZE
    if method not in (SAGA, SAG):
        return BAD_METHOD
    if not (step_size > 0 and isfinite(step_size)):
        return BAD_STEP
    for j in range(d):
        if not isfinite(x0[j]):
            return BAD_VALUE
    cdef SumState* state = <SumState*>calloc(1, sizeof(SumState))
    if state == NULL:
        return NO_MEMORY
    cdef _sum_kernel.Sum* kernel = &state.kernel
    kernel.gradient, kernel.context, kernel.n, kernel.d, kernel.step = gradient, context, n, d, step_size
    kernel.method = _sum_kernel.SUM_SAG if method == SAG else _sum_kernel.SUM_SAGA
    cdef int status = status_of_sum(_sum_kernel.sum_create(kernel, x0))
    if status:
        finite_sum_free(<FiniteSum*>state)
    else:
        out[0] = <FiniteSum*>state
    return status


cdef int advance_sum(SumState* state, const int64_t* order, int64_t n_steps) noexcept nogil:
    if check_order(order, n_steps, state.kernel.n):
        return BAD_ORDER
    if state.diverged:
        return DIVERGED
    cdef int status = status_of_sum(_sum_kernel.sum_run(&state.kernel, order, n_steps))
    state.diverged = status == DIVERGED
    return status


cdef int finite_sum_steps(FiniteSum* state, const int64_t* components, int64_t n_steps) noexcept nogil:
    if state == NULL or (components == NULL and n_steps > 0):
        return NULL_POINTER
    return BAD_SIZE if n_steps < 0 else advance_sum(<SumState*>state, components, n_steps)


cdef int finite_sum_epoch(FiniteSum* state, const int64_t* order) noexcept nogil:
    if state == NULL:
        return NULL_POINTER
    return advance_sum(<SumState*>state, order, (<SumState*>state).kernel.n)


cdef int finite_sum_point(const FiniteSum* state, double* x) noexcept nogil:
    cdef const SumState* own = <const SumState*>state
    if state == NULL or x == NULL:
        return NULL_POINTER
    if own.diverged:
        return DIVERGED
    memcpy(x, own.kernel.x, own.kernel.d * sizeof(double))
    return OK


cdef int finite_sum_free(FiniteSum* state) noexcept nogil:
    if state != NULL:
        _sum_kernel.sum_destroy(&(<SumState*>state).kernel)
    free(state)
    return OK
