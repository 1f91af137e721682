"""The parts that the estimators' docstrings share."""

from dataclasses import fields
from typing import Any

from csaga._solver.docstrings import PARAMETERS, Documented, entries, insert_sections, section, with_parameters

_PARAMETERS = entries("""
n_jobs : int, optional
    How many independent fits (classes, labels, targets or folds) to run at once, through joblib. -1 is every core.
prune : float
    If above 0, weights smaller than this are dropped as each output is fitted, and `coef_` is a sparse matrix. It
    lets thousands of labels fit in memory. `objective_` and `gap_` are those of the model before pruning.
    With `standardize`, it applies to the weights of the standardised columns.
half_life : float, optional
    For `partial_fit` on data that drifts: the number of new rows, or their total weight, that halves an old row's
    weight. By default none fades.
warm_start : bool
    Whether to start from the last fit. There may be more rows, columns, classes or targets than it had.
class_weight : dict or "balanced", optional
    Multiplies `sample_weight` by a weight for each class; for a matrix of labels, for each label's 0 and 1.
multi_class : {"auto", "multinomial", "ovr"}
    "auto" is "multinomial" for the log loss, and "ovr" (one-vs-rest) for the others.
weigh_rest : bool
    For one-vs-rest with three or more classes: whether `class_weight` also counts where a class is among the rest.
    False is liblinear's rule: a class's weight multiplies only its own rows' losses in its own fit.
alphas : int or array-like
    The values to try, or how fine a search to make. With a count, the held-out loss steers the search along a grid
    that the data sets, and at most twice that many are tried.
cv : int, splitter or iterable, optional
    A number of folds, shuffled by `random_state` and stratified for classes; or any scikit-learn splitter, which is
    used as it is. The default is five folds, or fewer for very few rows.
scoring : str or callable, optional
    Any scikit-learn scorer; higher is better. The default is `score`, and then the held-out loss decides among the
    alphas that it cannot tell apart.
alpha_per_target : bool
    Whether each column of y gets its own `alpha_` and `l1_ratio_`, which are then arrays, as are the other choices.
    `losses_` and `n_nonzero_` gain a last axis for the targets.
one_standard_error : bool
    Whether to take the largest alpha whose mean score is within one standard error of the best.
""")
_VALIDATED = entries("""
l1_ratio : float or list of float
    The share of the penalty that is L1, or several shares to choose from.
""")
_CLASSIFIER = entries("""
loss : {"log_loss", "hinge", "squared_hinge", "smooth_hinge", "modified_huber"}
    "log_loss" is logistic regression, and "hinge" the standard support vector machine.
classes_ : ndarray of shape (n_classes,)
    The sorted classes, or the column numbers of a matrix of labels.
coef_ : ndarray of shape (n_classes, n_features)
    The weights; one row for two classes.
intercept_ : ndarray of shape (n_classes,)
    An entry for each row of `coef_`.
thresholds_ : ndarray of shape (n_classes,)
    Only after `tune_thresholds`: the margin above which `predict` gives each label.
""")
_REGRESSOR = entries("""
loss : str or scipy.LowLevelCallable
    "squared_error", or "huber" against outliers; "poisson", "tweedie" or "gamma", which are half the deviance with the
    mean ``exp(margin)``; "quantile"; or LinearSVR's "epsilon_insensitive" and "squared_epsilon_insensitive". With
    a loss of your own, as in `solve`, `predict` gives the margin.
coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    The weights. If y has one dimension, this and the next six attributes lose their first axis.
intercept_ : float or ndarray of shape (n_targets,)
    The intercept.
""")
_FITTED = entries("""
n_iter_ : ndarray of shape (n_fits,)
    The iterations of each independent fit: one for two classes or a multinomial model, else one for each output.
objective_ : ndarray of shape (n_fits,)
    The mean loss plus the penalty.
gap_ : ndarray of shape (n_fits,)
    A proved bound on the objective's relative distance from the optimum, if `gap_kind_` is "duality".
converged_ : ndarray of shape (n_fits,)
    Whether the gap is at most `tol`.
history_ : list of ndarray
    Each fit's checks, as in `Result`.
gap_kind_ : {"duality", "residual"}
    "residual" if too many weights have no penalty: the gap then bounds nothing.
n_features_in_ : int
    The width of X.
feature_names_in_ : ndarray of shape (n_features,)
    The names of X's columns, if it had any.
""")
_CHOSEN = entries("""
alpha_ : float
    The chosen strength.
l1_ratio_ : float
    The chosen share of L1.
alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
    Those that were tried, from the largest. NaN fills the row of an `l1_ratio` that stopped sooner than another.
scores_ : ndarray of shape (n_alphas, n_folds) or (n_l1_ratios, n_alphas, n_folds)
    The held-out scores.
losses_ : ndarray
    The held-out rows' mean loss, in the shape of `scores_`.
n_nonzero_ : ndarray
    The number of weights that are not zero, as a mean over the folds, in the shape of `alphas_`.
best_alpha_ : float
    The best that was tried. It is `alpha_`, unless `one_standard_error` is set.
one_standard_error_alpha_ : float
    The largest within one standard error of the best.
""")
_FIT = """
y : array-like of shape (n_samples,) or (n_samples, n_outputs)
    A class or a number for each row; or a column, dense or sparse, for each 0/1 label or each target.
classes : array-like, optional
    Every class, old and new. It is needed only if the first batch lacks some, or a later one brings more.
groups : array-like of shape (n_samples,), optional
    Rows of one group stay in one fold, unless `cv` is a splitter that decides otherwise.
**metadata : dict
    What scikit-learn's callbacks have asked for, if its metadata routing is on.
"""
_FIRST = ("loss", "alpha", "alphas", "l1_ratio", "cv", "scoring", "one_standard_error", "tol", "fit_intercept")


def documented(kind: Any) -> Any:
    names = sorted((field.name for field in fields(kind)), key=lambda name: (*_FIRST, name).index(name))
    own, is_validated = _CLASSIFIER if "class_weight" in names else _REGRESSOR, "cv" in names
    known = {**PARAMETERS, **_PARAMETERS, **own, **(_VALIDATED if is_validated else {})}
    known = {name: known[name].replace("\n", f", default={getattr(kind, name)!r}\n", 1) for name in names}
    known = {name: text.replace(", optional, default", ", default") for name, text in known.items()}
    fitted = {**(_CHOSEN if is_validated else {}), **own, **_FITTED}
    attributes = section("Attributes", [name for name in fitted if name.endswith("_")], fitted)
    return insert_sections(kind, section("Parameters", names, known) + attributes)


def documented_fit(method: Documented) -> Documented:
    return with_parameters(_FIT)(insert_sections(method, "Returns\n-------\nself\n    The fitted estimator.\n\n"))
