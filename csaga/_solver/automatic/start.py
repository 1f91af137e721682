"""Where to start, if bounds that exclude zero make an exponential loss explode at the point nearest to it."""

import math
from dataclasses import replace

import numpy as np

from csaga._base.types import Array
from csaga._model.evaluation import evaluate, evaluate_cold, null_loss
from csaga._model.losses.by_name import make_loss
from csaga._model.problem import Problem, Shard
from csaga._solver import settings
from csaga._solver.automatic.driver import Driver
from csaga._solver.monitor import Monitor
from csaga._storage.sharded import Kept


def finite_start(problem: Problem, given: Array | None) -> Array | None:
    """The other weights cancel what they can of the margins, by least squares."""
    first = evaluate_cold(problem) if given is None else evaluate(problem, given)
    if first.loss <= settings.EXPLODED_LOSS * null_loss(problem):
        return given
    shards = problem.shards.defer(_aiming_at_zero)
    squares = problem.with_shards(shards, loss=make_loss("squared_error"), totals=np.zeros(2))
    cancelling = Driver(squares, "auto", None, settings.START_TOL).run(Monitor(squares, settings.MOST_START_STEPS))
    found = evaluate(problem, cancelling.at.point + problem.null_point())
    if not (found.objective < math.inf or first.objective < math.inf):
        raise ValueError(
            f"bounds keep some weights so far from zero that loss={problem.loss.name!r} overflows. Rescale their "
            "columns of X, or loosen the bounds."
        )
    return first.point if first.objective <= found.objective else found.point


def _aiming_at_zero(shard: Shard) -> Kept:
    return Kept(replace(shard, y=np.zeros(len(shard.y)), offset=None, loss=make_loss("squared_error")))
