"""What the loss is like at an answer, beyond what follows from its being optimal. It reads none of X."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._model.problem import Shard
from csaga._native.proof import passes
from csaga._proof.gap import Checked

_NEAR = 0.25  # of the gradient that would move a weight from zero


class Tangent(NamedTuple):
    curvatures: Array  # each output's, as a mean over the rows; damped, as batch_curvatures explains
    pressures: Any = None  # CSR, shaped like the coefficients: the larger gradients of weights that a kink holds


def tangent(answer: Checked) -> Tangent:
    at, gradient = answer.at, answer.dual_gradient
    problem, penalty, data = at.problem, at.problem.penalty, at.problem.data
    curvatures = problem.shards.map(_total_curvature, at.margins, at.derivatives) / data.n_rows
    if not (penalty.is_nonsmooth and isinstance(gradient, np.ndarray) and gradient.shape == problem.shape):
        return Tangent(curvatures)
    nonsmooth = penalty.nonsmooth(problem.shape)
    rows, outputs = np.nonzero((np.abs(gradient) > _NEAR * nonsmooth.threshold) & ~nonsmooth.face(at.point))
    places = outputs, rows if data.columns is None else data.columns[rows]
    return Tangent(curvatures, sp.csr_matrix((gradient[rows, outputs], places), (problem.n_outputs, data.width)))


def _total_curvature(shard: Shard, margins: Array, derivatives: Array) -> Array:
    return shard.loss.hessian.diagonals(passes.curvatures(shard.view, margins, derivatives, 1.0)).sum(axis=0)
