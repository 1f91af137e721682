"""With L1, the last two answers of a path predict the next: a lasso's path is straight between changes of support."""

from typing import NamedTuple

from csaga._base.types import Array
from csaga._problem.evaluation import Evaluation, evaluate
from csaga._problem.problem import Problem
from csaga._problem.spread import Spread
from csaga._solver.automatic.line_search import between
from csaga._solver.automatic.working_set import WorkingSet


class Extrapolation(NamedTuple):
    move: Array
    dual: Spread | None  # where the dual point arrives

    def from_point(self, start: Evaluation, working: WorkingSet, with_gradient: bool = False) -> Evaluation:
        """Returns `start` itself if that is the better point."""
        point = start.point + working.of(self.move)
        point = start.problem.penalty.nonsmooth(point.shape).onto_face(point, start.point)
        predicted = evaluate(start.problem, point, with_gradient)
        return predicted if predicted.objective < start.objective else start


class Answer(NamedTuple):
    """What the next alphas need of this one."""

    alpha: float
    point: Array
    dual: Spread | None

    def extrapolated(self, before: "Answer | None", problem: Problem) -> Extrapolation | None:
        """To that problem's alpha. It saves a fifth of a path's work."""
        if before is None or before.alpha == self.alpha or not problem.penalty.is_sparse:
            return None
        share = (problem.penalty.alpha - self.alpha) / (self.alpha - before.alpha)
        dual = None if self.dual is None or before.dual is None else self.dual.map(between, before.dual, -share)
        return Extrapolation((self.point - before.point) * share, dual)
