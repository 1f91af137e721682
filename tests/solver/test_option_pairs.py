"""Every pair of options meets in some fit, at the edges too. Each answer is judged by plain NumPy."""

import itertools
import warnings

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from sklearn.model_selection import KFold

import csaga
from csaga._model.losses.by_name import CLASSIFICATION_LOSSES, LOSSES

OPTIONS = {
    "loss": [*LOSSES, "3 classes", "10 classes"],
    "penalty": ["L2", "L1", "elastic net", "groups", "positive L1", "bounds", "factors"],
    "intercept": [True, False],
    "weights": ["none", "uneven", "some zero"],
    "offset": [False, True],
    "order": ["cyclic", "shuffle-once", "reshuffle", "iid"],
    "storage": ["dense", "sparse"],
    "job": ["fit", "path", "search"],
    "alpha": ["useful", "too large"],
    "shape": ["tall", "wide", "square", "one row", "one column"],
}
SHAPES = {"tall": (150, 8), "wide": (30, 160), "square": (110, 110), "one row": (1, 130), "one column": (40, 1)}
TOL = 1e-5


def is_possible(case):
    """Of some options or all."""
    has_classes = "classes" in case.get("loss", "")
    if case.get("shape") == "one row" and (has_classes or case.get("job") == "search"):
        return False
    return not (has_classes and case.get("offset"))


def pairs_in(case):
    return set(itertools.combinations(sorted(case.items(), key=lambda item: item[0]), 2))


def covering(seed):
    """Cases, added greedily until each possible pair of values is in one."""
    rng, cases = np.random.default_rng(seed), []
    values = [(name, value) for name in sorted(OPTIONS) for value in OPTIONS[name]]
    left = {(a, b): None for a, b in itertools.combinations(values, 2) if a[0] != b[0] and is_possible(dict([a, b]))}
    while left:
        wanted = dict(next(iter(left)))
        tries = ({name: own[rng.integers(len(own))] for name, own in OPTIONS.items()} | wanted for _ in range(12))
        if possible := list(filter(is_possible, tries)):
            cases.append(max(possible, key=lambda case: len(pairs_in(case) & left.keys())))
            for pair in pairs_in(cases[-1]):
                left.pop(pair, None)
    return cases


def targets(loss, scores, rng):
    n_rows = len(scores)
    if "classes" in loss:
        return (np.argsort(np.argsort(scores)) * int(loss.split()[0]) // n_rows).astype(float)
    if loss in CLASSIFICATION_LOSSES:
        return np.where(scores >= np.median(scores), 1.0, -1.0)
    if loss in ("poisson", "tweedie", "gamma"):
        return rng.poisson(np.exp(np.clip(scores, -2, 2))) + (np.arange(n_rows) == 0) + 0.5 * (loss == "gamma")
    return 3 * scores + 1


def problem_of(case, seed):
    rng, (n_rows, width) = np.random.default_rng(seed), SHAPES[case["shape"]]
    X = rng.normal(size=(n_rows, width)) * (rng.random((n_rows, width)) < 0.6)
    y = targets(case["loss"], X[:, :3].sum(axis=1) + rng.normal(size=n_rows) / 2, rng)
    penalty = {
        "L2": {},
        "L1": {"l1_ratio": 1},
        "elastic net": {"l1_ratio": 0.5},
        "groups": {"l1_ratio": 1, "feature_groups": np.arange(width) // 3},
        "positive L1": {"l1_ratio": 1, "bounds": (0, np.inf)},
        "bounds": {"l1_ratio": 0.5, "bounds": (-0.2, 0.3)},
        "factors": {"l1_ratio": 1, "penalty_factor": rng.uniform(0.5, 2, width)},
    }[case["penalty"]]
    weight = None if case["weights"] == "none" else rng.uniform(0.2, 3, n_rows)
    if case["weights"] == "some zero":
        weight[1::7] = 0
    per_row = {"sample_weight": weight, "offset": rng.normal(size=n_rows) / 3 if case["offset"] else None}
    return X, y, per_row, {"fit_intercept": case["intercept"], "l1_ratio": 0.0, **penalty}


def answers(case, X, y, per_row, options):
    """The alpha, coefficients, intercept, objective and gap of each fit that the job returns."""
    loss, alpha = "log_loss" if "classes" in case["loss"] else case["loss"], {"useful": 0.05, "too large": 1e3}
    alpha, X = alpha[case["alpha"]], X if case["storage"] == "dense" else sp.csr_array(X)
    options = {"loss": loss, "order": case["order"], "tol": TOL, **options}
    if case["job"] == "search":
        kind = csaga.SAGAClassifierCV if loss in CLASSIFICATION_LOSSES else csaga.SAGARegressorCV
        alphas = 4 if case["alpha"] == "useful" else [alpha, alpha / 2]
        model = kind(alphas=alphas, cv=KFold(2, shuffle=True, random_state=0), **options).fit(X, y, **per_row)
        coef = model.coef_ if "classes" in case["loss"] else model.coef_.ravel()
        return [(model.alpha_, coef, *map(np.squeeze, (model.intercept_, model.objective_, model.gap_)))]
    if case["job"] == "fit":
        results = [csaga.solve(X, y, alpha=alpha, **per_row, **options)]
    else:  # the default path starts where every weight is zero
        grid = {"n_alphas": 3, "alpha_min_ratio": 0.3} if case["alpha"] == "useful" else {"alphas": [alpha, 0.1]}
        results = csaga.solve_path(X, y, **grid, **per_row, **options)
    return [(each.alpha, each.coef, each.intercept, each.objective, each.gap) for each in results]


def judge(case, seed, **how):
    X, y, per_row, options = problem_of(case, seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best alpha|epsilon=1 covers")
        found = answers(case, X, y, per_row, options | how)
    own = {"loss": "multinomial" if "classes" in case["loss"] else case["loss"], **options}
    own |= {name: value for name, value in per_row.items() if value is not None}
    for alpha, coef, intercept, objective, gap in found:
        assert gap <= TOL and (case["intercept"] or not np.any(intercept))
        assert objective == pytest.approx(reference.objective(X, y, coef, intercept, alpha=alpha, **own), 1e-9, 1e-12)
        with np.errstate(all="ignore"):
            other = reference.by_proximal_gradient(X, y, alpha=alpha, n_steps=60, **own)
        assert objective * (1 - gap) <= reference.objective(X, y, *other, alpha=alpha, **own) + 1e-12
        if alpha > 100 and options["l1_ratio"]:
            assert not coef.any()


def cases_of(seed):
    marks = [pytest.mark.slow] * (seed > 0)
    named = ((case, ", ".join(map(str, case.values()))) for case in covering(seed))
    return [pytest.param(case, seed, id=f"{seed}: {name}", marks=marks) for case, name in named]


@pytest.mark.parametrize(("case", "seed"), [case for seed in range(4) for case in cases_of(seed)])
def test_any_pair_of_options_gives_a_proved_optimum(case, seed):
    judge(case, seed)


@pytest.mark.parametrize(("case", "seed"), cases_of(1))
def test_any_pair_of_options_goes_with_lock_free_threads(case, seed, monkeypatch):
    monkeypatch.setattr("csaga._storage.loading._SMALLEST_SHARD", 1)
    monkeypatch.setattr("csaga._storage.loading._DENSEST_SHARED", 2)
    monkeypatch.setattr("csaga._solver.settings.LEAST_SHARED_ENTRIES", 0)
    order = "iid" if case["order"] in ("iid", "cyclic") else "reshuffle"
    judge(case | {"order": order, "storage": "sparse"}, seed, n_threads=2, lock_free=True)


@pytest.mark.parametrize("penalty", [name for name in OPTIONS["penalty"] if name != "L2"])
@pytest.mark.parametrize("loss", OPTIONS["loss"])
@pytest.mark.mostly_slow
def test_a_working_set_may_be_empty(loss, penalty):
    """That takes four options at once: an L1 term, a large alpha, no intercept, and too many columns to keep."""
    case = {name: own[0] for name, own in OPTIONS.items()} | {"loss": loss, "penalty": penalty, "intercept": False}
    for shape, job in itertools.product(("square", "wide"), ("fit", "path")):
        judge(case | {"shape": shape, "job": job, "alpha": "too large"}, 0)
