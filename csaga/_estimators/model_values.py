"""How a model file spells the values that JSON lacks, and reads its arrays without trusting their headers."""

import inspect
import json
import math
import re
import zipfile
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import model_selection

from csaga._base.types import Array

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_SPLITTERS = {name: kind for name, kind in vars(model_selection).items() if hasattr(kind, "get_n_splits")}
_MOST_EXPANSION = 1040  # deflate cannot do better
_TEXT = re.compile(rb'"(?:[^"\\]++|\\.)*+"')


def encode(name: str, value: Any, arrays: list[Array]) -> Any:
    """JSON's own values stand for themselves. Any other becomes an object whose one key names its kind."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list | tuple | range):
        items = [encode(name, item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": [encode(name, list(pair), arrays) for pair in value.items()]}
    if isinstance(value, np.random.RandomState):
        return {"random_state": encode(name, value.get_state(legacy=False), arrays)}
    if isinstance(value, np.random.Generator):
        return {"generator": encode(name, value.bit_generator.state, arrays)}
    if sp.issparse(value):
        matrix = value.tocsr()
        return {"csr": encode(name, [matrix.data, matrix.indices, matrix.indptr, list(matrix.shape)], arrays)}
    if type(value) in _SPLITTERS.values():
        known = {**getattr(value, "cvargs", {}), **vars(value)}
        arguments = {argument: known[argument] for argument in inspect.signature(type(value)).parameters}
        return {"splitter": encode(name, [type(value).__name__, arguments], arrays)}
    if not hasattr(value, "__array__"):
        raise TypeError(f"{name} holds a {type(value).__name__}, which a model file cannot keep; set it to None first")
    array = np.asarray(value)
    if array.dtype.kind in "OT":
        return {"objects": encode(name, array.tolist(), arrays)}
    arrays.append(array)
    return {"array": len(arrays) - 1}


def decode(value: Any, archive: "Archive") -> Any:
    if isinstance(value, list):
        return [decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    content = decode(content, archive)
    if kind == "array":
        return archive.array(f"{content}.npy")[()]
    if kind == "csr":
        matrix = sp.csr_matrix(tuple(content[:3]), shape=tuple(content[3]))
        matrix.check_format(full_check=True)
        return matrix
    if kind == "splitter":
        return _SPLITTERS[content[0]](**content[1])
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


class Archive:
    """Reads members within one budget: all together, they cannot claim more than the file could hold."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._size = archive, archive.start_dir
        self._bytes_left = _MOST_EXPANSION * self._size

    def header(self) -> Any:
        with self._open("model.json") as member:
            text = member.read()
        # Each list or object costs far more memory than its two characters. No model has more than its file has bytes.
        if sum(map(_TEXT.sub(b"", text).count, (b"[", b"{"))) > 4 * self._size:
            raise ValueError("model.json holds an impossible number of lists")
        return json.loads(text)

    def array(self, name: str) -> Array:
        npy = np.lib.format
        with self._open(name) as member:
            read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = read_header(member)
            if math.prod(shape) * max(dtype.itemsize, 1) != self._archive.getinfo(name).file_size - member.tell():
                raise ValueError(f"{name} declares the shape {shape}, which is not its size")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)  # reading to the end checks the checksum

    def _open(self, name: str) -> Any:
        info = self._archive.getinfo(name)
        is_known = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not is_known or info.file_size > min(_MOST_EXPANSION * info.compress_size + 64, self._bytes_left):
            raise ValueError(f"{name} declares an impossible size of {info.file_size} bytes")
        self._bytes_left -= info.file_size
        return self._archive.open(info)
