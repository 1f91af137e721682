"""With L1, the last two answers of a path predict the next: a lasso's path is straight between changes of support."""

from typing import NamedTuple

from csaga._model.evaluation import Evaluation, evaluate
from csaga._model.points import SparsePoint
from csaga._model.problem import Problem
from csaga._solver.automatic.line_search import between
from csaga._solver.automatic.working_set import WorkingSet
from csaga._storage.sharded import Sharded


class Answer(NamedTuple):
    """What the next alphas need of this one."""

    alpha: float
    point: SparsePoint
    dual: Sharded | None

    def extrapolated(self, before: "Answer | None", problem: Problem) -> "Extrapolation | None":
        """The extrapolation to that problem's alpha. It saves a fifth of a path's work."""
        if before is None or before.alpha == self.alpha or not problem.penalty.is_sparse:
            return None
        return Extrapolation(self, before, (problem.penalty.alpha - self.alpha) / (self.alpha - before.alpha))


class Extrapolation(NamedTuple):
    last: Answer
    before: Answer
    share: float  # of the move between them, that is still to come

    def from_point(self, start: Evaluation, working: WorkingSet, with_gradient: bool = False) -> Evaluation:
        """The predicted point, or `start` itself if that is the better point."""
        move = self.last.point.at(working.places) - self.before.point.at(working.places)
        point = start.point + move * self.share
        point = start.problem.penalty.nonsmooth(point.shape).onto_face(point, start.point)
        predicted = evaluate(start.problem, point, with_gradient)
        return predicted if predicted.objective < start.objective else start

    def dual(self) -> Sharded | None:
        last, before = self.last.dual, self.before.dual
        return None if last is None or before is None else last.defer(between, before, -self.share)
