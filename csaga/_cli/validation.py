"""The held-out file of `csaga train --validation`."""

import argparse
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._cli import ranking
from csaga._cli.blocks import Block, blocks_of
from csaga._cli.labels import indicator
from csaga._cli.scores import scores_for
from csaga._cli.training_rows import TrainingRows


def read(arguments: argparse.Namespace, rows: TrainingRows, known: dict[str, Any], is_classifier: bool) -> list[Block]:
    """Reads it as predict would, before there is a model. A table's weights and offsets are in the same columns."""
    if rows.offset is not None and not {"offset", "exposure"} & set(rows.columns):
        raise ValueError("--validation has no offsets of its own: --offset and --exposure must name a table's columns")
    outline = SimpleNamespace(
        n_features_in_=rows.table.X.shape[1], intercept_=known["labels"] or 0, _training_file=known
    )
    if is_classifier:
        outline.classes_, outline._scheme = np.array(known["labels"]), "multilabel" if arguments.multilabel else None
    flags = {role: rows.columns.get(role) for role in ("target", "weights", "offset", "exposure")}
    own = argparse.Namespace(data=[arguments.validation], id=None, index_base=None, quiet=arguments.quiet, **flags)
    with ExitStack() as stack:
        return list(blocks_of(outline, rows.encoder, own, stack).each)


def labelled_rows(blocks: list[Block], labels: list[Any], name: str) -> tuple[Any, Any, Any, Any]:
    """X, y, the weights and the offsets of the rows that have a target which the model can learn."""
    X = sp.vstack([block.X for block in blocks], format="csr")
    if isinstance(blocks[0].y, list):
        y, rows = indicator([own for block in blocks for own in block.y], labels), np.arange(X.shape[0])
    elif labels:
        numbers = {label: number for number, label in enumerate(labels)}
        found = np.array([numbers.get(label, -1) for block in blocks for label in block.y.tolist()])
        y, rows = np.array(labels)[found], np.flatnonzero(found >= 0)
    else:
        y = np.concatenate([block.y for block in blocks])
        rows = np.flatnonzero(~np.isnan(y))
    if not len(rows):
        raise ValueError(f"{name} has no row with a label that the training rows have, so nothing can be tuned on it")
    weight, offset = (
        None if parts[0] is None else np.concatenate(parts)[rows]
        for parts in zip(*((block.weight, block.offset) for block in blocks), strict=True)
    )
    return X[rows], y[rows], weight, offset


def figures(model: Any, blocks: list[Block]) -> dict[str, Any]:
    model = ranking.for_blocks(model)
    scores = scores_for(model, model._training_file, None, hasattr(model, "predict_proba"))
    for block in blocks:
        scores.add(block, ranking.margins_of(model, block.X, block.offset))
    found = {"rows": sum(block.X.shape[0] for block in blocks), **scores.figures()}
    return {f"validation_{name}": value for name, value in found.items()}
