"""Carries a model's summaries over to a batch that may have more columns, classes or labels."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._estimators.earlier_rows import EarlierRows
from csaga._estimators.outputs import Outputs
from csaga._estimators.warm_start import as_two_classes, places_among, with_columns
from csaga._solver.options import Options
from csaga._storage.data import Data
from csaga._updates.centre import Centre
from csaga._updates.summary import Summary


def continued(
    model: Any, outputs: Outputs, options: Options, before: dict[str, Any], data: Data
) -> tuple[list[Summary], Centre, Array]:
    """A summary for each of the model's fits, their centre, and the classes that no row has had yet."""
    counts = np.array(outputs.sizes() if hasattr(model, "classes_") else [])
    if "coef_" not in before:
        empty = Summary.empty(model.n_features_in_, outputs.n_coef_rows // outputs.n_fits)
        return [empty] * outputs.n_fits, Centre(), np.flatnonzero(counts == 0)
    earlier, old = EarlierRows(**before["_earlier_rows"]), SimpleNamespace(**before)
    earlier.check(options)
    places = _places_of_outputs(model, outputs, old)
    summaries = _grown(earlier, old, model, outputs, options, places)
    is_unseen = np.ones(len(counts), bool)
    if len(counts):
        is_unseen[np.delete(places_among(old.classes_, model.classes_), np.array(earlier.unseen, int))] = False
    like, row_share = (
        summaries[places[0] % len(summaries)],
        data.mean_weight / (summaries[0].weight + data.total_weight),
    )
    is_new = ~np.isin(np.arange(len(counts)), places) & (outputs.n_coef_rows > 1)
    for k in np.flatnonzero(is_unseen & (is_new | (counts > 0))).tolist():
        fit, output = (0, 0) if model._scheme == "binary" else (0, k) if outputs.n_fits == 1 else (k, 0)
        share, sign = min(max(counts[k], 0.5) * row_share, 0.5), -1 if model._scheme == "binary" and k == 0 else 1
        summaries[fit] = summaries[fit].without(output, share, like, options.loss_object, sign)
    return summaries, earlier.whole_centre(model.n_features_in_), np.flatnonzero(is_unseen & (counts == 0))


def _grown(
    earlier: EarlierRows, old: Any, model: Any, outputs: Outputs, options: Options, places: list[int]
) -> list[Summary]:
    width, n_outputs = model.n_features_in_, outputs.n_coef_rows // outputs.n_fits
    coef, intercept = old.coef_ if sp.issparse(old.coef_) else np.atleast_2d(old.coef_), np.atleast_1d(old.intercept_)
    if len(places) > len(intercept):
        earlier = earlier.for_classes(old, len(places), model._scheme == "multinomial")
        coef, intercept = as_two_classes(coef, intercept, model._scheme)
    if earlier.sketch is not None:
        coef = with_columns(coef, np.arange(coef.shape[1]), width)
    known = earlier.expanded(coef, intercept, options)
    if n_outputs > 1:
        return [known[0].grown(width, places, n_outputs)]
    by_place, new = dict(zip(places, known, strict=True)), Summary.empty(width, 1, known[0].weight)
    return [by_place.get(k, new).grown(width, [0], 1) for k in range(outputs.n_fits)]


def _places_of_outputs(model: Any, outputs: Outputs, old: Any) -> list[int]:
    """Where the earlier outputs, or the two classes of a model that now has more, are among the new ones."""
    scheme, old_scheme, count = getattr(model, "_scheme", None), getattr(old, "_scheme", None), np.size(old.intercept_)
    if scheme is None and count != outputs.n_fits:
        raise ValueError(f"partial_fit needs the earlier rows' {count} targets, but y has {outputs.n_fits}")
    if scheme == old_scheme == "multilabel" and count > outputs.n_fits:
        raise ValueError(f"partial_fit needs at least the earlier rows' {count} labels, but y has {outputs.n_fits}")
    if scheme != old_scheme and (old_scheme != "binary" or scheme == "multilabel"):
        raise ValueError(f"the earlier rows made a {old_scheme} model, and y and multi_class now ask for {scheme}")
    if scheme in ("multinomial", "ovr"):
        return places_among(old.classes_, model.classes_).tolist()
    return list(range(count))
