# csaga's solvers for other Cython modules. docs/cython.md gives each function's contract.
#
# Nothing here changes once released: later versions only add names. The structs are opaque, so that their
# layouts can change under a module that is already compiled.
from libc.stdint cimport int64_t


cdef enum:
    API_VERSION = 4  # of this file; api_version() gives the installed library's

cdef enum:  # statuses
    OK = 0
    NULL_POINTER = 1
    BAD_SIZE = 2
    BAD_TYPE = 3
    BAD_INDPTR = 4
    BAD_INDEX = 5
    DUPLICATE_INDEX = 6
    BAD_VALUE = 7
    BAD_TARGET = 8
    BAD_WEIGHT = 9
    BAD_LOSS = 10
    BAD_PENALTY = 11
    BAD_METHOD = 12
    BAD_STEP = 13
    BAD_ORDER = 14
    NO_MEMORY = 15
    DIVERGED = 16
    NO_GAP = 17
    CALLBACK_FAILED = 18
    NOT_CONVERGED = 19
    BAD_STOP = 20
    INTERRUPTED = 21

cdef enum:  # buffer types
    FLOAT32 = 1
    FLOAT64 = 2
    INT32 = 3
    INT64 = 4

cdef enum:  # losses
    LOG_LOSS = 0
    SQUARED_HINGE = 1
    SMOOTH_HINGE = 2
    MODIFIED_HUBER = 3
    SQUARED_ERROR = 4
    HUBER = 5
    HINGE = 6
    POISSON = 7
    TWEEDIE = 8
    GAMMA = 9
    QUANTILE = 10
    EPSILON_INSENSITIVE = 11
    SQUARED_EPSILON_INSENSITIVE = 12

cdef enum:  # methods
    SAGA = 0
    SAG = 1

cdef extern from *:
    """
    struct csaga_csr;
    struct csaga_solver;
    struct csaga_finite_sum;
    """
    struct Csr "csaga_csr"
    struct Solver "csaga_solver"
    struct FiniteSum "csaga_finite_sum"

# Returns the loss at target y and margin z, and writes its derivative in z.
ctypedef double (*loss_function)(double y, double z, double* derivative, void* context) noexcept nogil
# The same, and it writes the second derivative too.
ctypedef double (*own_loss_function)(
    double y, double z, double* derivative, double* curvature, void* user_data
) noexcept nogil
# Writes component i's gradient at x. Returns 0, or anything else to stop.
ctypedef int (*gradient_function)(int64_t i, const double* x, double* gradient, void* context) noexcept nogil

cdef int api_version() noexcept nogil
cdef const char* status_text(int status) noexcept nogil

cdef int csr_create(
    Csr** out, int64_t n_rows, int64_t n_columns, int64_t n_stored,
    const void* values, int value_type, const void* indices, const void* indptr, int index_type,
) noexcept nogil
cdef int csr_free(Csr* matrix) noexcept nogil

cdef int fit(
    const Csr* matrix, const double* y, const double* sample_weight, const double* offset, int loss,
    double loss_parameter, double alpha, double l1_ratio, int fit_intercept, double tol, int64_t max_iter,
    int warm_start, double* coef, double* intercept, double* objective, double* gap, int64_t* n_iter,
) noexcept nogil
cdef int fit_penalised(
    const Csr* matrix, const double* y, const double* sample_weight, const double* offset, int loss,
    double loss_parameter, double alpha, double l1_ratio, const double* penalty_factor, const double* lower,
    const double* upper, const int64_t* feature_groups, int standardize, int fit_intercept, double tol,
    int64_t max_iter, int warm_start, double* coef, double* intercept, double* objective, double* gap, int64_t* n_iter,
) noexcept nogil
cdef int fit_own_loss(
    const Csr* matrix, const double* y, const double* sample_weight, const double* offset, own_loss_function loss,
    void* user_data, double alpha, double l1_ratio, const double* penalty_factor, const double* lower,
    const double* upper, const int64_t* feature_groups, int standardize, int fit_intercept, double tol,
    int64_t max_iter, int n_threads, int warm_start, double* coef, double* intercept, double* objective, double* gap,
    int64_t* n_iter, char* message, int64_t message_size,
) noexcept nogil

cdef int solver_create(
    Solver** out, const Csr* matrix, const double* y, const double* sample_weight, int loss, double loss_parameter,
    double alpha, double l1_ratio, int fit_intercept, int method, double step_size,
) noexcept nogil
cdef int solver_create_custom(
    Solver** out, const Csr* matrix, const double* y, const double* sample_weight, loss_function loss, void* context,
    double alpha, double l1_ratio, int fit_intercept, int method, double step_size,
) noexcept nogil
cdef int solver_steps(Solver* solver, const int64_t* rows, int64_t n_steps) noexcept nogil
cdef int solver_epoch(Solver* solver, const int64_t* order) noexcept nogil
cdef int solver_coefficients(Solver* solver, double* coef, double* intercept) noexcept nogil
cdef int solver_objective(Solver* solver, double* objective) noexcept nogil
cdef int solver_gap(Solver* solver, double* gap) noexcept nogil
cdef int solver_free(Solver* solver) noexcept nogil

cdef int finite_sum_create(
    FiniteSum** out, gradient_function gradient, void* context, int64_t n, int64_t d, const double* x0,
    int method, double step_size,
) noexcept nogil
cdef int finite_sum_steps(FiniteSum* state, const int64_t* components, int64_t n_steps) noexcept nogil
cdef int finite_sum_epoch(FiniteSum* state, const int64_t* order) noexcept nogil
cdef int finite_sum_point(const FiniteSum* state, double* x) noexcept nogil
cdef int finite_sum_free(FiniteSum* state) noexcept nogil
