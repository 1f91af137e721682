"""A pack on disk: `.npy` files, and a description of them. docs/command.md has the format."""

import json
import os
import re
import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from csaga._base.threads import check_cancelled
from csaga._base.types import Array
from csaga._io.mapped import note_shuffled
from csaga._io.pile import Extent, Extras, Table, label_sets

FORMAT, VERSION, DESCRIPTION = "csaga pack", 2, "pack.json"  # a pack without extras is of version 1
ARRAYS = ("data", "indices", "indptr", "rows", "y", "y_indptr")  # the last only with many labels
_OF_A_TABLE = ("weights", "offset", "exposure", *(f"encoder_{n}" for n in "keys counts columns letters idf".split()))
_SIGNATURE = re.compile(rb'\{\s*"format":\s*"csaga pack"')  # with which every description begins
_CHUNK = 2**22  # bytes


def foreign_files(folder: str) -> list[str]:
    """The names in a folder that csaga cannot tell that it wrote. A damaged pack's files are still its own."""
    own = _own_files(folder)
    with os.scandir(folder) as entries:
        return sorted(each.name for each in entries if not (each.name in own and each.is_file(follow_symlinks=False)))


def _own_files(folder: str) -> set[str]:
    if not os.path.isfile(path := os.path.join(folder, DESCRIPTION)):
        return set()
    try:
        arrays = _description(folder)["arrays"]
    except ValueError:
        with open(path, "rb") as file:
            if not _SIGNATURE.match(file.read(64)):
                return set()
        arrays = ARRAYS + _OF_A_TABLE
    return {DESCRIPTION, *(f"{name}.npy" for name in arrays)}


class ArrayWriter:
    """Writes a vector of a known length, a part at a time."""

    def __init__(self, file: Any, dtype: Any, length: int) -> None:
        self._file, self._dtype, self._length, self._checksum = file, np.dtype(dtype).newbyteorder("<"), length, 0
        header = {"descr": self._dtype.str, "fortran_order": False, "shape": (length,)}
        np.lib.format.write_array_header_1_0(file, header)

    def write(self, part: Array) -> None:
        part = np.ascontiguousarray(part, self._dtype)
        self._file.write(part.data)
        self._checksum = zlib.crc32(part.data, self._checksum)

    def finish(self) -> dict[str, Any]:
        self._file.flush()
        os.fsync(self._file.fileno())
        return {"dtype": self._dtype.str, "length": self._length, "crc32": self._checksum}


def write_description(folder: str, extent: Extent, seed: int, arrays: dict[str, Any]) -> None:
    facts = {
        "shape": extent.shape,
        "index_base": extent.index_base,
        "seed": seed,
        "label_text": sorted(extent.label_text.items()),
        "arrays": arrays,
        **({} if extent.extras is None else {"table": extent.extras.facts}),
    }
    version = 1 if extent.extras is None else VERSION
    with open(os.path.join(folder, DESCRIPTION), "x", encoding="ascii") as file:
        json.dump({"format": FORMAT, "version": version, **facts, "crc32": _checksum_of(facts)}, file)
        file.flush()
        os.fsync(file.fileno())


def read_pack(folder: str, verify: bool = True) -> Table:
    facts = _description(folder)
    arrays = {name: _mapped(folder, name, expected, verify) for name, expected in facts["arrays"].items()}
    X = sp.csr_matrix(tuple(facts["shape"]))  # its constructor would scan the arrays, and might copy them
    X.data, X.indices, X.indptr = arrays["data"], arrays["indices"], arrays["indptr"]
    X.has_canonical_format = True
    note_shuffled(X.data)
    y = label_sets(arrays["y"], arrays["y_indptr"]) if "y_indptr" in arrays else np.array(arrays["y"])
    others = {name: array for name, array in arrays.items() if name not in ARRAYS}
    extras = Extras(facts["table"], others) if "table" in facts else None
    return Table(
        X, y, np.arange(0), facts["index_base"], 0, dict(facts["label_text"]), np.array(arrays["rows"]), extras
    )


def _checksum_of(facts: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(facts, sort_keys=True).encode())


def _damaged(folder: str, cause: str) -> ValueError:
    return ValueError(f"{folder} is a damaged pack: {cause}. Pack the data again.")


def _description(folder: str) -> dict[str, Any]:
    if os.path.isfile(folder) or DESCRIPTION not in os.listdir(folder):
        raise ValueError(f"{folder} is not a pack: that is a folder from `csaga pack`, with {DESCRIPTION} in it")
    try:
        with open(os.path.join(folder, DESCRIPTION), "rb") as file:
            facts = json.load(file)
    except (ValueError, RecursionError):
        raise _damaged(folder, f"{DESCRIPTION} is not valid JSON") from None
    if not isinstance(facts, dict) or facts.pop("format", None) != FORMAT:
        raise ValueError(f"{folder} is not a pack: its {DESCRIPTION} describes something else")
    if isinstance(version := facts.pop("version", None), int) and version > VERSION:
        raise ValueError(f"{folder} is a pack of version {version}, and this csaga reads up to {VERSION}: upgrade it")
    if version not in (1, VERSION) or facts.pop("crc32", None) != _checksum_of(facts):
        raise _damaged(folder, f"{DESCRIPTION} has been changed")
    return facts


def _mapped(folder: str, name: str, expected: dict[str, Any], verify: bool) -> Any:
    """The description says what a file holds, so its own header need only agree."""
    file_name, dtype, length = f"{name}.npy", np.dtype(expected["dtype"]), expected["length"]
    if not os.path.isfile(path := os.path.join(folder, file_name)):
        raise _damaged(folder, f"{file_name} is missing")
    with open(path, "rb") as file:
        try:
            np.lib.format.read_magic(file)
            header = np.lib.format.read_array_header_1_0(file)
        except Exception:  # NumPy lets its parser's own errors through
            raise _damaged(folder, f"{file_name} is truncated, or is no NumPy file") from None
        start, size = file.tell(), os.fstat(file.fileno()).st_size
        if header != ((length,), False, dtype) or size != start + length * dtype.itemsize:
            raise _damaged(folder, f"{file_name} is truncated, or belongs to another pack")
        if verify and _checksum_of_rest(file) != expected["crc32"]:
            raise _damaged(folder, f"{file_name} fails its checksum")
    return np.memmap(path, dtype, "r", start, (length,)) if length else np.empty(0, dtype)


def _checksum_of_rest(file: Any) -> int:
    checksum, buffer = 0, memoryview(bytearray(_CHUNK))
    while count := file.readinto(buffer):
        checksum = zlib.crc32(buffer[:count], checksum)
        check_cancelled()
    return checksum
