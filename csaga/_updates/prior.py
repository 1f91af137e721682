"""The summary and the penalty together: a strongly convex sum of a term for each weight."""

from typing import NamedTuple, Self

import numpy as np

from csaga._base.types import Array
from csaga._model.penalties.penalty import Penalty

_TINY = 1e-200  # the curvature of a weight that nothing feels. Its inverse holds a weight at zero.
_LEANING = 4.0  # standard errors of the derivatives' sum
_MOST_HANDED = 0.9  # of the intercept's curvature: the rest keeps the prior strongly convex


class Tether(NamedTuple):
    """Holds the earlier rows' mean margin: `stiffness * (means @ move)**2 / 2`, for each output.

    With a term for each weight alone, a batch of one class could raise all the common columns' weights together.
    """

    means: Array
    stiffness: Array

    def energy(self, stretch: Array) -> float:
        return float(self.stiffness @ stretch**2) / 2


class Prior(NamedTuple):
    """The sum of `curvature * v**2 / 2 - pull * v + threshold * abs(v)`, within bounds."""

    curvature: Array
    pull: Array
    threshold: Array | None  # a column; None if the penalty is smooth
    bounds: Array | None  # two columns

    @classmethod
    def of(cls, curvature: Array, pull: Array, penalty: Penalty) -> Self:
        factors, bounds = penalty.factors(len(pull) - 1), penalty.all_bounds(len(pull) - 1)
        curvature = curvature + (penalty.l2 * factors + _TINY if penalty.l2 else _TINY)
        if not penalty.fit_intercept:
            curvature[-1] = 1 / _TINY
        bounds = None if bounds is None else np.vstack([bounds.T, (-np.inf, np.inf)])
        return cls(curvature, pull, penalty.l1 * factors if penalty.is_nonsmooth else None, bounds)

    def take(self, rows: Array) -> Self:
        return self._replace(
            **{name: own.take(rows, axis=0) for name, own in self._asdict().items() if own is not None}
        )

    def tethered(self, means: Array, derivatives: Array) -> tuple[Self, Tether]:
        """Hands some of the intercept's curvature to a tether, if the batch's derivatives lean one way.

        A batch that is like the earlier rows gets none, since it learns better without. The minimiser stays as it is.
        """
        chance = _LEANING**2 * np.einsum("ik,ik->k", derivatives, derivatives)
        handed = _MOST_HANDED * np.fmax(1 - chance / derivatives.sum(axis=0) ** 2, 0)
        tether = Tether(means, handed * self.curvature[-1])
        if not handed.any():
            return self, tether
        curvature, pull = (np.vstack([own[:-1], own[-1] * (1 - handed)]) for own in (self.curvature, self.pull))
        return self._replace(curvature=curvature, pull=pull), tether

    def minimiser(self, gradient: Array | None = None) -> Array:
        """The minimiser of the prior, plus a linear term with this gradient."""
        pull = self.pull if gradient is None else self.pull - gradient
        if self.threshold is not None:
            pull = pull - np.maximum(np.minimum(pull, self.threshold), -self.threshold)
        v = pull / self.curvature
        return v if self.bounds is None else np.clip(v, self.bounds[:, :1], self.bounds[:, 1:])

    def rise(self, start: Array, v: Array) -> float:
        """Its value at v less that at the start, with no digits lost if they are near."""
        rise = float(np.vdot(v - start, self.curvature * (v + start) / 2 - self.pull))
        return rise if self.threshold is None else rise + float(np.sum(self.threshold * (np.abs(v) - np.abs(start))))

    def gap(self, v: Array, gradient: Array) -> tuple[float, Array | None]:
        """The proof: how far a convex loss with this gradient at v, plus the prior, can be above its minimum.

        The loss lies above its tangent, and the tangent plus the prior has its minimum in closed form. This is the
        duality gap at the rows' own derivatives. It also returns the rows of v that are in use or would move, or
        None for all.
        """
        if self.threshold is None:
            slope = gradient + self.curvature * v - self.pull
            return float(np.vdot(slope, slope / self.curvature)) / 2, None
        best = self.minimiser(gradient)
        rows = np.flatnonzero(((v != 0) | (best != 0)).any(axis=1))
        v, best = v[rows], best[rows]
        return max(self.take(rows).rise(best, v) + float(np.vdot(gradient[rows], v - best)), 0.0), rows
