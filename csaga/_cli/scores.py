"""A model's scores against a file's labels. They add up a block at a time, in little memory."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from csaga._base.text import printable
from csaga._base.types import Array
from csaga._cli import console, ranking
from csaga._cli.blocks import Block
from csaga._model.losses.by_name import LOG_LINK_LOSSES, make_loss

_MOST_RANKS = 2**19  # distinct margins, beyond which the AUC is that of margins with fewer digits
_UNKNOWN, _UNLABELLED = -1, -2


def scores_for(model: Any, known: dict[str, Any], top: int | None, has_probabilities: bool) -> "Amounts | Classes":
    return Classes(model, known, top, has_probabilities) if hasattr(model, "classes_") else Amounts(model)


def _note_unlabelled(count: int, n_rows: int) -> None:
    if count:
        console.notice(f"notice: {count} of {n_rows} rows have no label and no score")


class Classes:
    """Accuracy and micro-F1, or precision at K; and for probabilities the log loss, with two classes' AUC."""

    def __init__(self, model: Any, known: dict[str, Any], top: int | None, has_probabilities: bool) -> None:
        self._model, self._spelled, self._top, self._has_probabilities = (
            model,
            known["label_text"],
            top,
            has_probabilities,
        )
        self._numbers = {label: number for number, label in enumerate(known["labels"])}
        self._unknown: set[Any] = set()
        self._sums: Counter[str] = Counter()
        self._ranks, self._n_rows, self._n_unlabelled = Ranks(), 0, 0

    def add(self, block: Block, margins: Array) -> None:
        """`margins` has a column for each class."""
        if block.y is None:
            return
        self._n_rows += len(margins)
        weight = np.ones(len(margins)) if block.weight is None else block.weight
        if isinstance(block.y, list):
            self._add_label_sets(block.y, margins, weight)
            return
        numbers = self._numbers_of(block.y.tolist())
        self._n_unlabelled += int(np.count_nonzero(is_bare := numbers == _UNLABELLED))
        numbers, margins, weight = numbers[~is_bare], margins[~is_bare], weight[~is_bare]
        self._sums.update({"labels": len(numbers), "weight": weight.sum()})
        if self._top:
            self._add_precisions(ranking.best_labels(margins, self._top) == numbers[:, None], weight)
        else:
            self._sums["accuracy"] += weight @ (ranking.predicted(self._model, margins) == numbers)
        if self._has_probabilities and (rows := np.flatnonzero(numbers >= 0)).size:
            logs = self._model._log_probabilities(margins[rows])[np.arange(len(rows)), numbers[rows]]
            self._sums.update({"known": weight[rows].sum(), "logs": weight[rows] @ np.maximum(logs, np.log(2.0**-52))})
            if margins.shape[1] == 2:
                self._ranks.add(margins[rows, 1], numbers[rows], weight[rows])

    def _numbers_of(self, labels: Sequence[Any]) -> Array:
        numbers = np.fromiter((self._numbers.get(label, _UNKNOWN) for label in labels), np.intp, len(labels))
        for row in np.flatnonzero(numbers == _UNKNOWN).tolist():
            if labels[row] != labels[row]:
                numbers[row] = _UNLABELLED
            else:
                self._unknown.add(labels[row])
        return numbers

    def _add_label_sets(self, y: list[tuple[Any, ...]], margins: Array, weight: Array) -> None:
        sets = list(map(set, y))
        counts, numbers = np.array(list(map(len, sets))), self._numbers_of([label for own in sets for label in own])
        is_true = np.zeros(margins.shape, bool)
        is_true[np.repeat(np.arange(len(y)), counts)[numbers >= 0], numbers[numbers >= 0]] = True
        self._sums.update({"labels": len(numbers), "weight": weight.sum()})
        if self._top:
            self._add_precisions(np.take_along_axis(is_true, ranking.best_labels(margins, self._top), axis=1), weight)
            return
        is_chosen = ranking.predicted(self._model, margins)
        hits, both = np.count_nonzero(is_true & is_chosen, axis=1), counts + np.count_nonzero(is_chosen, axis=1)
        self._sums.update({"accuracy": weight @ (2 * hits == both), "hits": weight @ hits, "both": weight @ both})

    def _add_precisions(self, hits: Array, weight: Array) -> None:
        """The share of the first k labels that are true, at the customary k up to `top`, and at that."""
        for k in (k for k in sorted({1, 3, 5, self._top or 1}) if k <= (self._top or 1)):
            self._sums[f"precision_at_{k}"] += weight @ hits[:, :k].sum(axis=1) / k

    def figures(self) -> dict[str, float]:
        sums = self._sums
        _note_unlabelled(self._n_unlabelled, self._n_rows)
        self._note_unknown()
        if not (sums["labels"] and sums["weight"]):
            return {}
        found = {name: sums[name] / sums["weight"] for name in sums if name.startswith(("accuracy", "precision"))}
        found |= {"micro_f1": 2 * sums["hits"] / sums["both"]} if sums["both"] else {}
        found |= {"log_loss": -sums["logs"] / sums["known"]} if sums["known"] else {}
        found |= {} if (auc := self._ranks.auc()) is None else {"auc": auc}
        return {name: float(value) for name, value in found.items()}

    def _note_unknown(self) -> None:
        if self._unknown:
            example, known = min(self._unknown), ", ".join(self._spelled[:6]) + ", ..." * (len(self._spelled) > 6)
            console.notice(
                f"notice: {len(self._unknown)} label(s) of the data, such as "
                f"{format(example, 'g') if isinstance(example, float) else repr(example)}, are not among the model's "
                f"classes ({printable(known)}); they count as errors in the score"
            )


class Ranks:
    """The weight of each of two classes at each distinct margin."""

    def __init__(self) -> None:
        self._margins, self._weights, self._lost_bits = [np.zeros(0)], [np.zeros((2, 0))], 0

    def add(self, margins: Array, classes: Array, weight: Array) -> None:
        self._margins.append(margins)
        self._weights.append(np.array([weight * (1 - classes), weight * classes]))
        if sum(map(len, self._margins)) > 2 * _MOST_RANKS:
            self._merge()
            while len(self._margins[0]) > _MOST_RANKS:
                self._lost_bits = max(self._lost_bits + 2, 32)
                self._merge()

    def _merge(self) -> None:
        rounded = (np.concatenate(self._margins).view(np.int64) >> self._lost_bits << self._lost_bits).view(np.float64)
        margins, places = np.unique(rounded, return_inverse=True)
        self._margins = [margins]
        self._weights = [np.array([np.bincount(places, own, len(margins)) for own in np.hstack(self._weights)])]

    def auc(self) -> float | None:
        self._merge()
        negative, positive = self._weights[0]
        n_pairs = negative.sum() * positive.sum()
        return float(positive @ (np.cumsum(negative) - negative / 2) / n_pairs) if n_pairs else None


class Amounts:
    """The squared error and R², and the model's own deviance or pinball loss."""

    def __init__(self, model: Any) -> None:
        from sklearn.metrics import mean_pinball_loss, mean_squared_error, mean_tweedie_deviance

        self._loss = make_loss(model.loss, power=model.power)
        self._metrics: dict[str, Callable[..., float]] = {"mean_squared_error": mean_squared_error}
        if model.loss in LOG_LINK_LOSSES:
            power = {"poisson": 1, "gamma": 2}.get(model.loss, model.power)
            self._metrics[f"mean_{model.loss}_deviance"] = partial(mean_tweedie_deviance, power=power)
        if model.loss == "quantile":
            self._metrics["mean_pinball_loss"] = partial(mean_pinball_loss, alpha=model.quantile)
        self._sums = dict.fromkeys(self._metrics, 0.0)
        self._n_rows = self._n_scored = 0
        self._weight = self._mean = self._spread = 0.0  # the last is the sum of squares about the mean

    def add(self, block: Block, margins: Array) -> None:
        if block.y is None or margins.shape[1] > 1:  # a file has one target to compare
            return
        rows = np.flatnonzero(~np.isnan(block.y))
        y, weight = block.y[rows], np.ones(len(rows)) if block.weight is None else block.weight[rows]
        self._n_rows, self._n_scored = self._n_rows + len(margins), self._n_scored + len(rows)
        if not (total := weight.sum()):
            return
        for name in list(self._sums):
            try:
                self._sums[name] += total * self._metrics[name](
                    y, self._loss.mean(margins[rows, 0]), sample_weight=weight
                )
            except ValueError as error:  # the labels may be placeholders
                console.notice(f"notice: these labels and predictions have no {name.replace('_', ' ')}: {error}")
                del self._sums[name]
        mean = y[0] + weight @ (y - y[0]) / total
        step, share = mean - self._mean, total / (self._weight + total)
        self._spread += weight @ np.square(y - mean) + step * step * self._weight * share
        self._weight, self._mean = self._weight + total, self._mean + step * share

    def figures(self) -> dict[str, float]:
        _note_unlabelled(self._n_rows - self._n_scored, self._n_rows)
        found = {name: float(total / self._weight) for name, total in self._sums.items()} if self._weight else {}
        if "mean_squared_error" not in found or self._n_scored < 2:
            return found
        error = self._sums["mean_squared_error"]
        r2 = float(1 - error / self._spread if self._spread else error == 0)
        return {"mean_squared_error": found["mean_squared_error"], "r2": r2} | found
