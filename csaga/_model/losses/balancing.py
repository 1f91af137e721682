"""Makes a guess at the dual point feasible for an intercept: within the loss's range, and summing to zero."""

from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._native.proof import duality, passes
from csaga._storage.sharded import Kept, Sharded

# If X'd is known, only every 13th row makes up the balance, so that correcting X'd costs little.
_SPARING_STRIDE = 13
_MOST_STRAIN = 0.01  # the share by which those rows may shrink: if they are unlike the rest, all rows help


def in_range(shards: Sharded, guess: Sharded) -> Sharded:
    """The nearest weighted derivatives that the loss can have."""
    return shards.defer(_in_range, guess, None)


def balanced_by_signs(shards: Sharded, guess: Sharded, sparingly: bool) -> Sharded:
    """Shrinks each output's entries of the sign that is in excess. `sparingly` changes few rows, if it can."""
    dual = in_range(shards, guess)
    if sparingly:
        excess, positive, negative = (sums := dual.map(_sign_sums, _SPARING_STRIDE)).T
        if np.all(np.abs(excess) <= _MOST_STRAIN * np.where(excess > 0, positive, negative)):
            return dual.defer(_balance_signs, _SPARING_STRIDE, sums)
    return dual.defer(_balance_signs, 1, dual.map(_sign_sums, 1))


def balanced_by_classes(shards: Sharded, guess: Sharded) -> Sharded:
    """Scales a softmax's rows, each by a number for its class. Every row changes."""
    return shards.defer(_in_range, guess, _stationary(shards.map(_class_flows, guess)))


def _in_range(shard: Any, guess: Array, class_scales: Array | None) -> Kept:
    return Kept(passes.within_range(shard.view, guess, class_scales))


def _sign_sums(dual: Array, stride: int) -> Array:
    return np.array([duality.sign_sums(own, stride) for own in np.ascontiguousarray(dual.T)])


def _balance_signs(dual: Array, stride: int, sums: Array) -> Kept:
    by_output = dual.T.copy()
    for own, own_sums in zip(by_output, sums, strict=True):
        duality.balance(own, stride, *own_sums)
    return Kept(np.ascontiguousarray(by_output.T))


def _class_flows(shard: Any, guess: Array) -> Array:
    return passes.class_flows(shard.view, guess)


def _stationary(flows: Array) -> Array:
    """Class scales t in [0, 1] with t @ flows = 0, by Grassmann, Taksar and Heyman's subtraction-free elimination."""
    # A class without weight has no outflow; any scale suits it, and the rest must not be scaled to zero for it.
    live = np.flatnonzero(np.diag(flows) < 0)
    scales = np.ones(len(flows))
    rates = flows[np.ix_(live, live)] + 1e-150
    for k in range(len(live) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, len(live)):
        scales[live[k]] = scales[live[:k]] @ rates[:k, k]
        scales[live[: k + 1]] /= scales[live[: k + 1]].max()
    return scales if np.all(np.abs(scales @ flows) <= 1e-12 * np.abs(flows).sum()) else np.zeros(len(flows))
