from csaga._base.types import Array
from csaga._native.views import ProblemView

class ScaledKernel:
    coef: Array
    mean_gradient: Array
    step: Array
    drift: Array
    intercept: Array
    intercept_gradient: Array
    table: Array
    def __init__(self, view: ProblemView, centre: Array | None, factor: Array | None) -> None: ...
    def set_intercept_step(self, step: float) -> None: ...
    def epoch(self, order: Array | None) -> tuple[float, float]: ...
