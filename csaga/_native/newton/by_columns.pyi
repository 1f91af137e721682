from collections.abc import Callable
from typing import Any

from csaga._base.types import Array

class Columns:
    moments: Array
    def __init__(
        self,
        by_columns: tuple[Array, Array, Array],
        roots: Array,
        shares: Array | None,
        places: Array,
        outputs: Array,
        empty: Callable[..., Array] = ...,
    ) -> None: ...
    def set_move(self, lengths: Array) -> None: ...
    def felt(self) -> Array: ...
    def slopes(self, wanted: Array) -> Array: ...

def sweep(shards: list[Columns], order: Array, point: Array, model: Array, inverse_n: float) -> tuple[int, float]: ...
def relax(
    columns: Columns, order: Array, limits: Any, gradient: Array, imbalance: float, inverse_n: float, overshoot: float
) -> None: ...
