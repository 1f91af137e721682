"""Seeded problems as people really have them, and a slow, careful optimum that shares no code with csaga.

`python tests/hostile.py 0 2000` runs those seeds, and prints each that falls short. From seed 2000 on, the problems
also have bounds or groups, or one of the later losses. From 4000 on, they have huge targets, or no penalty.
"""

import sys
import warnings
from decimal import MAX_EMAX, MIN_EMIN, Decimal, localcontext

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, softmax

import csaga

LOSSES = [
    *("log_loss", "squared_hinge", "smooth_hinge", "modified_huber", "squared_error", "huber"),
    *("multinomial", "hinge", "poisson"),
]
LATER_LOSSES = ["tweedie", "gamma", "quantile", "epsilon_insensitive", "squared_epsilon_insensitive"]
OF_RESIDUALS = ["squared_error", "huber", *LATER_LOSSES[2:]]
KINKED = ["hinge", "quantile", "epsilon_insensitive"]
ROBUST = ["huber", "quantile", "epsilon_insensitive"]
KINDS = ["scaled", "constant", "constant but one", "equal", "one-hot", "cell", "row", "column", "factors", "shift"]


def make(seed):
    """Returns X, y, solve's keywords, and the kinds that were mixed in."""
    rng = np.random.default_rng(seed)
    loss = LOSSES[(seed if seed < 4000 else seed // 3) % len(LOSSES)]
    if seed >= 2000 and rng.random() < 0.5:
        loss = str(rng.choice(LATER_LOSSES))
    has_huge_targets, is_unpenalised = seed >= 4000 and seed % 3 != 0, seed >= 4000 and seed % 3 != 1
    if has_huge_targets:
        loss = str(rng.choice(ROBUST))
    is_wide = rng.random() < 0.25
    n, d = (rng.integers(15, 50), rng.integers(80, 200)) if is_wide else (rng.integers(80, 600), rng.integers(4, 40))
    d = min(d, 70) if loss == "multinomial" else d
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < rng.choice([0.1, 0.4, 1]))
    scores = X[:, :8] @ rng.normal(size=(min(d, 8), 3)) + rng.normal(size=(n, 3)) * rng.choice([0.1, 1])
    scores /= scores.std()
    if loss == "multinomial":
        y = np.append([0, 1, 2], scores[3:].argmax(axis=1)).astype(float)
    elif loss == "poisson":
        y = rng.poisson(np.exp(np.minimum(scores[:, 0], 3) + rng.uniform(-1, 3))).astype(float)
    elif loss in ("tweedie", "gamma"):
        y = rng.gamma(rng.uniform(0.5, 5), np.exp(np.minimum(scores[:, 0], 3) + rng.uniform(-3, 8)))
        y[1:] *= (rng.random(n - 1) < rng.uniform(0.05, 1)) | (loss == "gamma")
    elif loss in OF_RESIDUALS:
        y = scores[:, 0] * 10 ** rng.uniform(-1, 3)
    else:
        y = np.append([1, -1], np.where(scores[2:, 0] > rng.uniform(-1, 1), 1.0, -1.0))
    kinds = rng.choice(KINDS, rng.integers(1, 4), replace=False).tolist()
    for kind, j in zip(kinds, rng.permutation(min(d, 8)), strict=False):
        i, size = rng.integers(n), 10 ** rng.uniform(2, 9)
        if kind == "scaled":
            X *= 10 ** rng.uniform(-3, 4, d)
        elif kind.startswith("constant"):
            X[:, j] = (X[:, j] + 10 ** rng.uniform(1, 7)) * 10 ** rng.uniform(-3, 9)
            X[i, j] *= kind == "constant"
        elif kind == "equal":
            X[:, j] *= 10 ** rng.uniform(-2, 6)
            X[:, -1] = X[:, j] * (1 + rng.choice([0, 10 ** rng.uniform(-9, -2)]) * rng.normal(size=n))
        elif kind == "one-hot":
            X[:, -3:] = np.eye(3)[rng.integers(3, size=n)]
        elif kind == "cell":
            X[i, j] = size * rng.choice([-1, 1])
        elif kind == "row":
            X[i] *= size ** (2 / 3)
        elif kind == "column":
            X[:, j] *= size ** rng.choice([1, 2])
        elif kind == "factors":
            X += 5 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, d)) + rng.uniform(4, 12, d)
    options = {
        "alpha": 10 ** rng.uniform(-8, -4) if rng.random() < 0.2 else 10 ** rng.uniform(-4, -1),
        "l1_ratio": rng.choice([0.0, 0.5, 1.0]),
        "fit_intercept": bool(rng.random() < 0.8),
        "sample_weight": rng.integers(0, 5, n) + 1.0 * (np.arange(n) < 3) if rng.random() < 0.2 else None,
        "positive": bool(rng.random() < 0.1),
        "penalty_factor": np.append(rng.uniform(0.5, 2, d - 1), rng.choice([0, 1])) if rng.random() < 0.1 else None,
    }
    if seed >= 2000:
        options |= later_options(rng, loss, options, d, y.std())
    if "shift" in kinds and loss in OF_RESIDUALS and options["fit_intercept"]:
        y = y + y.std() * 10 ** rng.uniform(3, 11)
    if has_huge_targets:
        rows = rng.choice(n, rng.integers(1, 2 + n // 10), replace=False)
        y[rows] += y.std() * 10 ** rng.uniform(2, 15, rng.choice([1, len(rows)])) * rng.choice([-1, 1], len(rows))
        kinds.append("huge targets")
    if is_unpenalised:
        options["alpha"] = 0.0
    return sp.csr_array(X) if rng.random() < 0.5 else X, y, {"loss": loss, **options}, kinds + ["wide"] * int(is_wide)


def later_options(rng, loss, options, d, spread):
    found = {"power": rng.uniform(1.05, 1.95), "quantile": rng.uniform(0.05, 0.95)}
    found |= {"epsilon": spread * rng.choice([0, 0.05, 0.5])} if "epsilon" in loss else {}
    kind = rng.choice(["bounds", "groups", *["neither"] * 2 * (loss in LATER_LOSSES)])
    if kind == "bounds":
        lower, upper = -(10 ** rng.uniform(-3, 1, d)), 10 ** rng.uniform(-3, 1, d)
        lower[rng.random(d) < 0.3], upper[rng.random(d) < 0.3] = -np.inf, np.inf
        lower[-2] = min(upper[-2], 1.0) * 1e-3 * rng.choice([-1, 1])
        found |= {"bounds": (lower, upper), "positive": False}
    elif kind == "groups":
        labels, factor = rng.integers(0, rng.integers(2, d), d), options["penalty_factor"]
        found |= {"feature_groups": labels, "penalty_factor": None if factor is None else factor[labels]}
        found |= {
            "group_outputs": bool(loss == "multinomial" and rng.random() < 0.5),
            "l1_ratio": rng.choice([0.5, 1.0]),
        }
    return found


class Reference:
    """Newton's method on the problem with its kinks smoothed less and less. It searches in long double.

    That is too coarse to judge by: where terms cancel, its rounding can pass for a gain. So `exact` has 80 digits.
    """

    def __init__(self, X, y, loss, alpha, l1_ratio, fit_intercept, sample_weight, positive, penalty_factor, **later):
        X = X.toarray() if sp.issparse(X) else X
        n, d = X.shape
        self.given = X, y, np.ones(n) if sample_weight is None else sample_weight
        self.loss, self.positive, self.has_intercept = loss, positive, fit_intercept
        self.centre = np.median(X, axis=0) * fit_intercept
        self.shift = np.median(y) * fit_intercept * (loss in OF_RESIDUALS)
        self.X = np.column_stack([X.astype(np.longdouble) - self.centre, np.full(n, float(fit_intercept))])
        self.y = (y.astype(np.longdouble) - self.shift)[:, None]
        self.weight = (np.full(n, 1 / n) if sample_weight is None else sample_weight / sample_weight.sum())[:, None]
        factor = (np.ones(d) if penalty_factor is None else penalty_factor)[:, None]
        self.l1, self.l2 = alpha * l1_ratio * factor, alpha * (1 - l1_ratio) * factor
        self.power, self.quantile, self.epsilon = (later.get(name) for name in ("power", "quantile", "epsilon"))
        self.bounds = np.array(later["bounds"])[:, :, None] if "bounds" in later else None
        self.together, n_outputs = None, 3 if loss == "multinomial" else 1
        if "feature_groups" in later:  # marks the pairs of flattened weights that share a group
            labels = later["feature_groups"]
            outputs = np.ones((n_outputs,) * 2) if later["group_outputs"] else np.eye(n_outputs)
            self.together = np.kron(labels[:, None] == labels, outputs) > 0

    def norms(self, coef):
        """Of each weight's group, and its size."""
        return np.sqrt(self.together @ coef.ravel() ** 2).reshape(coef.shape), self.together.sum(axis=1).reshape(
            coef.shape
        )

    def walls(self, coef):
        """The distances to the bounds."""
        if self.bounds is not None:
            return np.array([coef - self.bounds[0], self.bounds[1] - coef])
        return np.array([coef if self.positive else coef * 0 + np.inf, coef * 0 + np.inf])

    def point_of(self, result):
        coef = np.atleast_2d(result.coef).T.astype(np.longdouble)
        return np.vstack([coef, (result.intercept - np.longdouble(self.shift)) + self.centre @ coef])

    def losses(self, z, width):
        """Values, derivatives and second derivatives; for a softmax, probabilities."""
        y, loss = self.y, self.loss
        if loss == "multinomial":
            own = np.arange(3) == y
            z = z - (z * own).sum(axis=1, keepdims=True)
            p = softmax(z.astype(float), axis=1)
            return np.logaddexp.reduce(z, axis=1, keepdims=True), p * ~own - own * (p * ~own).sum(axis=1)[:, None], p
        if loss == "poisson":
            return np.exp(z) - y - y * (z - np.log(np.maximum(y, 1e-300))), np.exp(z) - y, np.exp(z)
        if loss == "log_loss":
            return np.logaddexp(0, -y * z), -y * expit(-y * z), expit(z) * expit(-z)
        if loss in ("tweedie", "gamma"):
            a = 2 - self.power if loss == "tweedie" else 0
            up, down = np.exp(a * z), y * np.exp((a - 1) * z)
            value = (up - y**a) / a if a else z - np.log(y)
            return value + (down - y**a) / (1 - a), up - down, a * up + (1 - a) * down
        if loss in KINKED:
            ramps = {
                "hinge": lambda: [(1, -y, 1 - y * z)],
                "quantile": lambda: [(self.quantile, -1, y - z), (1 - self.quantile, 1, z - y)],
                "epsilon_insensitive": lambda: [(1, -1, y - z - self.epsilon), (1, 1, z - y - self.epsilon)],
            }[loss]()
            return sum(size * smooth_ramp(sign, short, width) for size, sign, short in ramps)
        if loss == "squared_epsilon_insensitive":
            beyond = np.maximum(abs(z - y) - self.epsilon, 0)
            return beyond**2, 2 * beyond * np.sign(z - y), np.where(beyond > 0, 2, 1e-6)
        bend, low, high = {
            "squared_hinge": (2, -np.inf, 0),
            "smooth_hinge": (1, -1, 0),
            "modified_huber": (2, -4, 0),
            "squared_error": (1, -np.inf, np.inf),
            "huber": (1, -1, 1),
        }[loss]
        sign = y if high == 0 else 1
        residual = sign * (z - y)
        slope = np.clip(bend * residual, low, high)
        inside = slope == bend * residual
        return (
            slope * (residual - slope / 2 / bend),
            sign * slope,
            np.where(inside, bend, 1e-4 * slope / (residual + inside)),
        )

    def objective(self, point, barrier=0.0):
        coef = point[:-1]
        value = (self.weight * self.losses(self.X @ point, barrier * 10)[0]).sum() + (self.l2 / 2 * coef * coef).sum()
        walls = self.walls(coef)
        if (walls < 0).any():
            return np.inf
        value -= barrier * np.log(walls[walls < np.inf]).sum() if barrier else 0
        if self.together is not None:
            norms, sizes = self.norms(coef)
            return value + (np.hypot(self.l1 * np.sqrt(sizes) * norms, barrier) / sizes).sum()
        return value + (self.l1 * coef if self.positive else np.hypot(self.l1 * coef, barrier)).sum()

    def exact(self, coef, intercept):
        """The objective on the data as it was given. The arguments are arrays of Decimal."""
        (X, y, weight), l1, l2 = map(decimals, self.given), decimals(self.l1), decimals(self.l2)
        sizes = abs(coef)
        if self.together is not None:
            sizes = np.reshape(
                [(sum(coef.ravel()[own] ** 2) / int(own.sum())).sqrt() for own in self.together], coef.shape
            )
        losses = [exact_loss(self, target, z) for target, z in zip(y, X @ coef + intercept, strict=True)]
        return weight @ losses / weight.sum() + (l1 * sizes + l2 * coef * coef / 2).sum()

    def exact_at(self, point):
        coef, intercept = decimals(point[:-1]), decimals(point[-1]) * int(self.has_intercept)
        return self.exact(coef, intercept + decimals(self.shift) - decimals(self.centre) @ coef)

    def direction(self, point, barrier):
        coef, n_outputs = point[:-1], point.shape[1]
        _, slopes, bends = self.losses(self.X @ point, barrier * 10)
        walls, coupled = self.walls(coef), np.zeros((0, point.size))
        slope, bend = barrier * (1 / walls[1] - 1 / walls[0]), barrier * (1 / walls**2).sum(axis=0)
        if self.together is not None:
            norms, sizes = self.norms(coef)
            root = np.hypot(self.l1 * np.sqrt(sizes) * norms, barrier)
            across, unit = self.l1**2 * sizes / root, (coef / (norms + 1e-300)).ravel()
            radial = self.together * np.outer((1 - barrier / root).ravel() * unit, unit)
            coupled = np.sqrt(across).reshape(-1, 1) * (np.eye(coef.size) - radial)
            slope, coupled = slope + across * coef, np.hstack([coupled, np.zeros((coef.size, n_outputs))])
        elif self.positive:
            slope = slope + self.l1
        else:
            root = np.hypot(self.l1 * coef, barrier)
            slope, bend = slope + self.l1**2 * coef / root, bend + (self.l1 * barrier) ** 2 / root**3
        gradient = self.X.T @ (self.weight * slopes)
        gradient[:-1] += self.l2 * coef + slope
        roots = np.sqrt(self.weight * bends)[:, :, None] * np.eye(n_outputs)
        if n_outputs > 1:
            roots = roots - np.sqrt(self.weight * bends)[:, :, None] * bends[:, None, :]
        rows = np.einsum("iac,ij->iajc", roots.astype(float), self.X.astype(float)).reshape(-1, point.size)
        stacked = np.vstack([rows, coupled, np.diag(np.sqrt(np.append(self.l2 + bend, np.zeros(n_outputs))))]).astype(
            float
        )
        norms = np.linalg.norm(stacked, axis=0) + 1e-150
        upper = np.linalg.qr(np.vstack([stacked / norms, 1e-14 * np.eye(point.size)]), mode="r")
        half = np.linalg.solve(upper.T, (gradient.ravel() / norms).astype(float))
        move = -(np.linalg.solve(upper, half) / norms).reshape(point.shape)
        # A softmax ignores a common shift of unpenalised weights. A huge one would leave only rounding in the margins.
        free = np.append((self.l1 + self.l2 == 0) & np.isinf(walls).all(axis=(0, 2))[:, None], True)
        move[free] -= move[free].mean(axis=1, keepdims=True) * (n_outputs > 1)
        return move, half @ half

    def candidates(self, start):
        """The lowest point and the last, on a path from the centre of the barrier, which starts at `start`."""
        best, lowest, point = self.objective(start), start, start.copy()
        has_kinks = self.positive or self.bounds is not None or self.l1.any() or self.loss in KINKED
        inset = 1e-3 / (np.abs(self.X[:, :-1]).max(axis=0)[:, None] + 1)
        if self.positive:
            point[:-1] += inset
        elif self.bounds is not None:
            inset = np.minimum(inset, (self.bounds[1] - self.bounds[0]) / 3)
            point[:-1] = np.clip(point[:-1], self.bounds[0] + inset, self.bounds[1] - inset)
        for share in 10.0 ** -np.arange(2, 12, 1.5) if has_kinks else [0]:
            barrier = share * best / point.size + 1e-300
            for _ in range(15):
                value, (move, promised) = self.objective(point, barrier), self.direction(point, barrier)
                lengths = (t for t in 0.4 ** np.arange(40) if self.objective(point + t * move, barrier) < value)
                if not promised > 1e-3 * max(share, 1e-9) * best or (length := next(lengths, None)) is None:
                    break
                point = point + length * move
                if (value := self.objective(point)) < best:
                    best, lowest = value, point
        return lowest, point


def smooth_ramp(sign, short, width):
    """max(short, 0) with its corner rounded, and its two derivatives in a margin that moves `short` by `sign`."""
    root = np.hypot(short, width) + 1e-300
    value = np.where(short > 0, short + root, width * width / (root - short + 1e-300)) / 2
    return np.array([value, sign * value / root, width * width / root**3 / 2])


def decimals(values):
    """Of doubles or long doubles, with no digit lost."""
    high = np.asarray(values, float)
    convert = np.frompyfunc(Decimal, 1, 1)
    return convert(high) + convert(np.asarray(values - high, float))


def exact_loss(problem, y, margins):
    loss = problem.loss
    if loss in ("multinomial", "log_loss"):
        leads = margins - margins[int(y)] if loss == "multinomial" else [Decimal(0), -y * margins[0]]
        return max(leads) + sum((lead - max(leads)).exp() for lead in leads).ln()
    z = margins[0]
    if loss == "poisson":
        return z.exp() - y - (y * (z - y.ln()) if y else 0)
    if loss == "gamma":
        return z - y.ln() + y * (-z).exp() - 1
    if loss == "tweedie":
        a = 2 - Decimal(problem.power)
        return ((a * z).exp() - y**a) / a + (y * ((a - 1) * z).exp() - y**a) / (1 - a)
    if loss == "quantile":
        return (z - y) * (int(z > y) - Decimal(problem.quantile))
    if "epsilon" in loss:
        return max(abs(z - y) - Decimal(problem.epsilon), Decimal(0)) ** (1 + ("squared" in loss))
    short, residual = max(1 - y * z, Decimal(0)), abs(z - y)
    return {
        "hinge": short,
        "squared_hinge": short**2,
        "smooth_hinge": short**2 / 2 if short <= 1 else (2 * short - 1) / 2,
        "modified_huber": short**2 if short <= 2 else 4 * (short - 1),
        "squared_error": residual**2 / 2,
        "huber": residual**2 / 2 if residual <= 1 else (2 * residual - 1) / 2,
    }[loss]


def trial(seed, tol=1e-6):
    """Returns the result, its relative error as far as the reference can show one, and the warning or None."""
    X, y, options, _ = make(seed)
    mode = [{"order": "shuffle-once"}, {"method": "auto", "order": "reshuffle"}][seed % 2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = csaga.solve(
            X, y, tol=tol, **mode, **{**options, "loss": options["loss"].replace("multinomial", "log_loss")}
        )
    with np.errstate(all="ignore"), localcontext(prec=80, Emax=MAX_EMAX, Emin=MIN_EMIN):
        reference = Reference(X, y, **options)
        point = reference.point_of(result)
        # An objective below 1e-20 of the null model's is measured against that.
        floor = 1e-20
        if options["loss"] in OF_RESIDUALS:
            floor *= (reference.weight * reference.losses(0 * reference.y, 0)[0]).sum()
        if options["alpha"] == 0 and options["loss"] in KINKED:
            floor *= 1e12
        assert (reference.walls(point[:-1]) >= 0).all()
        value = reference.exact(decimals(np.atleast_2d(result.coef).T), decimals(np.atleast_1d(result.intercept)))
        least = min(value, *map(reference.exact_at, reference.candidates(point)))
        error = float((value - least) / max(value, decimals(floor + 1e-300)))
    return result, error, str(caught[0].message) if caught else None


if __name__ == "__main__":
    seeds, understated, short = range(*map(int, sys.argv[1:])), 0, 0
    for seed in seeds:
        result, error, warning = trial(seed)
        is_understated = result.gap_kind == "duality" and error > result.gap
        is_short = not (result.converged or "no finite optimum" in warning)
        understated, short = understated + is_understated, short + is_short
        if is_understated or is_short:
            X, _, options, kinds = make(seed)
            print(
                f"{seed} {options['loss']} {X.shape} {kinds} alpha={options['alpha']:.0e} l1={options['l1_ratio']}:",
                f"error {error:.0e} gap {result.gap:.0e} after {result.n_iter}",
                "UNDERSTATED" * is_understated,
                flush=True,
            )
    print(f"{len(seeds)} problems: {understated} gaps understate the error, {short} fits fall short")
