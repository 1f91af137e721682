"""The model file: a zip archive of model.json and .npy arrays. Nothing in it is pickled or executed."""

import errno
import io
import json
import os
import zipfile
from contextlib import nullcontext
from typing import Any, BinaryIO

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from csaga._base.frames import aligned_by_name
from csaga._base.types import Array, PathLike
from csaga._estimators.model_values import Archive, decode, encode
from csaga._estimators.own_loss import check_saveable
from csaga._estimators.public import ESTIMATORS
from csaga._io.files import replacing

_FORMAT, _VERSION = "csaga-model", 5  # each version only adds to the one before
_MOSTLY = 0.9
_FITTED = (
    *("coef_", "intercept_", "n_iter_", "objective_", "gap_", "converged_", "history_", "gap_kind_"),
    *("n_features_in_", "feature_names_in_", "classes_", "alpha_", "l1_ratio_", "alphas_", "scores_"),
    *("thresholds_", "losses_", "n_nonzero_", "best_alpha_", "one_standard_error_alpha_"),
)
_PRIVATE = ("scheme", "training_file", "earlier_rows")
# The file's names are fixed by its format; the attributes behind them may change.
_ATTRIBUTES = {**{name: name for name in _FITTED}, **{name: f"_{name}" for name in _PRIVATE}}


def save_model(model: Any, path: PathLike | BinaryIO) -> None:
    """Write a fitted csaga estimator to one file, which every later version can read.

    Parameters
    ----------
    model : estimator
        Any of csaga's, or a pipeline of a `TableEncoder` and one. A callable `callback` or `scoring` cannot be stored:
        set it to None first.
    path : path or binary file
        If writing fails, a file that is already there is left as it was.

    Examples
    --------
    >>> import io, csaga
    >>> csaga.save_model(csaga.SAGAClassifier().fit([[-1], [1]], ["no", "yes"]), file := io.BytesIO())
    >>> file.getvalue()[:2]
    b'PK'
    """
    if isinstance(path, str | bytes | os.PathLike):
        with replacing(path) as stream:
            write_model(model, stream)
        return
    _check_file(path, "write")
    write_model(model, whole := io.BytesIO())  # the caller's file may not seek, and must not get half a model
    rest = whole.getbuffer()
    while rest:
        written = path.write(rest)  # a raw pipe takes a part at a time
        rest = rest[len(rest) if written is None else written :]


def parts_of(model: Any) -> tuple[Any, Any]:
    """The table encoder, or None, and the estimator."""
    if not isinstance(model, Pipeline):
        return None, model
    kinds = [type(step).__name__ for _, step in model.steps]
    if len(kinds) != 2 or kinds[0] != "TableEncoder" or type(model[0]).__module__ != "csaga":
        raise TypeError(f"model must be a pipeline of a TableEncoder and an estimator; got one of {', '.join(kinds)}")
    return model[0], model[1]


def write_model(whole: Any, stream: BinaryIO) -> None:
    encoder, model = parts_of(whole)
    if type(model) not in ESTIMATORS.values():
        raise TypeError(f"model must be one of {', '.join(ESTIMATORS)}; got {type(model).__name__}")
    check_is_fitted(model)
    check_saveable(model)
    arrays: list[Array] = []
    fitted = {key: getattr(model, name) for key, name in _ATTRIBUTES.items() if hasattr(model, name)}
    parameters = aligned_by_name(model.get_params(deep=False), _column_names(model))  # the file keeps no index
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "estimator": type(model).__name__,
        "parameters": {name: encode(name, value, arrays) for name, value in parameters.items()},
        "fitted": {name: encode(name, value, arrays) for name, value in fitted.items()},
    }
    if encoder is not None:
        check_is_fitted(encoder)
        if (width := encoder._encoding.width) != model.n_features_in_:
            raise ValueError(
                f"the encoder makes {width} features, but the estimator was fitted on {model.n_features_in_}"
            )
        header["table"] = encode("table", [list(whole.named_steps), *encoder._flattened()], arrays)
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("model.json", json.dumps(header, indent=1))
        for number, array in enumerate(arrays):
            archive.compression = zipfile.ZIP_DEFLATED if _is_compressible(array) else zipfile.ZIP_STORED
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _is_compressible(array: Array) -> bool:
    """Whether deflating it is worth the time. For weights that are all in use, that is longer than their fit."""
    return array.dtype.kind != "f" or int(np.count_nonzero(array)) < _MOSTLY * array.size


def _column_names(model: Any) -> list[Any] | None:
    return model.feature_names_in_.tolist() if hasattr(model, "feature_names_in_") else None


def load_model(path: PathLike | BinaryIO) -> Any:
    """Read an estimator that `save_model` or ``csaga train`` wrote, in this version or an earlier one.

    Parameters
    ----------
    path : path or binary file
        It may be a pipe.

    Returns
    -------
    estimator
        Fitted, with its parameters. A model of a table is a pipeline of its `TableEncoder` and its estimator.

    Raises
    ------
    ValueError
        If the file is damaged, is no model, or is from a later version.

    Examples
    --------
    >>> import io, csaga
    >>> csaga.save_model(csaga.SAGAClassifier().fit([[-1], [1]], ["no", "yes"]), file := io.BytesIO())
    >>> csaga.load_model(io.BytesIO(file.getvalue())).predict([[2]]).tolist()
    ['yes']
    """
    source: Any = path
    is_path = isinstance(source, str | bytes | os.PathLike)
    name = os.fsdecode(source) if is_path else getattr(_check_file(source, "read"), "name", "the stream")
    with open(source, "rb") if is_path else nullcontext(source) as stream:
        whole = stream if is_path and stream.seekable() else io.BytesIO(stream.read())
        try:
            with zipfile.ZipFile(whole) as opened:
                header = (archive := Archive(opened)).header()
                if header["format"] != _FORMAT or header["version"] < 1:
                    raise ValueError("it names another format")
                if header["version"] <= _VERSION:
                    return _build(header, archive)
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own
            if isinstance(error, MemoryError | ImportError) or getattr(error, "errno", None) not in (
                None,
                errno.EINVAL,
            ):
                raise  # the machine's trouble, not the file's
            raise ValueError(f"{name} is not a csaga model file, or is truncated or damaged ({error})") from None
    raise ValueError(
        f"{name} has model format version {header['version']}, from a newer csaga. "
        f"This one reads up to version {_VERSION}: upgrade csaga."
    )


def _check_file(file: Any, method: str) -> Any:
    if not hasattr(file, method) or isinstance(file, io.TextIOBase):
        raise TypeError(f"path must be a path, or a file opened in binary mode; got {type(file).__name__}")
    return file


def _build(header: dict[str, Any], archive: Archive) -> Any:
    parameters = {name: decode(value, archive) for name, value in header["parameters"].items()}
    model = ESTIMATORS[header["estimator"]](**parameters)
    for key, value in header["fitted"].items():
        setattr(model, _ATTRIBUTES[key], decode(value, archive))
    rows = model.coef_.shape[:-1]
    if "Classifier" in header["estimator"]:
        rows = (1 if model._scheme == "binary" else len(model.classes_),)
    if model.coef_.shape != (*rows, model.n_features_in_) or np.shape(model.intercept_) not in (rows, ()):
        raise ValueError("its arrays' shapes disagree")
    model = model.densify() if isinstance(model.coef_, np.ndarray) else model
    if "table" not in header:
        return model
    from csaga._tables.encoder import TableEncoder

    names, text, arrays = decode(header["table"], archive)
    encoder = TableEncoder._restored(text, arrays)
    if encoder._encoding.width != model.n_features_in_:
        raise ValueError("its encoder and its weights differ in width")
    return Pipeline(list(zip(names, (encoder, model), strict=True)))
