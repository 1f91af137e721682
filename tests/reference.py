"""Plain NumPy and SciPy versions of what csaga computes. They share no code with it."""

import functools

import joblib
import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq, minimize
from scipy.special import expit, logsumexp, softmax, xlogy

CLASSIFICATION = ["log_loss", "squared_hinge", "smooth_hinge", "modified_huber"]
LOSSES = [*CLASSIFICATION, "squared_error", "huber"]


def loss_and_derivative(loss, y, z):
    if loss == "multinomial":
        own = np.arange(z.shape[-1]) == np.asarray(y)[..., None]
        return logsumexp(z, axis=-1) - (z * own).sum(axis=-1), softmax(z, axis=-1) - own
    margin, residual = y * z, z - y
    short = np.maximum(0, 1 - margin)
    if loss == "log_loss":
        return np.logaddexp(0, -margin), -y * expit(-margin)
    if loss == "squared_hinge":
        return short**2, -2 * y * short
    if loss == "smooth_hinge":
        return np.where(margin < 0, 0.5 - margin, short**2 / 2), -y * np.minimum(short, 1)
    if loss == "modified_huber":
        return np.where(margin < -1, -4 * margin, short**2), -y * np.minimum(2 * short, 4)
    if loss == "hinge":
        return short, -y * (margin < 1)
    if loss == "poisson":
        return np.exp(z) - y - y * z + xlogy(np.asarray(y, float), np.asarray(y, float)), np.exp(z) - y
    if loss == "squared_error":
        return residual**2 / 2, residual
    return np.where(abs(residual) <= 1, residual**2 / 2, abs(residual) - 0.5), np.clip(residual, -1, 1)


def make_problem(loss, n=40, d=12, density=0.3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)).astype(np.float32).astype(float) * (rng.random((n, d)) < density)
    scores = X @ rng.normal(size=(d, 3)) + rng.normal(size=(n, 3))
    if loss == "multinomial":
        y = np.append([0, 1, 2], scores[3:].argmax(axis=1))
    elif loss == "poisson":
        y = rng.poisson(np.exp(np.clip(scores[:, 0] / 2, -3, 3))).astype(float)
    else:
        y = np.where(scores[:, 0] > 0.3, 1.0, -1.0) if loss in [*CLASSIFICATION, "hinge"] else scores[:, 0] + 1
    return X, y


def solver_loss(loss):
    return "log_loss" if loss == "multinomial" else loss


def recurrence(
    X, y, rows, step, loss, alpha, l1_ratio=0.0, method="saga", fit_intercept=True, sample_weight=None,
    positive=False, penalty_factor=None,
):  # fmt: skip
    """Every step updates every weight. Returns (coef, intercept) in csaga's shapes."""
    n, d = X.shape
    X = np.column_stack([X, np.full(n, float(fit_intercept))])
    s = np.ones(n) if sample_weight is None else sample_weight / sample_weight.mean()
    factor = np.append(np.ones(d) if penalty_factor is None else penalty_factor, 0)
    l1, l2 = alpha * l1_ratio * factor, alpha * (1 - l1_ratio) * factor
    outputs = (int(y.max()) + 1,) if loss == "multinomial" else ()
    w, table = np.zeros((*outputs, d + 1)), np.zeros((n, *outputs))
    points = np.zeros((n, *w.shape))

    def prox(v):
        v = np.sign(v) * np.maximum(abs(v) - step * l1, 0)
        return np.where(positive & (np.arange(d + 1) < d), np.maximum(v, 0), v)

    if method == "gd":
        for _ in range(len(rows) // n):
            w = prox(w - step * (loss_and_derivative(loss, y, X @ w.T)[1].T * s @ X / n + l2 * w))
        return w[..., :d], w[..., d]
    for i in rows:
        x, mean = X[i], table.T @ X / n
        r = s[i] * loss_and_derivative(loss, y[i], w @ x)[1]
        if method == "point-saga":
            centre, slope = (w - step * (mean - table[i] * x)) / (1 + step * l2), step * x / (1 + step * l2)

            def excess(r, i=i, z=centre @ x, reach=slope @ x):
                return r - s[i] * loss_and_derivative(loss, y[i], z - r * reach)[1]

            r = brentq(excess, -1e4, 1e4, xtol=1e-15)
            w = centre - r * slope
        elif method == "finito":
            points[i] = w - step * (np.multiply.outer(r, x) + l2 * w)
            w = prox(points.mean(axis=0))
        else:
            change = np.multiply.outer(r - table[i], x)
            w = prox((1 - step * l2) * w - step * (mean + (change / n if method == "sag" else change)))
        table[i] = r
    return w[..., :d], w[..., d]


def objective(X, y, coef, intercept, loss, alpha, l1_ratio=0.0, sample_weight=None, penalty_factor=1.0, offset=0, **_):
    values = loss_and_derivative(loss, y, X @ coef.T + intercept + offset)[0]
    penalty = penalty_factor * ((1 - l1_ratio) / 2 * coef**2 + l1_ratio * abs(coef))
    return np.average(values, weights=sample_weight) + alpha * penalty.sum()


def remembered(function):
    """Tests solve one problem in several ways, and its reference takes longer than all of them."""
    known = {}

    @functools.wraps(function)
    def lookup(X, *arguments, **options):
        key = joblib.hash([(X.data, X.indices, X.indptr, X.shape) if sp.issparse(X) else X, arguments, options])
        if key not in known:
            known[key] = function(X, *arguments, **options)
        return known[key]

    return lookup


@remembered
def optimum(
    X, y, loss, alpha, l1_ratio=0.0, fit_intercept=True, sample_weight=None, positive=False, penalty_factor=1.0,
    start=None, max_iter=20000,
):  # fmt: skip
    """The least objective that L-BFGS-B finds, with w split into its positive and negative parts."""
    n, d = X.shape
    outputs = (int(y.max()) + 1,) if loss == "multinomial" else ()
    s = np.full(n, 1 / n) if sample_weight is None else sample_weight / sample_weight.sum()
    scale = 1 / np.sqrt(s @ (X.multiply(X) if sp.issparse(X) else X**2) + alpha + 1e-300)
    l1, l2 = alpha * l1_ratio * penalty_factor, alpha * (1 - l1_ratio) * penalty_factor
    shape = (*outputs, 2 * d + 1)

    def value_and_gradient(flat):
        v = flat.reshape(shape)
        up, down = v[..., :d] * scale, v[..., d:-1] * scale
        w = up - down
        values, r = loss_and_derivative(loss, y, X @ w.T + v[..., -1])
        r = r.T * s
        g = r @ X + l2 * w
        gradient = np.concatenate([(l1 + g) * scale, (l1 - g) * scale, r.sum(axis=-1, keepdims=True)], axis=-1)
        return s @ values + np.sum(l1 * (up + down) + l2 / 2 * w**2), gradient.ravel()

    low, high, first = np.zeros(shape), np.full(shape, np.inf), np.zeros(shape)
    low[..., -1], high[..., -1] = (-np.inf, np.inf) if fit_intercept else (0, 0)
    if positive:
        high[..., d:-1] = 0
    if start is not None:
        first[..., :d], first[..., d:-1] = np.maximum(start.coef, 0) / scale, np.maximum(-start.coef, 0) / scale
        first[..., -1] = start.intercept
    options = {"ftol": 1e-16, "gtol": 1e-13, "maxiter": max_iter, "maxfun": 10 * max_iter, "maxcor": 20}
    bounds = np.column_stack([low.ravel(), high.ravel()])
    return minimize(value_and_gradient, first.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun
