"""The contests of one fit on one thread."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.preprocessing import normalize

import csaga
from asv_benchmarks.common import load
from benchmarks.contest import TARGET, Contest, as_it_is, by_budget, by_tolerance, hold
from benchmarks.peers import Problem, entrants, rehline


def standardised_leukemia() -> tuple[Any, Any]:
    X, y = load("leukemia")
    X = X.toarray()
    return (X - X.mean(axis=0)) / X.std(axis=0), y


def _logistic(job: str, l1_ratio: float, cases: list[tuple[str, float]]) -> Iterator[Contest]:
    for name, scale in cases:
        X, y = standardised_leukemia() if name == "leukemia" else load(name)
        problem = Problem(X, y, scale / len(y), l1_ratio)
        yield hold(job, name + f", {scale:g}/n" * (scale != 1), problem.both(), entrants(problem), problem.error())


def generated() -> Iterator[Contest]:
    yield from _logistic("L2", 0, [("text-20k", 1)])
    yield from _logistic("L1", 1, [("text-20k", 1)])


def l2() -> Iterator[Contest]:
    yield from _logistic(
        "L2", 0, [("RCV1 subsets", 1), ("RCV1 subsets", 0.01), ("mushrooms", 1), ("w8a", 1), ("covtype", 1)]
    )


def l1() -> Iterator[Contest]:
    cases = [*(("RCV1 subsets", scale) for scale in (10, 1, 0.1)), ("w8a", 1), ("mushrooms", 1), ("leukemia", 1)]
    yield from _logistic("L1", 1, cases)
    for name, (X, y) in {"leukemia": standardised_leukemia(), "movie_scale": load("movie_scale")}.items():
        problem = Problem(X, y, np.abs(X.T @ y).max() / len(y) / 100, 1, "squared_error")
        yield hold("L1", f"{name}, lasso", problem.both(), entrants(problem), problem.error())


def classes() -> Iterator[Contest]:
    """Multinomial, with an intercept. Only scikit-learn's SAGA takes it with the elastic net."""
    from scipy.special import logsumexp
    from sklearn.linear_model import LogisticRegression

    X, y = load("news20")
    own = y[:, None] == np.unique(y)
    for name, matrix in {"unit rows": normalize(X), "counts": X}.items():
        problem = Problem(matrix, y, 1 / len(y), 0.5)
        optimum = problem.ours(fit_intercept=True, tol=1e-8).objective_[0]

        def saga(budget: int, matrix: Any = matrix) -> Any:
            return LogisticRegression(solver="saga", l1_ratio=0.5, max_iter=budget, tol=0, random_state=0).fit(
                matrix, y
            )

        def error(model: Any, matrix: Any = matrix, optimum: float = optimum) -> float:
            z, w = model.decision_function(matrix), model.coef_
            penalty = (np.abs(w).sum() / 2 + np.square(w).sum() / 4) / len(y)
            return float((np.mean(logsumexp(z, axis=1) - z[own]) + penalty) / optimum - 1)

        fits, peers = problem.both(fit_intercept=True), {"scikit-learn saga": by_budget(saga)}
        yield hold("20 classes", f"news20, {name}, elastic net", fits, peers, error, repeats=3, longest=20)


def raw() -> Iterator[Contest]:
    """Dense, unscaled, and with an intercept."""
    from sklearn.linear_model import LogisticRegression, Ridge

    for name, loss in [
        ("adult", "log_loss"),
        ("leukemia", "log_loss"),
        *((n, "squared_error") for n in ("adult", "ames", "leukemia")),
    ]:
        X, y = load(name)
        problem = Problem(X.toarray(), y, 1 / len(y), loss=loss)
        optimum = float(np.max(problem.ours(fit_intercept=True, tol=1e-9).objective_))

        def newton(solver: str, budget: int, problem: Problem = problem) -> Any:
            return LogisticRegression(solver=solver, max_iter=budget, tol=1e-14).fit(problem.X, problem.y)

        def error(model: Any, problem: Problem = problem, optimum: float = optimum) -> float:
            return problem.objective(model.coef_, model.intercept_) / optimum - 1

        peers = {"scikit-learn newton-cg": by_budget(partial(newton, "newton-cg"))}
        if X.shape[0] > X.shape[1]:
            peers["scikit-learn newton-cholesky"] = by_budget(partial(newton, "newton-cholesky"))
        if loss == "squared_error":
            peers = {"Ridge": as_it_is(partial(Ridge().fit, problem.X, y))}
        title = f"{name}, {'ridge' if loss == 'squared_error' else 'logistic'}"
        yield hold("Raw tables", title, problem.both(fit_intercept=True), peers, error, longest=5)


def hinge() -> Iterator[Contest]:
    from sklearn.svm import LinearSVC

    model = LinearSVC(loss="hinge", fit_intercept=False, max_iter=10**5, random_state=0)
    for name in ("RCV1 subsets", "w8a", "covtype"):
        X, y = load(name)
        problem = Problem(X, y, 1 / len(y), loss="hinge")
        peers = {"liblinear": by_tolerance(lambda tol, X=X, y=y: model.set_params(tol=tol).fit(X, y).coef_, 0.5)}  # type: ignore[misc]
        if X.shape[1] < X.shape[0]:  # RCV1 would take 9 GB
            peers["rehline"] = by_tolerance(partial(rehline, X.toarray(), y, {"name": "svm"}, problem.alpha), 1.0)
        yield hold("SVM", f"{name}, hinge, 1e-4", problem.both(tol=1e-4), peers, problem.error(1e-6), 1e-4, repeats=3)


def poisson() -> Iterator[Contest]:
    from scipy.special import xlogy

    (X, y), exposure = load("fremtpl2"), load("exposure")[1]
    offset, alpha = np.log(exposure), 1 / len(y)

    def ours(kind: Any, l1_ratio: float, tol: float = TARGET) -> Any:
        return kind(loss="poisson", alpha=alpha, l1_ratio=l1_ratio, tol=tol).fit(X, y, offset=offset)

    def by_glum(l1_ratio: float, tol: float) -> Any:
        from glum import GeneralizedLinearRegressor

        model = GeneralizedLinearRegressor(family="poisson", alpha=alpha, l1_ratio=l1_ratio, gradient_tol=tol)
        return model.fit(X, y, offset=offset)

    def by_scikit_learn(solver: str, tol: float) -> Any:
        from sklearn.linear_model import PoissonRegressor

        model = PoissonRegressor(alpha=alpha / exposure.mean(), solver=solver, tol=tol, max_iter=1000)
        return model.fit(X, y / exposure, exposure)

    def error(l1_ratio: float, optimum: float, model: Any) -> float:
        w, mean = model.coef_, np.exp(X @ model.coef_ + model.intercept_ + offset)
        penalty = l1_ratio * np.abs(w).sum() + (1 - l1_ratio) * (w @ w) / 2
        return float((np.mean(xlogy(y, y / mean) - y + mean) + alpha * penalty) / optimum - 1)

    for l1_ratio in (0.0, 0.5):
        peers = {"glum": by_tolerance(partial(by_glum, l1_ratio), 1e-3)}
        for solver in () if l1_ratio else ("newton-cholesky", "lbfgs"):
            peers[f"scikit-learn {solver}"] = by_tolerance(partial(by_scikit_learn, solver), 1e-3)
        fits = {
            "SAGA": partial(ours, csaga.SAGARegressor, l1_ratio),
            "CSAGA": partial(ours, csaga.CSAGARegressor, l1_ratio),
        }
        measure = partial(error, l1_ratio, ours(csaga.SAGARegressor, l1_ratio, 1e-9).objective_)
        yield hold("Poisson", f"fremtpl2, {'elastic net' if l1_ratio else 'L2'}", fits, peers, measure)
