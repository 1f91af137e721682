"""Scores, from sums that add up over blocks of rows. So a Dask array gets what the same rows get in memory."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_array

from csaga._base import checks
from csaga._base.quiet import quietly
from csaga._base.types import Array
from csaga._dask import is_dask
from csaga._estimators.own_loss import explained_loss
from csaga._model.losses.loss import Loss
from csaga._model.losses.own.loss import OwnLoss


class Deviances(NamedTuple):
    """The deviances of one block, for each target."""

    n_rows: int
    weight: float
    mean: Array
    left: Array  # from the predictions
    about_mean: Array


def accuracy(predicted: Any, y: Any, weight: Any) -> float:
    right, total = np.sum(_of_blocks(_hits, predicted, y, weight), axis=0)
    return float(right / _not_zero(total))


@quietly()
def explained_share(loss: Loss, predicted: Any, y: Any, weight: Any) -> float:
    """R², or D². As in scikit-learn, a constant target scores 1 if it is predicted exactly, and else 0."""
    if isinstance(loss, OwnLoss):
        return explained_loss(loss, *_paired(np.asarray(predicted), y, None if np.ndim(weight) == 0 else weight, float))
    blocks = _of_blocks(_deviances, predicted, y, weight, loss)
    count, total = sum(block.n_rows for block in blocks), _not_zero(sum(block.weight for block in blocks))
    if count < 2:
        from sklearn.exceptions import UndefinedMetricWarning

        checks.warn("The score is not defined for fewer than two rows.", UndefinedMetricWarning)
        return float("nan")
    first = next(block.mean for block in blocks if block.weight)
    mean = first + sum(block.weight * (block.mean - first) for block in blocks) / total
    # Any deviance about the mean of all splits into those about the blocks' means, and theirs about it.
    null = sum(block.about_mean + block.weight * loss.deviance(block.mean, mean) for block in blocks)
    left = sum(block.left for block in blocks)
    return float(np.mean(np.where(null > 0, 1 - left / np.where(null > 0, null, 1), np.equal(left, 0))))


def _not_zero(total: float) -> float:
    if total == 0:
        raise ValueError("sample_weight is all zero: at least one weight must be non-zero")
    return total


def _of_blocks(summary: Callable[..., Any], predicted: Any, y: Any, weight: Any, *others: Any) -> Sequence[Any]:
    weight = None if isinstance(weight, Real) and checks.number("sample_weight", weight, positive=True) else weight
    if not is_dask(predicted):
        return [summary(predicted, y, weight, *others)]
    from csaga._dask.blockwise import summaries

    return summaries(summary, predicted, y, weight, *others)


def _paired(predicted: Array, y: Any, weight: Any, dtype: Any) -> tuple[Array, Array, Array]:
    """The first two as matrices of one shape, so that nothing broadcasts."""
    y = check_array(y.toarray() if sp.issparse(y) else y, ensure_2d=False, dtype=dtype, input_name="y")
    count = len(predicted)
    if len(y) != count or y.size != predicted.size:
        raise ValueError(f"y has the shape {y.shape}, but the predictions have {predicted.shape}")
    weight = np.ones(count) if weight is None else checks.vector("sample_weight", weight, count, "row")
    return predicted.reshape(count, -1), y.reshape(count, -1), weight


@quietly()
def _hits(predicted: Array, y: Any, weight: Any) -> tuple[float, float]:
    predicted, y, weight = _paired(predicted, y, weight, None)
    if y.shape[1] == 1:
        predicted, y = predicted[:, 0], y[:, 0]
    right = accuracy_score(y, predicted, normalize=False, sample_weight=weight) if weight.any() else 0.0
    return right, weight.sum()


@quietly()
def _deviances(predicted: Array, y: Any, weight: Any, loss: Loss) -> Deviances:
    predicted, y, weight = _paired(predicted, y, weight, np.float64)
    loss.for_targets(loss.notable_targets(y))
    first = y[weight.argmax()]
    mean = first + weight @ (y - first) / (weight.sum() or 1.0)  # exact for a constant
    return Deviances(len(y), weight.sum(), mean, weight @ loss.deviance(y, predicted), weight @ loss.deviance(y, mean))
