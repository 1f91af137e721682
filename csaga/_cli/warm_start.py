"""`csaga train --init`: starts a fit from a saved model."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._cli.labels import known_of_file
from csaga._cli.training_rows import TrainingRows


def start_from(saved: Any, name: str, model: Any, rows: TrainingRows, labels: list[Any], multilabel: bool) -> None:
    """Gives the model the saved one's weights, in these rows' columns. A table's features go by their names."""
    from csaga._estimators.model_file import parts_of
    from csaga._estimators.warm_start import places_among, with_columns, with_rows

    encoder, old = parts_of(saved)
    known, width = known_of_file(old, encoder), rows.table.X.shape[1]
    kinds = [
        (encoder is None, bool(known["labels"]), getattr(old, "_scheme", None) == "multilabel"),
        (rows.encoder is None, bool(labels), multilabel),
    ]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"{name} is a model of {_described(*kinds[0])}, so it cannot start one of {_described(*kinds[1])}"
        )
    if encoder is None:
        places = np.arange(old.n_features_in_) + known.get("index_base", rows.table.index_base) - rows.table.index_base
        places[places >= width] = -1
    else:
        places = places_among(encoder.get_feature_names_out(), rows.encoder.get_feature_names_out())
    coef = with_columns(old.coef_ if sp.issparse(old.coef_) else np.atleast_2d(old.coef_), places, width)
    intercept = np.atleast_1d(old.intercept_)
    if multilabel:
        coef, intercept = with_rows(
            coef, intercept, places_among(known["labels"], labels), len(labels), intercept.min()
        )
    elif labels:
        model.classes_ = np.array(known["labels"])
    model.warm_start, model.coef_, model.intercept_ = True, coef, intercept


def _described(is_libsvm: bool, is_classifier: bool, multilabel: bool) -> str:
    target = "many labels" if multilabel else "classes" if is_classifier else "numbers"
    return f"{target} from {'LIBSVM text' if is_libsvm else 'a table'}"
