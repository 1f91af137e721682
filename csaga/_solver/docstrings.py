"""Each solver parameter is described once, for every function and estimator that takes it."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., Any])


def entries(text: str) -> dict[str, str]:
    """Splits a numpydoc list by name."""
    return {entry.split(" :")[0]: entry for entry in re.split(r"\n(?=\S)", text.strip())}


PARAMETERS = entries("""
X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
    The rows. CSR and C-ordered arrays of float32 or float64 are read in place; anything else is converted once.
y : array-like of shape (n_samples,)
    -1 and +1 for a classification loss. For "log_loss", three or more integer classes select the multinomial loss.
    With `group_outputs`, a regression loss takes a column for each target.
loss : str or scipy.LowLevelCallable
    "log_loss", "hinge", "squared_hinge", "smooth_hinge" or "modified_huber" to classify; "squared_error", "huber",
    "poisson", "tweedie", "gamma", "quantile", "epsilon_insensitive" or "squared_epsilon_insensitive" to regress. Or
    your own: ``double f(double y, double z, double *derivative, double *curvature, void *user_data)``.
alpha : float
    The penalty's strength, beside the *mean* loss. ``1 / n_samples`` matches scikit-learn's ``C=1``.
l1_ratio : float
    The share of the penalty that is L1: 0 is ridge, and 1 the lasso.
fit_intercept : bool
    Whether to fit an intercept, which is never penalised.
sample_weight : array-like of shape (n_samples,), optional
    Non-negative weights of the mean loss.
offset : array-like of shape (n_samples,), optional
    A known part of each row's margin, such as the logarithm of its exposure. The multinomial loss takes none.
method : {"saga", "auto", "point-saga", "sag", "finito", "gd"}
    The update rule of an epoch.
order : {"cyclic", "shuffle-once", "reshuffle", "iid"} or array-like of shape (n_samples,)
    The rows of an epoch: as stored, one shuffled cycle, a new shuffle each time, random draws, or this permutation.
step_size : "auto", "theory" or float
    "auto" lets the solver do whatever is fastest. A number, or the paper's "theory", runs the textbook recurrence.
max_iter : int
    The most iterations, counting epochs and Newton steps.
tol : float
    Stop once the objective is proved to be within this share of the optimum. 0 runs exactly `max_iter` epochs.
init : Result, array-like or tuple, optional
    Where to start: a Result to resume, coefficients, or ``(coef, intercept)``.
random_state : int, NumPy generator or None
    The seed of the order.
callback : callable, optional
    Called after each iteration with an object that has ``epoch``, ``coef``, ``intercept``, ``objective`` and ``gap``.
    A true return value stops the fit.
verbose : int
    1 shows a progress bar. 2 prints each iteration's row of the trace instead. Both go to standard error.
gamma : float
    The width of the smooth hinge's quadratic part.
epsilon : float
    The residual at which the Huber loss turns linear, or up to which the epsilon-insensitive losses are zero.
power : float
    Of the Tweedie loss, whose variance is the mean to this power: from 1 (Poisson) to 2 (gamma).
quantile : float
    The one that the quantile loss predicts, between 0 and 1.
bounds : (lower, upper), optional
    Limits for the coefficients, never the intercept. Each is a number, or an array of shape (n_features,). An end may
    be infinite, or None.
feature_groups : array-like of shape (n_features,), optional
    A label for each column. A group's L1 term becomes the root of its size times its Euclidean norm, so with
    ``l1_ratio > 0`` whole groups are kept or dropped: the group lasso.
group_outputs : bool
    Whether a column's weights, or a group's, form one group across all the outputs: the classes of the multinomial
    loss, or the columns of a matrix of targets. With ``l1_ratio=1`` the second is the multi-task lasso.
positive : bool
    Whether to keep the coefficients non-negative.
penalty_factor : array-like of shape (n_features,), optional
    Multiplies each feature's penalty; 0 leaves it unpenalised.
standardize : bool
    Whether to penalise each weight as if its column had unit variance, so that the columns' units do not matter.
    The coefficients are still in X's units; the objective and the gap are those of the standardised problem.
max_copy_bytes : float, optional
    The most that all copies of X may take together. They only make a fit faster. By default it is a third of the memory
    that X leaves to the process; 0 allows none.
max_table_bytes : float
    "finito" refuses a problem whose dense table is larger than this.
n_threads : int
    Threads for one fit with the automatic step; -1 is every core that the process may use.
lock_free : bool
    Whether those threads may also share each epoch, which needs a random `order`. The proof is as strong, but runs
    then differ within `tol`.
""")


def section(title: str, names: Iterable[str], known: Mapping[str, str]) -> str:
    return "\n".join([title, "-" * len(title), *(known[name] for name in names)]) + "\n\n"


def insert_sections(target: Documented, sections: str) -> Documented:
    """Puts sections before the docstring's own first section."""
    text = inspect.cleandoc(target.__doc__ or "")
    found = re.search(r"^\w[\w ]*\n-{3,}$", text, re.MULTILINE)
    at = found.start() if found else len(text)
    target.__doc__ = textwrap.dedent(text[:at] + sections + text[at:])
    return target


def with_parameters(own: str = "") -> Callable[[Documented], Documented]:
    """Adds a Parameters section in the signature's order. `own` describes those that are not in PARAMETERS."""

    def decorate(function: Documented) -> Documented:
        parameters = inspect.signature(function).parameters.values()
        names = ["**" * (p.kind == p.VAR_KEYWORD) + p.name for p in parameters if p.name != "self"]
        return insert_sections(function, section("Parameters", names, {**PARAMETERS, **entries(inspect.cleandoc(own))}))

    return decorate
