"""Each solver of the race, as a function of the problem and an iteration budget that returns the coefficients.

All minimise mean(log loss) + alpha * (|w|^2 / 2 or |w|_1) with no intercept, since liblinear would penalise one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import csaga

_NEVER = 1e-14  # a tolerance that leaves the stop to the budget
_NARROW = 2000  # columns, for a dense Hessian


@dataclass(frozen=True)
class Problem:
    name: str
    X: Any
    y: Any
    alpha: float
    l1_ratio: float


def ours(estimator: str, problem: Problem, budget: int, tol: float = 0.0) -> Any:
    options = {"alpha": problem.alpha, "l1_ratio": problem.l1_ratio, "max_iter": budget, "tol": tol}
    return getattr(csaga, estimator)(fit_intercept=False, **options).fit(problem.X, problem.y).coef_


def scikit_learn(solver: str, dual: bool, problem: Problem, budget: int) -> Any:
    from sklearn.linear_model import LogisticRegression

    options = {"C": 1 / (problem.alpha * len(problem.y)), "l1_ratio": problem.l1_ratio, "max_iter": budget}
    model = LogisticRegression(solver=solver, dual=dual, fit_intercept=False, tol=_NEVER, random_state=0, **options)
    return model.fit(problem.X, problem.y).coef_


def cyanure(problem: Problem, budget: int) -> Any:
    from cyanure.estimators import Classifier

    options = {"penalty": "l1" if problem.l1_ratio else "l2", "lambda_1": problem.alpha, "max_iter": budget}
    # It returns the last point at which it checked the gap, so it checks once, at the end.
    options |= {"duality_gap_interval": budget, "tol": _NEVER, "n_threads": 1, "verbose": False}
    return Classifier(loss="logistic", fit_intercept=False, **options).fit(problem.X, problem.y).coef_


def skglm(problem: Problem, budget: int) -> Any:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    if problem.l1_ratio:
        penalty, solver = penalties.L1(problem.alpha), solvers.ProxNewton(max_iter=budget, tol=_NEVER)
    else:
        penalty, solver = penalties.L2(problem.alpha), solvers.LBFGS(max_iter=budget, tol=_NEVER)
    solver.fit_intercept = solver.warm_start = False  # the estimator reads both, and LBFGS sets neither
    return GeneralizedLinearEstimator(datafits.Logistic(), penalty, solver).fit(problem.X, problem.y).coef_


def snap_ml(dual: bool, problem: Problem, budget: int) -> Any:
    from snapml import LogisticRegression

    options = {"penalty": "l1" if problem.l1_ratio else "l2", "regularizer": problem.alpha * len(problem.y)}
    model = LogisticRegression(dual=dual, max_iter=budget, tol=_NEVER, n_jobs=1, random_state=0, **options)
    model.fit(problem.X, problem.y)
    return model.coef_


def entrants(problem: Problem) -> dict[str, Callable[[int], Any]]:
    """The solvers that take this problem's penalty and width."""
    solvers: dict[str, Callable[..., Any]] = {
        "SAGAClassifier": partial(ours, "SAGAClassifier"),
        "CSAGAClassifier": partial(ours, "CSAGAClassifier"),
        "scikit-learn saga": partial(scikit_learn, "saga", False),
        "liblinear primal": partial(scikit_learn, "liblinear", False),
        "cyanure": cyanure,
        "skglm": skglm,
        "Snap ML primal": partial(snap_ml, False),
    }
    if not problem.l1_ratio:
        names = ["sag", "lbfgs", "newton-cg", *["newton-cholesky"] * (problem.X.shape[1] <= _NARROW)]
        solvers |= {f"scikit-learn {name}": partial(scikit_learn, name, False) for name in names}
        solvers |= {"liblinear dual": partial(scikit_learn, "liblinear", True), "Snap ML dual": partial(snap_ml, True)}
    return {name: partial(solver, problem) for name, solver in solvers.items()}
