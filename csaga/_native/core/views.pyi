from typing import Any

from csaga._base.types import Array

MULTINOMIAL_NUMBER: int

def aligned_zeros(size: int, dtype: type = ...) -> Array: ...
def loss_constants(number: int, parameter: float) -> tuple[float, float, float, float]: ...

class MatrixView:
    n_entries: int
    def __init__(
        self,
        values: Array,
        indices: Array | None,
        indptr: Array | None,
        shape: tuple[int, int],
        is_binary: bool = False,
    ) -> None: ...

class ProblemView:
    n_entries: int
    def __init__(self, shard: Any, penalty: Any = None) -> None: ...
