from enum import IntEnum
from typing import Any

from csaga._base.types import Array

class Link(IntEnum):
    BINARY = 0
    SOFTMAX = 1
    ONE_VS_REST = 2
    EACH_LABEL = 3

def dense_margins(arrays: Any, coef: Any, intercepts: Any, out: Array, start: int, stop: int) -> bool: ...
def sparse_margins(arrays: Any, by_columns: Any, intercepts: Any, out: Array, start: int, stop: int) -> bool: ...
def logistic_probabilities(margins: Array, out: Array, link: int, K: int) -> bool: ...
