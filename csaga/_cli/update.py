"""`csaga train --update`: a saved model learns from new rows alone, and a table's vocabulary grows."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.types import Array
from csaga._cli.labels import known_of_file
from csaga._cli.training_rows import TrainingRows
from csaga._io.pile import Table

# The model has settled these, so a flag may only repeat its value.
_SETTLED = ("loss", "fit_intercept", "positive", "standardize", "gamma", "epsilon", "power", "quantile", "multi_class")
_CHANGEABLE = ("alpha", "l1_ratio", "tol", "max_iter", "random_state", "n_jobs", "n_threads", "half_life")
_NOT_FOR_UPDATES = ("init", "cv", "plot", "prune", "feature_groups", "group_outputs", "method", "step_size", "trace")


class Saved:
    """The model that is being updated."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        from csaga._estimators.model_file import load_model, parts_of

        self._name = arguments.update
        self.encoder, self.model = parts_of(load_model(self._name))
        self.known = known_of_file(self.model, self.encoder)

    def settle(self, arguments: argparse.Namespace, default_of: Callable[[str], Any], is_pack: bool) -> None:
        """Gives the model the flags that may change, and the flags what the model has settled."""
        from csaga._estimators.earlier_rows import why_no_updates

        given = {name for name, value in vars(arguments).items() if value != default_of(name)}
        given |= set(getattr(arguments, "given", ()))
        for name in (name for name in _NOT_FOR_UPDATES if name in given):
            raise ValueError(f"--{name.replace('_', '-')} does not go with --update")
        if arguments.alpha == "auto":
            raise ValueError("--alpha auto does not go with --update, which keeps the model's alpha")
        if cause := why_no_updates(self.model):
            raise ValueError(f"{self._name} cannot be updated, since it has {cause}. --init refits it exactly.")
        parameters = self.model.get_params()
        for name in (name for name in _SETTLED if name in parameters):
            if name in given and getattr(arguments, name) != parameters[name]:
                raise ValueError(f"{self._name} has {name}={parameters[name]!r}, which --update cannot change")
        arguments.loss, is_multilabel = self.model.loss, getattr(self.model, "_scheme", None) == "multilabel"
        if arguments.multilabel and not is_multilabel:
            raise ValueError(f"{self._name} has one target for each row, so --multilabel does not go with it")
        arguments.multilabel = is_multilabel
        self.set({name: getattr(arguments, name) for name in _CHANGEABLE if name in given})
        if self.encoder is not None:
            self._settle_table(arguments, is_pack)
        elif arguments.target is not None:
            raise ValueError(f"{self._name} is a model of LIBSVM text, so a table cannot update it")
        elif arguments.index_base == "auto" and "index_base" in self.known and not is_pack:
            arguments.index_base = str(self.known["index_base"])
        if self.known.get("has_offset") and arguments.offset is None and arguments.exposure is None:
            raise ValueError(f"{self._name} was trained with offsets, so the new rows need --offset or --exposure")

    def set(self, parameters: dict[str, Any]) -> None:
        """A search's model keeps its alpha and l1_ratio as attributes."""
        for name, value in parameters.items():
            setattr(self.model, f"{name}_" if hasattr(self.model, f"{name}_") else name, value)

    def _settle_table(self, arguments: argparse.Namespace, is_pack: bool) -> None:
        if is_pack:
            raise ValueError(f"{self._name} is a model of a table: update it from the table's files, and not a pack")
        for role, column in self.known.get("columns", {}).items():
            setattr(arguments, role, getattr(arguments, role) or column)
        if arguments.target is None:
            raise ValueError(f"{self._name} does not know its target's column: give --target")

    def widened(self, rows: TrainingRows) -> TrainingRows:
        """The rows with at least the model's columns, and with its labels among theirs."""
        table, labels = rows.table, self.known["labels"]
        if rows.encoder is not self.encoder:
            raise ValueError(f"{self._name} is a model of LIBSVM text, so a table's pack cannot update it")
        if table.index_base != self.known.get("index_base", table.index_base) and self.encoder is None:
            raise ValueError(f"the indices of {self._name} start at {self.known['index_base']}, and the pack's do not")
        X, shape = table.X, (table.X.shape[0], max(table.X.shape[1], self.model.n_features_in_))
        table = replace(table, X=sp.csr_matrix((X.data, X.indices, X.indptr), shape))
        if not labels:
            return rows._replace(table=table)
        if any(label != label for label in labels):
            raise ValueError(f"{self._name} has classes that are not numbers, so LIBSVM text cannot update it")
        table = _in_the_models_words(table, dict(zip(labels, self.known["label_text"], strict=True)), self._name)
        return rows._replace(table=table)

    def learn(self, table: Table, y: Any, labels: list[Any], weight: Array | None, offset: Array | None) -> None:
        from csaga._estimators.warm_start import places_among

        model = self.model
        if not labels:
            model.partial_fit(table.X, y, weight, offset)
        elif model._scheme == "multilabel":
            model.partial_fit(table.X, y, None, weight, offset)
        else:  # the model may hold as strings or integers what a file has as floats
            own = np.array(labels) if self.encoder else np.array(labels).astype(model.classes_.dtype.type)
            model.partial_fit(table.X, own[places_among(y, labels)], own, weight, offset)

    def labels(self, table: Table) -> list[Any]:
        """All of them, in the model's order. A matrix of labels gets its new columns last."""
        if getattr(self.model, "_scheme", None) != "multilabel":
            return sorted(table.label_text)
        return [*self.known["labels"], *sorted(set(table.label_text) - set(self.known["labels"]))]

    def total_weight(self) -> float:
        from csaga._estimators.earlier_rows import EarlierRows

        return EarlierRows(**self.model._earlier_rows).total_weight if hasattr(self.model, "_earlier_rows") else 0.0


def _in_the_models_words(table: Table, known: dict[Any, str], name: str) -> Table:
    """The table with the model's labels too. One day's may all look like numbers, where the model's are words."""
    has_words = isinstance(next(iter(known)), str)
    if words := [label for label in table.label_text if isinstance(label, str) and not has_words]:
        raise ValueError(f"{name} has classes that are numbers, and the new rows have {words[0]!r}")
    own = {label: text if has_words else label for label, text in table.label_text.items()}
    y = table.y
    if has_words and any(label != word for label, word in own.items()):
        y = [tuple(map(own.get, row)) for row in y] if isinstance(y, list) else np.array([own[k] for k in y.tolist()])
    return replace(table, y=y, label_text={own[label]: text for label, text in table.label_text.items()} | known)
