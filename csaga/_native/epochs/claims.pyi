from collections.abc import Callable
from typing import TypeAlias

class Claims:
    def __init__(self, first: int, end: int, size: int, n_threads: int) -> None: ...

_Sums: TypeAlias = tuple[float, ...]
_Team: TypeAlias = Callable[[Callable[[Claims, bool], _Sums], int, int], list[_Sums]]
