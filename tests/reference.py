"""Plain NumPy and SciPy versions of what csaga computes. They share no code with it."""

import functools

import joblib
import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq, fmin_l_bfgs_b
from scipy.special import expit, logsumexp, softmax, xlogy
from sklearn.linear_model import LogisticRegression

CLASSIFICATION = ["log_loss", "squared_hinge", "smooth_hinge", "modified_huber"]
LOSSES = [*CLASSIFICATION, "squared_error", "huber"]
SMOOTH_NEWER = ["tweedie", "gamma", "squared_epsilon_insensitive"]


def loss_and_derivative(loss, y, z, power=1.5, quantile=0.5, epsilon=1.0):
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
    if loss == "tweedie":
        a, b = 2 - power, 1 - power
        return y**a / (a * b) - y * np.exp(b * z) / b + np.exp(a * z) / a, np.exp(a * z) - y * np.exp(b * z)
    if loss == "gamma":
        return z - np.log(y) + y * np.exp(-z) - 1, 1 - y * np.exp(-z)
    if loss == "quantile":
        return ((residual > 0) - quantile) * residual, (residual > 0) - quantile
    beyond = np.maximum(abs(residual) - epsilon, 0)
    if loss == "epsilon_insensitive":
        return beyond, np.sign(residual) * (beyond > 0)
    if loss == "squared_epsilon_insensitive":
        return beyond**2, 2 * np.sign(residual) * beyond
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
    elif loss in ("tweedie", "gamma"):
        y = rng.gamma(2, np.exp(np.clip(scores[:, 0] / 2, -3, 3))) * ((scores[:, 1] > 0) | (loss == "gamma"))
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


def objective(
    X, y, coef, intercept, loss, alpha, l1_ratio=0.0, sample_weight=None, penalty_factor=1.0, offset=0,
    feature_groups=None, group_outputs=False, **others,
):  # fmt: skip
    of_loss = {name: others[name] for name in ("power", "quantile", "epsilon") if name in others}
    values = loss_and_derivative(loss, y, X @ coef.T + intercept + offset, **of_loss)[0]
    sizes = abs(coef)
    if feature_groups is not None or group_outputs:
        norms, counts = group_norms(coef, feature_groups, group_outputs)
        sizes = norms / np.sqrt(counts)  # each member's share of its group's term
    penalty = penalty_factor * ((1 - l1_ratio) / 2 * coef**2 + l1_ratio * sizes)
    return np.average(values, weights=sample_weight) + alpha * penalty.sum()


def group_norms(coef, labels, is_joint):
    """For each weight, its group's norm and size."""
    labels = np.arange(coef.shape[-1]) if labels is None else np.asarray(labels)
    together = labels[:, None] == labels
    squares, counts = coef**2 @ together, np.ones(coef.shape) @ together
    return np.sqrt(squares.sum(axis=0) if is_joint else squares), counts.sum(axis=0) if is_joint else counts


def by_proximal_gradient(
    X, y, loss, alpha, l1_ratio=0.0, fit_intercept=True, sample_weight=None, penalty_factor=1.0, feature_groups=None,
    group_outputs=False, bounds=(-np.inf, np.inf), n_steps=1500, offset=0, **of_loss,
):  # fmt: skip
    """Accelerated, with restarts. Returns (coef, intercept). Beside groups, the bounds must be 0 or infinite."""
    n, d = X.shape
    A, s = (
        np.column_stack([X, np.full(n, float(fit_intercept))]),
        np.ones(n) if sample_weight is None else sample_weight,
    )
    l1, l2, s = alpha * l1_ratio * penalty_factor, alpha * (1 - l1_ratio) * penalty_factor, s / s.sum()

    def smooth(v):
        values, slopes = loss_and_derivative(loss, y, A @ v.T + offset, **of_loss)
        return s @ values, slopes.T * s @ A

    def prox(v, step):
        w = v[..., :d] if feature_groups is None and not group_outputs else np.clip(v[..., :d], *bounds)
        norms, counts = group_norms(w, feature_groups, group_outputs)
        w = w * np.maximum(1 - step * l1 * np.sqrt(counts) / np.maximum(norms, 1e-300), 0) / (1 + step * l2)
        return np.concatenate([np.clip(w, *bounds), v[..., d:]], axis=-1)

    point = ahead = prox(np.zeros((*[int(y.max()) + 1] * (loss == "multinomial"), d + 1)), 0)
    step, age = 10.0, 0
    for _ in range(n_steps):
        value, gradient = smooth(ahead)
        while True:
            move = (new := prox(ahead - step * gradient, step)) - ahead
            if step < 1e-30 or smooth(new)[0] <= value * (1 + 1e-14) + np.sum(move * (gradient + move / (2 * step))):
                break
            step /= 2
        if abs(move).max() < 1e-11:
            break
        age = 0 if np.sum(move * (new - point)) < 0 else age + 1
        point, ahead = new, new + age / (age + 3) * (new - point)
    return new[..., :d], new[..., d]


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
        of_intercept = r.sum(axis=-1, keepdims=True) * fit_intercept
        gradient = np.concatenate([(l1 + g) * scale, (l1 - g) * scale, of_intercept], axis=-1)
        return s @ values + np.sum(l1 * (up + down) + l2 / 2 * w**2), gradient.ravel()

    low, high, first = np.zeros(shape), np.full(shape, np.inf), np.zeros(shape)
    low[..., -1] = -np.inf
    if positive:
        high[..., d:-1] = 0
    if start is not None:
        first[..., :d], first[..., d:-1] = np.maximum(start.coef, 0) / scale, np.maximum(-start.coef, 0) / scale
        first[..., -1] = start.intercept * fit_intercept
    options = {"factr": 1e-16 / np.finfo(float).eps, "pgtol": 1e-13, "maxiter": max_iter, "maxfun": 10 * max_iter}
    # SciPy reads bounds one at a time, which on millions of weights takes longer than the search.
    bounds = np.column_stack([low.ravel(), high.ravel()]) if positive or np.any(l1) else None
    return fmin_l_bfgs_b(value_and_gradient, first.ravel(), bounds=bounds, m=20, **options)[1]


def logistic_regression(C, **options):
    """scikit-learn's, whose C became 1 / alpha in version 1.10."""
    strength = {"alpha": 1 / C} if "alpha" in LogisticRegression().get_params() else {"C": C}
    return LogisticRegression(**strength, **options)
