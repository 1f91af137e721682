"""The contests of the Tweedie, gamma, insensitive and quantile losses."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import mean_pinball_loss, mean_tweedie_deviance
from sklearn.preprocessing import scale

import csaga
from asv_benchmarks.common import load
from benchmarks.contest import IS_ALONE, TARGET, Contest, as_it_is, by_tolerance, hold
from benchmarks.peers import liblinear_data, rehline

_KINKED_TARGET = 1e-4


def amounts() -> Iterator[Contest]:
    """Each policy's claims in euros, with its exposure; for the gamma loss, those that are not zero."""
    X, y, offset = load("fremtpl2")[0], load("amounts")[1], np.log(load("exposure")[1])
    for name, problem in {
        "Tweedie": (X, y, offset, 1.5, 1e-2),
        "gamma": (X[y > 0], y[y > 0], 0 * y[y > 0], 2, 1e-3),
    }.items():
        for title, (l1_ratio, bound) in {"L2": (0, None), "elastic net": (0.5, None), "bounds": (0, 0.2)}.items():
            yield _beside_glum(f"fremtpl2, {name}, {title}", *problem, l1_ratio, bound)


def _beside_glum(
    title: str, X: Any, y: Any, offset: Any, power: float, alpha: float, l1_ratio: float, bound: float | None
) -> Contest:
    def ours(tol: float = TARGET) -> Any:
        options: Any = {"alpha": alpha, "l1_ratio": l1_ratio, "bounds": bound and (-bound, bound), "tol": tol}
        return csaga.SAGARegressor(loss="tweedie", power=power, **options).fit(X, y, offset=offset)

    def by_glum(tol: float) -> Any:
        from glum import GeneralizedLinearRegressor, TweedieDistribution

        ends = (
            {"lower_bounds": np.full(X.shape[1], -bound), "upper_bounds": np.full(X.shape[1], bound)} if bound else {}
        )
        options = {"alpha": alpha, "l1_ratio": l1_ratio, "gradient_tol": tol, "link": "log", **ends}
        return GeneralizedLinearRegressor(family=TweedieDistribution(power), **options).fit(X, y, offset=offset)

    def error(optimum: float, model: Any) -> float:
        w, mean = model.coef_, np.exp(X @ model.coef_ + model.intercept_ + offset)
        penalty = l1_ratio * np.abs(w).sum() + (1 - l1_ratio) * (w @ w) / 2
        return float((mean_tweedie_deviance(y, mean, power=power) / 2 + alpha * penalty) / optimum - 1)

    peers, measure = {"glum": by_tolerance(by_glum, 0.1)}, partial(error, ours(1e-9).objective_)
    return hold("Tweedie and gamma", title, {"SAGA": ours}, peers, measure, repeats=3)


def svr() -> Iterator[Contest]:
    """liblinear's epsilon of 0.1, and no intercept."""
    from liblinear.liblinearutil import train

    X, y = load("movie_scale")
    data = liblinear_data(X, y)
    for power, solvers, target in [(1, [13], _KINKED_TARGET), (2, [12, 11], TARGET)]:
        for cost in (1e-3, 1.0):
            loss, alpha = "squared_" * (power - 1) + "epsilon_insensitive", 1 / (cost * len(y))
            model = partial(csaga.SAGARegressor, loss=loss, epsilon=0.1, alpha=alpha, fit_intercept=False)
            optimum = model(tol=target / 100).fit(X, y).objective_

            def by_liblinear(solver: int, tol: float, cost: float = cost) -> Any:
                found = train(data, f"-s {solver} -c {cost} -p 0.1 -e {tol} -q")
                return np.ctypeslib.as_array(found.w, (found.nr_feature,)).copy()

            def error(w: Any, power: int = power, alpha: float = alpha, optimum: float = optimum) -> float:
                return float(
                    (np.mean(np.maximum(np.abs(X @ w - y) - 0.1, 0) ** power) + alpha * w @ w / 2) / optimum - 1
                )

            peers = {f"liblinear -s {solver}": by_tolerance(partial(by_liblinear, solver), 0.01) for solver in solvers}
            title, fits = (
                f"movie_scale, {'squared, ' * (power - 1)}C={cost:g}",
                {"SAGA": partial(model(tol=target).fit, X, y)},
            )
            yield hold("SVR", title, fits, peers, error, target, repeats=3, longest=10)


def quantiles() -> Iterator[Contest]:
    """With L1 and an intercept, on raw columns. adult's target is its first column, the age."""
    from sklearn.linear_model import QuantileRegressor

    adult = load("adult")[0]
    cases = {
        "ames, median": (*load("ames"), 0.5, 0.01),
        "ames, 0.9": (*load("ames"), 0.9, 0.001),
        "adult, median": (adult[:, 1:], adult[:, [0]].toarray()[:, 0], 0.5, 0.001),
    }
    for title, (X, y, quantile, alpha) in cases.items():
        ours = csaga.SAGARegressor(loss="quantile", quantile=quantile, alpha=alpha, l1_ratio=1, tol=_KINKED_TARGET)
        peer = QuantileRegressor(quantile=quantile, alpha=alpha, solver="highs-ipm")
        fits, peers = {"SAGA": partial(ours.fit, X, y)}, {"QuantileRegressor": as_it_is(partial(peer.fit, X, y))}
        contest = hold("Quantiles", title, fits, peers, repeats=1)
        if not IS_ALONE:
            best = mean_pinball_loss(y, peer.predict(X), alpha=quantile) + alpha * np.abs(peer.coef_).sum()
            if not abs(ours.objective_ / best - 1) <= _KINKED_TARGET:
                raise SystemExit(f"{title}: the two objectives are {ours.objective_} and {best}")
        yield contest
    for title in ("ames, median", "adult, median"):
        yield _beside_rehline(f"{title}, L2, standardised", *cases[title][:2])


def _beside_rehline(title: str, X: Any, y: Any) -> Contest:
    """It needs an L2 term and has no free intercept, so the columns and the target are standardised."""
    X, y, alpha = scale(X.toarray()), scale(y), 1 / len(y)
    model = partial(csaga.SAGARegressor, loss="quantile", alpha=alpha, fit_intercept=False)
    optimum = model(tol=_KINKED_TARGET / 100).fit(X, y).objective_

    def error(w: Any) -> float:
        return float((mean_pinball_loss(y, X @ w) + alpha * w @ w / 2) / optimum - 1)

    peers = {"rehline": by_tolerance(partial(rehline, X, y, {"name": "QR", "qt": 0.5}, alpha), 1.0)}
    fits = {"SAGA": partial(model(tol=_KINKED_TARGET).fit, X, y)}
    return hold("Quantiles", title, fits, peers, error, _KINKED_TARGET, repeats=3, longest=10)
