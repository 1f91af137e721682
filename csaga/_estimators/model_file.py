"""The model file: a zip archive of model.json and .npy arrays. Nothing in it is pickled or executed."""

import io
import json
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np
from sklearn.utils.validation import check_is_fitted

from csaga._base.types import Array, PathLike
from csaga._estimators.public import ESTIMATORS
from csaga._io.files import replacing

_FORMAT, _VERSION = "csaga-model", 1
_FITTED = ("coef_", "intercept_", "n_iter_", "objective_", "gap_", "converged_", "history_", "gap_kind_")
# The file's names are fixed by its format; the attributes behind them may change.
_ATTRIBUTES = {
    **{name: name for name in (*_FITTED, "n_features_in_", "feature_names_in_", "classes_")},
    "scheme": "_scheme",
    "training_file": "_training_file",
}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def save_model(model: Any, path: PathLike) -> None:
    """Write a fitted csaga estimator to one file. If this fails, a file already at `path` is left as it was."""
    with replacing(path) as stream:
        write_model(model, stream)


def write_model(model: Any, stream: BinaryIO) -> None:
    if type(model) not in ESTIMATORS.values():
        raise TypeError(f"model must be one of {', '.join(ESTIMATORS)}; got {type(model).__name__}")
    check_is_fitted(model)
    arrays: list[Array] = []
    fitted = {key: getattr(model, name) for key, name in _ATTRIBUTES.items() if hasattr(model, name)}
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "estimator": type(model).__name__,
        "parameters": {name: _encode(name, value, arrays) for name, value in model.get_params(deep=False).items()},
        "fitted": {name: _encode(name, value, arrays) for name, value in fitted.items()},
    }
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("model.json", json.dumps(header, indent=1))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load_model(path: PathLike) -> Any:
    """Read an estimator written by :func:`save_model`, by this release or an earlier one."""
    with open(path, "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                header = json.loads(archive.read("model.json"))
                if header["format"] != _FORMAT or header["version"] < 1:
                    raise ValueError("it names another format")
                if header["version"] <= _VERSION:
                    return _build(header, archive)
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own
            raise ValueError(
                f"{os.fspath(path)} is not a csaga model file, or is truncated or damaged ({error})"
            ) from None
    raise ValueError(
        f"{os.fspath(path)} has model format version {header['version']}, from a newer csaga. "
        f"This one reads up to version {_VERSION}: upgrade csaga."
    )


def _build(header: dict[str, Any], archive: zipfile.ZipFile) -> Any:
    parameters = {name: _decode(value, archive) for name, value in header["parameters"].items()}
    model = ESTIMATORS[header["estimator"]](**parameters)
    for key, value in header["fitted"].items():
        setattr(model, _ATTRIBUTES[key], _decode(value, archive))
    rows = model.coef_.shape[:-1]
    if header["estimator"].endswith("Classifier"):
        rows = (1 if model._scheme == "binary" else len(model.classes_),)
    if model.coef_.shape != (*rows, model.n_features_in_) or np.shape(model.intercept_) not in (rows, ()):
        raise ValueError("its arrays' shapes disagree")
    return model


def _encode(name: str, value: Any, arrays: list[Array]) -> Any:
    """JSON's own values stand for themselves. Any other becomes an object whose one key names its kind."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list | tuple | range):
        items = [_encode(name, item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": [_encode(name, list(pair), arrays) for pair in value.items()]}
    if isinstance(value, np.random.RandomState):
        return {"random_state": _encode(name, value.get_state(legacy=False), arrays)}
    if isinstance(value, np.random.Generator):
        return {"generator": _encode(name, value.bit_generator.state, arrays)}
    if not hasattr(value, "__array__"):
        raise TypeError(f"{name} holds a {type(value).__name__}, which a model file cannot keep; set it to None first")
    array = np.asarray(value)
    if array.dtype.kind in "OT":
        return {"objects": _encode(name, array.tolist(), arrays)}
    arrays.append(array)
    return {"array": len(arrays) - 1}


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    content = _decode(content, archive)
    if kind == "array":
        # Reading a member whole checks its checksum.
        return np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)[()]
    if kind == "objects":
        return np.array(content, dtype=object)
    if kind in ("tuple", "dict"):
        return tuple(content) if kind == "tuple" else dict(content)
    if kind not in ("generator", "random_state") or content["bit_generator"] not in _BIT_GENERATORS:
        raise ValueError(f"it holds a value of the unknown kind {kind!r}")
    bits = getattr(np.random, content["bit_generator"])()
    if kind == "generator":
        bits.state = content
        return np.random.Generator(bits)
    legacy = np.random.RandomState(bits)
    legacy.set_state(content)
    return legacy
