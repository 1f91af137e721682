"""An encoding as JSON and a few flat arrays, which a model file, a pack and a pickle all keep."""

from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._tables.encoding import Encoding
from csaga._tables.fields import Category, Cross, Field, Number, Text

_TYPES = {"keys": np.int64, "counts": np.int64, "columns": np.int32, "letters": np.uint8, "idf": np.float64}


def flattened(encoding: Encoding) -> tuple[dict[str, Any], dict[str, Array]]:
    parts: dict[str, list[Array]] = {name: [np.zeros(0, kind)] for name, kind in _TYPES.items()}
    sizes, idf = [], np.zeros(0)
    for field in encoding.fields:
        for vocabulary in field.vocabularies:
            vocabulary.make_room()
            letters, count = getattr(vocabulary.table, "letters", np.zeros(0, np.uint8)), len(vocabulary)
            sizes.append([count, len(letters)])
            parts["keys"].append(vocabulary.table.keys)
            parts["counts"].append(vocabulary.counts[:count])
            parts["columns"].append(vocabulary.columns[:count])
            parts["letters"].append(letters)
        if isinstance(field, Text):  # the fields' columns differ, so one array holds all their IDFs
            idf = np.pad(idf, (0, encoding.width - len(idf)))
            idf[field.columns()] = field.idf[field.columns()]
    facts = {"width": encoding.width, "fields": [field.facts() for field in encoding.fields], "sizes": sizes}
    return facts, {name: np.concatenate(own) for name, own in parts.items()} | {"idf": idf}


def restored(facts: dict[str, Any], arrays: dict[str, Array]) -> Encoding:
    """The encoding. It trusts nothing that could make a kernel leave its arrays."""
    fields: list[Field] = []
    categories: dict[str, Category] = {}
    for own in facts["fields"]:
        fields.append(field := _field(dict(own), categories))
        if isinstance(field, Category):
            categories[field.name] = field
        if isinstance(field, Text):
            field.idf = np.array(arrays["idf"], np.float64)
    first_key = first_letter = 0
    vocabularies = [vocabulary for field in fields for vocabulary in field.vocabularies]
    for vocabulary, (count, n_letters) in zip(vocabularies, facts["sizes"], strict=True):
        keys, counts, columns = (arrays[name][first_key : first_key + count] for name in ("keys", "counts", "columns"))
        if not len(keys) == len(counts) == len(columns) == count:
            raise ValueError("its encoder's arrays are too short")
        vocabulary.restore(keys, counts, columns, arrays["letters"][first_letter : first_letter + n_letters])
        first_key, first_letter = first_key + count, first_letter + n_letters
    taken = np.sort(np.concatenate([field.columns() for field in fields]))
    if len(taken) != facts["width"] or not np.array_equal(taken, np.arange(len(taken))):
        raise ValueError("its encoder's columns do not add up")
    return Encoding(fields, facts["width"])


def _field(facts: dict[str, Any], categories: dict[str, Category]) -> Field:
    kind = facts.pop("kind")
    if kind == "cross":
        return Cross(categories[facts["first"]], categories[facts["second"]])
    return {"category": Category, "number": Number, "text": Text}[kind](**facts)  # type: ignore[no-any-return]
