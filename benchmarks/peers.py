"""The other solvers of a single fit. Each returns its coefficients. None has an intercept: liblinear penalises it."""

import inspect
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import csaga
from benchmarks.contest import TARGET, Entrant, Error, by_budget, by_tolerance

_NEVER = 1e-14  # a tolerance that leaves the stop to the budget
_NARROW = 2000  # columns, for a dense Hessian
_LOSSES = {
    "log_loss": lambda y, z: np.logaddexp(0, -y * z),
    "squared_error": lambda y, z: (y - z) ** 2 / 2,
    "hinge": lambda y, z: np.maximum(0, 1 - y * z),
    "squared_hinge": lambda y, z: np.maximum(0, 1 - y * z) ** 2,
}


@dataclass(frozen=True)
class Problem:
    X: Any
    y: Any
    alpha: float
    l1_ratio: float = 0.0
    loss: str = "log_loss"

    @property
    def cost(self) -> float:
        return 1 / (self.alpha * len(self.y))

    def objective(self, coef: Any, intercept: float = 0.0) -> float:
        w = np.asarray(coef, dtype=np.float64).ravel()
        penalty = self.l1_ratio * np.abs(w).sum() + (1 - self.l1_ratio) * (w @ w) / 2
        return float(_LOSSES[self.loss](self.y, self.X @ w + intercept).mean() + self.alpha * penalty)

    def ours(self, prefix: str = "SAGA", **options: Any) -> Any:
        kind = getattr(csaga, prefix + ("Regressor" if self.loss == "squared_error" else "Classifier"))
        options = {"fit_intercept": False, "tol": TARGET, **options}
        return kind(loss=self.loss, alpha=self.alpha, l1_ratio=self.l1_ratio, **options).fit(self.X, self.y)

    def both(self, **options: Any) -> dict[str, Any]:
        return {prefix: partial(self.ours, prefix, **options) for prefix in ("SAGA", "CSAGA")}

    def error(self, tol: float = 1e-9) -> Error:
        optimum = self.objective(self.ours(tol=tol).coef_)
        return lambda coef: self.objective(coef) / optimum - 1


def scikit_learn(solver: str, dual: bool, problem: Problem, budget: int, tol: float = _NEVER) -> Any:
    from sklearn.linear_model import LogisticRegression

    options = {"C": problem.cost, "l1_ratio": problem.l1_ratio, "max_iter": budget, "tol": tol}
    model = LogisticRegression(solver=solver, dual=dual, fit_intercept=False, random_state=0, **options)
    return model.fit(problem.X, problem.y).coef_


def cyanure(problem: Problem, budget: int) -> Any:
    from cyanure.estimators import Classifier

    options = {"penalty": "l1" if problem.l1_ratio else "l2", "lambda_1": problem.alpha, "max_iter": budget}
    # It returns the last point at which it checked the gap, so it checks once, at the end.
    options |= {"duality_gap_interval": budget, "tol": _NEVER, "n_threads": 1, "verbose": False}
    return Classifier(loss="logistic", fit_intercept=False, **options).fit(problem.X, problem.y).coef_


def skglm(problem: Problem, budget: int) -> Any:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    fit = datafits.Logistic()
    if problem.loss == "squared_error":
        fit, penalty, solver = (
            datafits.Quadratic(),
            penalties.L1(problem.alpha),
            solvers.AndersonCD(max_iter=budget, tol=_NEVER),
        )
    elif problem.l1_ratio:
        penalty, solver = penalties.L1(problem.alpha), solvers.ProxNewton(max_iter=budget, tol=_NEVER)
    else:
        penalty, solver = penalties.L2(problem.alpha), solvers.LBFGS(max_iter=budget, tol=_NEVER)
    solver.fit_intercept = solver.warm_start = False  # the estimator reads both, and LBFGS sets neither
    return GeneralizedLinearEstimator(fit, penalty, solver).fit(problem.X, problem.y).coef_


def snap_ml(dual: bool, problem: Problem, budget: int, n_threads: int = 1) -> Any:
    from snapml import LogisticRegression

    options = {"penalty": "l1" if problem.l1_ratio else "l2", "regularizer": 1 / problem.cost, "n_jobs": n_threads}
    model = LogisticRegression(dual=dual, max_iter=budget, tol=_NEVER, random_state=0, **options)
    model.fit(problem.X, problem.y)
    return model.coef_


def celer(problem: Problem, tol: float) -> Any:
    from celer import Lasso, LogisticRegression

    model = Lasso(problem.alpha) if problem.loss == "squared_error" else LogisticRegression(C=problem.cost)
    return model.set_params(tol=tol, fit_intercept=False).fit(problem.X, problem.y).coef_


def blitz(problem: Problem, longest: float, tol: float) -> Any:
    import blitzl1

    # Its own version compares a dtype with a pointer type, which NumPy 2 refuses.
    module: Any = inspect.getmodule(blitzl1.LogRegProblem)
    module.data_as = lambda array, kind: (array, array.ctypes.data_as(kind))
    blitzl1.set_use_intercept(False)
    blitzl1.set_tolerance(tol)
    blitzl1.set_max_time(longest)
    return blitzl1.LogRegProblem(problem.X, problem.y).solve(1 / problem.cost).x


def lasso(problem: Problem, tol: float) -> Any:
    from sklearn.linear_model import Lasso

    return Lasso(problem.alpha, fit_intercept=False, tol=tol, max_iter=10**5).fit(problem.X, problem.y).coef_


def liblinear_weights(data: Any, solver: int, cost: float, tol: float, n_threads: int = 1) -> Any:
    """By its own package, on data that is already converted."""
    from liblinear.liblinearutil import train

    model = train(data, f"-s {solver} -c {cost} -e {tol} -q" + f" -m {n_threads}" * (n_threads > 1))
    return np.ctypeslib.as_array(model.w, (model.nr_feature,)) * model.label[0]


def liblinear_data(X: Any, y: Any) -> Any:
    from liblinear.liblinear import problem

    return problem(y, sp.csr_matrix(X))


def entrants(problem: Problem) -> dict[str, Entrant]:
    """Those that take this problem's loss, penalty and width. Likely winners come first, to set the pace."""
    if problem.loss == "squared_error":
        return {
            "celer": by_tolerance(partial(celer, problem)),
            "skglm": by_budget(partial(skglm, problem)),
            "scikit-learn": by_tolerance(partial(lasso, problem)),
        }
    budgeted: dict[str, Any] = {"Snap ML": partial(snap_ml, False), "cyanure": cyanure, "skglm": skglm}
    if problem.l1_ratio:
        tuned = {"liblinear": by_tolerance(partial(scikit_learn, "liblinear", False, problem, 1000))}
        tuned["celer"] = by_tolerance(partial(celer, problem))
        names = ["saga"]
    else:
        tuned, names = {}, ["lbfgs", "newton-cg", "sag", "saga"]
        first = {"liblinear dual": partial(scikit_learn, "liblinear", True), "Snap ML dual": partial(snap_ml, True)}
        if problem.X.shape[1] <= _NARROW:
            first = {"scikit-learn newton-cholesky": partial(scikit_learn, "newton-cholesky", False), **first}
        budgeted = {**first, "liblinear": partial(scikit_learn, "liblinear", False), **budgeted}
    budgeted |= {f"scikit-learn {name}": partial(scikit_learn, name, False) for name in names}
    return tuned | {name: by_budget(partial(solver, problem)) for name, solver in budgeted.items()}


def rehline(X: Any, y: Any, loss: dict[str, Any], alpha: float, tol: float) -> Any:
    """With L2, and a loss of its own naming. It takes only a dense X."""
    from rehline import plqERM_Ridge

    return plqERM_Ridge(loss, C=1 / (alpha * len(y)), tol=tol, max_iter=10**5).fit(X, y).coef_
