"""What an estimator keeps of its earlier rows for `partial_fit`, and which estimators can."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._estimators.outputs import Fitted
from csaga._matrix.design import even_ranges
from csaga._model.losses.by_name import KINKED_LOSSES
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_penalty
from csaga._storage.data import Data
from csaga._updates.centre import Centre
from csaga._updates.summary import Sketch, Summary


def why_no_updates(model: Any) -> str | None:
    """The parameter that rules out `partial_fit`, if there is one, and why."""
    if isinstance(model.loss, str) and model.loss in KINKED_LOSSES:
        return f"loss={model.loss!r}, which has a kink"
    if isinstance(getattr(model, "class_weight", None), str):
        return f"class_weight={model.class_weight!r}, which needs all the rows; give a dict of weights"
    if not (isinstance(model.step_size, str) and Options.runs_automatically(model.method, model.step_size)):
        return f"method={model.method!r} with step_size={model.step_size!r}, since it takes no fixed step"
    causes = {
        "standardize=True, which needs all the rows": model.standardize is not False and model.standardize,
        "feature_groups": model.feature_groups is not None,
        "group_outputs=True": model.group_outputs,
        "alpha_per_target=True": getattr(model, "alpha_per_target", False),
        "prune, since its summary has two numbers for every weight": model.prune,
    }
    return next((cause for cause, holds in causes.items() if np.any(holds)), None)


@dataclass(frozen=True)
class EarlierRows:
    """An estimator stores its `vars`, which are all plain values, so that pickles and model files can hold them."""

    problem: list[Any]  # what must not change: the loss, its parameter and fit_intercept
    strength: list[float]  # alpha and l1_ratio
    centre: tuple[Any, ...]
    sketch: tuple[Any, ...] | None = None  # either this,
    summaries: list[tuple[Any, ...]] | None = None  # or one of these for each fit
    unseen: Any = ()  # the places of the classes that no row has had

    @classmethod
    def of_fit(cls, model: Any, data: Data, options: Options, fits: Sequence[Fitted]) -> Self:
        weights = np.array([fit.total_weight for fit in fits])
        tangents, is_used = [fit.tangent for fit in fits], _is_used(model.coef_)
        sketch, centre = Sketch.of_fit(data, weights, tangents, is_used, bool(options.fit_intercept))
        return cls(*_described(options), tuple(centre), sketch=tuple(sketch))

    @classmethod
    def of_update(cls, options: Options, centre: Centre, summaries: Sequence[Summary], unseen: Array) -> Self:
        return cls(*_described(options), tuple(centre), summaries=list(map(tuple, summaries)), unseen=unseen)

    @property
    def total_weight(self) -> float:
        """The rows' weight in the first fit."""
        return float(Sketch(*self.sketch).weights[0] if self.sketch else self._whole()[0].weight)

    def check(self, options: Options) -> None:
        if (asked := _described(options)[0]) != self.problem:
            raise ValueError(
                f"the earlier rows were fitted with the loss, its parameter and fit_intercept at {self.problem}, so "
                f"partial_fit cannot go on with {asked}: call fit"
            )

    def shortened(self, model: Any) -> Self:
        if self.sketch is not None:
            return self
        centre = Centre(*self.centre)
        sketch = Sketch.of_summaries(self._whole(), centre, _is_used(model.coef_))
        return replace(self, centre=tuple(centre._replace(others=np.zeros(0))), sketch=tuple(sketch), summaries=None)

    def whole_centre(self, width: int) -> Centre:
        centre = Centre(*self.centre)
        return centre if self.sketch is None else Sketch(*self.sketch).whole_centre(centre, width)

    def for_classes(self, model: Any, count: int, is_multinomial: bool) -> Self:
        """A model of two classes as one that has a row of weights for each."""
        short = self.shortened(model)
        sketch = Sketch(*short.sketch or ())
        weights = sketch.weights.repeat(1 if is_multinomial else count)
        sketch = sketch._replace(weights=weights, curvatures=sketch.curvatures.repeat(count), pressures=None)
        return replace(short, sketch=tuple(sketch))

    def expanded(self, coef: Any, intercept: Array, options: Options) -> list[Summary]:
        """Each fit's summary. `coef` has a row for each output, and may have gained columns."""
        if self.sketch is None:
            return self._whole()
        sketch, (alpha, l1_ratio) = Sketch(*self.sketch), self.strength
        penalty = prepare_penalty(replace(options, alpha=alpha, l1_ratio=l1_ratio), coef.shape[1])
        coef = coef.toarray() if sp.issparse(coef) else coef
        outputs = even_ranges(len(coef), len(sketch.weights))
        points = (np.vstack([coef[own].T, intercept[own]]) for own in outputs)
        centre = self.whole_centre(coef.shape[1])
        return [sketch.summary(k, point, centre, penalty) for k, point in enumerate(points)]

    def _whole(self) -> list[Summary]:
        return [Summary(*own) for own in self.summaries or ()]


def _described(options: Options) -> tuple[list[Any], list[float]]:
    loss = options.loss_object
    return [loss.name, loss.parameter, bool(options.fit_intercept)], [float(options.alpha), float(options.l1_ratio)]


def _is_used(coef: Any) -> Array:
    if sp.issparse(coef):
        return np.bincount(coef.indices, minlength=coef.shape[1]) > 0
    return coef.ravel() != 0 if coef.size == coef.shape[-1] else coef.any(axis=0)
