from csaga._base.types import Array
from csaga._native.core.views import ProblemView

class FinitoKernel:
    points: Array
    mean: Array
    table: Array
    def __init__(self, view: ProblemView, step: float) -> None: ...
    def epoch(self, order: Array | None) -> None: ...
