"""Prepares text of any script to be split into words."""

import re
import sys
import unicodedata
from functools import cache
from typing import Any

import numpy as np
import pyarrow.compute as pc

from csaga._base.types import Array
from csaga._tables.hashing import Role
from csaga._tables.values import MISSING, TEXT, beyond_ascii, plain

# Scripts that put no spaces between words. Each of their letters counts as one, so a pair of words is a bigram.
_UNSPACED = ("CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR")
_BEYOND_ASCII = re.compile(r"[^\0-\x7f]")


def folded(column: Any) -> Any:
    """The text in lower case and one normal form. `roles` then knows all its characters."""
    text = plain(column).cast(TEXT).fill_null("")
    return beyond_ascii(pc.ascii_lower(pc.if_else(pc.is_in(text, MISSING), "", text)), _folded)


@cache
def roles() -> Array:
    """Each code point's role. Those beyond ASCII are filled in as they are met."""
    table = np.zeros(sys.maxunicode + 1, np.uint8)
    table[:128] = [_role(chr(point)) for point in range(128)]
    return table


def _folded(text: str) -> str:
    text, table = unicodedata.normalize("NFKC", text).casefold(), roles()
    for character in set(_BEYOND_ASCII.findall(text)):
        table[ord(character)] = _role(character)
    return text


@cache
def _role(character: str) -> int:
    category = unicodedata.category(character)
    if category[0] == "M" or character in "\u200c\u200d":  # the joiners are parts of Persian and Indic words
        return Role.MARK
    if category == "So" or (character.isalnum() and unicodedata.name(character, "").startswith(_UNSPACED)):
        return Role.WHOLE_WORD
    return Role.LETTER if character.isalnum() or character == "_" else Role.SEPARATOR
