"""The held-out loss: the training loss, with its class weights, on rows that a fold left out.

No row may decide the choice of alpha by what no alpha can change.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._matrix.validation import make_design
from csaga._model.losses.loss import Loss
from csaga._model.problem import Problem, Shard
from csaga._native.proof import passes

_HOPELESS = 8.0  # by which the logarithm of a row's probability or mean is below the intercept's own


class Residuals(NamedTuple):
    losses: Array  # each output's weighted sum
    derivatives: Array  # a row for each held-out row


def squared_errors(loss: Loss, y: Array, margins: Array, weight: Array | None) -> Residuals:
    """The residuals of a quadratic loss, which has no special rows, for all the targets at once."""
    errors = margins - np.asarray(y, float)
    if weight is not None:
        errors[weight == 0] = 0
    derivatives = errors * (loss.curvature if weight is None else loss.curvature * weight[:, None])
    losses = np.einsum("ik,ik->k", errors, derivatives) / 2
    return Residuals(np.where(np.isnan(losses), math.inf, losses), derivatives)


class HeldOut:
    """One output's rows. `whole` is its problem on all the rows. Margins come with their offsets, in y's own units."""

    def __init__(self, whole: Problem, train: Array, test: Array) -> None:
        self._whole, self._test, shard = whole, test, whole.shard
        self._seen: Array | None = None  # no alpha can predict another class, so its rows would only add noise
        if shard.loss.is_classification:
            targets = shard.y[train if shard.weight is None else train[shard.weight[train] > 0]]
            self._seen = np.flatnonzero(np.bincount(targets.astype(np.intp) + 1)) - 1
        self._hopeless, self._null_margins = np.arange(0), np.empty((0, whole.n_outputs))

    def note_free_margins(self, margins: Array, offset: Array | None) -> None:
        """Notes the margins of the fold's fit with its unpenalised columns alone.

        A free level whose only event is held out has a weight that falls for as long as the fold is fitted, so each
        alpha would look worse than the one before. Such a row gets the null model's margin at every alpha.
        """
        y, null = self._whole.shard.y[self._test], np.zeros_like(margins) + self._whole.null_point()[-1]
        null += 0 if offset is None else offset[:, None]
        self._hopeless = np.flatnonzero(self._whole.loss.log_likelihood_gains(y, margins - null) < -_HOPELESS)
        self._null_margins = null[self._hopeless]

    def spare_the_hopeless(self, margins: Array) -> None:
        margins[self._hopeless] = self._null_margins

    def residuals(self, margins: Array, offset: Array | None) -> tuple[float, Array]:
        """The weighted sum of the losses, and their derivatives."""
        problem, whole = self._whole, self._whole.shard
        y, weight = whole.y[self._test], np.ones(len(self._test)) if whole.weight is None else whole.weight[self._test]
        if self._seen is not None and len(self._seen) < max(2, whole.n_outputs):
            weight *= np.isin(y, self._seen)
        if offset is not None and whole.offset is None:  # the problem has taken it off the targets
            margins = margins - offset[:, None]
        margins = np.ascontiguousarray(np.where(weight[:, None] > 0, margins - problem.shift, 0.0))
        blank = make_design(sp.csr_array((len(y), 1)))
        shard, constant = Shard(blank, whole.order, self._test, weight, y, None, whole.loss), 0.0
        if problem.outliers is not None:
            middle = problem.outliers.centre + (0 if whole.offset is None else whole.offset[self._test])
            shard, constant = _without_excess(shard, margins, middle, problem.outliers.cap)
        loss, _, _, derivatives = passes.evaluate(shard.view, None, margins, False)
        return math.inf if math.isnan(loss) else loss - constant, derivatives


def _without_excess(shard: Shard, margins: Array, middle: Array | float, cap: float) -> tuple[Shard, float]:
    """An outlier's loss beyond the cap is the same at every alpha, so it is left out. So that this costs no digits,
    its target is first moved in as far as its margin allows. Returns that shard, and what is still to be taken off."""
    loss, deviations = shard.loss, shard.y - middle
    limits = np.maximum(np.abs(margins[:, 0] - middle) + loss.tail_start, cap)
    near = np.clip(deviations, -limits, limits)
    slopes = np.where(near > 0, -loss.low, loss.high) * shard.weight_column[:, 0]
    return replace(shard, y=middle + near), float(slopes @ np.maximum(np.abs(near) - cap, 0))
