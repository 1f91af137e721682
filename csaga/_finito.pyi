from csaga._core import ProblemView
from csaga._types import Array

class FinitoKernel:
    points: Array
    mean: Array
    table: Array
    def __init__(self, view: ProblemView, step: float) -> None: ...
    def epoch(self, order: Array | None) -> None: ...
