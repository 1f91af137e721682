from csaga._base.types import Array
from csaga._native.core.views import ProblemView

class LaggedKernel:
    coef: Array
    mean_gradient: Array
    intercept: Array
    intercept_gradient: Array
    table: Array
    def __init__(self, view: ProblemView, method: str, step: float) -> None: ...
    def set_steps(self, column_step: float, intercept_step: float, share: float, is_implicit: bool) -> None: ...
    def epoch(self, order: Array | None) -> tuple[float, float]: ...
